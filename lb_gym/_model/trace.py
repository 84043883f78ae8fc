"""Recorded tasks."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from lb_gym._checks import InputError, finite, positive
from lb_gym._readers.recording import MAX_TRACE_TASKS, Reading
from lb_gym._releases import Stored
from lb_gym._types import Array, Floats

_PAGE = 1024


class Trace(Stored):
    """Tasks with recorded starts and ends, in any order and any one unit of time.

    Args:
        starts: When each task starts.
        ends: When each ends.

    Attributes:
        starts: The starts in order, counted from the first. Of equal starts, the task that
            ends sooner comes first.
        ends: The ends of the same tasks.
        span: How long the trace plays: from the first start to the last recorded end.
        mean_duration: The mean duration as recorded.
        duration_scale: What `scaled_to` has multiplied the durations by.
        skipped: For each reason, the lines of the file that were left out for it.
        reading: How the file was understood: columns, unit, first and last time. None if the
            trace was not read from a table.
        servers: The names of the servers that the log says its tasks went to, if it says so.
        served_by: For each task, the place of its server among those; or None.
        drawn_from: The kind of distribution that gave the durations, if they were not recorded.

    Raises:
        InputError: If a time is not finite, a task ends before it starts, or no time passes.

    Examples:
        >>> trace = lb_gym.Trace(starts=[0, 1, 2], ends=[4, 3, 4])
        >>> trace.mean_tasks, trace.peak_tasks
        (2.0, 3)
    """

    reading: Reading | None = None
    drawn_from: str | None = None
    servers: tuple[str, ...] = ()
    served_by: Array | None = None

    def __init__(self, starts: ArrayLike, ends: ArrayLike) -> None:
        first, last = _checked(starts, ends)
        order = _order(first, last, self.served_by)
        first, last = first[order], last[order]
        if self.served_by is not None:
            self.served_by = self.served_by[order]
        _snap_to_starts(first, last)
        self.starts: Floats = first - first[0]
        self.ends: Floats = last - first[0]
        self.span = float(self.ends.max())
        if self.span == 0:
            raise InputError("The trace takes no time: every task starts and ends at once.")
        self.mean_duration = float(np.mean(self.ends - self.starts))
        self.duration_scale = 1.0
        self.skipped: Mapping[str, Array] = {}

    def __len__(self) -> int:
        return len(self.starts)

    def __repr__(self) -> str:
        return f"<Trace of {len(self):,} tasks over {self.span:g} units of time>"

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"reading": self.reading and vars(self.reading)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if isinstance(fields := state.get("reading"), dict):
            self.reading = Reading(**fields)

    @cached_property
    def mean_tasks(self) -> float:
        """The time average of the number of running tasks."""
        return float(np.sum(self.ends - self.starts)) / self.span

    @cached_property
    def peak_tasks(self) -> int:
        """The most tasks that run at once."""
        ended = np.searchsorted(np.sort(self.ends), self.starts, side="right")
        return int(np.max(np.arange(1, len(self) + 1) - ended, initial=0))

    def scaled_to(self, mean_tasks: float) -> "Trace":
        """The trace with durations multiplied so that `mean_tasks` run on average.

        The span stays. A task that would outlast it is cut there, and the factor allows for that.

        Args:
            mean_tasks: The time average of the number of running tasks.

        Returns:
            A new trace with the same starts.

        Raises:
            InputError: If the tasks are too few to give that load, however long they last.
        """
        target = positive("The mean number of tasks", mean_tasks) * self.span
        lasting = self.ends > self.starts
        durations = (self.ends - self.starts)[lasting]
        room = self.span - self.starts[lasting]
        if target >= room.sum():
            raise InputError(
                f"No scaling gives this trace {mean_tasks:g} tasks at a time: it would have "
                f"{room.sum() / self.span:g} if they never ended. Lower rho or n."
            )
        # The load is concave and piecewise linear in the factor: Newton's steps end exactly.
        cut = np.zeros(len(room), bool)
        while True:
            factor = (target - room[cut].sum()) / durations[~cut].sum()
            now_cut = cut | (factor * durations > room)
            if now_cut.sum() in (cut.sum(), len(cut)):
                break
            cut = now_cut
        ends = np.minimum(self.starts + factor * (self.ends - self.starts), self.span)
        scaled = self._with(self.starts, ends, self.span)
        scaled.duration_scale *= float(factor)
        return scaled

    def split(self, holdout: float) -> tuple["Trace", "Trace"]:
        """Cut the trace in two.

        Args:
            holdout: The fraction of the tasks, between 0 and 1, that goes to the later part.

        Returns:
            The earlier tasks and the later ones.

        Raises:
            InputError: If one part would be empty.
        """
        if not 0 < finite("holdout", holdout) < 1:
            raise InputError(f"holdout must lie between 0 and 1, not {holdout:g}.")
        cut = len(self) - round(holdout * len(self))
        if not (0 < cut < len(self) and 0 < self.starts[cut] < self.span):
            raise InputError(f"A holdout of {holdout:g} leaves one part of the trace empty.")
        time = float(self.starts[cut])
        earlier = self._with(self.starts[:cut], np.minimum(self.ends[:cut], time), time)
        later = self._with(self.starts[cut:] - time, self.ends[cut:] - time, self.span - time)
        if self.served_by is not None:
            earlier.served_by, later.served_by = np.split(self.served_by, [cut])
        if self.reading is not None:
            for part, which in ((earlier, "first"), (later, "last")):
                note = f"the {which} of {len(self):,}, whose times and mean duration follow"
                part.reading = dataclasses.replace(self.reading, notes=(*self.reading.notes, note))
        return earlier, later

    def _with(self, starts: Floats, ends: Floats, span: float) -> "Trace":
        other = copy.copy(self)
        other.starts = starts
        other.ends = ends
        other.span = span
        for cached in ("mean_tasks", "peak_tasks", "_page_ends"):
            vars(other).pop(cached, None)
        return other

    @cached_property
    def _page_ends(self) -> Floats:
        return np.maximum.reduceat(self.ends, np.arange(0, len(self), _PAGE))


def served(starts: Floats, ends: Floats, servers: Sequence[str], served_by: Array | None) -> Trace:
    """A trace that knows where each of its tasks went."""
    trace = Trace.__new__(Trace)
    if served_by is not None:
        trace.servers = tuple(servers)
        trace.served_by = served_by
    Trace.__init__(trace, starts, ends)
    return trace


def running_before(trace: Trace, task: int) -> Array:
    """The earlier tasks that still run when `task` starts."""
    time = trace.starts[task]
    pages = np.flatnonzero(trace._page_ends[: task // _PAGE + 1] > time)
    earlier = (pages[:, None] * _PAGE + np.arange(_PAGE)).ravel()
    earlier = earlier[earlier < task]
    return np.asarray(earlier[trace.ends[earlier] > time])


def with_durations(trace: Trace, durations: Floats, mean_tasks: float, kind: str) -> Trace:
    """The trace's arrivals with these durations, scaled so that `mean_tasks` run on average."""
    gap = trace.starts[-1] / (len(trace) - 1)
    span = float(trace.starts[-1] + gap)
    ends = np.minimum(trace.starts + durations * (mean_tasks * gap), span)
    drawn = trace._with(trace.starts, ends, span).scaled_to(mean_tasks)
    drawn.ends = drawn.ends[np.lexsort((drawn.ends, drawn.starts))]
    drawn.mean_duration = float(np.mean(drawn.ends - drawn.starts))
    drawn.duration_scale = 1.0
    drawn.drawn_from = kind
    return drawn


def unscaled(trace: Trace) -> Trace:
    """The trace with the durations that it had before `scaled_to`, but for any that were cut."""
    if not trace.duration_scale > 0 or trace.duration_scale == 1:  # older runs store no scale
        return trace
    ends = trace.starts + (trace.ends - trace.starts) / trace.duration_scale
    original = trace._with(trace.starts, ends, max(trace.span, float(ends.max())))
    original.duration_scale = 1.0
    return original


def restored(starts: Floats, ends: Floats, span: float) -> Trace:
    """The trace that had these very attributes."""
    return Trace(starts, ends)._with(starts, ends, span)


def _checked(starts: ArrayLike, ends: ArrayLike) -> tuple[Floats, Floats]:
    try:
        first, last = np.asarray(starts, float), np.asarray(ends, float)
    except (TypeError, ValueError):
        raise InputError("The starts and ends of a trace must be numbers.") from None
    if first.ndim != 1 or first.shape != last.shape or not first.size:
        raise InputError("A trace needs one or more starts, and as many ends.")
    if first.size > MAX_TRACE_TASKS:
        raise InputError(f"The trace is past the limit of {MAX_TRACE_TASKS:,} tasks.")
    wrong = np.flatnonzero(~(np.isfinite(first) & np.isfinite(last) & (first <= last)))
    if wrong.size:
        task = wrong[0]
        raise InputError(
            f"Task {task} of the trace starts at {first[task]} and ends at {last[task]}. "
            "Times must be finite, and no task may end before it starts."
        )
    return first, last


def _order(starts: Floats, ends: Floats, served_by: Array | None) -> Array:
    """By start, then end, then server. A sort on several keys is slow, so only ties get one."""
    order = np.argsort(starts)
    same = np.diff(starts[order]) == 0
    places = np.flatnonzero(np.r_[same, False] | np.r_[False, same])
    tied = order[places]
    keys = [key[tied] for key in (served_by, ends, starts) if key is not None]
    order[places] = tied[np.lexsort(keys)]
    return order


def _snap_to_starts(starts: Floats, ends: Floats) -> None:
    """Move an end that rounding has put just after a start onto it, as 0.1 + 0.2 after 0.3."""
    latest = starts[np.searchsorted(starts, ends, side="right") - 1]
    near = np.flatnonzero(ends - latest <= 1e-15 * max(ends.max(), -ends.min()))
    near = near[ends[near] - latest[near] <= 2 * np.spacing(np.abs(ends[near]))]
    ends[near] = latest[near]
