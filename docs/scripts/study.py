"""Run the study of docs/results.md, print its tables and draw its figures.

    python docs/scripts/study.py

The sweeps go to results/study, and go on from there if they are interrupted.
"""

import csv
from pathlib import Path

import gymnasium as gym
import numpy as np

import lb_gym
from lb_gym._text import COLOURS
from lb_gym._theory.solver import is_solvable
from lb_gym.train import sweep
from lb_gym.train._reports.figures import new_figure, png
from lb_gym.train._reports.sweep import draw

OUT = Path("results/study")
IMAGES = Path(__file__).parents[1] / "images"
SIZES = {"hedge": (2, 4, 8, 16, 32, 64, 128), "tiers": (4, 8, 16, 32, 64, 128)}
AGENTS = ("jlmu", "slta", "whittle", "ppo", "optimal")
SEEDS = (0, 1, 2)
REWARDS = ("expected", "regret", "utility")
REWARD_SIZES = (4, 8)


def run_folder(sweep_name: str, n: int, seed: int) -> Path:
    (folder,) = (OUT / sweep_name / "runs").glob(f"n{n}_*_ppo_seed{seed}")
    return folder


def cost_of_greed() -> None:
    figure, grid = new_figure(2, 2, size=(5.2, 3.3))
    for (name, sizes), (left, right) in zip(SIZES.items(), grid, strict=True):
        rows = sweep(name, OUT / name, n=sizes, agents=AGENTS, seeds=SEEDS, replications=64)[
            "results"
        ]
        draw(left, right, rows)
        left.set_title(name)
        right.set_title(name)
        print(
            f"\n{name}\n| n | JLMU | SLTA | Whittle | PPO | median gain | optimum | finite bound |"
        )
        for n in sizes:
            own = {a: [r for r in rows if (r["n"], r["agent"]) == (n, a)] for a in AGENTS}
            system = lb_gym.make_system(name, n=n)
            greedy = np.mean([r["utility"] for r in own["jlmu"]])
            cells = [f"{np.mean([r['utility'] for r in own[a]]):.4f}" for a in AGENTS[:3]]
            cells.append(", ".join(f"{r['utility']:.4f}" for r in own["ppo"]))
            cells.append(f"{np.median([r['gain'] for r in own['ppo']]) / greedy:+z.3%}")
            cells.append(f"{lb_gym.solve(system).optimal:.4f}" if is_solvable(system) else "")
            print(f"| {n} | {' | '.join(cells)} | {lb_gym.finite_bound(system):.4f} |")
        print(f"widest half-width: {max(row['ci95'] for row in rows):.5f}")
    (IMAGES / "cost-of-greed.png").write_bytes(png(figure))


def departures() -> None:
    """How often each policy, on its own paths, chooses another class than JLMU would."""
    figure, grid = new_figure(2, 2, size=(5.2, 3.2), sharex="row", sharey="row")
    for name, panels in zip(SIZES, grid, strict=True):
        agents = {"PPO, seed 0": run_folder(name, 8, 0), "the optimum": "optimal"}
        for axes, (title, agent) in zip(panels, agents.items(), strict=True):
            envs = gym.make_vec(
                "UtilityLB-v0",
                256,
                scenario=name,
                n=8,
                action="class",
                observation="histogram",
                max_episode_steps=-1,
            )
            policy, greedy = (lb_gym.agents.make(each, envs) for each in (agent, "jlmu"))
            observations = envs.reset(seed=0)[0]
            seen = []
            for _ in range(2000):
                actions = policy.predict(observations)[0]
                pools = np.split(envs.occupancy, np.cumsum(envs.system.pools)[:-1], axis=1)
                y = pools[2].sum(axis=1) if name == "tiers" else pools[1].min(axis=1)
                seen.append([pools[1].sum(axis=1), y, actions != greedy.predict(observations)[0]])
                observations = envs.step(actions)[0]
            x, y, differs = np.hstack(seen[200:])
            cells, which, visits = np.unique(
                [x, y], axis=1, return_inverse=True, return_counts=True
            )
            share = 100 * np.bincount(which.ravel(), differs) / visits
            area = 12 + 450 * visits / visits.max()
            dots = axes.scatter(
                *cells,
                area,
                share,
                cmap="cividis_r",
                vmin=0,
                vmax=100,
                edgecolors="0.3",
                linewidths=0.5,
            )
            axes.set(xlabel="tasks in the capped pools", title=f"{name}, n = 8: {title}")
            axes.locator_params(integer=True)
            axes.margins(0.1, 0.15)
            print(f"{name}, {title}: departs at {differs.mean():.1%} of arrivals")
        panels[0].set_ylabel(
            "tasks in the log pools" if name == "tiers" else "tasks in the emptiest capped pool"
        )
    figure.colorbar(dots, ax=grid, label="choices that differ from JLMU's (%)", shrink=0.7)
    (IMAGES / "departures.png").write_bytes(png(figure))


def rewards() -> None:
    figure, (panels,) = new_figure(1, 2, size=(5.2, 3.3))
    print("\n| reward | gap closed at n = 4 | at n = 8 |")
    for reward, colour, line in zip(REWARDS, COLOURS, ("-", "--", ":"), strict=False):
        name = "tiers" if reward == "expected" else f"tiers-{reward}"
        cells = []
        if reward != "expected":
            sweep(
                "tiers",
                OUT / name,
                n=REWARD_SIZES,
                agents=["ppo"],
                seeds=SEEDS,
                training={"reward": reward},
            )
        for axes, n in zip(panels, REWARD_SIZES, strict=True):
            runs = [run_folder(name, n, seed) for seed in SEEDS]
            found = lb_gym.evaluate(lb_gym.make_system("tiers", n=n), runs, exact=True)
            cells.append(", ".join(f"{result.gap_closed:.1%}" for result in found.results))
            for run in runs:
                rows = csv.DictReader((run / "curve.csv").read_text().splitlines())
                steps, gain = np.array([(row["steps"], row["gain"]) for row in rows], float).T
                label = reward if run == runs[0] else None
                axes.plot(steps[1:] / 1000, gain[1:], color=colour, ls=line, label=label)
            axes.set(
                xlabel="thousands of training steps",
                ylabel="utility above JLMU's",
                title=f"tiers, n = {n}",
            )
        print(f"| `{reward}` | {' | '.join(cells)} |")
    panels[0].legend(title="reward")
    (IMAGES / "rewards.png").write_bytes(png(figure))


if __name__ == "__main__":
    IMAGES.mkdir(exist_ok=True)
    cost_of_greed()
    departures()
    rewards()
