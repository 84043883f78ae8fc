"""The table of docs/tasks.md: python docs/scripts/tasks.py"""

import gymnasium as gym
from common import ceiling, kept, print_table, run_folder, sweep

import lb_gym

SEEDS = (0, 1, 2)
TRAINING = {"steps": 500_000, "warm_start": "none"}


def train(task: str) -> None:
    sweep(task, task, agents=["ppo", "dqn"], seeds=SEEDS, replications=2, training=TRAINING)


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


def row_of(task: str) -> list[str]:
    train(task)
    system = lb_gym.make_system(task)
    agents = {name: name for name in ("jlmu", "slta", "tuned")} | {
        "best": lb_gym.TASKS[task].best_known
    }
    agents |= {f"{a}{s}": run_folder(task, system.n, s, a) for a in ("ppo", "dqn") for s in SEEDS}
    scores = {
        row["agent"]: row
        for row in kept(f"scores-{task}", lambda: lb_gym.score(agents, task).rows())
    }
    if system.memoryless:
        bound = ceiling(system)
    else:
        bound = scores["jlmu"]["utility"] + lb_gym.evaluate(system, "jlmu")[0].regret
    greedy, best, deviation = kept(f"returns-{task}", lambda: returns(task))
    print(
        task,
        "threshold",
        greedy + 0.9 * (best - greedy),
        "widest half-width",
        max(row["ci95"] for row in scores.values()),
    )
    return [
        task.split("-")[1],
        *(f"{x:.4f}" for x in (scores["jlmu"]["utility"], scores["best"]["utility"], bound)),
        *(f"{x:.3f}" for x in (greedy, lb_gym.TASKS[task].reward_threshold, best, deviation)),
        *(f"{scores[name]['score']:z.2f}" for name in ("slta", "tuned")),
        *(", ".join(f"{scores[f'{a}{s}']['score']:z.2f}" for s in SEEDS) for a in ("ppo", "dqn")),
    ]


if __name__ == "__main__":
    utilities = ("JLMU's utility", "best known", "bound")
    episodes = ("JLMU's return", "threshold", "best known", "its sd")
    print_table(
        ("task", *utilities, *episodes, "SLTA", "`tuned`", "PPO", "DQN"),
        [*map(row_of, lb_gym.TASKS)],
    )
