"""Weighted random dispatch, as with weights in DNS."""

from typing import Any

import numpy as np

from lb_gym._jit import inline
from lb_gym._model.system import has_limits
from lb_gym._simulator.draws import below, fraction
from lb_gym._simulator.pools import Pools
from lb_gym._simulator.room import open_tier, usable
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


@inline
def _weighted_with_room(
    weights: Floats, pools: Pools, arrival: Arrival, memory: Array, stream: Array
) -> Any:
    tier = open_tier(pools)
    total = 0.0
    for index, weight in enumerate(weights):
        total += weight * usable(pools, index, tier)
    draw, chosen = fraction(stream) * total, 0
    for index, weight in enumerate(weights):
        chosen = index if draw >= 0 and usable(pools, index, tier) else chosen
        draw -= weight * usable(pools, index, tier)
    return pools.order[
        0, np.uint32(pools.first[chosen] + below(stream, usable(pools, chosen, tier)))
    ]


class WeightedRandom(WeightedRule, BlindRule):
    """A pool drawn in proportion to its weight."""

    choose = staticmethod(_weighted_random)
    choose_within_limits = staticmethod(_weighted_with_room)

    def parameters(self, levels: int) -> Floats:
        if has_limits(self.system):
            return self.weights
        totals = np.cumsum(self.weights * self.system.pools)
        return np.asarray(totals / totals[-1])
