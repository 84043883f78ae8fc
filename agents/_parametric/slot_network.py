"""A policy for any system: one small network, shared by all classes, scores each class's next slot.

A task in a slot of little worth moves into a better one when another task of its pool leaves. That
pays where the worths fall off a cliff: a drop from one slot to the next that is more than twice the
drop after it. Slots that are worth less than any in use count as level ground. So a slot's score is
its worth, plus a share of each cliff among the three drops before it. Where the worths fall
evenly, the policy is JLMU.

The network gives those three shares. It sees no worth, so the unit of utility does not matter. With
L tasks on average, it sees by how many times sqrt(L) they outnumber the slots above each cliff, and
how many pools of the class are past the slot. Near capacity, those measures suit every size. With
a surplus of s, a hole above a cliff costs as much as if it stayed open for 1 / s^2 mean durations,
as in an M/M/1 queue. So each share is kept below a limit that falls in the same way.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lb_gym._checks import InputError
from lb_gym._jit import inline
from lb_gym._model.system import System, ranking
from lb_gym._simulator.pools import ONE, Pools, least_loaded
from lb_gym._simulator.rule import Arrival, Rule
from lb_gym._types import Array, Floats
from lb_gym.agents._parametric.index import flat_rows

_OF_THE_SLOT = 8
INPUTS = _OF_THE_SLOT + 3
HIDDEN = 12
OUTPUTS = 3
SHAPES = {"hidden": (HIDDEN, 1 + INPUTS), "output": (OUTPUTS, 1 + INPUTS + HIDDEN)}
"""Each row begins with its bias. The outputs read the inputs as well as the hidden units."""
WEIGHTS = sum(map(math.prod, SHAPES.values()))
_HEIGHTS = 6
"""The surplus is taken at this many heights of each cliff, as other slots may lie beside it."""
_MEMO = 256
_MOST_LEVELS = 4_000_000
"""Over all classes. Each takes several hundred bytes while the tables are made."""
_FARTHEST = 10
"""Slots that lie more than this many times sqrt(L) past the load count as never used."""


class _Parameters(NamedTuple):
    weights: Floats
    """The layers end to end. Then come keys and scores that it remembers, which begin as zeros."""
    worth: Floats
    steps: Floats
    """At `[class, level]`, the heights of the three cliffs."""
    has_steps: Array
    surplus: Floats
    """At `[class, level, cliff, height]`, how far the tasks outnumber the slots above there."""
    inputs: Floats
    """At `[class, level]`, the inputs that do not depend on the state."""
    spread: float
    """The square root of the mean number of tasks."""
    signals: Floats


@inline
def _score(parameters: _Parameters, index: Any, level: Any, free: int, size: int) -> float:
    """The score of a slot that `free` of the class's `size` pools would fill next."""
    weights, signals = parameters.weights, parameters.signals
    signals[0] = 1
    for at in range(_OF_THE_SLOT):
        signals[1 + at] = parameters.inputs[index, level, at]
    signals[_OF_THE_SLOT + 1] = math.tanh((size - free) / parameters.spread)
    signals[_OF_THE_SLOT + 2] = 1 - 2 * free / size
    signals[_OF_THE_SLOT + 3] = 1 / free
    score = parameters.worth[index, level]
    first = 0
    for unit in range(HIDDEN + OUTPUTS):
        total = 0.0
        count = 1 + INPUTS + (0 if unit < HIDDEN else HIDDEN)
        for at in range(count):
            total += weights[first + at] * signals[at]
        first += count
        if unit < HIDDEN:
            signals[1 + INPUTS + unit] = math.tanh(total)
        else:
            cliff = unit - HIDDEN
            tasks = max(level - cliff, 1)
            # Pools that are past a cliff open no holes above it.
            past = size - free + cliff * size
            most = 0.0
            for surplus in parameters.surplus[index, level, cliff]:
                surplus = max(surplus + tasks * past / parameters.spread, 0)
                most += 2 * tasks / (2 * tasks + surplus**2) / _HEIGHTS
            score += parameters.steps[index, level, cliff] * most * (1 + math.tanh(total)) / 2
    return float(score)


@inline
def _best_slot(
    parameters: _Parameters, pools: Pools, arrival: Arrival, memory: Array, stream: Array
) -> Any:
    choice = least_loaded(pools, 0, 0)
    best = -np.inf
    index = np.uint64(0)
    while pools.first[index] != len(pools.class_of):
        pool = least_loaded(pools, 0, index)
        level = pools.occupancy[0, pool]
        score = parameters.worth[index, level]
        if parameters.has_steps[index, level]:
            # This place in the order says both the class, and how many of its pools are free.
            place = np.int64(pools.boundary[0, index, level + ONE])
            key = float(np.int64(level) * len(pools.class_of) + place)
            at = np.uint64(WEIGHTS + 2 * ((place + 67 * np.int64(level)) % _MEMO))
            if parameters.weights[at] != key:
                first, stop = np.int64(pools.first[index]), np.int64(pools.first[index + ONE])
                found = _score(parameters, index, level, place - first, stop - first)  # type: ignore[arg-type]
                parameters.weights[at], parameters.weights[at + ONE] = key, found
            score = parameters.weights[at + ONE]
        choice = pool if score > best else choice
        best = max(score, best)
        index += ONE
    return choice


class SlotNetwork(Rule):
    """The policy with the layers that `SHAPES` names."""

    choose = staticmethod(_best_slot)
    deterministic = needs_only_worths = True
    mixes_quickly = False

    def __init__(self, system: System, layers: Mapping[str, Array]) -> None:
        super().__init__(system)
        if not all(
            name in layers and layers[name].shape == shape and np.isfinite(layers[name]).all()
            for name, shape in SHAPES.items()
        ):
            raise InputError("The weights are damaged: they are no network that scores slots.")
        self._weights = np.concatenate([layers[name].ravel() for name in SHAPES])

    def parameters(self, levels: int) -> _Parameters:
        system = self.system
        if (count := len(system.classes) * levels) > _MOST_LEVELS:
            raise InputError(
                f"This policy describes each level of each class, and {count:,} are past the "
                f"limit of {_MOST_LEVELS:,}. Use fewer classes or a lower load, or use jlmu."
            )
        tasks = system.n * system.rho * system.arrivals.mean
        spread = math.sqrt(tasks)
        slots = ranking(system).slots(tasks + _FARTHEST * spread)
        worth = ranking(system).continued_worth(max(levels, int(slots.level.max())) + 1)
        existing = slice(np.count_nonzero(slots.level < ranking(system).limits[slots.pool_class]))
        ranked = -worth[slots.pool_class, slots.level][existing]
        level = np.arange(levels)
        own, *below = (worth[:, np.maximum(level - back, 0)] for back in range(4))
        above = worth[:, level + 1]

        def surplus(least: Floats) -> Floats:
            room = slots.tasks_before[np.searchsorted(ranked, -least, "right")]
            return np.asarray((tasks - room) / spread)

        farthest = np.searchsorted(slots.tasks_before, tasks + _FARTHEST * spread) - 1
        floor = -ranked.take(farthest, mode="clip")
        sizes = np.array(system.pools)[:, None]
        edges = np.maximum([own, *below], floor)
        feet, tops = edges[:-1], edges[1:]
        heights = (np.arange(_HEIGHTS) + 0.5) / _HEIGHTS
        surpluses = surplus(feet[..., None] + (tops - feet)[..., None] * heights)
        shown = (*np.moveaxis(surpluses[0], 2, 0)[[0, -1]], surplus(below[1]), surplus(own))
        inputs = np.broadcast_arrays(
            *(np.tanh(each / 2) for each in shown),
            2 / math.sqrt(1 + tasks),
            1 / np.sqrt(sizes),
            2 * sizes / (sizes + tasks),
            2 / (1 + level),
        )
        drops = [np.maximum(own - np.maximum(above, floor), 0), *np.diff([own, *below], axis=0)]
        steps = [np.maximum(drop - 2 * later, 0) for later, drop in itertools.pairwise(drops)]
        own = ranking(system).within_limits(own)
        return _Parameters(
            with_memo(self._weights[None])[0],
            np.ascontiguousarray(own),
            np.ascontiguousarray(np.stack(steps, axis=2)),
            np.ascontiguousarray(np.any(steps, axis=0) & (own > -np.inf)),
            np.ascontiguousarray(surpluses.transpose(1, 2, 0, 3)),
            np.ascontiguousarray(np.stack(inputs, axis=2)),
            spread,
            np.zeros(1 + INPUTS + HIDDEN),
        )

    def ignored_classes(self, levels: int) -> Array:
        return flat_rows(ranking(self.system).worth(levels + 1))


def with_memo(weights: Floats) -> Floats:
    """Each row of weights as the kernel reads it, with nothing remembered."""
    return np.pad(weights, ((0, 0), (0, 2 * _MEMO)))


def layers_of(weights: Floats) -> dict[str, Array]:
    parts = np.split(weights, [math.prod(SHAPES["hidden"])])
    return {name: part.reshape(SHAPES[name]) for name, part in zip(SHAPES, parts, strict=True)}
