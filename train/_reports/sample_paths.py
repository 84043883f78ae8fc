"""The paper's paths over time: JLMU beside its fluid model, and SLTA learning its thresholds."""

import math
from typing import Any

import numpy as np

from lb_gym import System, Trajectory, fluid_trajectory, make_system, record_trajectory
from lb_gym._model.system import ranking
from lb_gym._pages.figures import new_figure
from lb_gym._pages.page import Section
from lb_gym._seeds import derive_seeds
from lb_gym._text import COLOURS
from lb_gym._theory.asymptotics.bounds import marginal_slot
from lb_gym._types import Array, Floats

SIZES = (100, 1000, 10_000)
SLOTS = ((1, 4), (1, 8), (2, 9), (2, 12))
PATHS = 20
BAND = (0.1, 0.9)
FIRST_RANKS = {"empty": 1, "overload": 40}
DURATION = 8
AMPLITUDE = 0.5
PERIOD = 24.0
_LINES = {
    100: {"color": COLOURS[4], "lw": 1, "zorder": 2.2},
    1000: {"color": COLOURS[0], "lw": 1.6, "zorder": 2.1},
    10_000: {"color": COLOURS[5], "lw": 5, "alpha": 0.6},
}
_OPTIMAL_LINE = {"color": "black", "ls": (0, (3, 3)), "lw": 1, "zorder": 3}

_Finding = tuple[str, list[dict[str, Any]]]
"""A paragraph, and the rows behind it."""


def fluid(seed: int) -> Section:
    times = np.linspace(0, 6, 241)
    limit = _coordinates(fluid_trajectory("streaming", times))
    seeds = derive_seeds(seed, "paths", PATHS).tolist()
    figure, (panels,) = new_figure(1, len(SIZES), size=(3.6, 3.9), sharey=True)
    rows: list[dict[str, Any]] = []
    errors = []
    for axes, n in zip(panels, SIZES, strict=True):
        system = make_system("streaming", n=n)
        paths = np.array(
            [_coordinates(record_trajectory(system, "jlmu", times, seed=key)) for key in seeds]
        )
        low, high = np.quantile(paths, BAND, axis=0)
        errors.append(f"{np.sqrt(np.mean((paths - limit) ** 2)):.4f} at n = {n:,}")
        for index, (pool_class, level) in enumerate(SLOTS):
            colour = COLOURS[index]
            label = f"class {pool_class}, {level} or more tasks"
            axes.fill_between(times, low[index], high[index], color=colour, alpha=0.25, lw=0)
            axes.plot(times, paths[0, index], color=colour, lw=1.3, label=label)
            (dashed,) = axes.plot(times, limit[index], color="black", ls=(0, (3, 3)), lw=0.9)
            series = np.c_[times, paths[0, index], limit[index], low[index], high[index]]
            rows += [
                {"n": n, "time": time, "class": pool_class, "level": level}
                | dict(zip(("simulated", "fluid", "band_low", "band_high"), values, strict=True))
                for time, *values in series.tolist()
            ]
        axes.set(xlabel="time", title=f"n = {n:,}")
    dashed.set_label("fluid model")
    band = f"middle {BAND[1] - BAND[0]:.0%} of {PATHS} paths"
    panels[-1].fill_between([], [], color="0.5", alpha=0.25, lw=0, label=band)
    panels[0].set_ylabel("fraction of the pools of the class")
    figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    text = (
        f"JLMU on streaming, from an empty system. The lines are {len(SLOTS)} coordinates of one "
        f"path, and the bands hold the {band}. Over those paths, coordinates and times, the root "
        f"mean square distance from the fluid model is {', '.join(errors)}."
    )
    title = "Sample paths approach the fluid model"
    return Section("fluid", title, [text], figure, rows, show_rows=False)


def _coordinates(path: Trajectory) -> Floats:
    """A row for each of SLOTS. One that the path never reaches is zero."""
    return np.array([path.occupancy[:, i - 1, j - 1 : j].sum(axis=1) for i, j in SLOTS])


def learning(seed: int) -> Section:
    figure, ((empty, overload, changing),) = new_figure(1, 3, size=(3.6, 3.9))
    findings = [
        _settle(empty, "empty", seed),
        _settle(overload, "overload", seed),
        _follow(changing, seed),
    ]
    for axes in (empty, overload, changing):
        axes.set_xlabel("time")
        axes.yaxis.get_major_locator().set_params(integer=True, steps=(1, 2, 5, 10))
    empty.set_ylabel("SLTA's index into the ranking, r")
    figure.legend(*empty.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    introduction = (
        "SLTA on streaming. It never reads the load. The optimal r is the rank of the slot that "
        "the optimal assignment fills in part. The predicted settling time is when the mean "
        "number of tasks reaches that slot."
    )
    paragraphs = [introduction, *(text for text, _ in findings)]
    rows = [row for _, panel_rows in findings for row in panel_rows]
    return Section("slta", "SLTA learns its thresholds", paragraphs, figure, rows, show_rows=False)


def _settle(axes: Any, start: str, seed: int) -> _Finding:
    times = np.linspace(0, DURATION, 401)
    first_rank = FIRST_RANKS[start]
    systems = [make_system("streaming", n=n) for n in SIZES]
    largest = systems[-1]
    optimal = marginal_slot(largest).rank
    first_load = float(_filled_up_to(largest, first_rank).mean())
    predicted = _settling_time(largest, first_load)
    ranks = {system.n: _ranks_from(first_rank, system, times, seed) for system in systems}
    rows = []
    for system in systems:
        label = f"n = {system.n:,}"
        axes.step(times, ranks[system.n], where="post", label=label, **_LINES[system.n])
        rows += _rows(system, start, times, ranks[system.n], np.full(len(times), optimal))
    axes.axhline(optimal, label="optimal r", **_OPTIMAL_LINE)
    axes.axvline(predicted, color="0.35", ls=":", lw=1.5, label="predicted settling time")
    axes.set_title(f"From {start}")
    last_miss = np.flatnonzero(ranks[largest.n] != optimal)[-1]
    outcome = (
        f"stays at the optimal {optimal} from time {times[last_miss + 1]:.2f} on"
        if last_miss + 1 < len(times)
        else f"is off the optimal {optimal} at time {DURATION}"
    )
    text = (
        f"From {start}, with {first_load:g} tasks per pool and r = {first_rank}: at n = "
        f"{largest.n:,}, r {outcome}. The prediction is {predicted:.2f}."
    )
    return text, rows


def _ranks_from(first_rank: int, system: System, times: Floats, seed: int) -> Array:
    occupancy = _filled_up_to(system, first_rank)
    path = record_trajectory(system, f"slta:r={first_rank}", times, start=occupancy, seed=seed)
    assert path.r is not None
    return path.r


def _follow(axes: Any, seed: int) -> _Finding:
    times = np.linspace(0, 2 * PERIOD, 961)
    wave = {"kind": "sinusoidal", "amplitude": AMPLITUDE, "period": PERIOD}
    system = make_system("streaming", n=1000, arrivals=wave)
    ranks = record_trajectory(system, "slta", times, seed=seed).r
    assert ranks is not None
    turn = 2 * np.pi / PERIOD
    swing = np.sin(turn * times) - turn * np.cos(turn * times) + turn * np.exp(-times)
    mean_load = system.rho * (1 - np.exp(-times) + AMPLITUDE * swing / (1 + turn**2))
    optimal = _optimal_ranks(system, mean_load)
    axes.step(times, ranks, where="post", **_LINES[system.n])
    axes.step(times, optimal, where="post", **_OPTIMAL_LINE)
    axes.set_title("Sinusoidal load")
    misses = np.abs(ranks - optimal)
    text = (
        f"Under a sinusoidal load, the arrival rate swings by {AMPLITUDE:.0%} with period "
        f"{PERIOD:g}, and the optimal r is that for the mean number of tasks of the "
        f"M(t)/M/infinity formula. At n = {system.n:,}, r equals it {np.mean(misses == 0):.0%} of "
        f"the time, and is never more than {misses.max()} away."
    )
    return text, _rows(system, "empty", times, ranks, optimal)


def _rows(
    system: System, start: str, times: Floats, ranks: Array, optimal: Array
) -> list[dict[str, Any]]:
    about = {"arrivals": system.arrivals.kind, "n": system.n}
    return [
        about | {"time": time, "r": rank, "start": start, "optimal_r": best}
        for time, rank, best in zip(times.tolist(), ranks.tolist(), optimal.tolist(), strict=True)
    ]


def _filled_up_to(system: System, rank: int) -> Array:
    """The occupancy with every slot that ranks above `rank` full, and no other task."""
    slots = ranking(system).slots(rank * system.n)
    levels = np.bincount(slots.pool_class[: rank - 1], minlength=len(system.classes))
    return np.repeat(levels, system.pools)


def _settling_time(system: System, first_load: float) -> float:
    """When the mean tasks per pool, which approach rho exponentially, reach the marginal slot."""
    rank = marginal_slot(system).rank
    tasks_before = ranking(system).slots(system.n * system.rho).tasks_before
    edge = tasks_before[rank if first_load > system.rho else rank - 1] / system.n
    return math.log((first_load - system.rho) / (edge - system.rho)) / system.mu


def _optimal_ranks(system: System, tasks_per_pool: Floats) -> Array:
    tasks = system.n * np.maximum(tasks_per_pool, 0)
    return np.searchsorted(ranking(system).slots(tasks.max()).tasks_before, tasks, side="right")
