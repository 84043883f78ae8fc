"""Where the tasks of a scheduled workload come from: distributions, sampled exactly, or a trace."""

import functools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator

from lb_gym._jit import inline, kernel
from lb_gym._model.arrivals import Arrivals, Bursts, Moment, Piecewise, Sinusoidal
from lb_gym._model.durations import Durations
from lb_gym._model.trace import Trace, running_before
from lb_gym._simulator.merging import NewTasks
from lb_gym._simulator.scheduled import Tasks
from lb_gym._types import Array, Floats

Sample: TypeAlias = tuple[Floats, Floats | None, Array | None]
"""The times; the factor at each, if that changes; and the phase at each, if there are phases."""

_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(11)))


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
        return Tasks(NewTasks(now.time, times, lengths, self._mu), now.factor, factors)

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
    """`steps` tasks in a row from a random place after `begin`, or all that there are.

    `inherited` has the ends of tasks from before the trace, for a window that is the whole trace.
    """

    _RECENT = 50
    """The load is estimated from this many of the latest arrivals."""

    def __init__(
        self,
        trace: Trace,
        begin: float,
        steps: int,
        key: int,
        tasks: int | None,
        inherited: Floats | None = None,
    ) -> None:
        first = min(int(np.searchsorted(trace.starts, begin)), len(trace) - 1)
        steps = min(steps, len(trace) - first)
        self._trace = trace
        self._next = first + int(
            np.random.default_rng(key).integers(len(trace) - first - steps + 1)
        )
        self._stop = self._next + steps
        self._origin = trace.starts[self._next]
        self.running = np.empty(0)
        if tasks is None and inherited is not None:
            self.running = inherited
        elif tasks is None:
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
        return Tasks(NewTasks(starts[0], starts[1:], ends, 0.0), load[0], load[1:])

    def redraw(self, key: int, step: int, time: float, load: float, born: Floats) -> None:
        raise NotImplementedError("a trace has only the future that was recorded")


@functools.singledispatch
def sample(arrivals: Arrivals, rng: Generator, rate: float, now: Moment, count: int) -> Sample:
    """The next `count` arrivals. At a constant rate, unless the kind is one of those below."""
    return _poisson(rng, rate, now.time, count), None, None


@sample.register
def _by_thinning(
    arrivals: Sinusoidal, rng: Generator, rate: float, now: Moment, count: int
) -> Sample:
    times, factors = np.empty((2, count + 1))
    peak = arrivals.peak
    wave = (arrivals.amplitude, 2 * np.pi / arrivals.period, arrivals.phase)
    reached = now.time
    kept = 0
    while kept < count:
        offers = math.ceil((count - kept) * peak) + 64
        offered = _poisson(rng, rate * peak, reached, offers)
        kept = _thin(offered, rng.random(offers), np.empty(offers), wave, times, factors, kept)
        reached = offered[-1]
    return times[:count], factors[:count], None


@sample.register
def _by_inversion(
    arrivals: Piecewise, rng: Generator, rate: float, now: Moment, count: int
) -> Sample:
    edges = np.array(arrivals.times)
    factors = np.array(arrivals.factors)
    widths = np.diff(edges, append=arrivals.period or np.inf)
    laps, into = divmod(now.time, arrivals.period) if arrivals.period else (0.0, now.time)
    work = _poisson(rng, rate, float(factors @ np.clip(into - edges, 0, widths)), count)
    if arrivals.period is None:
        times, step = _invert(work, edges, factors)
    else:
        more_laps, work = np.divmod(work, np.cumsum(widths * factors)[-1])
        times, step = _invert(work, edges, factors)
        times += (laps + more_laps) * arrivals.period
    return times, factors[step], None


@sample.register
def _phase_by_phase(
    arrivals: Bursts, rng: Generator, rate: float, now: Moment, count: int
) -> Sample:
    factors = np.array(arrivals.factors)
    dwell = np.array(arrivals.dwell)
    kinds = len(arrivals.dwell)
    work = _poisson(rng, rate, 0.0, count)
    times = []
    phases = []
    edge = now.time
    phase = now.phase
    while len(work):
        path = np.cumsum(np.r_[phase, rng.integers(1, kinds, 1024)]) % kinds
        edges = edge + np.r_[0, np.cumsum(rng.exponential(dwell[path[:-1]]))]
        offered = np.cumsum(np.diff(edges) * factors[path[:-1]])[-1]
        inside = np.searchsorted(work, offered)
        arrival_times, step = _invert(work[:inside], edges, factors[path[:-1]])
        times.append(arrival_times)
        phases.append(path[step])
        work = work[inside:] - offered
        edge = edges[-1]
        phase = path[-1]
    visited = np.concatenate(phases)
    return np.concatenate(times), factors[visited], visited


def _poisson(rng: Generator, rate: float, after: float, count: int) -> Floats:
    times = rng.standard_exponential(count)
    _add_up(times, rate, after)
    return times


def _invert(work: Floats, edges: Floats, factors: Floats) -> tuple[Floats, Array]:
    """When the integral of a step function reaches `work`, and the step that it is then on."""
    done = np.r_[0, np.cumsum(np.diff(edges) * factors[: len(edges) - 1])]
    step = np.searchsorted(done[: len(factors)], work, side="right") - 1
    return edges[step] + (work - done[step]) / factors[step], step


@kernel
def _add_up(gaps: Floats, rate: float, after: float) -> None:
    total = 0.0
    for at in range(len(gaps)):
        total += gaps[at]
        gaps[at] = total
    for at in range(len(gaps)):
        gaps[at] = after + gaps[at] / rate


@kernel
def _thin(
    offered: Floats,
    draws: Floats,
    factor: Floats,
    wave: tuple[float, float, float],
    times: Floats,
    factors: Floats,
    kept: int,
) -> int:
    """Keep each offer with a chance in proportion to its factor. The last place takes the rest."""
    amplitude, speed, phase = wave
    for at in range(len(offered)):
        factor[at] = 1 + amplitude * _sine(speed * offered[at] + phase)
    for at in range(len(offered)):
        place = np.uint64(min(kept, len(times) - 1))
        times[place] = offered[at]
        factors[place] = factor[at]
        kept += draws[at] * (1 + amplitude) < factor[at]
    return kept


@inline
def _sine(x: float) -> Any:
    """The sine, as precise as its argument. Unlike the library's, it compiles to vector code."""
    turns = np.rint(x * (1 / math.pi))
    rest = (x - turns * math.pi) - turns * 1.2246467991473532e-16  # what pi has beyond a double
    series = 0.0
    for coefficient in _SINE_SERIES:
        series = series * (rest * rest) + coefficient
    return series * rest * (1 - 2 * (turns - 2 * np.floor(turns / 2)))
