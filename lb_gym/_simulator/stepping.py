"""One step of every environment in a batch, with actions from outside."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from lb_gym._jit import inline, kernel
from lb_gym._simulator.events import State, arrive, depart, regret
from lb_gym._simulator.pools import Pools, least_loaded
from lb_gym._simulator.tape import ARRIVAL, Tape
from lb_gym._types import Array, Floats

_TILE = 64
"""Environments stepped together: about as many as the fastest cache holds."""


@functools.cache
def stepper(by_class: bool, histogram: bool, reward: str) -> Callable[..., bool]:
    """The step, compiled for one mode.

    It dispatches, plays the departures up to the next arrival, and observes. If an action is out of
    range, it changes nothing and returns False.
    """
    keep_order = by_class or histogram
    integrate = reward != "expected"
    raw = reward == "utility"

    def step(
        state: State,
        actions: Array,
        observations: Array,
        rewards: Floats,
        elapsed: Floats,
        queue: Array,
    ) -> bool:
        pools = state.pools
        tape = state.tape
        choices = len(pools.first) - 1 if by_class else len(pools.class_of)
        largest = np.uint64(0)
        for index in range(len(actions)):
            largest = max(largest, np.uint64(actions[index]))
        if largest >= np.uint64(choices):
            return False

        per_pool = 1 / len(pools.class_of)
        for first in range(0, len(actions), _TILE):
            tile = range(np.uint64(first), np.uint64(min(first + _TILE, len(actions))))
            waiting = 0
            for env in tile:
                action = np.uint32(actions[env])
                at = tape.cursor[env]
                pool = least_loaded(pools, env, action) if by_class else action
                arrive(state, env, pool, keep_order)
                rate = state.score[env] if raw else 0.0 - regret(state, env)
                earned = rate * per_pool * (_gap(tape, at) if integrate else 1.0)
                rewards[env] = earned
                elapsed[env] = tape.time[at]
                waiting = _move_on(tape, env, at, queue, waiting)
            # Departures are played in rounds, one for each environment that still has any. To
            # finish each environment in turn would mispredict a branch at every other event.
            while waiting:
                queued = waiting
                waiting = 0
                for index in range(queued):
                    env = queue[index]
                    at = tape.cursor[env]
                    depart(state, env, tape.leaver[at], keep_order)
                    if integrate:
                        rate = state.score[env] if raw else 0.0 - regret(state, env)
                        rewards[env] += rate * per_pool * _gap(tape, at)
                    waiting = _move_on(tape, env, at, queue, waiting)
            for env in tile:
                elapsed[env] = tape.time[tape.cursor[env]] - elapsed[env]
        _observe(pools, histogram, observations)
        return True

    return kernel(step, variant=f"_{by_class}_{histogram}_{reward}")


@kernel
def observe(pools: Pools, histogram: bool, observations: Array) -> None:
    _observe(pools, histogram, observations)


@inline
def _gap(tape: Tape, at: Any) -> Any:
    return tape.time[at + 1] - tape.time[at]


@inline
def _move_on(tape: Tape, env: Any, at: Any, queue: Array, waiting: int) -> int:
    """Go to the next event, and queue the environment if that is a departure."""
    tape.cursor[env] = at + 1
    queue[np.uint64(waiting)] = env
    return waiting + int(tape.leaver[at + 1] != ARRIVAL)


@inline
def _observe(pools: Pools, histogram: bool, observations: Array) -> None:
    """Fill a flat float32 array with the observations of all environments."""
    if not histogram:
        occupancy = pools.occupancy.flat
        for at in range(len(observations)):
            observations[at] = np.int32(occupancy[at])
        return
    envs, classes, _ = pools.boundary.shape
    at = 0
    levels = len(observations) // (envs * classes)
    for env in range(envs):
        for index in range(classes):
            stop = pools.first[index + 1]
            size = np.float32(stop - pools.first[index])
            for level in range(levels):
                filled = np.int32(stop - pools.boundary[env, index, level + 1])
                observations[np.uint64(at + level)] = np.float32(filled) / size
            at += levels
