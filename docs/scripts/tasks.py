"""The table of docs/tasks.md: python docs/scripts/tasks.py"""

import csv
from pathlib import Path

import gymnasium as gym
from common import ceiling, kept, print_table, run_folder, save, sweep

import lb_gym
from lb_gym._pages.figures import agent_style, new_figure
from lb_gym._scoring.scoring import _SEED
from lb_gym._theory.optimum.solver import loose_bound

SEEDS = (0, 1, 2)
TRAINING = {"steps": 500_000, "warm_start": "none"}


def runs(task: str, algo: str) -> list[Path]:
    """Each is trained in one thread."""
    name, training = (f"{task}-es", {}) if algo == "es" else (task, TRAINING)
    sweep(task, name, agents=[algo], seeds=SEEDS, replications=2, training=training)
    return [run_folder(name, lb_gym.make_system(task).n, seed, algo) for seed in SEEDS]


def references(task: str) -> list[dict]:
    agents = {"jlmu": "jlmu", "best": lb_gym.TASKS[task].best_known}
    return kept(f"references-{task}", lambda: lb_gym.score(agents, task).rows())


def highest_score(task: str) -> str:
    """By the tight bound. Regrets are those of the scoring tasks."""
    system = lb_gym.make_system(task)
    greedy = lb_gym.evaluate(system, ["jlmu"], seed=_SEED, optimum=False)[0].regret
    least = loose_bound(system) - ceiling(system)
    return f"{(greedy - least) / references(task)[1]['gain']:.2f}"


def draw_learning(tasks: tuple[str, ...] = ("Medium", "Large", "Wave", "Stale")) -> None:
    figure, (panels,) = new_figure(1, len(tasks), size=(2.7, 3.1), sharey=True)
    for axes, name in zip(panels, tasks, strict=True):
        task = f"UtilityLB-{name}-v0"
        for algo in ("ppo", "dqn", "es"):
            style = agent_style(algo) | {"ms": 3, "lw": 1}
            for run in runs(task, algo):
                curve = list(csv.DictReader((run / "curve.csv").read_text().splitlines()))[1:]
                gains = [float(row["gain"]) / references(task)[1]["gain"] for row in curve]
                axes.plot([float(row["seconds"]) for row in curve], gains, **style)
                style["label"] = None
            print(name, algo, "seconds", curve[-1]["seconds"])
        for level in (0, 1):
            axes.axhline(level, color="0.75", lw=1, zorder=0)
        axes.set(title=name, xscale="log", xlabel="CPU seconds", ylim=(-1, 1.7))
        axes.set_xticks([1, 3, 10, 30], [1, 3, 10, 30])
    panels[0].set_ylabel("score on the validation tasks")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    save(figure, "learning")


def returns(task: str, episodes: int = 4096) -> list[float]:
    """The mean return of JLMU and of the best known policy, and the deviation of the latter's."""
    samples = []
    for name in ("jlmu", lb_gym.TASKS[task].best_known):
        envs = gym.make_vec(task, episodes // (4 if "Large" in task else 1))
        agent = lb_gym.agents.make(name, envs, seed=0)
        observations, total = envs.reset(seed=0)[0], 0
        for _ in range(envs.max_episode_steps):
            observations, rewards, *_ = envs.step(agent.predict(observations)[0])
            total += rewards
        samples.append(total)
    return [samples[0].mean(), samples[1].mean(), samples[1].std()]


def reference_row(task: str) -> list[str]:
    system = lb_gym.make_system(task)
    greedy, best = references(task)
    first, last, deviation = kept(f"returns-{task}", lambda: returns(task))
    print(task, "threshold", first + 0.9 * (last - first))
    return [
        task.split("-")[1],
        *(f"{x:.4f}" for x in (greedy["utility"], best["utility"], ceiling(system))),
        *(f"{x:.3f}" for x in (first, lb_gym.TASKS[task].reward_threshold, last, deviation)),
    ]


def scores(task: str, method: str, sampled: bool = False) -> str:
    agents = runs(task, method) if method in ("ppo", "dqn", "es") else [method]
    rows = kept(
        f"scores-{task}-{method}-{sampled}",
        lambda: lb_gym.score(agents, task, deterministic=not sampled).rows(),
    )
    print(task, method, "widest half-width", max(row["ci95"] for row in rows))
    return ", ".join(f"{row['score']:z.2f}" for row in rows)


if __name__ == "__main__":
    columns = {
        "SLTA": ("slta",),
        "`tuned`": ("tuned",),
        "PPO, likeliest action": ("ppo",),
        "PPO, sampled": ("ppo", True),
        "DQN": ("dqn",),
        "`es`": ("es",),
    }
    rows = [
        [
            task.split("-")[1],
            *(scores(task, *method) for method in columns.values()),
            highest_score(task),
        ]
        for task in lb_gym.TASKS
    ]
    print_table(("task", *columns, "ceiling"), rows)
    utilities = ("JLMU's utility", "best known", "bound")
    episodes = ("JLMU's return", "threshold", "best known", "its deviation")
    print_table(("benchmark", *utilities, *episodes), [*map(reference_row, lb_gym.TASKS)])
    draw_learning()
