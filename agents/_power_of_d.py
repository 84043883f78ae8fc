"""JLMU among a few sampled pools."""

from typing import Any, NamedTuple

import numpy as np

from lb_gym._checks import whole
from lb_gym._jit import inline
from lb_gym._model.system import System, ranking
from lb_gym._simulator.draws import below
from lb_gym._simulator.pools import Pools
from lb_gym._simulator.rule import Arrival, Rule
from lb_gym._types import Array, Floats


class _Parameters(NamedTuple):
    table: Floats
    """The pool with the largest entry at `[class, tasks]` wins."""
    sample: Array
    sampled: Array
    """For each pool, whether it is in the sample. All false between tasks."""
    stale: bool
    """Under reports, equal entries are drawn among. Otherwise the lower slot wins."""


@inline
def _power_of_d(
    parameters: _Parameters, pools: Pools, arrival: Arrival, memory: Array, stream: Array
) -> Any:
    table, sample, sampled, stale = parameters
    choice = 0
    best = -np.inf
    best_slot = (np.int64(0), np.int64(0))
    tied = 0
    for drawn in range(len(sample)):
        # Floyd's way to sample without replacement.
        highest = len(pools.class_of) - len(sample) + drawn
        pool = below(stream, highest + 1)
        pool = highest if sampled[pool] else pool
        sample[drawn] = pool
        sampled[pool] = True
        slot = (np.int64(pools.class_of[pool]), np.int64(pools.occupancy[0, pool]))
        tied = 1 if table[slot] > best else tied + (table[slot] == best)
        if table[slot] > best or (
            table[slot] == best and (below(stream, tied) == 0 if stale else slot < best_slot)
        ):
            choice = pool
            best = table[slot]
            best_slot = slot
    for pool in sample:
        sampled[pool] = False
    return choice


class PowerOfD(Rule):
    """Of d different pools drawn uniformly, one whose next slot ranks best."""

    choose = staticmethod(_power_of_d)
    picks_class = False
    anonymous = False  # it draws for itself
    bits = 0

    def __init__(self, system: System, d: int = 2) -> None:
        super().__init__(system)
        self._d = min(whole("d", d, most=1000), system.n)

    def table(self, levels: int) -> Floats:
        return ranking(self.system).worth(levels)

    def parameters(self, levels: int) -> _Parameters:
        sampled = np.zeros(self.system.n, bool)
        stale = self.system.reports is not None
        return _Parameters(self.table(levels), np.zeros(self._d, np.int64), sampled, stale)

    def messages(self, arrivals: float, departures: float, counted: float) -> float:
        """A probe to each sampled pool, and its answer."""
        return 2 * self._d * arrivals
