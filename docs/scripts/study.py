"""Policies and rewards, for docs/results.md: python docs/scripts/study.py [PART ...]"""

import sys
from collections import Counter

import numpy as np
import torch
from common import ceiling, publish, run_folder, save, span, sweep, trained
from greed import percent
from tasks import SEEDS, SHORT

import lb_gym
from lb_gym._diagnostics.account import differences
from lb_gym._envs.interface import Interface
from lb_gym._evaluation.policies import as_policy
from lb_gym._pages.figures import agent_style, new_figure

SIZES = (4, 16, 64, 256)
LOADS = {"hedge": (0.5, 1), "tiers": (1.5, 2)}
RULES = {"SLTA": "slta", "Whittle": "whittle", "`general`": "general", "`tuned`": "tuned"}


def systems() -> list[lb_gym.System]:
    return [
        lb_gym.make_system(name, n=n, rho=rho)
        for name, loads in LOADS.items()
        for rho in loads
        for n in SIZES
    ]


def cells(rows: list[dict], system: lb_gym.System) -> list[dict]:
    return [row for row in rows if (row["n"], row["rho"]) == (system.n, system.rho)]


def rules() -> None:
    """The gains of the rules and of PPO from scratch, all on the same tasks."""
    table = []
    for name, loads in LOADS.items():
        axes = {"n": SIZES, "rho": loads, "replications": 32}
        learned = sweep(name, f"ppo-{name}", **axes, agents=["ppo"], seeds=SEEDS, training=SHORT)
        played = sweep(name, f"rules-{name}", **axes, agents=list(RULES.values()))
        for system in (each for each in systems() if each.name == name):
            rows = {row["agent"]: row for row in cells(played, system)}
            gains = [f"{percent(rows[agent]):z.2f}" for agent in RULES.values()]
            ppo = span([*map(percent, cells(learned, system))])
            table.append([f"`{name}`", f"{system.rho:g}", system.n, *gains, ppo])
        widest = max(percent(row, "gain_ci95") or 0 for row in (*learned, *played))
        print(f"{name}: widest half-width {widest:.3f}%")
    publish("results", ("scenario", "ρ", "n", *RULES, "PPO"), table)


def caution() -> None:
    """Which slots a policy fills where JLMU would take a better one."""
    figure, (panels,) = new_figure(1, 2, size=(3.9, 2.8), sharex=True)
    for name, axes in zip(LOADS, panels, strict=True):
        system = lb_gym.make_system(name, n=8)
        agents = {"optimal": "optimal", "ppo": trained(system, f"eight-ppo-{name}")}
        counted = {}
        for label, agent in agents.items():
            taken, arrivals = differences(as_policy(agent, Interface(system)).rule)
            counted[label] = Counter({slot: x.sum() for slot, x in taken.items()}), arrivals.sum()
        slots = sorted(
            {
                slot
                for counts, total in counted.values()
                for slot in counts
                if counts[slot] > total / 200
            }
        )
        for shift, (agent, (counts, total)) in zip((-0.2, 0.2), counted.items(), strict=True):
            shares = [100 * counts[slot] / total for slot in slots]
            bars = axes.barh(
                np.arange(len(slots)) + shift,
                shares,
                0.38,
                color=agent_style(agent)["color"],
                label=agent,
            )
            axes.bar_label(bars, fmt="%.0f%%", padding=2, fontsize=8)
            print(f"{name}, {agent}: differs at {counts.total() / total:.1%} of arrivals")
        names = system.class_names
        axes.set_yticks(
            range(len(slots)),
            [f"task {j} in a {names[i]} pool,\nnot a {names[k]} one" for i, j, k in slots],
        )
        axes.set(
            xlabel="share of all arrivals (%)",
            title=str(system),
            ylim=(len(slots) - 0.4, -0.6),
        )
        axes.margins(x=0.12)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    save(figure, "caution")


def gaps_closed(reward: str, n: int) -> str:
    name, training = f"reward-{reward}", {"reward": reward, "steps": 300_000}
    sweep("tiers", name, n=[n], agents=["ppo"], seeds=SEEDS, replications=2, training=training)
    runs = [run_folder(name, n, seed) for seed in SEEDS]
    exact = lb_gym.evaluate(lb_gym.make_system("tiers", n=n), runs, exact=True)
    return span([result.gap_closed for result in exact.results], "{:.1%}")


def rewards() -> None:
    rows = [
        [f"`{reward}`", *(gaps_closed(reward, n) for n in (4, 8))]
        for reward in ("expected", "regret", "utility")
    ]
    publish("results", ("reward", "n = 4", "n = 8"), rows)


def shipped() -> None:
    rows = []
    for name in LOADS:
        for n in (4, 8, 16):
            system = lb_gym.make_system(name, n=n)
            if (name, n) == ("tiers", 16):
                (found,) = lb_gym.evaluate(system, ["pretrained"], replications=400).results
                utility = f"{found.utility:.5f} ±{found.ci95:.5f}"
            else:
                utility = f"{lb_gym.evaluate(system, ['pretrained'], exact=True)[0].utility:.6f}"
            rows.append([f"`{name}`", n, utility, f"{ceiling(system):.6f}"])
    publish("results", ("scenario", "n", "`pretrained`", "optimum"), rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for part in sys.argv[1:] or ("rules", "caution", "rewards", "shipped"):
        globals()[part]()
