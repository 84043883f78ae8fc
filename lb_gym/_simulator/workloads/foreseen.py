"""Sources whose tasks come with estimates of their durations.

A task's estimate is shown while it waits, so these sources keep one task ahead of the tape.
"""

from typing import Any

import numpy as np
from numpy.random import Generator

from lb_gym._jit import kernel
from lb_gym._model.foresight import Foresight
from lb_gym._simulator.ledger import CENTRE, ESTIMATE, START
from lb_gym._simulator.workloads.pcg import Streams, fill_normal
from lb_gym._simulator.workloads.sources import RandomTasks, TraceWindows
from lb_gym._types import Array, Floats

_TILE = 8


class Foreseeing:
    """What both sources add. In a coming task's figures, its duration stands in for its start.

    Attributes:
        first_tasks: The figures of the tasks that run at time zero, for all environments in a row.
    """

    first_tasks: Floats
    _foresight: Foresight
    _streams: Streams
    _coming: Floats
    _first = 0

    def coming(self, first: int, last: int) -> Floats:
        """The figures of these tasks of the last `take`, whose ends must be the latest written."""
        return self._coming[first - self._first : last - self._first + 1]

    def _begin(self, ages: list[Floats], durations: list[Floats]) -> None:
        """Give estimates to the tasks that have run this long, and last this long in all."""
        normals = [rng.standard_normal((len(ages[env]), 2)) for env, rng in self._streams.each()]
        self.first_tasks = self._figures(np.concatenate(normals), np.concatenate(durations))
        self.first_tasks[:, START] = -np.concatenate(ages)

    def _normals(self, count: int) -> Floats:
        """A pair for each of that many tasks, at `[task, env]`."""
        normals = np.empty((len(self._streams.states), 2 * count))
        fill_normal(self._streams.states, normals, (0, 2 * count), (0.0, 1.0))
        return normals.reshape(len(normals), count, 2).swapaxes(0, 1)

    def _figures(self, normals: Floats, durations: Floats | None = None, spare: int = 0) -> Floats:
        """The figures of tasks with these durations, or with drawn ones, after some spare rows."""
        foresight = self._foresight
        scores = np.ascontiguousarray(normals[..., 0])
        if durations is None:
            durations = foresight.duration(scores)
        else:
            scores = foresight.drawn_score(durations, scores)
        estimates, centres = foresight.foreseen(scores, normals[..., 1])
        figures = np.empty((spare + len(scores), *scores.shape[1:], 3))
        estimates = durations if foresight.is_exact else estimates
        rows = figures[spare:].reshape(-1, 3)
        _interleave(durations.ravel(), estimates.ravel(), centres.ravel(), rows)
        return figures

    def _go_on(self, first: int, count: int, durations: Floats | None = None) -> None:
        """Keep the task that waits, and put that many after it."""
        figures = self._figures(self._normals(count), durations, spare=1)
        figures[0] = self._coming[-1]
        self._coming, self._first = figures, first

    def _next_chunk(self) -> None:
        self._coming, self._first = self._coming[-1:], 0


class ForeseenTasks(Foreseeing, RandomTasks):
    def __init__(self, foresight: Foresight, *arguments: Any, **named: Any) -> None:
        self._foresight = foresight
        self._drawn: list[tuple[Floats, Floats]] = []
        super().__init__(*arguments, **named)
        self._begin(*map(list, zip(*self._drawn, strict=True)))
        self._coming = self._figures(self._normals(1))
        self.is_compiled = True

    def take(self, starts: Floats, loads: Floats) -> int:
        self._next_chunk()
        return super().take(starts, loads)

    def write_ends(self, ends: Floats, first: int, stop: int) -> None:
        self._go_on(first, stop - first)
        _write_durations(self._coming, self.mu, ends, first)

    def redraw(self, keys: Array, step: int, times: Floats, loads: Floats, born: list[Any]) -> None:
        """`born` has all three figures of each running task."""
        self._go_back(keys, step, times, loads)
        self._coming = waiting = self.coming(step, step).copy()
        for env, rng in self._streams.each():
            tasks = np.r_[born[env], [[times[env], *waiting[0, env, [ESTIMATE, CENTRE]]]]]
            durations = self._foresight.redrawn(
                rng, times[env] - tasks[:, START], tasks[:, ESTIMATE]
            )
            self.running[env] = (tasks[:, START] + durations)[:-1]
            waiting[0, env, START] = durations[-1]

    def _remaining(self, rng: Generator, count: int) -> Floats:
        durations = self._durations.length_biased(rng, count) / self.mu
        ages = rng.random(count) * durations
        self._drawn.append((ages, durations))
        return np.asarray(durations - ages)


class ForeseenWindows(Foreseeing, TraceWindows):
    def __init__(self, foresight: Foresight, *arguments: Any, **named: Any) -> None:
        self._foresight = foresight
        super().__init__(*arguments, **named)
        self._begin(
            self.ages, [age + end for age, end in zip(self.ages, self.running, strict=True)]
        )
        self._coming = self._figures(self._normals(1), self._durations_of(self._next[:, None]))

    def take(self, starts: Floats, loads: Floats) -> int:
        self._next_chunk()
        return super().take(starts, loads)

    def write_ends(self, ends: Floats, first: int, stop: int) -> None:
        durations = self._durations_of(self._taken[:, first + 1 : stop + 1])
        self._go_on(first, len(durations), durations)
        super().write_ends(ends, first, stop)

    def _durations_of(self, tasks: Array) -> Floats:
        tasks = np.minimum(tasks.T, len(self._trace) - 1)
        return np.asarray(self._trace.ends[tasks] - self._trace.starts[tasks])


@kernel
def _interleave(durations: Floats, estimates: Floats, centres: Floats, figures: Floats) -> None:
    for task in range(len(figures)):
        figures[task, START] = durations[task]
        figures[task, ESTIMATE] = estimates[task]
        figures[task, CENTRE] = centres[task]


@kernel
def _write_durations(coming: Floats, mu: float, ends: Floats, first: int) -> None:
    """A few environments at a time, so that what is read and written stays in the cache."""
    for tile in range(0, len(ends), _TILE):
        for task in range(len(coming) - 1):
            for env in range(tile, min(tile + _TILE, len(ends))):
                ends[env, first + task] = coming[task, env, START] * mu
