"""JLMU among a few sampled pools."""

from typing import Any, NamedTuple

import numpy as np

from lb_gym._checks import whole
from lb_gym._jit import inline
from lb_gym._model.system import System, ranking
from lb_gym._simulator.draws import below
from lb_gym._simulator.pools import Pools
from lb_gym._simulator.room import ANY_CLASS, all_usable, open_tier, usable_pool
from lb_gym._simulator.rule import Arrival, Choose, Rule
from lb_gym._types import Array, Floats


class _Parameters(NamedTuple):
    table: Floats
    """The pool with the largest entry at `[class, tasks]` wins."""
    sample: Array
    sampled: Array
    """For each pool, whether it is in the sample. All false between tasks."""
    stale: bool
    """Under reports, equal entries are drawn among. Otherwise the lower slot wins."""


def _sampling(limited: bool, has_tiers: bool) -> Choose:
    """The choice among a sample of all pools, or under limits of those that have room."""

    def power_of_d(
        parameters: _Parameters, pools: Pools, arrival: Arrival, memory: Array, stream: Array
    ) -> Any:
        table, sample, sampled, stale = parameters
        tier = open_tier(pools) if has_tiers else ANY_CLASS
        count = all_usable(pools, tier) if limited else len(pools.class_of)
        sample = sample[:count]
        choice: Any = 0
        best = -np.inf
        best_slot = (np.int64(0), np.int64(0))
        tied = 0
        for drawn in range(len(sample)):
            # Floyd's way to sample without replacement.
            highest = count - len(sample) + drawn
            number = below(stream, highest + 1)
            sample[drawn] = number = highest if sampled[number] else number
            sampled[number] = True
            pool = np.int64(usable_pool(pools, tier, number)) if limited else number
            slot = (np.int64(pools.class_of[pool]), np.int64(pools.occupancy[0, pool]))
            tied = 1 if table[slot] > best else tied + (table[slot] == best)
            if table[slot] > best or (
                table[slot] == best and (below(stream, tied) == 0 if stale else slot < best_slot)
            ):
                choice = pool
                best = table[slot]
                best_slot = slot
        for number in sample:
            sampled[number] = False
        return choice

    power_of_d.__name__ += f"_{limited}_{has_tiers}"
    return inline(power_of_d)


among_open_tier = _sampling(limited=True, has_tiers=True)


class PowerOfD(Rule):
    """Of d different pools drawn uniformly, one whose next slot ranks best."""

    choose = staticmethod(_sampling(limited=False, has_tiers=False))
    choose_within_limits = staticmethod(_sampling(limited=True, has_tiers=False))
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
