"""The figures of docs/optimum.md: python docs/scripts/tuning.py [bracket] [random]"""

import sys
import time
from functools import partial

import numpy as np
from common import kept, print_table

import lb_gym
from lb_gym._text import estimate
from lb_gym._theory.optimum.solver import is_solvable
from lb_gym.agents._tuned import Tuned

SYSTEMS = [
    *(("tiers", n) for n in (16, 32, 64, 128)),
    ("streaming", 8),
    ("capacities", 8),
    ("mixed", 16),
]


def timed(work, *arguments):
    start = time.perf_counter()
    return work(*arguments), time.perf_counter() - start


def bracket() -> None:
    def measure(name: str, n: int) -> list[str]:
        system = lb_gym.make_system(name, n=n)
        bound, bound_time = timed(lb_gym.tight_bound, system)
        kept(f"bound-{system.name}-{system.n}", lambda: bound)
        rule, tuning_time = timed(Tuned, system)
        (best,) = lb_gym.evaluate(system, [rule], replications=400, optimum=False).results
        width = f"{(bound - best.utility + best.ci95) / bound:.4%}"
        shown = (f"{bound:.6f}", f"{bound_time:.0f} s", estimate(best.utility, best.ci95))
        return [f"`{system.name}`", str(system.n), *shown, f"{tuning_time:.1f} s", width]

    Tuned(lb_gym.make_system())  # compiles
    rows = [kept(f"bracket-{name}-{n}", partial(measure, name, n)) for name, n in SYSTEMS]
    print_table(("scenario", "n", "tight bound", "time", "`tuned`", "time", "apart, at most"), rows)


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
        [name, f"{np.median(column):z.3%}", f"{column.max():.3%}", int(np.sum(column > 1e-3))]
        for name, column in zip(("JLMU", "Whittle", "`tuned`"), shares.T, strict=True)
    ]
    print_table(("policy", "median distance", "largest", "systems past 0.1%"), rows)
    print("tuned below JLMU, at worst:", f"{(shares[:, 2] - shares[:, 0]).max():.4%}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("bracket", "random"):
        globals()[part]()
