"""The shapes of one class: how many of its pools hold 0, 1, 2, ... tasks.

With t tasks in the class, the fullest and the emptiest pool may differ by `widths[t]`. Past that,
a task moves from the one to the other for free, until they do not.

A shape's key adds, for each pool, a fixed random 64-bit weight of its occupancy. Among 3 million
shapes, two share a key with probability below 1e-6.
"""

from typing import Any, NamedTuple

import numpy as np

from lb_gym._jit import inline, kernel
from lb_gym._seeds import derive_seeds
from lb_gym._types import Array, Floats

_MAX_ENTRIES = 40_000_000
"""Shapes times their distinct occupancies."""


class Index(NamedTuple):
    """A hash table from keys to shapes, with open addressing."""

    weights: Array
    keys: Array
    shapes: Array
    """The shape at each place, or -1 if the place is free."""


class Shapes(NamedTuple):
    """The shapes of a class, in order of their tasks. Each is a list of groups of equal pools."""

    tasks: Array
    level: Array
    """At `[shape, group]`, the tasks in each pool of the group. The emptiest comes first."""
    pools: Array
    """At `[shape, group]`, how many pools the group has. It is zero past the last group."""
    after: Array
    """The next shape: in column 0 after an arrival, and in column g + 1 after a departure."""
    free_moves: Array
    """How many free moves each of those events brings."""
    lookup: Index


class Draft(NamedTuple):
    """A shape that is being changed."""

    holding: Array
    """The pools with exactly 0, 1, 2, ... tasks. All zero between uses."""
    low: Any
    high: Any
    key: Any


def level_weights(levels: int) -> Array:
    """The random weight of each occupancy. More levels only add to the end."""
    return derive_seeds(0, "shapes", levels)


def list_shapes(pools: int, widths: Array) -> Shapes | None:
    """The shapes that arrivals to the emptiest pool can lead to, or None if they are too many."""
    depth = -(-(len(widths) - 1) // pools)
    groups = min(pools, min(int(widths.max()), depth) + 1)
    weights = level_weights(depth + 2)
    room = 4 * len(widths)
    while room * groups <= _MAX_ENTRIES:
        places = 1 << (2 * room).bit_length()
        shapes = Shapes(
            tasks=np.zeros(room, np.int32),
            level=np.zeros((room, groups), np.int32),
            pools=np.zeros((room, groups), np.int32),
            after=np.zeros((room, groups + 1), np.int32),
            free_moves=np.zeros((room, groups + 1), np.int32),
            lookup=Index(weights, np.zeros(places, np.uint64), np.full(places, -1, np.int32)),
        )
        if count := _explore(shapes, pools, widths, np.zeros(depth + 2, np.int64)):
            return _sorted(shapes, count)
        room *= 4
    return None


def utility_of(shapes: Shapes, utility: Floats) -> Floats:
    """The utility of each shape, summed over its pools."""
    return np.asarray((shapes.pools * utility[shapes.level]).sum(axis=1))


def images(shapes: Shapes, others: Shapes) -> Array:
    """For each shape, the first of `others` that free moves lead to."""
    imaged = np.empty(len(shapes.tasks), np.int32)
    _images(shapes, others.lookup, np.zeros(len(shapes.lookup.weights), np.int64), imaged)
    return imaged


def _sorted(shapes: Shapes, count: int) -> Shapes:
    order = np.argsort(shapes.tasks[:count], kind="stable")
    rank = np.full(count + 1, -1, np.int32)
    rank[order] = np.arange(count)
    tasks, level, pools, after, free_moves = (array[order] for array in shapes[:-1])
    lookup = shapes.lookup._replace(shapes=rank[shapes.lookup.shapes])
    return Shapes(tasks, level, pools, rank[after], free_moves, lookup)


@kernel
def _explore(shapes: Shapes, pools: int, widths: Array, holding: Array) -> int:
    """Return the number of shapes, or zero if there is no room for them."""
    lookup = shapes.lookup
    shapes.pools[0, 0] = pools
    lookup.shapes[0] = 0
    count = 1
    shape = 0
    while shape < count:
        for event in range(shapes.after.shape[1]):
            group = max(event - 1, 0)
            level = shapes.level[shape, group]
            tasks = shapes.tasks[shape] + (-1 if event else 1)
            shapes.after[shape, event] = shape
            if tasks == len(widths) or (event and not (level and shapes.pools[shape, group])):
                continue
            draft = _load(shapes, shape, holding)
            draft = _lowered(draft, level, lookup) if event else _raised(draft, level, lookup)
            while draft.high - draft.low > widths[tasks]:
                draft = _evened(draft, lookup)
                shapes.free_moves[shape, event] += 1
            place = _place(lookup, draft.key)
            if lookup.shapes[place] < 0:
                if count == len(shapes.tasks):
                    return 0
                lookup.keys[place] = draft.key
                lookup.shapes[place] = count
                _store(shapes, count, tasks, draft)
                count += 1
            shapes.after[shape, event] = lookup.shapes[place]
            holding[draft.low : draft.high + 1] = 0
        shape += 1
    return count


@kernel
def _images(shapes: Shapes, lookup: Index, holding: Array, imaged: Array) -> None:
    for shape in range(len(imaged)):
        imaged[shape] = image(_load(shapes, shape, holding), lookup)


@inline
def image(draft: Draft, lookup: Index) -> Any:
    """Even a draft out until it is listed, and clear it. Gives -1 if it has too many tasks."""
    shape = lookup.shapes[_place(lookup, draft.key)]
    while shape < 0 and draft.high - draft.low > 1:
        draft = _evened(draft, lookup)
        shape = lookup.shapes[_place(lookup, draft.key)]
    draft.holding[draft.low : draft.high + 1] = 0
    return shape


@inline
def _place(lookup: Index, key: Any) -> Any:
    last = np.uint64(len(lookup.keys) - 1)
    place = key & last
    while lookup.shapes[place] >= 0 and lookup.keys[place] != key:
        place = (place + np.uint64(1)) & last
    return place


@inline
def _load(shapes: Shapes, shape: int, holding: Array) -> Draft:
    key = np.uint64(0)
    high = 0
    for group in range(shapes.level.shape[1]):
        if shapes.pools[shape, group]:
            high = shapes.level[shape, group]
            holding[high] = shapes.pools[shape, group]
            key += np.uint64(holding[high]) * weight_of(shapes.lookup, high)
    return Draft(holding, np.int64(shapes.level[shape, 0]), np.int64(high), key)


@inline
def weight_of(lookup: Index, tasks: Any) -> Any:
    """What a pool with that many tasks adds to the key."""
    return lookup.weights[tasks] - lookup.weights[0]


@inline
def _store(shapes: Shapes, shape: int, tasks: int, draft: Draft) -> None:
    shapes.tasks[shape] = tasks
    group = 0
    for level in range(draft.low, draft.high + 1):
        if draft.holding[level]:
            shapes.level[shape, group] = level
            shapes.pools[shape, group] = draft.holding[level]
            group += 1


@inline
def _raised(draft: Draft, level: int, lookup: Index) -> Draft:
    holding, low, high, key = draft
    holding[level] -= 1
    holding[level + 1] += 1
    key += lookup.weights[level + 1] - lookup.weights[level]
    return Draft(holding, low + (holding[low] == 0), max(high, level + 1), key)


@inline
def _lowered(draft: Draft, level: int, lookup: Index) -> Draft:
    holding, low, high, key = draft
    holding[level] -= 1
    holding[level - 1] += 1
    key += lookup.weights[level - 1] - lookup.weights[level]
    return Draft(holding, min(low, level - 1), high - (holding[high] == 0), key)


@inline
def _evened(draft: Draft, lookup: Index) -> Draft:
    return _raised(_lowered(draft, draft.high, lookup), draft.low, lookup)
