"""JLMU among a few sampled pools."""

from typing import Any

import numpy as np

from lb_gym._checks import whole
from lb_gym._jit import inline
from lb_gym._model.system import System, ranking
from lb_gym._simulator.draws import below
from lb_gym._simulator.pools import Pools
from lb_gym._types import Array, Floats
from lb_gym.agents._plumbing.rule import Rule


@inline
def _power_of_d(worth: Floats, pools: Pools, sample: Array, stream: Array) -> Any:
    choice = 0
    best = -np.inf
    best_slot = (np.int64(0), np.int64(0))
    for drawn in range(len(sample)):
        # Floyd's way to sample without replacement.
        highest = len(pools.class_of) - len(sample) + drawn
        pool = below(stream, highest + 1)
        for earlier in range(drawn):
            pool = highest if sample[earlier] == pool else pool
        sample[drawn] = pool
        slot = (np.int64(pools.class_of[pool]), np.int64(pools.occupancy[0, pool]))
        if worth[slot] > best or (worth[slot] == best and slot < best_slot):
            choice = pool
            best = worth[slot]
            best_slot = slot
    return choice


class PowerOfD(Rule):
    """Of d different pools drawn uniformly, one whose next slot ranks best."""

    choose = staticmethod(_power_of_d)
    picks_class = False

    def __init__(self, system: System, d: int = 2) -> None:
        super().__init__(system)
        self.memory_size = min(whole("d", d, most=1000), system.n)

    def parameters(self, levels: int) -> Floats:
        return ranking(self.system).worth(levels)
