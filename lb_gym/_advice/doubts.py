"""Reasons to distrust a comparison of policies, each with what would settle it."""

from typing import NamedTuple

import numpy as np

from lb_gym._evaluation.results import Evaluation, Result
from lb_gym._model.measured import Measured
from lb_gym._model.scenarios import split_system
from lb_gym._model.system import System
from lb_gym._model.trace import Trace
from lb_gym._readers.recording import is_coarse
from lb_gym._types import Floats

_REAL_SHARE = 0.01
"""The share of a server's time past its load test from which that is a doubt."""
_FAR_LOAD = 1.5
_REAL_SLOWDOWN = 0.1
_STANDARD_ERRORS = 3.5


class Doubt(NamedTuple):
    kind: str
    text: str


def _past_the_test(system: System, result: Result) -> dict[int, tuple[float, float]]:
    """For each measured class, a pool's share of time past the last point, and what that earns."""
    found = {}
    for index, pool_class in enumerate(system.classes):
        if isinstance(utility := pool_class.utility, Measured):
            known = result.occupancy[index]
            shares = np.array(known or [1.0])
            tasks = np.arange(len(shares)) if known else np.array([result.loads[index]])
            beyond = np.maximum(tasks - utility.last_tested, 0)
            found[index] = shares @ (beyond > 0), shares @ beyond * utility.last_slope
    return found


def untested_utility(system: System, result: Result) -> float:
    """What a policy would lose if every measured curve were flat from its last point."""
    past = _past_the_test(system, result)
    return sum(system.pools[index] * earned for index, (_, earned) in past.items()) / system.n


def extrapolation(
    evaluation: Evaluation, results: list[Result], outcome: str, is_decisive: bool
) -> list[Doubt]:
    """`outcome` says what becomes of the gain. If that `is_decisive`, any share is a doubt."""
    system = evaluation.system
    cases = [
        (share, place, index)
        for place, result in enumerate(results)
        for index, (share, _) in _past_the_test(system, result).items()
    ]
    share, place, index = max(cases, default=(0, 0, 0))
    utility = system.classes[index].utility
    if (share < _REAL_SHARE and not is_decisive) or not isinstance(utility, Measured):
        return []
    result = results[place]
    reached = np.searchsorted(np.cumsum(result.occupancy[index] or ()), 0.999)
    text = (
        f"Under {result.agent}, a {system.class_names[index]} server spends {share:.1%} of its "
        f"time above {utility.last_tested:g} tasks, where its load test ends.{outcome} To settle "
        f"it, test up to {max(reached, result.loads[index], utility.last_tested + 1):.0f} tasks."
    )
    return [Doubt("extrapolation", text)]


def about_the_trace(system: System, holdout: float | None) -> list[Doubt]:
    """The doubts that the whole trace raises, whatever the policies."""
    if system.trace is None:
        return []
    return [*_slowdown(system.trace), *_clock(system.trace), *_drift(system, holdout)]


def _slowdown(trace: Trace) -> list[Doubt]:
    """Regress each task's duration on the tasks that ran at its start, server by server."""
    if trace.drawn_from is not None:
        return []
    groups = [np.arange(len(trace))]
    if trace.served_by is not None:
        order = np.argsort(trace.served_by, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(trace.served_by[order])) + 1)
    crowds, lengths = np.hstack([_centred(trace.starts[k], trace.ends[k]) for k in groups])
    products = crowds * lengths
    if products.sum() <= _STANDARD_ERRORS * np.linalg.norm(products):
        return []
    quiet, busy = np.quantile(crowds, [0.05, 0.95])
    growth = products.sum() / (crowds @ crowds) * (busy - quiet)
    if growth < _REAL_SLOWDOWN:
        return []
    text = (
        f"Tasks that start in busy moments last longer than those in quiet ones, by about "
        f"{growth:.0%} of the mean duration. The model keeps each duration as logged wherever the "
        "task goes, so it does not fit. To settle it, try the policy on a part of real traffic."
    )
    return [Doubt("slowdown", text)]


def _centred(starts: Floats, ends: Floats) -> Floats:
    """The tasks that ran as each started, and its relative duration, both less their means."""
    began = np.searchsorted(starts, starts)
    ended = np.searchsorted(
        np.sort(np.maximum(ends, np.nextafter(starts, np.inf))), starts, "right"
    )
    durations = np.minimum(ends - starts, np.quantile(ends - starts, 0.99))
    both = np.array([began - ended, durations / (durations.mean() or 1)])
    return np.asarray(both - both.mean(axis=1, keepdims=True))


def _clock(trace: Trace) -> list[Doubt]:
    duration = trace.mean_duration * trace.duration_scale
    if trace.reading is None or not is_coarse(trace.reading.tick, duration):
        return []
    unit = " s" if trace.reading.unit else ""
    text = (
        f"The log's clock moves in steps of {trace.reading.tick:g}{unit}, and tasks last "
        f"{duration:.3g}{unit} on average, so it blurs which ran together. To settle it, log finer "
        "times, as NGINX's $msec gives."
    )
    return [Doubt("clock", text)]


def _drift(system: System, holdout: float | None) -> list[Doubt]:
    if holdout is None:
        return []
    earlier, later = (part.n * part.rho for part in split_system(system, holdout))
    if 1 / _FAR_LOAD < later / earlier < _FAR_LOAD:
        return []
    text = (
        f"On average {earlier:,.3g} tasks ran at once in the part of the log that is for tuning, "
        f"but {later:,.3g} in the part that was measured. The best policy depends on the load. To "
        "settle it, use a log of several whole days or weeks."
    )
    return [Doubt("drift", text)]
