"""One step of every environment in a batch, with actions from outside."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lb_gym._jit import inline, kernel
from lb_gym._simulator.events import State, arrive, depart, regret
from lb_gym._simulator.observing import write_observation
from lb_gym._simulator.pools import any_like, least_loaded
from lb_gym._simulator.tape import ARRIVAL, Tape
from lb_gym._simulator.views import before_departure, current_row, receive, report_age, send
from lb_gym._types import Array, Floats

_TILE = 64
"""Environments stepped together: about as many as the fastest cache holds."""


class Mode(NamedTuple):
    """What a step is compiled for."""

    by_class: bool
    histogram: bool
    reward: str
    stale: bool
    """Whether there are reports."""
    measured: bool
    """Whether the totals count only within a window of time, and the ledger is kept."""


class Setup(NamedTuple):
    queue: Array
    """uint32[envs]: room for the environments that have departures to play."""
    levels: int
    """Of the histogram; zero for pools."""
    width: int
    """The length of an observation. The last entry is the report's age, if there is one."""
    opens: float
    closes: float
    """The window of a measurement."""


@functools.cache
def stepper(mode: Mode) -> Callable[..., bool]:
    """The step, compiled for one mode.

    It dispatches, plays the departures up to the next arrival, and observes. If an action is out of
    range, it changes nothing and returns False.
    """
    by_class, histogram, reward, stale, measured = mode
    keep_order = by_class or histogram or stale or measured
    expected = reward == "expected"
    raw = reward == "utility"
    observe = _observer(stale)

    @inline
    def account(state: State, setup: Setup, env: Any, at: Any, slot: Any, sign: float) -> Any:
        """Book an event that has filled or freed a slot; return the reward up to the next."""
        now = state.tape.time[at]
        then = state.tape.time[at + 1]
        lost = regret(state, env)
        earned = (state.score[env] if raw else 0.0 - lost) * (then - now)
        if measured:
            now = min(max(now, setup.opens), setup.closes)
            then = min(max(then, setup.opens), setup.closes)
            state.ledger[env, slot[0], slot[1]] -= sign * now
        state.totals[env, 0] += state.best[state.tasks[env]] * (then - now)
        state.totals[env, 1] += lost * (then - now)
        if expected:
            state.outlook.score[env] += sign * state.outlook.gain[slot]
        return earned

    def step(
        state: State,
        setup: Setup,
        actions: Array,
        observations: Array,
        rewards: Floats,
        elapsed: Floats,
    ) -> bool:
        pools = state.pools
        tape = state.tape
        queue = setup.queue
        choices = len(pools.first) - 1 if by_class else len(pools.class_of)
        largest = np.uint64(0)
        for index in range(len(actions)):
            largest = max(largest, np.uint64(actions[index]))
        if largest >= np.uint64(choices):
            return False

        per_pool = 1 / len(pools.class_of)
        for first in range(0, len(actions), _TILE):
            stop = min(first + _TILE, len(actions))
            waiting = 0
            for env in range(np.uint64(first), np.uint64(stop)):
                pool = np.uint32(actions[env])
                at = tape.cursor[env]
                if stale:
                    if by_class:
                        views = state.views
                        row = current_row(views, env)
                        pool = least_loaded(views.pools, row, pool)
                        pool = any_like(views.pools, row, pool, views.streams[env, 1:])
                    send(state.views, env, pool)
                elif by_class:
                    pool = least_loaded(pools, env, pool)
                slot = arrive(state, env, pool, keep_order)
                earned = account(state, setup, env, at, slot, 1.0)
                if expected:
                    outlook = state.outlook
                    earned = 0.0 - max(outlook.best[state.tasks[env]] - outlook.score[env], 0.0)
                rewards[env] = earned * per_pool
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
                    if stale:
                        before_departure(state.views, pools, env, tape.time[at])
                    slot = depart(state, env, tape.leaver[at], keep_order)
                    earned = account(state, setup, env, at, slot, -1.0)
                    if not expected:
                        rewards[env] += earned * per_pool
                    waiting = _move_on(tape, env, at, queue, waiting)
            for env in range(np.uint64(first), np.uint64(stop)):
                elapsed[env] = tape.time[tape.cursor[env]] - elapsed[env]
            observe(state, setup, first, stop, observations)
        return True

    return kernel(step, variant="".join(f"_{part}" for part in mode))


@functools.cache
def first_observer(stale: bool) -> Callable[[State, Setup, Array], None]:
    """What ends a step, for the start of an episode."""
    observe = _observer(stale)

    def observe_all(state: State, setup: Setup, observations: Array) -> None:
        observe(state, setup, 0, len(state.tasks), observations)

    return kernel(observe_all, variant=f"_{stale}")


@functools.cache
def _observer(stale: bool) -> Callable[[State, Setup, int, int, Array], None]:
    @inline
    def observe(state: State, setup: Setup, first: int, stop: int, observations: Array) -> None:
        """Fill a flat array with what the dispatchers of the waiting tasks see."""
        pools = state.pools
        width = setup.width
        if stale:
            views = state.views
            for env in range(first, stop):
                time = state.tape.time[state.tape.cursor[env]]
                receive(views, pools, np.uint32(env), time)
                row = current_row(views, np.uint32(env))
                write_observation(views.pools, row, setup.levels, observations, env * width)
                observations[(env + 1) * width - 1] = report_age(views, env, time)
        elif setup.levels or width > len(pools.class_of):
            for env in range(first, stop):
                write_observation(pools, np.uint32(env), setup.levels, observations, env * width)
        else:
            occupancy = pools.occupancy.flat
            for at in range(np.uint64(first * width), np.uint64(stop * width)):
                observations[at] = np.int32(occupancy[at])

    return observe


@inline
def _move_on(tape: Tape, env: Any, at: Any, queue: Array, waiting: int) -> int:
    """Go to the next event, and queue the environment if that is a departure."""
    tape.cursor[env] = at + 1
    queue[np.uint64(waiting)] = env
    return waiting + int(tape.leaver[at + 1] != ARRIVAL)
