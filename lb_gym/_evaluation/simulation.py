"""Simulating the replications of a plan, for a compiled rule or for a policy in Python."""

import contextlib
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from lb_gym._evaluation.fairness import unfairness, warn_of
from lb_gym._evaluation.generators import seeded_globally
from lb_gym._evaluation.lanes import Lane, Player, Replications, Watch, lane_for
from lb_gym._evaluation.plan import Plan, stretch_ends
from lb_gym._evaluation.python_policies import Predictor
from lb_gym._jit import seeded_numba
from lb_gym._model.system import System, arrival_rate
from lb_gym._simulator.rule import Rule
from lb_gym._simulator.running import Run, padded_sum
from lb_gym._simulator.simulator import footprint
from lb_gym._theory.asymptotics.bounds import finite_bound
from lb_gym._types import Array, Floats
from lb_gym._wrappers.copying import draws_for_all_copies, fixed_width

Advance = Callable[[float], None]
"""A function that is told each further fraction of the work that is done."""

_NUMBERS_IN_A_BATCH = 1e6


class Paths(NamedTuple):
    """Time averages for each replication, and counts over all of them."""

    regret: Floats
    filled: Floats
    """At `[i, j - 1]`, the mean fraction of class i pools with at least j tasks."""
    best: Floats
    """The time average of best(S(t)). Like the events and arrivals, no policy changes it."""
    events: int
    arrivals: int
    messages: int
    stretches: Floats
    """On a trace, the mean regret stretch by stretch, scaled so that their mean is the regret."""
    peeked: bool = False
    """Whether a wrapper read more of the pools than the observation shows."""
    leaks: tuple[str, ...] = ()
    """The ways in which one dispatcher could learn what another had done."""

    def utility(self, system: System) -> Floats:
        """The utility of each replication. Using the finite bound removes most of the noise."""
        return (finite_bound(system) if system.stationary else self.best) - self.regret


def simulate_rule(
    system: System,
    rule: Rule,
    plan: Plan,
    threads: int,
    advance: Advance,
    begins: Sequence[float] = (),
) -> Paths:
    """Play a compiled rule. `begins` has the time in the workload at which each path begins."""
    to_the_end = system.trace is not None and plan.horizon == system.trace.span - plan.warmup
    cuts = np.empty(0) if begins else stretch_ends(system, plan)
    stopping = threading.Event()

    def replicate(key: int, policy_key: int, begin: float) -> tuple[Any, ...]:
        reported = 0.0

        def tick(time: float) -> None:
            nonlocal reported
            if stopping.is_set():
                raise CancelledError
            advance((time - reported) / (plan.end * plan.replications))
            reported = time

        run = Run(system, rule, key, policy_key, "equilibrium", begin)
        with contextlib.nullcontext() if rule.cached else seeded_numba(policy_key):
            run.advance(plan.warmup, tick)
            before = run.totals()
            lost = []
            for cut in cuts:
                run.advance(cut, tick)
                lost.append(run.totals().regret - before.regret)
            run.advance(math.inf if to_the_end else plan.end, tick)  # with the very last events
        tick(plan.end)
        totals = run.totals().since(before)
        return *totals._replace(slot_time=_trimmed(totals.slot_time)), [*lost, totals.regret]

    # Large systems take turns, so that memory does not grow with the number of cores.
    threads = max(1, min(threads, int(10 * _NUMBERS_IN_A_BATCH / footprint(system))))
    keys = (plan.task_keys(), plan.policy_keys(), begins or [0.0] * plan.replications)
    if threads == 1:
        totals = list(map(replicate, *keys))
    else:
        pool = ThreadPoolExecutor(threads)
        try:
            totals = list(pool.map(replicate, *keys))
        finally:
            stopping.set()
            pool.shutdown(wait=False, cancel_futures=True)
    best, regret, events, arrivals, messages, slot_times, lost = zip(*totals, strict=True)
    per_time = 1 / (system.n * plan.horizon)
    return Paths(
        np.array(regret) * per_time,
        _filled(system, plan, slot_times),
        np.array(best) * per_time,
        sum(events),
        sum(arrivals),
        sum(messages),
        _by_stretch(lost) * per_time,
    )


def play_predictor(
    predictor: Predictor,
    plans: Sequence[tuple[System, Plan]],
    advance: Advance,
    watch: Watch | None = None,
) -> list[dict[str, Any]]:
    """Play a policy in Python. For each plan, return the policy's own fields of `Paths`."""
    replications = Replications(plans)
    total = len(replications.seeds)
    stack = predictor.stack
    width = None if stack is None else fixed_width(stack)
    largest = max(footprint(system) for system, _ in plans)
    together = width or max(1, int(_NUMBERS_IN_A_BATCH / largest))
    if not predictor.batched:
        together = 1  # the policy may keep a memory of its own
    if stack is not None and draws_for_all_copies(stack):
        together = 1
    system, plan = plans[0]
    calls = arrival_rate(system) * plan.end * math.ceil(total / together)
    leaks = tuple(unfairness(predictor, system, plan, calls))
    peeked = False
    slot_times: list[Floats] = []
    lost: list[Floats] = []
    # On matrices this small, BLAS threads gain nothing, and spin for the cores of other workers.
    with threadpool_limits(1, "blas"):
        for first in range(0, total, together):
            count = min(together, total - first)
            # Wrappers of a fixed width get the last replication several times over.
            numbers = np.minimum(np.arange(width or count), count - 1) + first
            seed = int(replications.seeds[first])
            with seeded_globally(seed):
                lane = lane_for(predictor, replications, numbers)
                if watch is not None:
                    _attach(watch, lane, np.where(np.arange(lane.rows) < count, numbers, -1))
                if predictor.forget is not None:
                    predictor.forget(seed)
                _play(predictor, lane, count / total, advance)
            played = [row for part in lane.measurements for row in part.slot_time()]
            slot_times += map(_trimmed, played[:count])
            lost += [row for part in lane.measurements for row in part.regret_so_far()][:count]
            peeked |= any(part.peeked for part in lane.measurements)
    warn_of(leaks)
    found = []
    for index, (system, plan) in enumerate(plans):
        own = np.flatnonzero(replications.plan_of == index)
        regrets = np.array([lost[number] for number in own]) * (1 / (system.n * plan.horizon))
        filled = _filled(system, plan, [slot_times[number] for number in own])
        figures = {"regret": regrets[:, -1], "filled": filled, "stretches": _by_stretch(regrets)}
        found.append(figures | {"peeked": peeked, "leaks": leaks})
    return found


def _attach(watch: Watch, lane: Lane, numbers: Array) -> None:
    parts = np.split(numbers, len(lane.measurements))
    for measurement, part in zip(lane.measurements, parts, strict=True):
        measurement.watcher = (watch, part)


def _by_stretch(lost: Any) -> Floats:
    """Turn each replication's regret so far, at the ends of the stretches, into one per stretch.

    The figures are scaled so that their mean, and not their sum, is the regret of the whole.
    """
    means = np.mean(lost, axis=0)
    return np.asarray(np.diff(means, prepend=0) * len(means))


def _play(predictor: Predictor, lane: Lane, share: float, advance: Advance) -> None:
    player = Player(predictor, lane)
    observations = lane.reset()
    done = 0.0
    while done < 1:
        for _ in range(16):
            observations = lane.step(player.decide(observations, player.masks()))
        before = done
        done = min(part.done() for part in lane.measurements)
        advance((done - before) * share)


def _trimmed(slot_time: Floats) -> Floats:
    """Drop the levels that no pool reached."""
    return slot_time[:, : np.flatnonzero(slot_time.any(axis=0)).max(initial=0) + 1].copy()


def _filled(system: System, plan: Plan, slot_times: Sequence[Array]) -> Floats:
    total = padded_sum(slot_times)
    total /= np.array(system.pools)[:, None] * plan.horizon * plan.replications
    return np.clip(total, 0, 1, out=total)
