"""With limits: which pools have room, and where a task for a full one goes.

A task is turned away only if every pool is full, so no policy changes which tasks those are. They
stay in the tape's list until their end, in no pool, and the tape is the same as without limits.
"""

import functools
from typing import Any

import numpy as np

from lb_gym._jit import inline, kernel
from lb_gym._model.trace import Trace
from lb_gym._simulator.draws import below
from lb_gym._simulator.machine import LANES, least_lane
from lb_gym._simulator.pools import ONE, Pools, fewer_than, least_loaded
from lb_gym._types import Array, Floats

NOWHERE = np.uint32(0xFFFFFFFF)
"""The pool of a task that was turned away."""
ANY_CLASS = -1
"""In the place of a tier, for a rule that ignores `backup`."""
_MOST_IN_A_KEY = 1 << 21
"""A key of `Limits.turns` has 21 bits for the tasks of a pool."""
_FEW_POOLS = 64
"""A class of at most this many pools is searched pool by pool, even if its order is kept."""


@inline
def is_full(pools: Pools, env: Any, pool: Any) -> Any:
    return pools.occupancy[env, pool] >= pools.limits.most[pools.class_of[pool]]


@inline
def sent_on(pools: Pools, env: Any, pool: Any, is_ordered: bool) -> Any:
    """The pool itself if it has room; or else the least loaded of the first class that has.

    The classes take turns from the pool's own. If all are full, it is the pool itself.
    """
    if not is_full(pools, env, pool):
        return np.uint32(pool)
    index = np.uint64(pools.class_of[pool])
    for _ in range(len(pools.limits.most)):
        first, stop = pools.first[index], pools.first[index + ONE]
        emptiest = first
        if is_ordered and stop - first > _FEW_POOLS:
            emptiest = least_loaded(pools, env, index)
        else:
            for other in range(np.uint64(first) + ONE, np.uint64(stop)):
                is_emptier = pools.occupancy[env, other] < pools.occupancy[env, emptiest]
                emptiest = np.uint32(other) if is_emptier else emptiest
        if pools.occupancy[env, emptiest] < pools.limits.most[index]:
            return np.uint32(emptiest)
        index = index + ONE if stop < len(pools.class_of) else np.uint64(0)
    return np.uint32(pool)


@inline
def sent_on_at_once(pools: Pools, env: Any, pool: Any, tasks: Any, is_ordered: bool) -> Any:
    """`sent_on` without a branch on the action, which in an environment is hard to predict."""
    turns, ends = pools.limits.turns, pools.limits.ends
    n = len(ends)
    if not n or tasks >= _MOST_IN_A_KEY:
        return sent_on(pools, env, pool, is_ordered)
    row, at, least = np.int64(pool) * n, np.int64(env) * n, NOWHERE
    if n < LANES:
        for other in range(np.uint64(n)):
            count = pools.occupancy[env, other]
            key = np.uint32(turns[pool, other] + (count << np.uint32(5)))
            least = min(least, key if count < ends[other] else NOWHERE)
    elif n <= 2 * LANES:
        least = least_lane(turns, row, pools.occupancy, at, ends, (np.int64(0), n - LANES))
    else:
        places = (np.int64(0), np.int64(LANES), n - 2 * LANES, n - LANES)
        least = least_lane(turns, row, pools.occupancy, at, ends, places)
    return np.uint32(pool if least == NOWHERE else least & np.uint32(31))


@inline
def usable(pools: Pools, index: Any, tier: Any) -> Any:
    """How many pools of a class have room, if it is of that tier. They open its part of `order`."""
    if tier != ANY_CLASS and tier != pools.limits.tier[index]:
        return 0
    return fewer_than(pools, 0, index, min(pools.limits.most[index], pools.boundary.shape[2] - 1))


@inline
def all_usable(pools: Pools, tier: Any) -> Any:
    count = 0
    for index in range(len(pools.limits.most)):
        count += usable(pools, index, tier)
    return count


@inline
def open_tier(pools: Pools) -> int:
    """The classes that a load balancer uses now: 0 for the ordinary ones, and 1 for the backups."""
    return 0 if all_usable(pools, 0) else 1


@inline
def is_usable(pools: Pools, pool: Any, tier: Any) -> Any:
    return pools.limits.tier[pools.class_of[pool]] == tier and not is_full(pools, 0, pool)


@inline
def usable_pool(pools: Pools, tier: Any, number: Any) -> Any:
    """One of the `all_usable` pools, by its number among them."""
    place = 0
    for index in range(len(pools.limits.most)):
        place = pools.first[index] + number if number >= 0 else place
        number -= usable(pools, index, tier)
    return pools.order[0, np.uint32(place)]


@inline
def any_usable(pools: Pools, tier: Any, stream: Array) -> Any:
    """One of those, drawn uniformly."""
    return usable_pool(pools, tier, below(stream, all_usable(pools, tier)))


@functools.lru_cache(maxsize=2)
def admitted(trace: Trace, slots: int) -> Array:
    """For each task of a trace, whether a system with that many slots has room for it."""
    found = np.zeros(len(trace), bool)
    _admit(trace.starts, trace.ends, np.argsort(trace.ends, kind="stable"), slots, found)
    return found


@kernel
def _admit(starts: Floats, ends: Floats, by_end: Array, slots: int, found: Array) -> None:
    running = left = 0
    for task in range(len(starts)):
        while by_end[left] < task and ends[by_end[left]] <= starts[task]:
            running -= found[by_end[left]]
            left += 1
        found[task] = running < slots
        running += found[task]
