"""Self-Learning Threshold Assignment: the paper's policy with two bits of state per pool.

It keeps an index r into the ranking of slots. The threshold l_i counts the class i slots that
rank above the r-th, (i_r, j_r). A class i pool with x tasks has a green token if x < l_i, and a
yellow token if i = i_r and x <= l_i.
"""

from typing import Any, NamedTuple

import numpy as np

from lb_gym._checks import positive
from lb_gym._jit import inline
from lb_gym._model.system import System, ranking
from lb_gym._simulator.draws import below
from lb_gym._simulator.pools import Pools, fewer_than, least_loaded
from lb_gym._types import Array, Floats
from lb_gym.agents._plumbing.rule import Rule

# The memory: r (zero before the first task), i_r, i_(r-1) (-1 if r is 1), and each l_i.
R, _CURRENT, _PREVIOUS, _THRESHOLDS = range(4)


class _Parameters(NamedTuple):
    worth: Floats
    many_tokens: float
    """n beta."""


@inline
def _slta(parameters: _Parameters, pools: Pools, memory: Array, stream: Array) -> Any:
    if memory[R] == 0:
        _begin(parameters.worth, pools, memory)
    current = memory[_CURRENT]
    previous = memory[_PREVIOUS]
    green = preferred = 0
    for index in range(len(parameters.worth)):
        tokens = fewer_than(pools, 0, index, _threshold(memory, index))
        green += tokens
        preferred += tokens * (index != previous)
    yellow = fewer_than(pools, 0, np.uint32(current), _threshold(memory, current) + 1)

    if preferred:
        draw = below(stream, preferred)
        place = 0
        for index in range(len(parameters.worth)):
            tokens = fewer_than(pools, 0, index, _threshold(memory, index)) * (index != previous)
            place = pools.first[index] + draw if draw >= 0 else place
            draw -= tokens
    elif green:
        place = pools.first[np.uint32(previous)] + below(stream, green)
    elif yellow:
        place = pools.first[np.uint32(current)] + below(stream, yellow)
    else:
        place = below(stream, len(pools.class_of))

    if green >= parameters.many_tokens and green > preferred:
        memory[_THRESHOLDS + previous] -= 1
        _locate(parameters.worth, memory)
    elif green == 0 and yellow <= 1:
        memory[_THRESHOLDS + current] += 1
        _locate(parameters.worth, memory)
    return pools.order[0, np.uint32(place)]


@inline
def _threshold(memory: Array, index: Any) -> Any:
    return np.uint32(memory[np.uint32(_THRESHOLDS + index)])


@inline
def _locate(worth: Floats, memory: Array) -> None:
    """Work out r, i_r and i_(r-1) from the thresholds."""
    memory[R] = 1
    memory[_CURRENT] = 0
    memory[_PREVIOUS] = -1
    best_outside = -np.inf
    worst_inside = np.inf
    for index in range(len(worth)):
        threshold = memory[_THRESHOLDS + index]
        memory[R] += threshold
        if worth[index, threshold] > best_outside:
            memory[_CURRENT] = index
            best_outside = worth[index, threshold]
        if threshold and worth[index, threshold - 1] <= worst_inside:
            memory[_PREVIOUS] = index
            worst_inside = worth[index, threshold - 1]


@inline
def _begin(worth: Floats, pools: Pools, memory: Array) -> None:
    """Raise r to the best slot that is not full in every pool of its class."""
    while True:
        _locate(worth, memory)
        current = memory[_CURRENT]
        if pools.occupancy[0, least_loaded(pools, 0, current)] <= memory[_THRESHOLDS + current]:
            return
        memory[_THRESHOLDS + current] += 1


class Slta(Rule):
    """It never reads rho. `beta` is n ** -0.45 by default."""

    choose = staticmethod(_slta)
    picks_class = False

    def __init__(self, system: System, beta: float | None = None) -> None:
        super().__init__(system)
        self._beta = system.n**-0.45 if beta is None else positive("beta", beta)
        self.memory_size = _THRESHOLDS + len(system.classes)

    def parameters(self, levels: int) -> _Parameters:
        return _Parameters(ranking(self.system).worth(levels), self.system.n * self._beta)

    def levels_needed(self, memory: Array) -> int:
        return int(memory[..., _THRESHOLDS:].max()) + 2

    def first_rank(self, pools: Pools) -> int:
        """The r that it would start from."""
        memory = np.zeros(self.memory_size, np.int64)
        _begin(ranking(self.system).worth(pools.boundary.shape[2]), pools, memory)
        return int(memory[R])
