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


def reference_row(task: str) -> list[str]:
    system = lb_gym.make_system(task)
    agents = {"jlmu": "jlmu", "best": lb_gym.TASKS[task].best_known}
    greedy, best = kept(f"references-{task}", lambda: lb_gym.score(agents, task).rows())
    if system.memoryless:
        bound = ceiling(system)
    else:
        bound = greedy["utility"] + lb_gym.evaluate(system, "jlmu")[0].regret
    first, last, deviation = kept(f"returns-{task}", lambda: returns(task))
    print(task, "threshold", first + 0.9 * (last - first))
    return [
        task.split("-")[1],
        *(f"{x:.4f}" for x in (greedy["utility"], best["utility"], bound)),
        *(f"{x:.3f}" for x in (first, lb_gym.TASKS[task].reward_threshold, last, deviation)),
    ]


def scores(task: str, method: str, sampled: bool = False) -> str:
    agents = [method]
    if method in ("ppo", "dqn"):
        train(task)
        agents = [run_folder(task, lb_gym.make_system(task).n, seed, method) for seed in SEEDS]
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
    }
    rows = [
        [task.split("-")[1], *(scores(task, *method) for method in columns.values())]
        for task in lb_gym.TASKS
    ]
    print_table(("task", *columns), rows)
    utilities = ("JLMU's utility", "best known", "bound")
    episodes = ("JLMU's return", "threshold", "best known", "its deviation")
    print_table(("task", *utilities, *episodes), [*map(reference_row, lb_gym.TASKS)])
