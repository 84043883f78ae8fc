"""Where the tasks of a scheduled workload come from: distributions, or a trace."""

import numpy as np

from lb_gym._model.arrivals import Arrivals, Moment
from lb_gym._model.durations import Durations
from lb_gym._model.trace import Trace, running_before
from lb_gym._simulator.scheduled import Tasks


class RandomTasks:
    has_ties = False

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
        times, factors, phase = self._arrivals.sample(self._rng, self._rate, self._now, count)
        starts = np.concatenate([[self._now.time], times])
        load = np.concatenate([[self._now.factor], factors])
        self._now = Moment(times[-1], factors[-1], phase)
        return Tasks(
            starts, starts[:-1] + self._durations.sample(self._rng, count) / self._mu, load
        )


class TraceWindow:
    """`steps` tasks in a row from a random place in a trace; all of them if it has no more."""

    has_ties = True
    _RECENT = 50
    """The load is estimated from this many of the latest arrivals."""

    def __init__(self, trace: Trace, steps: int, key: int, tasks: int | None) -> None:
        steps = min(steps, len(trace))
        self._trace = trace
        self._next = int(np.random.default_rng(key).integers(len(trace) - steps + 1))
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
        return Tasks(starts - self._origin, trace.ends[first : self._next] - self._origin, load)
