"""Simulating the replications of a plan, for a compiled rule or for any object with `predict`."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from lb_gym._envs.batch import Batch
from lb_gym._envs.options import Options, integer_actions
from lb_gym._evaluation.plan import Plan
from lb_gym._evaluation.predictor import Predictor
from lb_gym._model.system import System
from lb_gym._simulator.running import Rule, Run
from lb_gym._types import Array, Floats

Advance = Callable[[float], None]
"""Told each further fraction of the work that is done."""

_ARRIVALS_BETWEEN_REPORTS = 2e6
_TASKS_IN_A_BATCH = 1e6


class Paths(NamedTuple):
    """Time averages, one for each replication."""

    regret: Floats
    best: Floats
    """Of best(S(t)), which is the same for every policy. So are the events."""
    events: int


def simulate_rule(system: System, rule: Rule, plan: Plan, threads: int, advance: Advance) -> Paths:
    pieces = math.ceil(system.n * system.rho * system.mu * plan.end / _ARRIVALS_BETWEEN_REPORTS)
    stops = np.linspace(0, plan.end, pieces + 1)[1:]
    if system.trace is not None and plan.horizon == system.trace.span - plan.warmup:
        stops[-1] = math.inf  # to count the events at the very end too
    stopping = threading.Event()

    def replicate(key: int, policy_key: int) -> tuple[float, float, int]:
        run = Run(system, rule, key, policy_key, "equilibrium")
        warm = False
        for stop in stops:
            if stopping.is_set():
                break
            if not warm and stop > plan.warmup:
                run.advance(plan.warmup)
                run.regret = 0.0
                run.best = 0.0
                run.events = 0
                warm = True
            run.advance(float(stop))
            advance(1 / (pieces * plan.replications))
        return run.regret, run.best, run.events

    # Large systems take turns, so that memory does not grow with the number of cores.
    threads = max(1, min(threads, int(10 * _TASKS_IN_A_BATCH / (system.n * (1 + system.rho)))))
    with ThreadPoolExecutor(threads) as pool:
        try:
            totals = np.array(list(pool.map(replicate, plan.task_keys(), plan.policy_keys())))
        finally:
            stopping.set()
    regret, best, events = totals.T
    per_time = 1 / (system.n * plan.horizon)
    return Paths(regret * per_time, best * per_time, int(events.sum()))


def simulate_predictor(predictor: Predictor, plan: Plan, advance: Advance) -> Floats:
    """The mean regret of each replication."""
    system = predictor.interface.system
    keys = plan.task_keys()
    together = max(1, int(_TASKS_IN_A_BATCH / (system.n * (1 + system.rho))))
    if not predictor.batched:
        together = 1  # the policy may keep a memory of its own
    # On matrices this small, BLAS threads gain nothing, and spin for the cores of other workers.
    with threadpool_limits(1, "blas"):
        regret = [
            _play(predictor, plan, keys[first : first + together], advance)
            for first in range(0, len(keys), together)
        ]
    return np.concatenate(regret) / plan.horizon


def _play(predictor: Predictor, plan: Plan, keys: Array, advance: Advance) -> Floats:
    options = Options(predictor.interface, reward="regret", max_episode_steps=-1)
    batch = Batch(options, len(keys))
    # With the clock held still outside the measured time, rewards accrue only within it.
    batch.simulator.window = (plan.warmup, plan.end)
    observations = batch.reset(keys)
    state = None
    (regret, rewards, elapsed) = np.zeros((3, len(keys)))
    done = 0.0
    while done < 1 and batch.steps < options.episode_steps:
        actions, state = predictor.act(observations.reshape(len(keys), -1), state, not batch.steps)
        observations = batch.step(integer_actions(actions, len(keys)), rewards, elapsed)
        regret -= rewards
        if batch.steps % 64 == 0:
            time = batch.time().min()
            before = done
            done = 1 if time >= plan.end else (time - plan.warmup) / plan.horizon
            advance((done - before) * len(keys) / plan.replications)
    return regret
