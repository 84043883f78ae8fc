"""The search for a good policy, which always gives the same answer.

It races rules on fixed tasks, for no longer than it takes to tell them apart.
"""

import math
import warnings
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from lb_gym._checks import InputError
from lb_gym._model.scenarios import split_system
from lb_gym._model.system import System, arrival_rate, cycle_of, peak_tasks, ranking
from lb_gym._progress import reporting
from lb_gym._seeds import derive_seeds
from lb_gym._simulator.rule import Rule
from lb_gym._simulator.running import Run, padded_sum
from lb_gym._types import Floats
from lb_gym.agents._forecast import Forecast
from lb_gym.agents._random import Random
from lb_gym.agents._round_robin import RoundRobin
from lb_gym.agents._tuning.order import NO_LIMIT, Ranked, level_and_pools, nearby_orders, order_of
from lb_gym.agents._weighted_random import WeightedRandom
from lb_gym.agents._whittle import Whittle

_ARRIVALS_IN_A_STRETCH = 20_000
_CHECKS = (6, 12, 24, 48, 96)
"""The numbers of stretches after which a race may end."""
_STRETCHES_OF_A_TRACE = 20
_MOST_SAMPLES = 8
GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class Course:
    """Fixed tasks, cut into stretches whose regrets are nearly independent.

    Usually the stretches follow each other along one path. If the load's cycle or the trace is too
    long for that, each stretch is instead a few short samples, evenly spread over the whole.
    """

    def __init__(self, system: System, purpose: str, spend: Callable[[float], None]) -> None:
        self.system = system
        self.keys = derive_seeds(0, purpose, 2 * _CHECKS[-1] * _MOST_SAMPLES)
        self.spend = spend
        self.rate = arrival_rate(system)
        self.checks = list(_CHECKS)
        self.samples = 0
        """The samples in a stretch, or zero. Each runs from `cuts[0]` to `cuts[1]` of its own path.
        """
        trace = system.trace
        cycle = cycle_of(system)
        length = max(_ARRIVALS_IN_A_STRETCH / self.rate, 3 / system.mu)
        if trace is not None and len(trace) <= _CHECKS[-1] * _ARRIVALS_IN_A_STRETCH:
            size = min(-(-len(trace) // _STRETCHES_OF_A_TRACE), _ARRIVALS_IN_A_STRETCH)
            self.cuts: Floats = np.unique(np.r_[trace.starts[::size], trace.span])
            # A trace changes as it goes, so its first stretches say little about the rest.
            self.checks = [len(self.cuts) - 1]
        elif trace is None and cycle < 4 * length:
            length = cycle * math.ceil(length / cycle) if cycle else length
            self.cuts = 10 / system.mu + length * np.arange(_CHECKS[-1] + 1)
        else:
            self.samples = int(np.clip(length * system.mu / 20, 1, _MOST_SAMPLES))
            self.cuts = np.minimum(
                5 / system.mu + np.r_[0, length / self.samples], [cycle / 4, cycle / 2]
            )

    def arrivals(self, stretches: int) -> float:
        """About how many arrivals it takes to play that many stretches."""
        time = stretches * self.samples * self.cuts[1] if self.samples else self.cuts[stretches]
        return float(self.rate * time)

    def begin_of(self, stretch: int, sample: int) -> float:
        """The time in the cycle at which a sample begins. Later stretches fill in the gaps."""
        room = cycle_of(self.system) - (0 if self.system.trace is None else self.cuts[1])
        return float(room * (sample + (0.5 + stretch * GOLDEN_RATIO) % 1) / self.samples)


class Runner:
    """A rule on a course, which plays no further than it is asked to."""

    def __init__(self, course: Course, rule: Rule) -> None:
        self.rule = rule
        self._course = course
        self._runs: list[Run] = []
        self._regrets: list[float] = []

    def regrets(self, stretches: int) -> Floats:
        """For each stretch, the integral of overall regret."""
        course = self._course
        for stretch in range(len(self._regrets), stretches):
            if course.samples:
                self._runs = [self._new_run(stretch, sample) for sample in range(course.samples)]
                start, end = course.cuts
            else:
                self._runs = self._runs or [self._new_run(0, 0)]
                start, end = course.cuts[stretch : stretch + 2]
            before = sum(self._regret_until(run, start) for run in self._runs)
            self._regrets.append(sum(self._regret_until(run, end) for run in self._runs) - before)
        return np.array(self._regrets[:stretches])

    def filled(self) -> Floats:
        """At `[i, j - 1]`, the mean fraction of class i pools with at least j tasks so far."""
        self.regrets(self._course.checks[0])
        time = sum(run.time for run in self._runs)
        total = padded_sum([run.totals().slot_time for run in self._runs])
        return np.asarray(total / (time * np.array(self._course.system.pools)[:, None]))

    def _new_run(self, stretch: int, sample: int) -> Run:
        course = self._course
        key, rule_key = course.keys.reshape(-1, 2)[stretch * _MOST_SAMPLES + sample]
        begin = course.begin_of(stretch, sample) if course.samples else 0.0
        return Run(course.system, self.rule, key, rule_key, "equilibrium", begin)

    def _regret_until(self, run: Run, time: float) -> float:
        if time > run.time:
            self._course.spend(self._course.rate * (time - run.time))
            run.advance(time)
        return float(run.simulator.state.totals[1, 0] / self._course.system.n)

    def beats(self, other: "Runner", checks: list[int], margin: float = 1.2) -> bool:
        """Whether it gains more than `margin` standard errors over the other runner."""
        for stretches in checks:
            gains = other.regrets(stretches) - self.regrets(stretches)
            if stretches < 2 or np.abs(gains).max() <= 1e-9 * other.regrets(stretches).max():
                return False
            score = gains.mean() * math.sqrt(stretches) / max(gains.std(ddof=1), 1e-300)
            # The longer a race has run, the better it must look to go on.
            if score > 4 or score < math.log2(stretches / 24) * 0.75:
                break
        return bool(score > margin)


_ARRIVALS = 70e6
"""What a search may simulate with fresh state and exponential durations: some five seconds."""
_NEGLIGIBLE = 2e-3
"""The share by which the regret may rise for the sake of a shorter policy."""
JUDGED_ON = 0.3
"""The part of a trace that the search does not see."""

Neighbours: TypeAlias = Callable[[Runner], Iterator[tuple[Hashable, Any]]]
"""Gives the changes to a runner's rule, the likeliest first: a name, and a maker of the rule."""


def search(system: System, forecast: bool = True) -> Ranked | Forecast:
    """The best rule found, if it beats JLMU on tasks that the search never saw; otherwise JLMU."""
    if not isinstance(forecast, bool):
        raise InputError(f"forecast must be true or false, not {forecast!r}.")
    rule = _best_rule(system, forecast)
    rule.tuned_on = system
    return rule


def _best_rule(system: System, forecast: bool) -> Ranked | Forecast:
    greedy = Ranked(system, ())
    allowed = _ARRIVALS / (1 if system.memoryless else 2) / (1 if system.reports is None else 1.5)
    spent = 0.0
    with reporting() as report:

        def spend(arrivals: float) -> None:
            nonlocal spent
            report("tuning", (min(spent + arrivals, allowed) - min(spent, allowed)) / allowed)
            spent += arrivals

        try:
            parts = (system, system) if system.trace is None else split_system(system, JUDGED_ON)
        except InputError:
            return _untuned(greedy, "The trace is too short")
        course = Course(parts[0], "tuning", spend)
        unseen = Course(parts[1], "judging", spend)
        if 3 * course.arrivals(course.checks[0]) > allowed:
            return _untuned(greedy, "The system is too large")
        best = Runner(course, greedy)
        if forecast and system.reports is not None:
            start = Runner(course, Forecast(system))
            best = _climb(course, start, _other_forecasts, lambda: spent < 0.6 * allowed)
        ranked = _climb(
            course, _first_ranking(course), _other_orders, lambda: spent < 0.9 * allowed
        )
        if isinstance(best.rule, Ranked) or not best.beats(ranked, course.checks):
            best = _without_idle_steps(course, ranked)
        checks = [k for k in unseen.checks if k <= 6 or unseen.arrivals(k) < allowed / 8]
        checks = (checks or unseen.checks)[-1:]
        found, plain = Runner(unseen, best.rule), Runner(unseen, greedy)
        wins = found.beats(plain, checks)
        if system.reports is not None:
            _warn_if_a_blind_rule_is_better(unseen, found if wins else plain, checks)
        spend(allowed)
    if wins and isinstance(best.rule, Ranked):
        return Ranked(system, best.rule.order)
    return best.rule if wins and isinstance(best.rule, Forecast) else greedy


def _warn_if_a_blind_rule_is_better(course: Course, tuned: Runner, checks: list[int]) -> None:
    """Old reports can mislead so much that it is better not to read them."""
    blind = {"round-robin": RoundRobin, "weighted-random": WeightedRandom, "random": Random}
    runners = {name: Runner(course, rule(course.system)) for name, rule in blind.items()}
    better = [name for name, runner in runners.items() if runner.beats(tuned, checks, 3.0)]
    if better:
        name = min(better, key=lambda name: runners[name].regrets(checks[-1]).sum())
        warnings.warn(
            f"{name}, which reads no report, does better here than the tuned policy. "
            "Use that rule, or send reports more often.",
            stacklevel=4,
        )


def _untuned(greedy: Ranked, reason: str) -> Ranked:
    warnings.warn(f"{reason} to tune on, so the tuned policy is JLMU.", stacklevel=3)
    return greedy


def _climb(
    course: Course, best: Runner, neighbours: Neighbours, goes_on: Callable[[], bool]
) -> Runner:
    """Take each change that gains, until a whole round of them has brought nothing."""
    tried: set[Hashable] = set()
    gained = False
    while goes_on():
        untried = (pair for pair in neighbours(best) if pair[0] not in tried)
        change, make = next(untried, (None, None))
        if make is None:
            if not gained:
                break
            tried = set()
            gained = False
            continue
        runner = Runner(course, make())
        longer = len(getattr(runner.rule, "order", ())) > len(getattr(best.rule, "order", ()))
        if runner.beats(best, course.checks, 2.0 if longer else 1.2):
            best = runner
            gained = True
        else:
            tried.add(change)
    return best


def _first_ranking(course: Course) -> Runner:
    """The best of JLMU's order, Whittle's, and that of a Whittle who expects fewer arrivals."""
    system = course.system
    mean = peak_tasks(system) * (1 if system.trace is None else 3)
    tasks = mean + 6 * math.sqrt(mean) + 2 * system.n
    slots = ranking(system).slots(tasks)
    levels = int(slots.level[slots.tasks_before[:-1] <= tasks].max()) + 16
    tables = [
        ranking(system).worth(levels),
        *(Whittle(system).table(levels, share) for share in (1, 0.5)),
    ]
    first, *others = dict.fromkeys(order_of(system, table, tasks) for table in tables)
    best = Runner(course, Ranked(system, first))
    for order in others:
        if (runner := Runner(course, Ranked(system, order))).beats(best, course.checks):
            best = runner
    return best


def _without_idle_steps(course: Course, runner: Runner) -> Runner:
    """Leave to JLMU the slots that are hardly ever reached, which keeps the list short.

    Under a light load such slots can hold all of the gain. Then the list stays as it is.
    """
    assert isinstance(runner.rule, Ranked)
    system = runner.rule.system
    filled = runner.filled()
    order = list(runner.rule.order)
    while order and order[-1].tasks < NO_LIMIT:
        level = level_and_pools(system, order[-1])[0]
        if filled[order[-1].pool_class, level - 1 : level].sum() > 1e-3:
            break
        order.pop()
    if len(order) == len(runner.rule.order):
        return runner
    shorter = Runner(course, Ranked(system, order))
    lost = shorter.regrets(course.checks[0]).sum()
    matters = lost > (1 + _NEGLIGIBLE) * runner.regrets(course.checks[0]).sum()
    return runner if matters and runner.beats(shorter, course.checks) else shorter


def _other_orders(runner: Runner) -> Iterator[tuple[Hashable, Any]]:
    rule = runner.rule
    assert isinstance(rule, Ranked)
    for change, order in nearby_orders(rule.system, rule.order, runner.filled()):
        yield change, partial(Ranked, rule.system, order)


def _other_forecasts(runner: Runner) -> Iterator[tuple[Hashable, Any]]:
    rule = runner.rule
    assert isinstance(rule, Forecast)
    assert rule.system.reports is not None
    several = rule.system.reports.dispatchers > 1
    options = rule.options()
    for size in (1, 0.5, 0.25):
        for sign in (1, -1):
            changes: dict[Hashable, dict[str, Any]] = {
                "decay": {"decay": rule.decay + sign * size / 2}
            }
            if several:
                changes |= {
                    name: {name: options[name] + sign * size} for name in ("spread", "growth")
                }
            for index in range(len(rule.spare)):
                spare = np.add(rule.spare, sign * size / 2 * np.eye(len(rule.spare))[index])
                changes[index] = {"spare": spare.tolist()}
            for name, change in changes.items():
                if isinstance(name, int) or min(change.values()) >= 0:
                    yield (name, sign * size), partial(Forecast, rule.system, **options | change)
