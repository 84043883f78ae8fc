"""One step of every environment in a batch, with actions from outside."""

from typing import Any, NamedTuple

import numpy as np

from lb_gym._jit import inline, kernel
from lb_gym._simulator.events import State, arrive, depart, regret
from lb_gym._simulator.pools import Pools, least_loaded
from lb_gym._types import Array, Floats
from lb_gym._workloads.tape import ARRIVAL


class Mode(NamedTuple):
    by_class: bool
    """Actions are classes, not pools."""
    levels: int
    """Levels of the histogram, or zero to observe the pools."""
    most_tasks: int
    """The upper bound of an observed occupancy."""
    regret: bool
    """The reward is minus the regret, not the score."""
    expected: bool
    """Scores are integrals over the step already."""


@kernel
def step(
    state: State,
    mode: Mode,
    actions: Array,
    observations: Array,
    rewards: Floats,
    elapsed: Floats,
    queue: Array,
) -> int:
    """Dispatch, then play the departures up to the next arrival.

    Returns -1, or the first environment whose action is out of range; nothing has changed then.
    """
    pools, tape = state.pools, state.tape
    choices = len(pools.first) - 1 if mode.by_class else len(pools.class_of)
    for index in range(len(actions)):
        if np.uint64(actions[index]) >= np.uint64(choices):
            return index
    keep_order = mode.by_class or mode.levels > 0

    # Departures are played in rounds, one for each environment that still has any. Finishing
    # each environment in turn would mispredict a branch at every other event.
    waiting = 0
    for env in range(len(actions)):
        action, at = np.uint32(actions[env]), tape.cursor[env]
        arrive(
            state, env, least_loaded(pools, env, action) if mode.by_class else action, keep_order
        )
        elapsed[env] = tape.time[at]
        rewards[env] = _rate(state, mode, env) * (1.0 if mode.expected else _gap(state, at))
        waiting = _move_on(state, env, at, queue, waiting)
    while waiting:
        queued, waiting = waiting, 0
        for index in range(queued):
            env = queue[index]
            at = tape.cursor[env]
            depart(state, env, tape.leaver[at], keep_order)
            if not mode.expected:
                rewards[env] += _rate(state, mode, env) * _gap(state, at)
            waiting = _move_on(state, env, at, queue, waiting)

    per_pool = 1 / len(pools.class_of)
    for env in range(len(actions)):
        rewards[env] *= per_pool
        elapsed[env] = tape.time[tape.cursor[env]] - elapsed[env]
    _observe(pools, mode, observations)
    return -1


@kernel
def observe(pools: Pools, mode: Mode, observations: Array) -> None:
    _observe(pools, mode, observations)


@inline
def _rate(state: State, mode: Mode, env: Any) -> Any:
    return 0.0 - regret(state, env) if mode.regret else state.score[env]


@inline
def _gap(state: State, at: Any) -> Any:
    return state.tape.time[at + 1] - state.tape.time[at]


@inline
def _move_on(state: State, env: Any, at: Any, queue: Array, waiting: int) -> int:
    """Go to the next event, and queue the environment if that is a departure."""
    state.tape.cursor[env] = at + 1
    queue[np.uint64(waiting)] = env
    return waiting + int(state.tape.leaver[at + 1] != ARRIVAL)


@inline
def _observe(pools: Pools, mode: Mode, observations: Array) -> None:
    """Fill a flat float32 array with the observations of all environments."""
    if mode.levels == 0:
        occupancy = pools.occupancy.flat
        for at in range(len(observations)):
            observations[at] = min(np.int32(occupancy[at]), np.int32(mode.most_tasks))
        return
    at = 0
    for env in range(len(pools.occupancy)):
        for index in range(len(pools.first) - 1):
            stop = pools.first[index + 1]
            size = np.float32(stop - pools.first[index])
            for level in range(mode.levels):
                filled = np.int32(stop - pools.boundary[env, index, level + 1])
                observations[np.uint64(at + level)] = np.float32(filled) / size
            at += mode.levels
