"""Comparing rules on the same tasks, for no longer than it takes to tell them apart."""

import math
from collections.abc import Callable

import numpy as np

from lb_gym._model.system import System, arrival_rate
from lb_gym._seeds import derive_seeds
from lb_gym._simulator.rule import Rule
from lb_gym._simulator.running import Run
from lb_gym._types import Floats

_ARRIVALS_IN_A_STRETCH = 20_000
_STRETCHES = 96
_STRETCHES_OF_A_TRACE = 20


class Course:
    """One path's tasks, cut into stretches whose regrets are nearly independent."""

    def __init__(self, system: System, purpose: str, spend: Callable[[float], None]) -> None:
        self.system = system
        self.keys = derive_seeds(0, purpose, 2)
        self.spend = spend
        self.rate = arrival_rate(system)
        if (trace := system.trace) is not None:
            size = min(-(-len(trace) // _STRETCHES_OF_A_TRACE), _ARRIVALS_IN_A_STRETCH)
            cuts = np.unique(np.r_[trace.starts[::size], trace.span])
            self.cuts: Floats = cuts[: _STRETCHES + 1]
            # A trace changes as it goes, so its first stretches say little about the rest.
            self.checks = [len(self.cuts) - 1]
        else:
            length = max(_ARRIVALS_IN_A_STRETCH / self.rate, 3 / system.mu)
            cycle = system.arrivals.cycle
            if 0 < cycle < 4 * length:
                length = cycle * math.ceil(length / cycle)
            self.cuts = 10 / system.mu + length * np.arange(_STRETCHES + 1)
            least = min(max(6, math.ceil(cycle / length)), _STRETCHES)
            self.checks = [count for count in (6, 12, 24, 48, _STRETCHES) if count >= least]

    @property
    def shortest_race(self) -> float:
        """In arrivals."""
        return float(self.rate * self.cuts[self.checks[0]])


class Runner:
    def __init__(self, course: Course, rule: Rule) -> None:
        self.rule = rule
        self._course = course
        self._run = Run(course.system, rule, course.keys[0], course.keys[1], "equilibrium")
        self._totals: list[float] = []

    def regrets(self, stretches: int) -> Floats:
        """For each stretch, the integral of overall regret."""
        course = self._course
        run = self._run
        for cut in course.cuts[len(self._totals) : stretches + 1]:
            course.spend(course.rate * (cut - run.time))
            run.advance(cut)
            self._totals.append(run.simulator.state.totals[1, 0] / course.system.n)
        return np.diff(self._totals[: stretches + 1])

    def filled(self) -> Floats:
        """At `[i, j - 1]`, the mean fraction of class i pools with at least j tasks so far."""
        self.regrets(self._course.checks[0])
        pools = np.array(self._course.system.pools)[:, None]
        return np.asarray(self._run.totals().slot_time / (self._run.time * pools))

    def beats(self, other: "Runner", checks: list[int], margin: float = 1.2) -> bool:
        """Whether it gains more than `margin` standard errors."""
        for stretches in checks:
            gains = other.regrets(stretches) - self.regrets(stretches)
            if stretches < 2 or np.abs(gains).max() <= 1e-9 * other.regrets(stretches).max():
                return False
            score = gains.mean() * math.sqrt(stretches) / max(gains.std(ddof=1), 1e-300)
            # The longer a race has run, the better it must look to go on.
            if score > 4 or score < math.log2(stretches / 24) * 0.75:
                break
        return bool(score > margin)
