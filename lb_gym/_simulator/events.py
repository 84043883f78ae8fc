"""The state of the simulator, and the two events that change it."""

from typing import Any, NamedTuple

import numpy as np

from lb_gym._jit import inline, kernel
from lb_gym._simulator.pools import Pools, arrange, move_down, move_up
from lb_gym._simulator.tape import Tape
from lb_gym._types import Array, Floats


class State(NamedTuple):
    """Plain arrays, so that copies and pickles keep everything.

    Each pool has a score that depends on its class and occupancy: its utility, or for the
    `expected` reward the mean integral of its utility up to the next arrival.
    """

    pools: Pools
    tape: Tape
    tasks: Array
    """uint32[envs]: how many tasks run."""
    host: Array
    """uint32[envs, capacity]: the pool of each running task, in the tape's list order."""
    score: Floats
    """float64[envs]: the sum of the scores of the pools."""
    gain: Floats
    """float64[m, levels]: what one more task adds to the score of a pool."""
    best: Floats
    """float64[capacity]: the score with that many tasks in the best slots."""


@inline
def arrive(state: State, env: Any, pool: Any, keep_order: bool) -> None:
    pools = state.pools
    running = state.tasks[env]
    state.host[env, running] = pool
    state.tasks[env] = running + 1
    tasks = pools.occupancy[env, pool]
    pools.occupancy[env, pool] = tasks + 1
    state.score[env] += state.gain[pools.class_of[pool], tasks]
    if keep_order:
        move_up(pools, env, pool, tasks)


@inline
def depart(state: State, env: Any, place: Any, keep_order: bool) -> None:
    pools = state.pools
    running = np.uint32(state.tasks[env] - 1)
    pool = state.host[env, place]
    state.host[env, place] = state.host[env, running]
    state.tasks[env] = running
    tasks = pools.occupancy[env, pool]
    pools.occupancy[env, pool] = tasks - 1
    state.score[env] -= state.gain[pools.class_of[pool], np.uint32(tasks - 1)]
    if keep_order:
        move_down(pools, env, pool, tasks)


@inline
def regret(state: State, env: Any) -> float:
    """How far the score is below the best. Only rounding could make that negative."""
    return max(state.best[state.tasks[env]] - state.score[env], 0.0)


@kernel
def settle(pools: Pools, host: Array) -> None:
    """Put the pools in order and list their tasks, once their occupancy is set."""
    for env in range(len(host)):
        arrange(pools, env)
        place = 0
        for pool in range(len(pools.class_of)):
            for _ in range(pools.occupancy[env, pool]):
                host[env, place] = pool
                place += 1
