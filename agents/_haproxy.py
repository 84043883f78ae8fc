"""HAProxy's leastconn.

It keeps its servers in a tree, by a key that is 0 for an empty one and otherwise grows with
(tasks + 1) / weight. Of equal keys, the server that has had its key the longest is taken.

The memory holds a counter, and for each pool its last known tasks and the count at that change.
"""

from typing import Any

import numpy as np

from lb_gym._jit import inline
from lb_gym._model.system import System
from lb_gym._simulator.pools import Pools
from lb_gym._simulator.rule import Task
from lb_gym._types import Array, Floats
from lb_gym.agents._plumbing.index import (
    LARGEST_WEIGHT,
    ProgramsRule,
    largest_index,
    pools_reaching,
)


@inline
def _note_change(memory: Array, pool: Any, index: Any, level: Any) -> None:
    memory[0] += 1
    memory[2 * pool + 1] = level
    memory[2 * pool + 2] = memory[0]


@inline
def _leastconn(table: Floats, pools: Pools, task: Task, memory: Array, stream: Array) -> Any:
    choice = largest_index(table, pools, task, memory, stream)
    best = table[pools.class_of[choice], pools.occupancy[0, choice]]
    oldest = memory[0] + len(pools.class_of) + 1
    for index in range(len(table)):
        first = np.int64(pools.first[index])
        for place in range(first, first + pools_reaching(table, pools, index, best)):
            pool = pools.order[0, place]
            # Under reports, and in `predict`, a departure shows only now.
            if memory[2 * pool + 1] != pools.occupancy[0, pool]:
                _note_change(memory, pool, index, pools.occupancy[0, pool])
            changed = memory[2 * pool + 2]
            if changed < oldest or (changed == oldest and pool < choice):
                choice = pool
                oldest = changed
    _note_change(memory, choice, 0, pools.occupancy[0, choice] + 1)
    return choice


class Haproxy(ProgramsRule):
    """An empty pool, or else the smallest (tasks + 1) / weight; of several, the longest so."""

    choose = staticmethod(_leastconn)
    notice = staticmethod(_note_change)

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.memory_size = 1 + 2 * system.n

    def parameters(self, levels: int) -> Floats:
        tasks = np.arange(levels)
        keys = (tasks > 0) * ((tasks + 1) * LARGEST_WEIGHT // self.weights[:, None])
        return np.asarray(-keys, float)
