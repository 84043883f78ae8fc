"""Simulated paths of JLMU, beside its fluid model."""

from typing import Any

import numpy as np

from lb_gym._evaluation.recording import record_trajectory
from lb_gym._model.scenarios import make_system
from lb_gym._model.trajectory import Trajectory
from lb_gym._seeds import derive_seeds
from lb_gym._text import COLOURS
from lb_gym._theory.fluid import fluid_trajectory
from lb_gym._types import Floats
from lb_gym.train._reports.figures import new_figure
from lb_gym.train._reports.page import Section

SIZES = (100, 1000, 10_000)
SLOTS = ((1, 4), (1, 8), (2, 9), (2, 12))
PATHS = 20
BAND = (0.1, 0.9)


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
