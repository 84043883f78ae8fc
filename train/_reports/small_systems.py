"""The paper's results that need no simulation: optimal assignments, and the counterexample."""

import math

import numpy as np
from matplotlib.colors import TwoSlopeNorm

from lb_gym._evaluation.policies import Policy, exactly
from lb_gym._model.scenarios import make_system
from lb_gym._model.system import PoolClass, System
from lb_gym._model.utilities import Capped, Linear
from lb_gym._text import COLOURS
from lb_gym._theory.bounds import optimal_assignment
from lb_gym._theory.solver import solve
from lb_gym.agents._jlmu import Jlmu
from lb_gym.train._reports.figures import new_figure
from lb_gym.train._reports.page import Section


def assignments(seed: int) -> Section:
    figure, (panels,) = new_figure(1, 2)
    loads = np.arange(1, 193) / 16
    rows = []
    for axes, name in zip(panels, ("capacities", "mixed"), strict=True):
        tasks = np.array([optimal_assignment(make_system(name, rho=r)).sum(axis=1) for r in loads])
        for index, label in enumerate(make_system(name).class_names):
            style = {"color": COLOURS[index], "ls": ("-", "--", "-.")[index]}
            axes.plot(loads, tasks[:, index], label=f"class {index + 1}: {label}", **style)
            rows += [
                {"scenario": name, "rho": rho, "class": index + 1, "tasks_per_pool": each}
                for rho, each in zip(loads.tolist(), tasks[:, index].tolist(), strict=True)
            ]
        axes.set(xlabel="load per pool, rho", ylabel="tasks per pool of the class", title=name)
        axes.legend(loc="upper left")
    text = (
        "Left: with utilities x log(r / x) for r = 5, 10 and 15, occupancies keep roughly in "
        "proportion to r. Right: with a linear, a quadratic and a capped utility, the classes "
        "fill in turns. In both, the classes have 1/2, 1/4 and 1/4 of the pools."
    )
    title = "The optimal assignment against the load"
    return Section("assignments", title, [text], figure, rows, show_rows=False)


def counterexample(seed: int) -> Section:
    slopes = np.linspace(0.01, 0.61, 25)
    loads = np.linspace(0.1, 3, 30)
    rows = [_two_pools(epsilon, rho) for epsilon in slopes.tolist() for rho in loads.tolist()]
    greedy, conservative, optimal = (
        np.array([row[key] for row in rows]).reshape(len(slopes), -1)
        for key in ("jlmu", "conservative", "optimal")
    )
    figure, (panels,) = new_figure(1, 2, sharey=True)
    top = float((100 * (optimal / greedy - 1)).max())
    maps = {"Everything to the capped pool": conservative, "The optimal policy": optimal}
    for axes, (title, utility) in zip(panels, maps.items(), strict=True):
        gain = 100 * (utility / greedy - 1)
        mesh = axes.pcolormesh(loads, slopes, gain, cmap="PuOr", norm=TwoSlopeNorm(0, -top, top))
        edge = axes.contour(loads, slopes, 100 * (conservative / greedy - 1), [0], colors="black")
        axes.set(xlabel="load per pool, rho", title=title)
    panels[0].set_ylabel("slope of the linear pool, epsilon")
    panels[1].legend(edge.legend_elements()[0], ["conservative ties with JLMU"], loc="upper right")
    figure.colorbar(mesh, ax=panels, label="gain over JLMU (%)", extend="min")
    text = (
        "One pool has utility epsilon x, the other min(x, 1). JLMU uses the capped pool only "
        "when it is empty. The paper's conservative policy sends it every task, and wins below "
        f"the line. The optimal policy gains up to {top:.0f}% on this map. All values are exact. "
        "Our rho is the load per pool, half of the paper's in that section."
    )
    return Section(
        "counterexample", "Where greed loses with two pools", [text], figure, rows, False
    )


def _two_pools(epsilon: float, rho: float) -> dict[str, float]:
    system = System([PoolClass(1, Linear(epsilon)), PoolClass(1, Capped(1))], rho)
    return {
        "epsilon": epsilon,
        "rho": rho,
        "jlmu": exactly("jlmu", Policy(Jlmu(system)), system)().utility,
        "conservative": -math.expm1(-2 * rho) / 2,
        "optimal": solve(system).optimal,
    }
