"""The policy that the exact solver finds."""

from typing import Any, NamedTuple

import numpy as np

from lb_gym._jit import inline
from lb_gym._model.system import System, ranking
from lb_gym._simulator.pools import Pools, least_loaded
from lb_gym._theory.solver import Decisions, decisions_of, solve
from lb_gym._types import Array, Floats
from lb_gym.agents._plumbing.index import largest_index
from lb_gym.agents._plumbing.rule import Rule


class _Parameters(NamedTuple):
    decisions: Decisions
    worth: Floats


@inline
def _optimal(parameters: _Parameters, pools: Pools, memory: Array, stream: Array) -> Any:
    decisions = parameters.decisions
    key = np.uint64(0)
    for index in range(len(pools.first) - 1):
        first, stop = decisions.first[index], decisions.first[index + 1]
        for level in range(min(stop - first, pools.boundary.shape[2] - 1)):
            filled = np.uint64(pools.first[index + 1] - pools.boundary[0, index, level + 1])
            if not filled:
                break
            key += filled * decisions.weights[first + level]
    at = 0
    size = len(decisions.keys)
    while size > 1:
        half = size // 2
        at += half * (decisions.keys[at + half] <= key)
        size -= half
    if decisions.keys[at] == key:
        return least_loaded(pools, 0, decisions.classes[at])
    return largest_index(parameters.worth, pools, memory, stream)


class Optimal(Rule):
    """In the states beyond the solver's truncation, about one in 1e9, it is greedy."""

    choose = staticmethod(_optimal)
    deterministic = True

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.solution = solve(system)

    def parameters(self, levels: int) -> _Parameters:
        return _Parameters(decisions_of(self.solution), ranking(self.system).worth(levels))

    def ignored_classes(self, levels: int) -> Array:
        return np.asarray(np.diff(decisions_of(self.solution).first) == 0)
