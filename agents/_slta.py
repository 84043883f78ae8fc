"""Self-Learning Threshold Assignment: the paper's policy with two bits of state per pool.

It keeps an index r into the ranking of slots. The threshold l_i counts the class i slots that
rank above the r-th, (i_r, j_r). A class i pool with x tasks has a green token if x < l_i, and a
yellow token if i = i_r and x <= l_i.
"""

from typing import Any, NamedTuple

import numpy as np

from lb_gym._checks import positive, whole
from lb_gym._jit import inline
from lb_gym._model.system import System, ranking
from lb_gym._simulator.draws import below
from lb_gym._simulator.pools import Pools, fewer_than, least_loaded
from lb_gym._simulator.rule import Arrival, Rule
from lb_gym._types import Array, Floats

# The memory: r (zero before the first task), i_r, i_(r-1) (-1 if r is 1), the messages so
# far, and each l_i.
R, _CURRENT, _PREVIOUS, _MESSAGES, _THRESHOLDS = range(5)


class _Parameters(NamedTuple):
    worth: Floats
    many_tokens: float
    """The number of green tokens from which r falls, which is n beta."""
    first_rank: int
    """The r to start from, or zero to derive it from the state."""


@inline
def _slta(
    parameters: _Parameters, pools: Pools, arrival: Arrival, memory: Array, stream: Array
) -> Any:
    if memory[R] == 0:
        _begin(parameters, pools, memory)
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

    pool = pools.order[0, np.uint32(place)]
    _notice(memory, pool, pools.class_of[pool], pools.occupancy[0, pool])
    if green >= parameters.many_tokens and green > preferred:
        _move(parameters.worth, pools, memory, pool, previous, -1)
    elif green == 0 and yellow <= 1:
        _move(parameters.worth, pools, memory, pool, current, 1)
    return pool


@inline
def _notice(memory: Array, pool: Any, index: Any, level: Any) -> None:
    """Count a message if a pool's tokens differ between `level` tasks and one more."""
    threshold = memory[np.uint32(_THRESHOLDS + index)]
    yellow = (level == threshold) & (index == memory[_CURRENT])
    memory[_MESSAGES] += ((level + 1 == threshold) | yellow) & (memory[R] > 0)


@inline
def _move(worth: Floats, pools: Pools, memory: Array, chosen: Any, moved: Any, step: int) -> None:
    """Change a threshold. All pools are told, and those whose tokens change answer."""
    was_current = memory[_CURRENT]
    memory[_THRESHOLDS + moved] += step
    _locate(worth, memory)
    memory[_MESSAGES] += len(pools.class_of)
    for index in range(len(worth)):
        green = memory[_THRESHOLDS + index]
        was_green = green - step * (index == moved)
        yellow = (green + 1) * (index == memory[_CURRENT])
        was_yellow = (was_green + 1) * (index == was_current)
        # Each colour changes in a range of occupancies. The two ranges overlap or lie apart.
        low, high = min(green, was_green), max(green, was_green)
        start, stop = min(yellow, was_yellow), max(yellow, was_yellow)
        memory[_MESSAGES] += (
            _between(pools, chosen, index, low, high)
            + _between(pools, chosen, index, start, stop)
            - _between(pools, chosen, index, max(low, start), min(high, stop))
        )


@inline
def _between(pools: Pools, chosen: Any, index: Any, low: Any, high: Any) -> Any:
    """The pools of a class with `low` up to below `high` tasks, once `chosen` has its new one."""
    if high <= low:
        return 0
    count = fewer_than(pools, 0, index, high) - fewer_than(pools, 0, index, low)
    if pools.class_of[chosen] == index:
        tasks = pools.occupancy[0, chosen]
        count += int(tasks + 1 == low) - int(tasks + 1 == high)
    return count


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
def _begin(parameters: _Parameters, pools: Pools, memory: Array) -> None:
    """Raise r to its given start, or else to the best slot that some pool has free."""
    while True:
        _locate(parameters.worth, memory)
        current = memory[_CURRENT]
        has_room = (
            pools.occupancy[0, least_loaded(pools, 0, current)] <= memory[_THRESHOLDS + current]
        )
        if memory[R] == parameters.first_rank or (has_room and not parameters.first_rank):
            return
        memory[_THRESHOLDS + current] += 1


class Slta(Rule):
    """SLTA, which never reads rho. `beta` is n ** -0.45 by default, and r starts at `r`."""

    choose = choose_within_limits = staticmethod(_slta)
    notice = staticmethod(_notice)
    picks_class = False
    anonymous = False  # it draws for itself
    bits = 2

    def __init__(self, system: System, beta: float | None = None, r: int | None = None) -> None:
        super().__init__(system)
        self._beta = system.n**-0.45 if beta is None else positive("beta", beta)
        self._first_rank = 0 if r is None else whole("r", r, most=100_000)
        self._first_rank = min(self._first_rank, int(ranking(system).limits.sum()))
        self.memory_size = _THRESHOLDS + len(system.classes)
        self.least_levels = self._first_rank + 4

    def parameters(self, levels: int) -> _Parameters:
        worth = ranking(self.system).worth(levels)
        return _Parameters(worth, self.system.n * self._beta, self._first_rank)

    def levels_needed(self, memory: Array) -> int:
        return int(memory[..., _THRESHOLDS:].max(initial=0)) + 4

    def messages_counted(self, memory: Array) -> int:
        return int(memory[:, _MESSAGES].sum())

    def messages(self, arrivals: float, departures: float, counted: float) -> float:
        return counted

    def first_rank(self, pools: Pools) -> int:
        """The r to start from, or zero to derive it from the state."""
        memory = np.zeros(self.memory_size, np.int64)
        if pools.occupancy.sum() == self.system.slots:
            return int(ranking(self.system).limits.sum())
        _begin(self.parameters(pools.boundary.shape[2]), pools, memory)
        return int(memory[R])
