"""How often a report advises a change: python docs/scripts/verdicts.py"""

import warnings

import numpy as np

import lb_gym
from lb_gym._advice.verdict import RULES, judge

TRACES = 200


def advised(base: lb_gym.System, agents: list[str], tasks: int, seed: int) -> bool:
    """Whether a report on a Poisson trace advises against the first agent. It has no hold-out."""
    rng = np.random.default_rng(seed)
    starts = np.cumsum(rng.exponential(1 / (base.n * base.rho), tasks))
    system = lb_gym.make_system(
        base, trace=lb_gym.Trace(starts, starts + rng.exponential(1, tasks))
    )
    return judge(lb_gym.evaluate(system, agents), system, None).advised is not None


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, n, present, tasks in (("hedge", 4, "whittle", 468), ("tiers", 6, "jlmu", 3000)):
        base = lb_gym.make_system(name, n=n)
        agents = list(dict.fromkeys([present, *RULES]))
        gain = 100 * (
            lb_gym.solve(base).optimal / lb_gym.evaluate(base, present, exact=True)[0].utility - 1
        )
        count = sum(advised(base, agents, tasks, seed) for seed in range(TRACES))
        print(
            f"{base}, {tasks} tasks, {present} is {gain:.2f}% below optimal: {count} of {TRACES}",
            flush=True,
        )
