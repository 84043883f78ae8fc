"""Greed under changing load, and the learner: python docs/scripts/changing.py [PART ...]"""

import sys
import tempfile
from functools import partial

import numpy as np
from common import kept, print_table, save
from tuning import random_system

import lb_gym
from lb_gym._pages.figures import agent_style, new_figure, pools_axis
from lb_gym._text import COLOURS
from lb_gym._theory.optimum.solver import loose_bound

SIZES = (4, 8, 16, 32, 64)
PERIODS = (0.3, 1, 3, 10, 30, 100)
WAVE = "sinusoidal:amplitude=0.8,period={}"
OTHERS = {
    "Large's classes, n = 512": {"scenario": "UtilityLB-Large-v0", "n": 512},
    "`tiers`, bursts": {"arrivals": "bursts:factors=[0.4,2],dwell=[4,2]"},
    "`mixed`, wave": {"scenario": "mixed", "arrivals": WAVE.format(10)},
    "`tiers`, wave, reports": {
        "arrivals": WAVE.format(10),
        "reports": "periodic:interval=0.1,dispatchers=4",
    },
}


def measure(system: lb_gym.System, bounded: bool = True) -> dict:
    """The regrets of JLMU, `tuned` and the learner, and the least that the tight bound allows."""
    with tempfile.TemporaryDirectory() as folder:
        learned = lb_gym.train.train(system, folder, algo="es", threads=1)["learned"]
        agents = {"jlmu": "jlmu", "tuned": "tuned", "es": folder}
        found = lb_gym.evaluate(system, agents, replications=64, optimum=False, threads=1)
    regrets = {result.agent: result.regret for result in found.results}
    if bounded:
        regrets["bound"] = loose_bound(system) - lb_gym.tight_bound(system)
    return regrets | {"utility": found[0].utility, "error": found[2].gain_ci95, "learned": learned}


def wave(n: int, period: float) -> dict:
    system = lb_gym.make_system("tiers", n=n, arrivals=WAVE.format(period))
    return kept(f"wave-{n}-{period}", partial(measure, system))


def waves() -> None:
    figure, ((by_size, by_period),) = new_figure(1, 2, size=(5.2, 3.3))
    panels = (
        (by_size, SIZES, [wave(n, 10) for n in SIZES]),
        (by_period, PERIODS, [wave(16, period) for period in PERIODS]),
    )
    for axes, places, rows in panels:
        gains = {
            name: [100 * (row["jlmu"] - row[name]) / row["utility"] for row in rows]
            for name in ("bound", "tuned", "es")
        }
        axes.fill_between(
            places, 0, gains["bound"], color="0.88", lw=0, label="possible, by the tight bound"
        )
        axes.plot(places, gains["tuned"], color="black", lw=1.2, label="tuned")
        axes.plot(places, gains["es"], **agent_style("es") | {"color": COLOURS[0], "ls": ""})
        pools_axis(axes, places)
        print_table(
            ("", *map(str, places)), [[k, *(f"{x:.2f}" for x in v)] for k, v in gains.items()]
        )
        print(*(f"{row['error'] / row['utility']:.3%} {row['learned']}" for row in rows), sep="\n")
    by_size.set(title="period 10", ylabel="gain over JLMU (%)")
    by_period.set(title="n = 16", xlabel="period, in mean durations")
    by_size.legend(frameon=False)
    save(figure, "changing-load")


def others() -> None:
    rows = []
    for name, arguments in OTHERS.items():
        system = lb_gym.make_system(**{"scenario": "tiers", "n": 16} | arguments)
        found = kept(f"other-{len(rows)}", partial(measure, system, bounded=False))
        rows.append([name, *(f"{found[agent]:.4f}" for agent in ("jlmu", "tuned", "es"))])
    print_table(("regret", "JLMU", "`tuned`", "`es`"), rows)


def distance(seed: int) -> float:
    system = random_system(np.random.default_rng(seed))
    with tempfile.TemporaryDirectory() as folder:
        lb_gym.train.train(system, folder, algo="es", threads=1)
        found = lb_gym.evaluate(system, [folder], exact=True)
    return 1 - found[0].utility / found.optimal


def random() -> None:
    shares = [kept(f"es-random-{seed}", partial(distance, seed)) for seed in range(30)]
    print(f"From the optimum: median {np.median(shares):.4%}, largest {max(shares):.4%}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("waves", "others", "random"):
        globals()[part]()
