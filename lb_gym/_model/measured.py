"""Utilities from load tests: the concave curve nearest to the measured points."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lb_gym._checks import InputError, number_list, true_or_false, whole
from lb_gym._readers.forking import fork_safe
from lb_gym._specs import Part, check_keys
from lb_gym._types import Floats

MAX_DISTINCT_TASKS = 1_000


class _Levels(NamedTuple):
    """The points, grouped by their number of tasks."""

    tasks: Floats
    means: Floats
    counts: Floats


class _Curve(NamedTuple):
    knots: Floats
    heights: Floats
    slopes: Floats
    """The slope to the right of each knot."""


@dataclass(frozen=True)
class Measured(Part):
    """The concave curve with the least squared distance to the points (`tasks`, `values`).

    The points may come in any order, and repeat. The curve is straight between them, and goes on
    with its last slope. Unless there is a point at 0 tasks, it starts from u(0) = 0.

    If `per_task` is true, the values are what each task gets, and are multiplied by the tasks.
    """

    kind = "measured"
    tasks: tuple[float, ...]
    values: tuple[float, ...]
    per_task: bool | None = field(default=None, compare=False, repr=False)
    """None if the user has not said. It is never true once the values are multiplied."""

    def __post_init__(self) -> None:
        self._set(tasks=number_list("tasks", self.tasks), values=number_list("values", self.values))
        if len(self.tasks) != len(self.values):
            raise InputError(
                f"A measured utility needs one value for each of its tasks, but has "
                f"{len(self.tasks)} tasks and {len(self.values)} values."
            )
        if self.per_task is not None:
            true_or_false("per_task", self.per_task)
        if self.per_task:
            totals = tuple(x * value for x, value in zip(self.tasks, self.values, strict=True))
            self._set(values=totals, per_task=False)
        if min(self.tasks) < 0 or len(set(self.tasks)) < 2:
            raise InputError("tasks must be zero or more, and have at least two different numbers.")
        if (
            not all(x == 0 or 1e-9 < x <= 1e12 for x in self.tasks)
            or max(map(abs, self.values)) > 1e100
        ):
            raise InputError("The measured points are too extreme to compute.")
        whole("The count of different tasks", len(set(self.tasks)), most=MAX_DISTINCT_TASKS)

    def __call__(self, x: Floats) -> Floats:
        knots, heights, slopes = self._curve
        piece = np.maximum(np.searchsorted(knots, x, side="right") - 1, 0)
        return np.asarray(heights[piece] + slopes[piece] * (x - knots[piece]))

    def spec(self) -> dict[str, Any]:
        """`per_task` is kept only where it settles a doubt, so other files stay as they were."""
        is_needed = self.per_task is not None and self._never_rises
        return {k: x for k, x in super().spec().items() if k != "per_task" or is_needed}

    @property
    def last_tested(self) -> float:
        """The most tasks that were measured."""
        return max(self.tasks)

    @property
    def last_slope(self) -> float:
        """What each task beyond the last point adds."""
        return float(self._curve.slopes[-1])

    @cached_property
    def misfit(self) -> float:
        """The root mean square distance from the points to the curve."""
        return float(np.sqrt(np.mean((self(np.array(self.tasks)) - self.values) ** 2)))

    @property
    def relative_misfit(self) -> float:
        """`misfit` as a share of the range of the values."""
        return self.misfit / self._range

    @property
    def warning(self) -> str | None:
        return " ".join(filter(None, (self.doubt, self._not_concave))) or None

    @property
    def doubt(self) -> str | None:
        """A warning if the values look like one task's, and `per_task` does not say."""
        if self.per_task is not None or not self._never_rises:
            return None
        return (
            "The load test yields no more with many tasks than with few, and then less, so its "
            "values may be what each task gets. If so, set per_task = true in its utility. If they "
            "are the whole server's, set per_task = false."
        )

    @property
    def _never_rises(self) -> bool:
        """Whether the values begin near their highest, and end clearly lower."""
        means = self._levels.means[self._levels.tasks > 0]
        return bool(means[0] > 0.85 * means.max() > 0 and means[-1] < 0.9 * means[0])

    @cached_property
    def _not_concave(self) -> str | None:
        """A warning if the points are further from concave than their noise explains."""
        tasks, means, counts = self._levels
        gaps = means - self(tasks)
        lack_of_fit = np.sqrt(np.mean(counts * gaps**2))
        share = np.sqrt(np.average(gaps**2, weights=counts)) / self._range
        if share < 0.02 or lack_of_fit < 2.5 * self._noise:
            return None
        worst = np.argmax(np.abs(gaps))
        origin = "" if tasks[0] == 0 else " With no point at 0 tasks, the curve starts from 0."
        is_open = self.per_task is None and not self.doubt
        remedy = " If the values are one task's, set per_task = true." if is_open else ""
        return (
            f"The measured utility is clearly not concave: at {tasks[worst]:g} tasks it is "
            f"{means[worst]:.4g}, but the nearest concave curve, which is used instead, has "
            f"{means[worst] - gaps[worst]:.4g}.{remedy}{origin}"
        )

    @property
    def _range(self) -> float:
        anchor = () if 0 in self.tasks else (0,)
        return float(np.ptp((*self.values, *anchor))) or 1.0

    @cached_property
    def _levels(self) -> _Levels:
        tasks, level, counts = np.unique(self.tasks, return_inverse=True, return_counts=True)
        return _Levels(tasks, np.bincount(level, self.values) / counts, counts.astype(float))

    @property
    def _noise(self) -> float:
        """The standard deviation of one value: from repeats, or from each point's neighbours."""
        tasks, means, _ = self._levels
        if (repeats := len(self.tasks) - len(tasks)) >= 3:
            scatter = self.values - means[np.searchsorted(tasks, self.tasks)]
            return float(np.sqrt(np.sum(scatter**2) / repeats))
        if len(tasks) < 3:
            return 0.0
        weight = (tasks[2:] - tasks[1:-1]) / (tasks[2:] - tasks[:-2])
        off_chord = means[1:-1] - weight * means[:-2] - (1 - weight) * means[2:]
        spread = np.median(np.abs(off_chord) / np.sqrt(1 + weight**2 + (1 - weight) ** 2))
        # Between few points, bends look like noise.
        return min(1.48 * float(spread), self._range * max(0.03, 0.005 * len(tasks)))

    @cached_property
    def _curve(self) -> _Curve:
        """u(x) = a + b x - sum of c_k max(x - knot_k, 0), which is concave if no c_k < 0."""
        from scipy.optimize import nnls

        tasks, means, counts = self._levels
        knots = np.union1d(0, tasks)[:-1]
        weights = np.sqrt(counts)[:, None]
        line = weights * np.c_[tasks / tasks[-1], np.full(len(tasks), tasks[0] == 0)]
        bends = -weights * np.maximum(tasks[:, None] - knots[1:], 0) / tasks[-1]
        target = weights[:, 0] * means / self._range
        to_line = np.linalg.pinv(line)
        drops = np.zeros(len(knots) - 1)
        if len(drops):
            free_bends = bends - line @ (to_line @ bends)
            free_target = target - line @ (to_line @ target)
            drops = nnls(free_bends, free_target, maxiter=100 * len(drops))[0]
        slope, height = to_line @ (target - bends @ drops) * self._range
        slopes = (slope - np.cumsum(np.r_[0, drops]) * self._range) / tasks[-1]
        slopes[np.abs(slopes) * tasks[-1] < 1e-11 * self._range] = 0  # a plateau stays level
        heights = height + np.cumsum(np.r_[0, slopes[:-1] * np.diff(knots)])
        return _Curve(knots, heights, slopes)


def with_points(spec: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The description of a measured utility, with the points in place of its file."""
    from lb_gym._readers.samples import read_points

    options = ("tasks_column", "values_column", "decimal")
    check_keys("measured utility", spec, ("kind", "file"), (*options, "where", "per_task"))
    tasks_name, values_name, decimal = (str(spec[x]) if x in spec else None for x in options)
    path = folder / str(spec["file"])
    per_task = spec.get("per_task")
    tasks, values, cautions = fork_safe(
        read_points, path, tasks_name, values_name, decimal, spec.get("where"), per_task is not None
    )
    for caution in cautions:
        warnings.warn(f"{spec['file']}: {caution}", stacklevel=2)
    return {
        "kind": Measured.kind,
        "tasks": tasks.tolist(),
        "values": values.tolist(),
        "per_task": per_task,
    }
