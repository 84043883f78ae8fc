"""Where the tasks of a scheduled workload come from: distributions, or a trace."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lb_gym._model.arrivals import Arrivals, Moment
from lb_gym._model.durations import Durations
from lb_gym._model.trace import Trace, running_before
from lb_gym._simulator.arrival_times import sample
from lb_gym._simulator.scheduled import Tasks
from lb_gym._types import Floats


class RandomTasks:
    def __init__(
        self,
        arrivals: Arrivals,
        durations: Durations,
        mean_tasks: float,
        mu: float,
        key: int,
        tasks: int | None,
    ) -> None:
        self._arrivals = arrivals
        self._durations = durations
        self._rate = mean_tasks * mu
        self._mu = mu
        self._rng = np.random.default_rng(key)
        self._now = arrivals.begin(self._rng)
        if tasks is None:
            tasks = self._rng.poisson(mean_tasks * self._now.factor)
        self.running = durations.remaining(self._rng, tasks) / mu

    def take(self, count: int) -> Tasks:
        now = self._now
        times, factors, phases = sample(self._arrivals, self._rng, self._rate, now, count)
        lengths = self._durations.sample(self._rng, count)
        self._before = now
        self._phases = phases
        phase = 0 if phases is None else phases[-1]
        self._now = Moment(times[-1], 1.0 if factors is None else factors[-1], phase)
        return Tasks(now.time, times, lengths, self._mu, now.factor, factors)

    def redraw(self, key: int, step: int, time: float, load: float, born: Floats) -> None:
        self._rng = np.random.default_rng(key)
        phase = self._before.phase if self._phases is None or not step else self._phases[step - 1]
        self._now = Moment(time, load, phase)
        first = np.isnan(born)
        self.running = np.where(first, 0.0, born)
        for group, draw in ((first, self._durations.remaining), (~first, self._durations.sample)):
            ages = (self._now.time - self.running[group]) * self._mu
            self.running[group] += _longer_than(ages, partial(draw, self._rng)) / self._mu


def _longer_than(ages: Floats, draw: Callable[[int], Floats]) -> Floats:
    """A duration for each task, given that it has lasted this long. By rejection."""
    durations = draw(len(ages))
    for task in np.flatnonzero(durations < ages):
        durations[task] = ages[task]  # only if ten million draws fall short
        for count in (16, 256, 4096, *[2**16] * 160):
            if len(longer := (offers := draw(count))[offers >= ages[task]]):
                durations[task] = longer[0]
                break
    return durations


class TraceWindow:
    """`steps` tasks in a row from a random place after `begin`, or all that there are."""

    _RECENT = 50
    """The load is estimated from this many of the latest arrivals."""

    def __init__(self, trace: Trace, begin: float, steps: int, key: int, tasks: int | None) -> None:
        first = min(int(np.searchsorted(trace.starts, begin)), len(trace) - 1)
        steps = min(steps, len(trace) - first)
        self._trace = trace
        self._next = first + int(
            np.random.default_rng(key).integers(len(trace) - first - steps + 1)
        )
        self._stop = self._next + steps
        self._origin = trace.starts[self._next]
        self.running = np.empty(0)
        if tasks is None:
            self.running = running_before(trace, self._next) - self._origin

    def take(self, count: int) -> Tasks:
        trace = self._trace
        first = self._next
        self._next = min(first + count, self._stop)
        index = np.arange(first, self._next + 1)
        starts = trace.starts.take(index, mode="clip")
        if self._next == len(trace):
            starts[-1] = trace.span
        gaps = np.minimum(index, self._RECENT)
        mean_gap = trace.span / len(trace)
        # One average gap more keeps the estimate finite when many tasks start together.
        load = (gaps + 1) * mean_gap / (starts - trace.starts.take(index - gaps) + mean_gap)
        starts -= self._origin
        ends = trace.ends[first : self._next] - self._origin
        return Tasks(starts[0], starts[1:], ends, 0.0, load[0], load[1:])

    def redraw(self, key: int, step: int, time: float, load: float, born: Floats) -> None:
        raise NotImplementedError("a trace has only the future that was recorded")
