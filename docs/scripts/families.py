"""The table of docs/families.md: python docs/scripts/families.py [LEARNER ...]"""

import sys
from functools import partial

import torch
from common import kept, publish, published, span, trained

import lb_gym

ANY = "UtilityLB-Any-v0"
SEEDS = (0, 1, 2)
LEARNERS = ("ppo", "dqn")
HEADINGS = ("policy", "Any", "Any, wide", "AnySize, wide", "AnyShape, wide")


def row(name: str, agents: list, term: str = "") -> list[str]:
    cells = [f"[{name}](glossary.md#{term})" if term else name]
    for family, wide in [(ANY, False), *((family, True) for family in lb_gym.FAMILIES)]:
        scored = partial(lb_gym.score, agents, family, wide=wide)
        rows = kept(f"{family}-{name}-{wide}", lambda scored=scored: scored().rows())
        figures = [f"{x['score']:.3f} ±{x['ci95']:.3f} ±{x['systems_ci95']:.2f}" for x in rows]
        print(name, family, wide, figures, flush=True)
        cells.append(span([each["score"] for each in rows]))
    return cells


def runs(algo: str) -> list:
    return [trained(ANY, f"any-{algo}-{seed}", algo=algo, seed=seed) for seed in SEEDS]


if __name__ == "__main__":
    torch.set_num_threads(1)
    rows = [row("Whittle's policy", ["whittle"], "whittles-policy"), row("`general`", ["general"])]
    for at, algo in enumerate(LEARNERS, len(rows)):
        is_asked = algo in (sys.argv[1:] or LEARNERS)
        rows.append(
            row(algo.upper(), runs(algo)) if is_asked else published("families", HEADINGS)[at]
        )
    print("ceilings:", [f"{family.ceiling:.2f}" for family in lb_gym.FAMILIES.values()])
    publish("families", HEADINGS, rows)
