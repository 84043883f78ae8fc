"""What each decision costs: the relative value of the best action, less that of the chosen one.

For any relative values h and any policy, the distance from their rate is the mean over arrivals of
the arrival rate times that cost, plus the amount by which h misses its own equation in that state.
The exact values never miss. Those of the tight bound do, in the uneven states that it evens out.
This is the performance difference formula (Cao, "Stochastic Learning and Optimization", 2007). The
tight bound is tightened until its free moves are worth less than `_CLOSE_ENOUGH`.
"""

import contextlib
import functools
from functools import partial

import numpy as np

from lb_gym._model.system import System, ranking
from lb_gym._progress import reporting
from lb_gym._theory import limits
from lb_gym._theory.chains.states import StateSpace, emptiest, with_one_more
from lb_gym._theory.optimum.policy_table import states_for
from lb_gym._theory.optimum.solver import has_huge_tables
from lb_gym._theory.optimum.tightening import Budget, Tightening, first_round_work
from lb_gym._theory.values.value_table import ValueTable, extent_of
from lb_gym._types import Array, Floats

_CLOSE_ENOUGH = 3e-5


class _RelaxedTable:
    """The relative values of the tight bound's problem, at the evened-out image of each state."""

    def __init__(self, system: System, work: float) -> None:
        too_large = limits.TooLargeError(
            f"This system ({system}) is too large to find the cost of its decisions. "
            "Try fewer pools, or compare policies with evaluate."
        )
        if has_huge_tables(system):
            raise too_large
        space = StateSpace(system)
        if space.collapsed.all():
            raise too_large
        worth = np.inf
        with reporting() as report:
            series = Tightening(space, Budget(partial(report, "values"), work))
            for worth in series.rounds():
                if worth < _CLOSE_ENOUGH * series.scale:
                    break
            if not series.sweeps:
                raise too_large
            series.settle(1e-6)
        self.utility = series.bound
        self.is_optimum = worth < _CLOSE_ENOUGH * series.scale
        self.tracked = ~space.collapsed
        self._pools = space.pools
        self._decisions = series.relaxation.decisions()
        self._values = series.relaxation.values
        self._linear_task = space.collapsed_utility() / (system.n * system.rho)

    def __call__(self, holding: Array) -> Floats:
        found = states_for(self._decisions, self._pools, holding)
        linear = holding @ np.arange(holding.shape[2]) @ self._linear_task
        return np.where(found < 0, np.nan, self._values[found] + linear)


class Advantages:
    """Prices decisions against the optimum, or for a larger system against the tight bound."""

    def __init__(self, system: System, work: float) -> None:
        self._system = system
        extent = None
        with contextlib.suppress(limits.TooLargeError):
            extent = extent_of(system)
        self._table: ValueTable | _RelaxedTable
        if extent is not None and extent.is_whole_and_small:
            with reporting() as report:
                self._table = ValueTable(system, extent, 1.0, None, partial(report, "values"))
        else:
            self._table = _RelaxedTable(system, work)
        self.utility = self._table.utility
        self.is_optimum = isinstance(self._table, ValueTable) or self._table.is_optimum
        self.tracked = self._table.tracked
        """For each class, whether its occupancy matters. That of a linear class does not."""

    def costs(self, holding: Array, index: Array, level: Array) -> tuple[Floats, Floats, Array]:
        """Price sending a task to a pool of class `index` that holds `level` tasks.

        Returns what each decision would lose if all arrivals were like it, what its state loses
        against its evened-out image, and the best class. States past the table's cut, which come
        up once in a billion arrivals, cost nothing.
        """
        value = self._table
        offered = self._system.n * self._system.rho
        fewest = emptiest(holding).T
        options = np.array([value(with_one_more(holding, k, x)) for k, x in enumerate(fewest)])
        best = options.max(axis=0)
        cost = offered * (best - value(with_one_more(holding, index, level)))
        missed = np.zeros(len(holding))
        if isinstance(value, _RelaxedTable):
            missed = self.utility - self._rate(holding, best)
        return np.nan_to_num(cost), np.nan_to_num(missed), options.argmax(axis=0)

    def _rate(self, holding: Array, after_arrival: Floats) -> Floats:
        """The utility of each state, plus the rate at which its value changes."""
        system = self._system
        here = self._table(holding)
        utility = np.einsum("scl,cl->s", holding, ranking(system).utility(holding.shape[2]))
        rate = utility / system.n + system.n * system.rho * (after_arrival - here)
        for index, level in np.argwhere(holding.any(axis=0)).tolist():
            if level:
                rows = np.flatnonzero(holding[:, index, level])
                after = self._table(with_one_more(holding[rows], index, level, -1))
                rate[rows] += level * holding[rows, index, level] * (after - here[rows])
        return np.asarray(rate)


def is_quick(system: System) -> bool:
    """Whether a few seconds get the values near those of the optimum."""
    if has_huge_tables(system) or (space := StateSpace(system)).collapsed.all():
        return False
    return 60 * first_round_work(space) < limits.QUICK_WORK


@functools.lru_cache(maxsize=2)
def advantages_of(system: System, work: float = limits.VALUES_WORK) -> Advantages:
    """Several policies on one system share its values."""
    return Advantages(system, work)
