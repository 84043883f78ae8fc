"""The state of the simulator, and the two events that change it."""

from typing import Any, NamedTuple

import numpy as np

from lb_gym._jit import inline, kernel
from lb_gym._simulator.ledger import Ledger, free, link, note_arrival, unlink
from lb_gym._simulator.pools import Pools, arrange, move_down, move_up
from lb_gym._simulator.room import NOWHERE
from lb_gym._simulator.tape import Tape
from lb_gym._types import Array, Floats

BEST, LOST, LOST_IN_WINDOW = range(3)
"""The rows of `State.totals`: the best placement's utility, the regret, and the regret within the
window of a measurement."""
IN_ALL, LISTED, GOES_TO = range(3)
"""The rows of `State.turned_away`: all so far, and those that are still in the tape's list. The
last is working space, for the pool that the waiting task goes to."""


class Expectation(NamedTuple):
    """Like `score`, `gain` and `best`, for the mean integral of utility up to the next arrival."""

    score: Floats
    gain: Floats
    best: Floats


class State(NamedTuple):
    """Plain arrays, so that copies and pickles keep everything."""

    pools: Pools
    tape: Tape
    tasks: Array
    """uint32[envs]: how many tasks are in the tape's list. They run, or were turned away."""
    host: Array
    """uint32[envs, capacity]: the pool of each running task, in the tape's list order."""
    score: Floats
    """float64[envs]: the utility, summed over the pools."""
    gain: Floats
    """float64[m, levels]: what one more task adds to the utility of a pool."""
    best: Floats
    """float64[capacity]: the score with that many tasks in the best slots."""
    totals: Floats
    """float64[3, envs]: integrals so far, in the rows `BEST`, `LOST` and `LOST_IN_WINDOW`."""
    expectation: Any
    """An `Expectation`, for the `expected` reward alone; otherwise None."""
    views: Any
    """`Views`, under reports alone."""
    slot_times: Any
    """float64[envs, m, levels], in evaluations alone: for each slot, the sum of the times at which
    a task left it, less those at which one came. That is how long its tasks have stayed."""
    turned_away: Any
    """uint64[3, envs], with limits alone: the rows `IN_ALL`, `LISTED` and `GOES_TO`."""


@inline
def arrive(state: State, env: Any, pool: Any, running: Any, keep_order: bool) -> tuple[Any, Any]:
    """Add a task to the `running` ones, and return the slot that it fills.

    The loops keep the tasks and the score in registers, and write them back when they end.
    """
    pools = state.pools
    state.host[env, running] = pool
    _enter(pools.ledger, env, running, pool)
    tasks = pools.occupancy[env, pool]
    pools.occupancy[env, pool] = tasks + 1
    slot = (pools.class_of[pool], tasks)
    if keep_order:
        move_up(pools, env, pool, slot)
    return slot


@inline
def depart(state: State, env: Any, place: Any, staying: Any, keep_order: bool) -> tuple[Any, Any]:
    """Remove a task, which leaves `staying` others, and return the slot that it frees."""
    pools = state.pools
    pool = state.host[env, place]
    state.host[env, place] = state.host[env, staying]
    _strike(pools.ledger, env, (place, staying), pool)
    tasks = np.uint32(pools.occupancy[env, pool] - 1)
    pools.occupancy[env, pool] = tasks
    slot = (pools.class_of[pool], tasks)
    if keep_order:
        move_down(pools, env, pool, slot)
    return slot


@inline
def turn_away(state: State, env: Any, listed: Any) -> None:
    """Add a task to the `listed` ones, in no pool."""
    state.host[env, listed] = NOWHERE
    state.turned_away[IN_ALL, env] += np.uint64(1)
    _enter(state.pools.ledger, env, listed, NOWHERE)


@inline
def forget(state: State, env: Any, place: Any, staying: Any) -> None:
    """Take a task that was turned away off the list, at the time when it would have left."""
    state.host[env, place] = state.host[env, staying]
    _strike(state.pools.ledger, env, (place, staying), NOWHERE)


@inline
def note_time(ledger: Ledger | None, env: Any, time: float) -> None:
    """The compiler drops this and the next two where there is no ledger."""
    if ledger is not None:
        ledger.now[env] = time


@inline
def _enter(ledger: Ledger | None, env: Any, place: Any, pool: Any) -> None:
    if ledger is not None:
        note_arrival(ledger, env, place)
        if pool != NOWHERE:
            link(ledger, env, place, pool)


@inline
def _strike(ledger: Ledger | None, env: Any, places: tuple[Any, Any], pool: Any) -> None:
    if ledger is not None:
        if pool != NOWHERE:
            unlink(ledger, env, places[0], pool)
        free(ledger, env, places[0], places[1])


@inline
def settle(pools: Pools, host: Array) -> None:
    """Put the pools in order and list their tasks, once their occupancy is set."""
    for env in range(len(host)):
        arrange(pools, env)
        place = 0
        for pool in range(len(pools.class_of)):
            for _ in range(pools.occupancy[env, pool]):
                host[env, place] = pool
                place += 1


@kernel
def settle_all(pools: Pools, host: Array) -> None:
    settle(pools, host)
