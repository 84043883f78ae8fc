"""The paper's results that need no simulation: optimal assignments, and the counterexample."""

import math

import numpy as np
from matplotlib.colors import TwoSlopeNorm

from lb_gym import PoolClass, System, make_system, optimal_assignment, solve
from lb_gym._evaluation.suite import exact_greedy
from lb_gym._model.utilities import Capped, Linear
from lb_gym._pages.figures import new_figure
from lb_gym._pages.page import Section
from lb_gym._text import COLOURS
from lb_gym._types import Floats


def assignments(seed: int) -> Section:
    figure, (panels,) = new_figure(1, 2)
    loads = np.arange(1, 193) / 16
    tasks = {
        name: np.array([optimal_assignment(make_system(name, rho=r)).sum(axis=1) for r in loads])
        for name in ("capacities", "mixed")
    }
    rows = []
    for axes, name in zip(panels, tasks, strict=True):
        for index, label in enumerate(make_system(name).class_names):
            held = tasks[name][:, index]
            style = {"color": COLOURS[index], "ls": ("-", "--", "-.")[index]}
            axes.plot(loads, held, label=f"class {index + 1}: {label}", **style)
            rows += [
                {"scenario": name, "rho": rho, "class": index + 1, "tasks_per_pool": count}
                for rho, count in zip(loads.tolist(), held.tolist(), strict=True)
            ]
        axes.set(xlabel="load per pool, rho", ylabel="tasks per pool of the class", title=name)
        axes.yaxis.get_major_locator().set_params(integer=True, steps=(1, 2, 5, 10))
        axes.legend(loc="upper left")
    fullest = ", ".join(f"{count:g}" for count in tasks["capacities"][-1])
    text = (
        "Left: with utilities x log(r / x), occupancies keep roughly in proportion to the "
        f"resources r. At rho = {loads[-1]:g} the pools of the classes hold {fullest} tasks. "
        "Right: with a linear, a quadratic and a capped utility, the classes fill in turns: "
        f"{_turns(loads, tasks['mixed'])}."
    )
    title = "The optimal assignment against the load"
    return Section("assignments", title, [text], figure, rows, show_rows=False)


def _turns(loads: Floats, tasks: Floats) -> str:
    growing = np.diff(tasks, axis=0, prepend=0).argmax(axis=1)
    last_steps = np.flatnonzero(np.diff(growing))
    turns = [f"class {growing[step] + 1} up to rho = {loads[step]:g}" for step in last_steps]
    return ", ".join([*turns, f"then class {growing[-1] + 1}"])


def counterexample(seed: int) -> Section:
    slopes = np.linspace(0.01, 0.61, 25)
    loads = np.linspace(0.1, 3, 30)
    rows = [_two_pools(epsilon, rho) for epsilon in slopes.tolist() for rho in loads.tolist()]
    greedy, conservative, optimal = (
        np.array([row[key] for row in rows]).reshape(len(slopes), -1)
        for key in ("jlmu", "conservative", "optimal")
    )
    conservative_gain = 100 * (conservative / greedy - 1)
    optimal_gain = 100 * (optimal / greedy - 1)
    sufficient = _sufficient_slope(loads)

    figure, (panels,) = new_figure(1, 2, size=(5.2, 4.2), sharey=True)
    scale = TwoSlopeNorm(0, conservative_gain.min(), optimal_gain.max())
    maps = {"Everything to the capped pool": conservative_gain, "The optimal policy": optimal_gain}
    for axes, (title, gain) in zip(panels, maps.items(), strict=True):
        mesh = axes.pcolormesh(loads, slopes, gain, cmap="PuOr", norm=scale)
        tie = axes.contour(loads, slopes, conservative_gain, [0], colors="black")
        (condition,) = axes.plot(loads, sufficient, color=COLOURS[2], ls="--", lw=2.2)
        axes.set(xlabel="load per pool, rho", title=title)
    panels[0].set_ylabel("slope of the linear pool, epsilon")
    figure.legend(
        [*tie.legend_elements()[0], condition],
        ["the conservative policy wins below this line", "the paper's sufficient condition"],
        loc="outside lower center",
        ncols=2,
    )
    ticks = [*range(0, int(conservative_gain.min()), -20), *range(5, int(optimal_gain.max()), 5)]
    figure.colorbar(mesh, ax=panels, label="gain over JLMU (%)", ticks=sorted(ticks))

    slope_index, load_index = np.unravel_index(optimal_gain.argmax(), optimal_gain.shape)
    paragraphs = [
        "One pool has utility epsilon x, the other min(x, 1). JLMU uses the capped pool only "
        "when it is empty. The paper's conservative policy sends it every task, and gains from "
        f"{conservative_gain.min():+.1f}% to {conservative_gain.max():+.1f}% on this map. The "
        f"optimal policy gains up to {optimal_gain.max():.1f}%, at epsilon = "
        f"{slopes[slope_index]:.3g} and rho = {loads[load_index]:.3g}. All values are exact. "
        "Losses and gains each have half of the colour scale.",
        "The paper proves that the conservative policy wins if epsilon R + R / (R + 1) < "
        "1 - exp(-R), where R = 2 rho is the total load. That holds below the dashed line, at "
        f"{np.count_nonzero(slopes[:, None] < sufficient)} of the map's {len(rows)} points. The "
        f"policy does win at {np.count_nonzero(conservative_gain > 0)}.",
    ]
    title = "Where greed loses with two pools"
    return Section("counterexample", title, paragraphs, figure, rows, show_rows=False)


def _sufficient_slope(rho: Floats) -> Floats:
    """The epsilon below which the paper's upper bound on JLMU loses to the conservative policy."""
    total = 2 * rho
    return (-np.expm1(-total) - total / (total + 1)) / total


def _two_pools(epsilon: float, rho: float) -> dict[str, float]:
    system = System([PoolClass(1, Linear(epsilon)), PoolClass(1, Capped(1))], rho)
    return {
        "epsilon": epsilon,
        "rho": rho,
        "jlmu": exact_greedy(system).utility,
        "conservative": -math.expm1(-2 * rho) / 2,
        "optimal": solve(system).optimal,
        "sufficient_below_epsilon": float(_sufficient_slope(np.array(rho))),
    }
