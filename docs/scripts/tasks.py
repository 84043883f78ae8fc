"""The tables of final scores and returns in docs/tasks.md: python docs/scripts/tasks.py"""

from pathlib import Path

import gymnasium as gym
from common import kept, publish, run_folder, span, sweep

import lb_gym
from lb_gym._scoring.scoring import _SEED
from lb_gym._theory.optimum.solver import loose_bound

SEEDS = (0, 1, 2)
FROM_SCRATCH = {"steps": 500_000, "warm_start": "none"}
METHODS = {
    "PPO": ("ppo",),
    "PPO, sampled": ("ppo", True),
    "DQN": ("dqn",),
    "`es`": ("es",),
    "`tuned`": ("tuned",),
}


def runs(task: str, algo: str) -> list[Path]:
    """Each is trained in one thread."""
    name, training = (f"{task}-es", {}) if algo == "es" else (task, FROM_SCRATCH)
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
    settings = lb_gym.TASKS[task]
    greedy, best = kept(
        f"returns-{task}", lambda: [mean_return(task, x) for x in ("jlmu", settings.best_known)]
    )
    return [f"{greedy:.3f}", settings.reward_threshold, f"{best:.3f}"]


if __name__ == "__main__":
    names = {task.split("-")[1]: task for task in lb_gym.TASKS}
    rows = [
        [name, *(scores(task, *method) for method in METHODS.values()), highest_score(task)]
        for name, task in names.items()
    ]
    publish("tasks", ("benchmark", *METHODS, "ceiling"), rows)
    rows = [[name, *returns(task)] for name, task in names.items()]
    publish("tasks", ("benchmark", "JLMU's return", "threshold", "return at score 1"), rows)
