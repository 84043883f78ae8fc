"""The table of docs/families.md: python docs/scripts/families.py"""

import torch
from common import kept, publish, span, trained

import lb_gym

ANY = "UtilityLB-Any-v0"
SEEDS = (0, 1, 2)


def row(name: str, agents: list, term: str = "") -> list[str]:
    cells = [f"[{name}](glossary.md#{term})" if term else name]
    for family in lb_gym.FAMILIES:
        rows = kept(f"{family}-{name}", lambda family=family: lb_gym.score(agents, family).rows())
        print(
            name, family, [f"{each['score']:.3f} ±{each['ci95']:.3f}" for each in rows], flush=True
        )
        cells.append(span([each["score"] for each in rows]))
    return cells


def runs(algo: str) -> list:
    return [trained(ANY, f"any-{algo}-{seed}", algo=algo, seed=seed) for seed in SEEDS]


if __name__ == "__main__":
    torch.set_num_threads(1)
    rows = [
        row("JLMU", ["jlmu"]),
        row("Whittle's policy", ["whittle"], "whittles-policy"),
        row("PPO", runs("ppo")),
        row("`es`", runs("es")),
        row("`general`", ["general"]),
        [
            "[ceiling](glossary.md#ceiling)",
            *(span([family.ceiling]) for family in lb_gym.FAMILIES.values()),
        ],
    ]
    publish("families", ("policy", *(family.split("-")[1] for family in lb_gym.FAMILIES)), rows)
