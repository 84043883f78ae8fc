"""Greed under changing load, for docs/results.md: python docs/scripts/changing.py"""

import tempfile
from functools import partial

import numpy as np
from common import kept, save

import lb_gym
from lb_gym._pages.figures import agent_style, new_figure, pools_axis
from lb_gym._text import COLOURS
from lb_gym._theory.optimum.solver import loose_bound

SIZES = (4, 8, 16, 32, 64)
PERIODS = (0.3, 1, 3, 10, 30, 100)
WAVE = "sinusoidal:amplitude=0.8,period={}"


def measure(system: lb_gym.System) -> dict:
    """The regrets of JLMU, `tuned` and the learner, and the least that the tight bound allows."""
    with tempfile.TemporaryDirectory() as folder:
        lb_gym.train.train(system, folder, algo="es", threads=1)
        agents = {"jlmu": "jlmu", "tuned": "tuned", "es": folder}
        found = lb_gym.evaluate(system, agents, replications=64, optimum=False, threads=1)
    regrets = {result.agent: result.regret for result in found.results}
    regrets["bound"] = loose_bound(system) - lb_gym.tight_bound(system)
    return regrets | {"utility": found[0].utility, "error": found[2].gain_ci95}


def wave(n: int, period: float) -> dict:
    system = lb_gym.make_system("tiers", n=n, arrivals=WAVE.format(period))
    return kept(f"wave-{n}-{period}", partial(measure, system))


def waves() -> None:
    figure, ((by_size, by_period),) = new_figure(1, 2, size=(3.7, 3.3), sharey=True)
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
        for name, curve in gains.items():
            print(name, dict(zip(places, np.round(curve, 2).tolist(), strict=True)))
        print(f"widest half-width {max(row['error'] / row['utility'] for row in rows):.3%}")
    by_size.set(title="period 10", ylabel="gain over JLMU (%)")
    by_period.set(title="n = 16", xlabel="period, in mean durations")
    by_size.legend(frameon=False, fontsize=9)
    figure.suptitle("tiers, with a load that swings by 80% around rho = 2")
    save(figure, "changing-load")


if __name__ == "__main__":
    waves()
