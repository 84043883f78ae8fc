"""The paper's limits as n grows: the fluid trajectory, SLTA's r, and the distance to the bound."""

from typing import Any

import numpy as np

from lb_gym._evaluation.recording import record_trajectory
from lb_gym._evaluation.suite import evaluate
from lb_gym._model.scenarios import make_system
from lb_gym._model.system import System, ranking
from lb_gym._text import COLOURS
from lb_gym._theory.fluid import fluid_trajectory
from lb_gym._types import Array, Floats
from lb_gym.train._reports.figures import BOUND_STYLES, agent_style, new_figure, pools_axis
from lb_gym.train._reports.page import Section


def fluid(seed: int) -> Section:
    times = np.linspace(0, 6, 241)
    slots = ((1, 4), (1, 8), (2, 9), (2, 12))
    limit = fluid_trajectory("streaming", times)
    figure, (panels,) = new_figure(1, 3, size=(3.6, 3.6), sharey=True)
    rows: list[dict[str, Any]] = []
    for axes, n in zip(panels, (100, 1000, 100_000), strict=True):
        path = record_trajectory(make_system("streaming", n=n), "jlmu", times, seed=seed)
        for colour, (i, j) in zip(COLOURS, slots, strict=False):
            seen, expected = (
                each.occupancy[:, i - 1, j - 1 : j].sum(axis=1) for each in (path, limit)
            )
            axes.plot(times, seen, color=colour, lw=1.2, label=f"class {i}, {j} or more tasks")
            (dashed,) = axes.plot(times, expected, color="black", ls="--", lw=1)
            rows += [
                {"n": n, "time": t, "class": i, "level": j, "simulated": a, "fluid": b}
                for t, a, b in np.c_[times, seen, expected].tolist()
            ]
        axes.set(xlabel="time", title=f"n = {n:,}")
    dashed.set_label("fluid model")
    panels[0].set_ylabel("fraction of the pools of the class")
    figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    text = "JLMU on streaming, from an empty system: four coordinates of one path for each n."
    return Section("fluid", "Sample paths approach the fluid model", [text], figure, rows, False)


def learning(seed: int) -> Section:
    figure, ((left, right),) = new_figure(1, 2)
    times = np.linspace(0, 10, 501)
    rows: list[dict[str, Any]] = []

    def draw(axes: Any, system: System, times: Floats, colour: str) -> None:
        path = record_trajectory(system, "slta", times, seed=seed)
        assert path.r is not None
        axes.step(times, path.r, where="post", color=colour, lw=1.2, label=f"n = {system.n:,}")
        about = {"arrivals": system.arrivals.kind, "n": system.n}
        rows.extend(about | {"time": t, "r": int(r)} for t, r in np.c_[times, path.r].tolist())

    for colour, n in zip(COLOURS[2::-1], (20, 100, 1000), strict=True):
        draw(left, system := make_system("streaming", n=n), times, colour)
    best = _best_r(system, np.array([system.rho]))[0]
    left.axhline(best, color="black", ls="--", lw=1, label="optimal r")
    left.set_title("Constant load")

    amplitude = 0.5
    period = 24.0
    times = np.linspace(0, 60, 1201)
    wave = {"kind": "sinusoidal", "amplitude": amplitude, "period": period}
    draw(right, system := make_system("streaming", n=1000, arrivals=wave), times, COLOURS[0])
    turn = 2 * np.pi / period
    swing = np.sin(turn * times) - turn * np.cos(turn * times) + turn * np.exp(-times)
    mean = system.rho * (1 - np.exp(-times) + amplitude * swing / (1 + turn**2))
    label = "optimal r for the mean number of tasks"
    right.step(
        times, _best_r(system, mean), where="post", color="black", ls="--", lw=1, label=label
    )
    right.set_title("Sinusoidal load")
    for axes in (left, right):
        axes.set(xlabel="time", ylabel="SLTA's index into the ranking, r")
        axes.yaxis.get_major_locator().set_params(integer=True)
        axes.legend(loc="lower right")
    text = (
        f"SLTA on streaming, from an empty system. It never reads the load. Left: r settles at "
        f"{best}, the rank of the slot that the optimal assignment fills in part. Right: the "
        f"arrival rate swings by {amplitude:.0%} with period {period:g}, and r follows the mean "
        "number of tasks that the M(t)/M/infinity formula gives."
    )
    return Section("slta", "SLTA learns its thresholds", [text], figure, rows, show_rows=False)


def convergence(seed: int) -> Section:
    sizes = (2, 4, 10, 32, 100, 316, 1000, 3162, 10_000)
    agents = ("jlmu", "slta")
    figure, (panels,) = new_figure(1, 3, size=(3.6, 3.6), sharey=True)
    rows = []
    for axes, (name, rho) in zip(
        panels, (("hedge", 1), ("streaming", 9.75), ("streaming", 10)), strict=True
    ):
        systems = [make_system(name, n=n, rho=rho) for n in sizes]
        found = [evaluate(system, agents, seed=seed, optimum=False) for system in systems]
        for agent in agents:
            distance, error = np.array(
                [(e[agent].below_fluid_bound, e[agent].ci95) for e in found]
            ).T
            style = agent_style(agent) | {"ms": 7 if agent == "jlmu" else 4}
            axes.errorbar(sizes, distance, error, lw=1, **style)
            rows += [
                {"scenario": name, "rho": rho, "n": n, "agent": agent, "distance": d, "ci95": e}
                for n, d, e in zip(sizes, distance.tolist(), error.tolist(), strict=True)
            ]
        floor = [(each.fluid_bound or 0) - (each.finite_bound or 0) for each in found]
        axes.plot(sizes, floor, label="finite bound", **BOUND_STYLES["finite bound"])
        pools_axis(axes, (2, 10, 100, 1000, 10_000))
        axes.set(yscale="log", ylim=(3e-6, 0.6), title=f"{name}, rho = {rho:g}")
    panels[0].set_ylabel("distance below the fluid bound")
    panels[0].legend(loc="upper right")
    text = (
        "Both policies approach the fluid bound. Where the optimal assignment fills a slot in "
        "part (left and middle) the distance falls about as 1 / n. Where it fills whole slots "
        "(right) it falls only as the square root of that, and the finite bound shows that no "
        "policy could do much better. Bars are 95% intervals."
    )
    return Section("convergence", "The distance to the bound", [text], figure, rows, False)


def _best_r(system: System, tasks_per_pool: Floats) -> Array:
    tasks = system.n * np.maximum(tasks_per_pool, 0)
    return np.searchsorted(ranking(system).slots(tasks.max()).tasks_before, tasks, side="right")
