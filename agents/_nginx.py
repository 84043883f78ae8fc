"""NGINX's least_conn.

Servers that tie take turns by smooth weighted round robin: each gains its weight in credit, and the
one with the most credit gets the task and pays for all. The memory holds each pool's credit.
"""

from typing import Any, NamedTuple

import numpy as np

from lb_gym._jit import inline
from lb_gym._model.system import System
from lb_gym._simulator.pools import Pools
from lb_gym._simulator.rule import Arrival
from lb_gym._types import Array, Floats
from lb_gym.agents._parametric.index import (
    ProgramsRule,
    as_a_balancer,
    largest_index,
    pools_reaching,
)


class Parameters(NamedTuple):
    table: Floats
    weights: Array


@inline
def _least_conn(
    parameters: Parameters, pools: Pools, arrival: Arrival, credit: Array, stream: Array
) -> Any:
    table = parameters.table
    choice = largest_index(table, pools, arrival, credit, stream)
    best = table[pools.class_of[choice], pools.occupancy[0, choice]]
    most = credit[choice]
    total = 0
    for index, weight in enumerate(parameters.weights):
        first = np.int64(pools.first[index])
        for place in range(first, first + pools_reaching(table, pools, index, best)):
            pool = pools.order[0, place]
            credit[pool] += weight
            total += weight
            if credit[pool] > most or (credit[pool] == most and pool < choice):
                choice = pool
                most = credit[pool]
    credit[choice] -= total
    return choice


class Nginx(ProgramsRule):
    """The smallest tasks / weight; of several, each in turn, as often as its weight says."""

    choose = choose_within_limits = staticmethod(_least_conn)

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.memory_size = system.n

    def parameters(self, levels: int) -> Parameters:
        table = as_a_balancer(self.system, -np.arange(levels) / self.weights[:, None])
        return Parameters(table, self.weights)
