"""Weighted random dispatch, as with weights in DNS."""

from typing import Any

import numpy as np

from lb_gym._jit import inline
from lb_gym._simulator.draws import below, fraction
from lb_gym._simulator.pools import Pools
from lb_gym._simulator.rule import Arrival, BlindRule
from lb_gym._types import Array, Floats
from lb_gym.agents._parametric.index import WeightedRule


@inline
def _weighted_random(
    shares: Floats, pools: Pools, arrival: Arrival, memory: Array, stream: Array
) -> Any:
    draw = fraction(stream)
    index = 0
    for share_so_far in shares[:-1]:
        index += draw >= share_so_far
    return pools.first[index] + below(stream, pools.first[index + 1] - pools.first[index])


class WeightedRandom(WeightedRule, BlindRule):
    """A pool drawn in proportion to its weight."""

    choose = staticmethod(_weighted_random)

    def parameters(self, levels: int) -> Floats:
        totals = np.cumsum(self.weights * self.system.pools)
        return np.asarray(totals / totals[-1])
