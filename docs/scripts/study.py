"""The studies of docs/results.md: python docs/scripts/study.py [PART ...]"""

import csv
import sys
from collections import Counter

import numpy as np
from common import ceiling, print_table, run_folder, save, sweep

import lb_gym
from lb_gym._diagnostics.account import differences
from lb_gym._envs.options import Interface
from lb_gym._evaluation.policies import as_policy
from lb_gym._pages.figures import agent_style, new_figure, pools_axis
from lb_gym._text import COLOURS, gain_in_percent

OURS = {"hedge": (2, 4, 8, 16, 32, 64, 128), "tiers": (4, 8, 16, 32, 64, 128)}
PAPERS = dict.fromkeys(("streaming", "capacities", "mixed"), (4, 8, 16))
RULES = ("jlmu", "slta", "whittle", "tuned")
SEEDS = (0, 1, 2)
WARM = {"hedge": (4, 32), "tiers": (4, 16, 32, 64), "mixed": (16,), "UtilityLB-Wave-v0": (16,)}
REWARDS = ("expected", "regret", "utility")


def greed_rows(name: str, sizes: tuple[int, ...]) -> list[dict]:
    seeds = SEEDS if name in OURS else SEEDS[:1]
    return sweep(name, name, n=sizes, agents=[*RULES, "ppo"], seeds=seeds, replications=64)


def greed() -> None:
    figure, grid = new_figure(2, 3, size=(3.5, 2.9))
    panels = [*grid[0, :2], *grid[1]]
    for (name, sizes), axes in zip((OURS | PAPERS).items(), panels, strict=True):
        rows = greed_rows(name, sizes)
        table, curves = [], {agent: [] for agent in ("bound", "whittle", "tuned", "ppo")}
        for n in sizes:
            cells = {
                a: [r for r in rows if (r["n"], r["agent"]) == (n, a)] for a in (*RULES, "ppo")
            }
            greedy = np.mean([row["utility"] for row in cells["jlmu"]])
            gain = {a: np.median([row["gain"] for row in cells[a]]) for a in cells}
            bound = ceiling(lb_gym.make_system(name, n=n))
            gain["bound"] = max(bound - greedy, 0)
            for agent, curve in curves.items():
                curve.append(100 * gain[agent] / greedy)
            percents = [
                f"{100 * gain[a] / greedy:+z.2f}%" for a in ("slta", "whittle", "tuned", "ppo")
            ]
            best = np.mean([row["utility"] for row in cells["tuned"]])
            table.append([n, f"{greedy:.4f}", *percents, f"{best:.4f}", f"{bound:.5f}"])
        print(f"\n{name}, widest half-width {max(row['ci95'] for row in rows):.5f}")
        print_table(
            ("n", "JLMU", "SLTA", "Whittle", "`tuned`", "PPO", "`tuned`", "tight bound"), table
        )
        axes.fill_between(
            sizes, 0, curves["bound"], color="0.88", lw=0, label="possible, by the tight bound"
        )
        axes.plot(
            sizes, curves["whittle"], lw=1, **agent_style("whittle") | {"marker": None, "ls": "--"}
        )
        axes.plot(sizes, curves["tuned"], color="black", lw=1.2, label="tuned")
        axes.plot(sizes, curves["ppo"], ls="", **agent_style("ppo") | {"marker": "o"})
        pools_axis(axes, sizes)
        axes.set_title(name + " (the paper's)" * (name in PAPERS))
        if name in PAPERS:
            axes.set_ylim(-0.12, 0.32)
    for axes in grid[:, 0]:
        axes.set_ylabel("gain over JLMU (%)")
    grid[0, 2].axis("off")
    grid[0, 2].legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    save(figure, "cost-of-greed")


def warm_rows(name: str) -> list[dict]:
    settings = {"agents": ["tuned", "ppo"], "replications": 64, "training": {"warm_start": "tuned"}}
    return sweep(name, f"warm-{name}", n=WARM[name], **settings)


def warm() -> None:
    table = []
    for name in WARM:
        rows = warm_rows(name)
        for tuned, ppo in zip(rows[::2], rows[1::2], strict=True):
            gains = [
                gain_in_percent(row["utility"], row["gain"], row["gain_ci95"])
                for row in (tuned, ppo)
            ]
            kept = lb_gym.train.resume(run_folder(f"warm-{name}", ppo["n"], 0))["best_steps"]
            table.append([f"`{name}`", ppo["n"], *gains, f"{kept:,}"])
    print_table(("system", "n", "`tuned`", "PPO from it", "step kept"), table)


def caution() -> None:
    """Which slots a policy fills where JLMU would take a better one."""
    figure, (panels,) = new_figure(1, 2, size=(5.2, 2.8), sharex=True)
    for name, axes in zip(OURS, panels, strict=True):
        system = lb_gym.make_system(name, n=8)
        agents = {"optimal": "optimal", "ppo": run_folder(name, 8, 0)}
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
            title=f"{name}, n = 8",
            ylim=(len(slots) - 0.4, -0.6),
        )
        axes.margins(x=0.12)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    save(figure, "caution")


def reward_rows(reward: str) -> list[dict]:
    training = {
        "reward": reward,
        "steps": 300_000,
        "checkpoint_steps": 8192,
        "validation_steps": 200_000,
    }
    return sweep(
        "tiers", f"reward-{reward}", n=(4, 8), agents=["ppo"], seeds=SEEDS, training=training
    )


def rewards() -> None:
    figure, (panels,) = new_figure(1, 2, size=(5.2, 3.3), sharey=True)
    table = []
    for reward, colour, line in zip(REWARDS, COLOURS, ("-", "--", ":"), strict=False):
        reward_rows(reward)
        table.append([f"`{reward}`"])
        for axes, n in zip(panels, (4, 8), strict=True):
            runs = [run_folder(f"reward-{reward}", n, seed) for seed in SEEDS]
            exact = lb_gym.evaluate(lb_gym.make_system("tiers", n=n), runs, exact=True)
            table[-1].append(", ".join(f"{result.gap_closed:.1%}" for result in exact.results))
            greedy = exact[0].utility - exact[0].gain
            curves = [
                list(csv.DictReader((run / "curve.csv").read_text().splitlines())) for run in runs
            ]
            steps = [int(row["steps"]) for row in curves[0]]
            gains = (
                100 / greedy * np.array([[float(row["gain"]) for row in curve] for curve in curves])
            )
            axes.plot(steps[1:], np.median(gains, axis=0)[1:], color=colour, ls=line, label=reward)
            axes.fill_between(
                steps[1:],
                gains.min(axis=0)[1:],
                gains.max(axis=0)[1:],
                color=colour,
                alpha=0.15,
                lw=0,
            )
            if reward == REWARDS[-1]:
                axes.axhline(
                    100 * (exact.optimal / greedy - 1), color="black", lw=1, label="optimum"
                )
                axes.axhline(0, color="0.6", lw=1, label="JLMU")
                axes.set(xlabel="training steps", title=f"tiers, n = {n}", xscale="log")
    panels[0].set_ylabel("gain over JLMU (%)")
    panels[0].set_yscale("symlog", linthresh=5, linscale=3)
    ticks = [-30, -10, -4, -2, 0, 2, 4]
    panels[0].set_yticks(ticks, ticks)
    panels[0].set_ylim(-40, 4.7)
    panels[0].legend(loc="lower right")
    print_table(("reward", "n = 4", "n = 8"), table)
    save(figure, "rewards")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("greed", "warm", "caution", "rewards"):
        globals()[part]()
