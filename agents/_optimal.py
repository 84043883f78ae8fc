"""The policy that the exact solver finds."""

from typing import Any, NamedTuple

import numpy as np

from lb_gym._jit import inline
from lb_gym._model.system import System, ranking
from lb_gym._simulator.pools import Pools, least_loaded
from lb_gym._simulator.rule import Arrival, Choose, Rule
from lb_gym._theory.optimum.policy_table import Decisions, best_class, scratch_for
from lb_gym._theory.optimum.solver import decisions_of, solve
from lb_gym._types import Array, Floats
from lb_gym.agents._parametric.index import largest_index


class _Parameters(NamedTuple):
    decisions: Decisions
    scratch: Array
    worth: Floats


@inline
def _optimal(
    parameters: _Parameters, pools: Pools, arrival: Arrival, memory: Array, stream: Array
) -> Any:
    index = best_class(parameters.decisions, pools.first, pools.boundary[0], parameters.scratch)
    if index >= 0:
        return least_loaded(pools, 0, index)
    return largest_index(parameters.worth, pools, arrival, memory, stream)


class Optimal(Rule):
    """The optimal policy. Past the solver's truncation, about one state in 1e9, it is greedy."""

    choose: Choose = staticmethod(_optimal)
    deterministic = True

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.solution = solve(system)
        self._decisions = decisions_of(self.solution)
        if self._decisions is None:
            self.choose = largest_index

    def parameters(self, levels: int) -> _Parameters | Floats:
        worth = ranking(self.system).worth(levels)
        if self._decisions is None:
            return worth
        return _Parameters(self._decisions, scratch_for(self._decisions), worth)

    def ignored_classes(self, levels: int) -> Array | bool:
        if self._decisions is None:
            return True
        return ~np.isin(range(len(self.system.classes)), self._decisions.tracked)
