"""Arrival processes. Each multiplies the base rate, n lambda, by a factor that may change."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from lb_gym._checks import InputError, finite, non_negative, number_list, positive
from lb_gym._specs import Part, build
from lb_gym._types import Array, Floats


class Moment(NamedTuple):
    """All that the future of an arrival process depends on."""

    time: float
    factor: float
    phase: int = 0


@dataclass(frozen=True)
class Arrivals(Part):
    @property
    def peak(self) -> float:
        """The largest factor."""
        raise NotImplementedError

    @property
    def cycle(self) -> float:
        """The time that the pattern takes to show all it has."""
        raise NotImplementedError

    @property
    def mean(self) -> float:
        """The factor's long-run average."""
        return 1.0

    def begin(self, rng: Generator) -> Moment:
        """The state at time zero."""
        raise NotImplementedError

    def sample(
        self, rng: Generator, rate: float, now: Moment, count: int
    ) -> tuple[Floats, Floats, Array | None]:
        """The next `count` arrival times, the factor at each, and the phase if there is one."""
        raise NotImplementedError


def _poisson(rng: Generator, rate: float, after: float, count: int) -> Floats:
    return after + np.cumsum(rng.standard_exponential(count)) / rate


def _checked_factors(factors: object, partner: str, length: int) -> tuple[float, ...]:
    checked = number_list("factors", factors)
    if min(checked) < 0 or max(checked) == 0:
        raise InputError("factors must be zero or more, and not all zero.")
    if len(checked) != length:
        raise InputError(f"factors has {len(checked)} entries, but {partner} has {length}.")
    return checked


def _invert(work: Floats, edges: Floats, factors: Floats) -> tuple[Floats, Array]:
    """When the integral of a step function reaches `work`, and the step that it is then on."""
    done = np.r_[0, np.cumsum(np.diff(edges) * factors[: len(edges) - 1])]
    step = np.searchsorted(done[: len(factors)], work, side="right") - 1
    return edges[step] + (work - done[step]) / factors[step], step


@dataclass(frozen=True)
class Constant(Arrivals):
    kind = "constant"
    peak = 1.0
    cycle = 0.0

    def begin(self, rng: Generator) -> Moment:
        return Moment(0.0, 1.0)

    def sample(
        self, rng: Generator, rate: float, now: Moment, count: int
    ) -> tuple[Floats, Floats, Array | None]:
        return _poisson(rng, rate, now.time, count), np.ones(count), None


@dataclass(frozen=True)
class Sinusoidal(Arrivals):
    """The factor is 1 + amplitude sin(2 pi t / period + phase). Sampled by thinning."""

    kind = "sinusoidal"
    amplitude: float
    period: float
    phase: float = 0.0

    def __post_init__(self) -> None:
        self._set(
            amplitude=non_negative("amplitude", self.amplitude),
            period=positive("period", self.period),
            phase=finite("phase", self.phase),
        )
        if self.amplitude > 1:
            raise InputError(f"amplitude must be at most 1, not {self.amplitude:g}.")

    @property
    def peak(self) -> float:
        return 1 + self.amplitude

    @property
    def cycle(self) -> float:
        return self.period

    def begin(self, rng: Generator) -> Moment:
        return Moment(0.0, 1 + self.amplitude * math.sin(self.phase))

    def sample(
        self, rng: Generator, rate: float, now: Moment, count: int
    ) -> tuple[Floats, Floats, Array | None]:
        times = np.empty(0)
        factors = np.empty(0)
        reached = now.time
        while len(times) < count:
            offers = math.ceil((count - len(times)) * self.peak) + 64
            offered = _poisson(rng, rate * self.peak, reached, offers)
            factor = 1 + self.amplitude * np.sin(2 * np.pi / self.period * offered + self.phase)
            kept = rng.random(offers) * self.peak < factor
            times = np.r_[times, offered[kept]]
            factors = np.r_[factors, factor[kept]]
            reached = offered[-1]
        return times[:count], factors[:count], None


@dataclass(frozen=True)
class Piecewise(Arrivals):
    """The factor is `factors[k]` from `times[k]` on. Sampled by inversion."""

    kind = "piecewise"
    times: tuple[float, ...]
    factors: tuple[float, ...]
    period: float | None = None

    def __post_init__(self) -> None:
        self._set(times=number_list("times", self.times))
        self._set(factors=_checked_factors(self.factors, "times", len(self.times)))
        if self.times[0] != 0 or any(a >= b for a, b in itertools.pairwise(self.times)):
            raise InputError("times must start at 0 and rise.")
        if self.period is None:
            if self.factors[-1] == 0:
                raise InputError("Without a period the last factor lasts, so it must be positive.")
        elif positive("period", self.period) <= self.times[-1]:
            raise InputError(f"period must be past the last of the times, {self.times[-1]:g}.")

    @property
    def peak(self) -> float:
        return max(self.factors)

    @property
    def cycle(self) -> float:
        return self.period or self.times[-1]

    @property
    def mean(self) -> float:
        if self.period is None:
            return self.factors[-1]
        return float(np.average(self.factors, weights=np.diff(self.times, append=self.period)))

    def begin(self, rng: Generator) -> Moment:
        return Moment(0.0, self.factors[0])

    def sample(
        self, rng: Generator, rate: float, now: Moment, count: int
    ) -> tuple[Floats, Floats, Array | None]:
        edges = np.array(self.times)
        factors = np.array(self.factors)
        widths = np.diff(edges, append=self.period or np.inf)
        laps, into = divmod(now.time, self.period) if self.period else (0.0, now.time)
        work = _poisson(rng, rate, float(factors @ np.clip(into - edges, 0, widths)), count)
        if self.period is None:
            times, step = _invert(work, edges, factors)
        else:
            more_laps, work = np.divmod(work, np.cumsum(widths * factors)[-1])
            times, step = _invert(work, edges, factors)
            times += (laps + more_laps) * self.period
        return times, factors[step], None


@dataclass(frozen=True)
class Bursts(Arrivals):
    """Markov-modulated arrivals.

    Phase k has `factors[k]` and lasts an exponential time with mean `dwell[k]`. Then one of
    the other phases follows, each as likely as the next.
    """

    kind = "bursts"
    factors: tuple[float, ...]
    dwell: tuple[float, ...]

    def __post_init__(self) -> None:
        self._set(dwell=number_list("dwell", self.dwell))
        self._set(factors=_checked_factors(self.factors, "dwell", len(self.dwell)))
        if len(self.dwell) < 2 or min(self.dwell) <= 0:
            raise InputError("dwell needs two or more positive times.")

    @property
    def peak(self) -> float:
        return max(self.factors)

    @property
    def cycle(self) -> float:
        return sum(self.dwell)

    @property
    def mean(self) -> float:
        return float(np.average(self.factors, weights=self.dwell))

    def begin(self, rng: Generator) -> Moment:
        phase = int(rng.choice(len(self.dwell), p=np.array(self.dwell) / self.cycle))
        return Moment(0.0, self.factors[phase], phase)

    def sample(
        self, rng: Generator, rate: float, now: Moment, count: int
    ) -> tuple[Floats, Floats, Array | None]:
        factors = np.array(self.factors)
        dwell = np.array(self.dwell)
        kinds = len(self.dwell)
        if rate * (factors @ dwell) < 1e-3 * kinds:
            raise InputError("The bursts are too short: over 1,000 phases pass for each arrival.")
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


def as_arrivals(spec: object) -> Arrivals:
    return build("arrivals", spec, (Constant, Sinusoidal, Piecewise, Bursts))
