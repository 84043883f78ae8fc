"""HAProxy's leastconn.

It keeps its servers in a tree, by a key that is 0 for an empty one and otherwise grows with
(tasks + 1) / weight. Of equal keys, the server that has had its key the longest is taken.

The memory holds a clock, and for each pool its last known tasks and the time of that change.
"""

from typing import Any

import numpy as np

from lb_gym._jit import inline
from lb_gym._model.system import System
from lb_gym._simulator.draws import below
from lb_gym._simulator.pools import Pools
from lb_gym._simulator.rule import Arrival
from lb_gym._types import Array, Floats
from lb_gym.agents._parametric.index import (
    LARGEST_WEIGHT,
    ProgramsRule,
    as_a_balancer,
    largest_index,
    pools_reaching,
)

_TICK = 1 << 16
"""What the clock moves by at each event that it is told of."""


@inline
def _note_change(memory: Array, pool: Any, index: Any, level: Any) -> None:
    memory[0] += _TICK
    memory[2 * pool + 1] = level
    memory[2 * pool + 2] = memory[0]


@inline
def _catch_up(pools: Pools, memory: Array, stream: Array) -> None:
    """Reports and observations do not say in which order tasks left, so that is drawn."""
    for pool in range(len(pools.class_of)):
        if memory[2 * pool + 1] != pools.occupancy[0, pool]:
            memory[2 * pool + 1] = pools.occupancy[0, pool]
            memory[2 * pool + 2] = memory[0] + 1 + below(stream, _TICK - 1)


@inline
def _leastconn(table: Floats, pools: Pools, arrival: Arrival, memory: Array, stream: Array) -> Any:
    if arrival.running < 0:
        _catch_up(pools, memory, stream)
    choice = largest_index(table, pools, arrival, memory, stream)
    best = table[pools.class_of[choice], pools.occupancy[0, choice]]
    for index in range(len(table)):
        first = np.int64(pools.first[index])
        for place in range(first, first + pools_reaching(table, pools, index, best)):
            pool = pools.order[0, place]
            if (memory[2 * pool + 2], pool) < (memory[2 * choice + 2], choice):
                choice = pool
    _note_change(memory, choice, 0, pools.occupancy[0, choice] + 1)
    return choice


class Haproxy(ProgramsRule):
    """An empty pool, or else the smallest (tasks + 1) / weight; of several, the longest so."""

    choose = choose_within_limits = staticmethod(_leastconn)
    notice = staticmethod(_note_change)

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.memory_size = 1 + 2 * system.n

    def parameters(self, levels: int) -> Floats:
        tasks = np.arange(levels)
        keys = (tasks > 0) * ((tasks + 1) * LARGEST_WEIGHT // self.weights[:, None])
        return as_a_balancer(self.system, np.asarray(-keys, float))
