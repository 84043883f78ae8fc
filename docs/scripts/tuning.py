"""How close `tuned` comes, for docs/optimum.md: python docs/scripts/tuning.py [PART ...]"""

import sys
from functools import partial

import numpy as np
from common import ceiling, kept, publish

import lb_gym
from lb_gym._theory.optimum.solver import is_solvable

SYSTEMS = [
    *(("hedge", rho, n) for rho in (0.4, 0.5) for n in (16, 256)),
    *(("tiers", rho, n) for rho in (1.5, 2) for n in (16, 32, 128)),
    ("streaming", 9.75, 8),
    ("capacities", 4, 8),
    ("mixed", 9, 16),
]


def measure(name: str, rho: float, n: int) -> list[object]:
    system = lb_gym.make_system(name, n=n, rho=rho)
    bound = ceiling(system)
    (best,) = lb_gym.evaluate(system, ["tuned"], replications=400, optimum=False).results
    return [str(system), f"is at most {(bound - best.utility + best.ci95) / bound:.3%} below"]


def bracket() -> None:
    for each in SYSTEMS:
        print(*kept("bracket-{}-{}-{}".format(*each), partial(measure, *each)))


def random_system(rng: np.random.Generator) -> lb_gym.System:
    """Two or three classes of one to four pools, with utilities of every built-in kind."""
    makers = [
        lambda: {"kind": "linear", "slope": rng.uniform(0.02, 0.6)},
        lambda: {"kind": "capped", "cap": int(rng.integers(1, 5)), "slope": rng.uniform(0.5, 2)},
        lambda: {"kind": "log", "resources": rng.uniform(4, 15)},
        lambda: {"kind": "quadratic", "a": rng.uniform(1, 2), "b": rng.uniform(0.03, 0.2)},
    ]
    while True:
        kinds = rng.integers(len(makers), size=rng.integers(2, 4))
        classes = [lb_gym.PoolClass(int(rng.integers(1, 5)), makers[kind]()) for kind in kinds]
        system = lb_gym.System(classes, rng.uniform(0.5, 3))
        if kinds.any() and is_solvable(system, cheaply=True):
            return system


def distances(seed: int) -> list[float]:
    system = random_system(np.random.default_rng(seed))
    exact = lb_gym.evaluate(system, ["jlmu", "whittle", "tuned"], exact=True)
    return [1 - result.utility / exact.optimal for result in exact.results]


def random() -> None:
    shares = np.array([kept(f"random-{seed}", partial(distances, seed)) for seed in range(100)])
    rows = [
        [name, f"{np.median(column):z.3%}", f"{column.max():.3%}"]
        for name, column in zip(("JLMU", "Whittle's policy", "`tuned`"), shares.T, strict=True)
    ]
    publish("optimum", ("policy", "median distance", "largest"), rows)
    print("tuned below JLMU, at worst:", f"{(shares[:, 2] - shares[:, 0]).max():.4%}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("bracket", "random"):
        globals()[part]()
