"""Final scores and returns, for docs/tasks.md: python docs/scripts/tasks.py [COLUMN ...]"""

import sys
from pathlib import Path

import gymnasium as gym
from common import kept, publish, published, run_folder, span, sweep

import lb_gym
from lb_gym._scoring.scoring import _SEED
from lb_gym._tasks import ALL_TASKS
from lb_gym._theory.optimum.solver import loose_bound

SEEDS = (0, 1, 2)
SHORT = {"steps": 500_000}
METHODS = {"PPO": "ppo", "DQN": "dqn", "`es`": "es", "`tuned`": "tuned"}
HEADINGS = ("benchmark", *METHODS, "ceiling")


def runs(task: str, algo: str) -> list[Path]:
    """Each is trained in one thread."""
    name, training = (f"{task}-es", {}) if algo == "es" else (task, SHORT)
    sweep(task, name, agents=[algo], seeds=SEEDS, replications=2, training=training)
    return [run_folder(name, lb_gym.make_system(task).n, seed, algo) for seed in SEEDS]


def scores(task: str, method: str, sampled: bool = False) -> str:
    agents = [method] if method == "tuned" else runs(task, method)
    rows = kept(
        f"scores-{task}-{method}-{sampled}",
        lambda: lb_gym.score(agents, task, deterministic=not sampled).rows(),
    )
    print(f"{task}, {method}: widest half-width {max(row['ci95'] for row in rows):.3f}")
    return span([row["score"] for row in rows])


def highest_score(task: str) -> str:
    """By a tight bound of up to five minutes. Regrets are those of the scoring tasks."""
    system = lb_gym.make_system(task)
    greedy = lb_gym.evaluate(system, ["jlmu"], seed=_SEED, optimum=False)[0].regret
    least = loose_bound(system) - kept(f"tight-{task}", lambda: lb_gym.tight_bound(system, 300))
    (best,) = lb_gym.score([lb_gym.TASKS[task].best_known], task).results
    return f"{(greedy - least) / best.gain:.2f}"


def mean_return(task: str, name: str) -> float:
    envs = gym.make_vec(task, 1024 if "Large" in task else 4096)
    agent = lb_gym.agents.make(name, envs, seed=0)
    observations, total = envs.reset(seed=0)[0], 0
    for _ in range(envs.max_episode_steps):
        observations, rewards, *_ = envs.step(agent.predict(observations)[0])
        total += rewards
    return total.mean()


def returns(task: str) -> list[object]:
    settings = ALL_TASKS[task]
    greedy, best = kept(
        f"returns-{task}", lambda: [mean_return(task, x) for x in ("jlmu", settings.best_known)]
    )
    return [f"{greedy:.3f}", settings.reward_threshold, f"{best:.3f}"]


if __name__ == "__main__":
    asked = sys.argv[1:] or [*METHODS.values(), "sampled", "ceiling", "returns"]
    rows = published("tasks", HEADINGS)
    for row, task in zip(rows, lb_gym.TASKS, strict=True):
        for column, method in enumerate(METHODS.values(), 1):
            row[column] = scores(task, method) if method in asked else row[column]
        row[-1] = highest_score(task) if "ceiling" in asked else row[-1]
    publish("tasks", HEADINGS, rows)
    if "sampled" in asked:
        print("PPO on Stale, sampled:", scores("UtilityLB-Stale-v0", "ppo", sampled=True))
    if "returns" in asked:
        rows = [[task.split("-")[1], *returns(task)] for task in ALL_TASKS]
        publish("tasks", ("benchmark", "JLMU's return", "threshold", "return at score 1"), rows)
