"""Filling the pools in turn."""

from typing import Any, NamedTuple

import numpy as np

from lb_gym._jit import inline
from lb_gym._model.system import ranking
from lb_gym._simulator.pools import Pools, least_loaded
from lb_gym._simulator.rule import Arrival
from lb_gym._types import Array, Floats
from lb_gym.agents._parametric.index import WeightedRule, any_largest_index, largest_index


class _Parameters(NamedTuple):
    weights: Floats
    sed: Floats
    stale: bool


@inline
def _first_fit(
    parameters: _Parameters, pools: Pools, arrival: Arrival, memory: Array, stream: Array
) -> Any:
    for index, weight in enumerate(parameters.weights):
        if pools.occupancy[0, least_loaded(pools, 0, index)] < weight:
            for pool in range(pools.first[index], pools.first[index + 1]):
                if pools.occupancy[0, pool] < weight:
                    return pool
    if parameters.stale:
        return any_largest_index(parameters.sed, pools, arrival, memory, stream)
    return largest_index(parameters.sed, pools, arrival, memory, stream)


class FirstFit(WeightedRule):
    """The first pool with fewer tasks than its weight; if there is none, as `sed`."""

    choose = staticmethod(_first_fit)
    picks_class = False
    anonymous = False

    def parameters(self, levels: int) -> _Parameters:
        stale = self.system.reports is not None
        system = self.system
        is_ordinary = [not pool_class.backup for pool_class in system.classes]
        filled_to = np.minimum(self.weights, ranking(system).limits) * is_ordinary
        return _Parameters(filled_to, self.lowest_ratio(levels, extra=1), stale)
