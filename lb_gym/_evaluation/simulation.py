"""Simulating the replications of a plan, for a compiled rule or for a policy in Python."""

import contextlib
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from lb_gym._evaluation.leaks import leaks_of
from lb_gym._evaluation.plan import Plan, stretch_ends
from lb_gym._evaluation.python_policies import (
    BareLane,
    Predictor,
    Watch,
    WrappedLane,
    seeded_globally,
)
from lb_gym._jit import seeded_numba
from lb_gym._model.system import System
from lb_gym._simulator.rule import Rule
from lb_gym._simulator.running import Run, padded_sum
from lb_gym._simulator.simulator import footprint
from lb_gym._theory.asymptotics.bounds import finite_bound
from lb_gym._types import Array, Floats
from lb_gym._wrappers.copying import draws_for_all_copies, fixed_width
from lb_gym.agents._interface.calling import is_state, row_of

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
    predictor: Predictor, plan: Plan, advance: Advance, watch: Watch | None = None
) -> dict[str, Any]:
    """Play a policy in Python. Return the fields of `Paths` that differ between policies."""
    system = predictor.interface.system
    stack = predictor.stack
    width = None if stack is None else fixed_width(stack)
    together = width or max(1, int(_NUMBERS_IN_A_BATCH / footprint(system)))
    if not predictor.batched:
        together = 1  # the policy may keep a memory of its own
    if stack is not None and draws_for_all_copies(stack):
        together = 1
    peeked = keeps_state = False
    keys = plan.task_keys()
    seeds = plan.policy_keys()
    slot_times: list[Floats] = []
    lost: list[Floats] = []
    # On matrices this small, BLAS threads gain nothing, and spin for the cores of other workers.
    with threadpool_limits(1, "blas"):
        for first in range(0, len(keys), together):
            count = len(keys[first : first + together])
            # Wrappers of a fixed width get the last replication several times over.
            rows = np.minimum(np.arange(width or count), count - 1) + first
            lane: BareLane | WrappedLane
            with seeded_globally(int(seeds[first])):
                if stack is None:
                    lane = BareLane(predictor.interface, plan, keys[rows])
                else:
                    lane = WrappedLane(stack, plan, rows, not predictor.batched)
                if watch is not None:
                    _attach(watch, lane, np.where(np.arange(len(rows)) < count, rows, -1))
                if predictor.forget is not None:
                    predictor.forget(int(seeds[first]))
                keeps_state |= _play(predictor, lane, len(rows), count / plan.replications, advance)
            played = [row for part in lane.measurements for row in part.slot_time()]
            slot_times += map(_trimmed, played[:count])
            lost += [row for part in lane.measurements for row in part.regret_so_far()][:count]
            peeked |= any(part.peeked for part in lane.measurements)
    per_time = 1 / (system.n * plan.horizon)
    return {
        "regret": np.array(lost)[:, -1] * per_time,
        "filled": _filled(system, plan, slot_times),
        "stretches": _by_stretch(lost) * per_time,
        "peeked": peeked,
        "leaks": leaks_of(predictor, plan, keeps_state),
    }


def _attach(watch: Watch, lane: BareLane | WrappedLane, replications: Array) -> None:
    parts = np.split(replications, len(lane.measurements))
    for measurement, numbers in zip(lane.measurements, parts, strict=True):
        measurement.watcher = (watch, numbers)


def _by_stretch(lost: Sequence[Any]) -> Floats:
    """Turn each replication's regret so far, at the ends of the stretches, into one per stretch.

    The figures are scaled so that their mean, and not their sum, is the regret of the whole.
    """
    means = np.mean(lost, axis=0)
    return np.asarray(np.diff(means, prepend=0) * len(means))


def _play(
    predictor: Predictor, lane: BareLane | WrappedLane, rows: int, share: float, advance: Advance
) -> bool:
    """Play a lane to its end, and return whether the policy keeps a state."""
    by_row = not predictor.batched and not (isinstance(lane, WrappedLane) and lane.single)
    masks = lane.masks if "action_masks" in predictor.call.accepted else None
    tells_dispatcher = lane.measurements[0].stale and "dispatcher" in predictor.call.accepted
    extras: dict[str, Any] = {"episode_start": np.ones(rows if predictor.batched else 1, bool)}
    going_on = ~extras["episode_start"]
    observations = lane.reset()
    done = 0.0
    keeps_state = False
    while done < 1:
        for _ in range(16):
            if masks is not None:
                extras["action_masks"] = row_of(masks(), 0) if by_row else masks()
            if tells_dispatcher:
                senders = np.concatenate([part.dispatcher() for part in lane.measurements])
                extras["dispatcher"] = senders if predictor.batched else senders[0]
            shown = row_of(observations, 0) if by_row else observations
            actions, extras["state"] = predictor.act(shown, **extras)
            extras["episode_start"] = going_on
            keeps_state = keeps_state or is_state(extras["state"])
            observations = lane.step(np.array([actions] * rows) if by_row else actions)
        before = done
        done = min(part.done() for part in lane.measurements)
        advance((done - before) * share)
    return keeps_state


def _trimmed(slot_time: Floats) -> Floats:
    """Drop the levels that no pool reached."""
    return slot_time[:, : np.flatnonzero(slot_time.any(axis=0)).max(initial=0) + 1].copy()


def _filled(system: System, plan: Plan, slot_times: Sequence[Array]) -> Floats:
    total = padded_sum(slot_times)
    total /= np.array(system.pools)[:, None] * plan.horizon * plan.replications
    return np.clip(total, 0, 1, out=total)
