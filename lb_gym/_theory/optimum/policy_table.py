"""The policy of a relaxation, for real pools: it acts as it would in their evened-out image."""

from typing import Any, NamedTuple

import numpy as np

from lb_gym._jit import inline, kernel
from lb_gym._theory.optimum.shapes import Draft, Index, image, level_weights, weight_of
from lb_gym._types import Array


class Decisions(NamedTuple):
    tracked: Array
    """The classes in the state. The last one runs along the rows."""
    lookup: Index
    """The indexes of the shapes of all tracked classes, end to end."""
    first_place: Array
    """Where in `lookup` the index of each class begins."""
    mixers: Array
    """A row's key is the sum of these times its shapes."""
    row_keys: Array
    """The keys of the rows, sorted."""
    row_states: Array
    """For each row key, the row's first state and the one after its last."""
    choice: Array


def scratch_for(decisions: Decisions) -> Array:
    return np.zeros(len(decisions.lookup.weights), np.int64)


@inline
def best_class(decisions: Decisions, first: Array, boundary: Array, holding: Array) -> Any:
    """The best class for pools with that `first` and `boundary`, or -1 past the solver's cut."""
    state = _state(decisions, first, boundary, holding)
    return -1 if state < 0 else decisions.choice[state]


@inline
def _state(decisions: Decisions, first: Array, boundary: Array, holding: Array) -> Any:
    """The number of the evened-out image of those pools, or -1."""
    key = np.uint64(0)
    shape = 0
    for k, index in enumerate(decisions.tracked):
        places = slice(decisions.first_place[k], decisions.first_place[k + 1])
        joined = decisions.lookup
        lookup = Index(joined.weights, joined.keys[places], joined.shapes[places])
        shape = _shape(lookup, boundary[index], first[index + 1], holding)
        if shape < 0:
            return -1
        if k < len(decisions.mixers):
            key += np.uint64(shape) * decisions.mixers[k]
    at = 0
    size = len(decisions.row_keys)
    while size > 1:
        half = size // 2
        at += half * (decisions.row_keys[at + half] <= key)
        size -= half
    state = decisions.row_states[at, 0] + shape
    if decisions.row_keys[at] != key or state >= decisions.row_states[at, 1]:
        return -1
    return state


@inline
def _shape(lookup: Index, boundary: Array, stop: Any, holding: Array) -> Any:
    high = 0
    while boundary[high + 1] < stop:
        high += 1
    if high >= len(holding):
        return -1
    key = np.uint64(0)
    low = high
    for level in range(high, -1, -1):
        holding[level] = boundary[level + 1] - boundary[level]
        key += np.uint64(holding[level]) * weight_of(lookup, level)
        low = level if holding[level] else low
    return image(Draft(holding, low, high, key), lookup)


def classes_for(decisions: Decisions, pools: Array, holding: Array) -> Array:
    states = states_for(decisions, pools, holding)
    return np.where(states < 0, 0, decisions.choice[states]).astype(np.int64)


def states_for(decisions: Decisions, pools: Array, holding: Array) -> Array:
    """The image of each state, or -1. At `[state, class, x]` are the pools with exactly x tasks."""
    first = np.cumsum([0, *pools])
    boundaries = np.empty((*holding.shape[:2], holding.shape[2] + 1), np.int64)
    boundaries[:, :, 0] = first[:-1]
    boundaries[:, :, 1:] = holding
    weights = level_weights(max(holding.shape[2] + 1, len(decisions.lookup.weights)))
    decisions = decisions._replace(lookup=decisions.lookup._replace(weights=weights))
    states = np.empty(len(holding), np.int64)
    _states_for(decisions, first, boundaries, scratch_for(decisions), states)
    return states


@kernel
def _states_for(
    decisions: Decisions, first: Array, counts: Array, holding: Array, states: Array
) -> None:
    for row in range(len(states)):
        for index in range(counts.shape[1]):
            for level in range(1, counts.shape[2]):
                counts[row, index, level] += counts[row, index, level - 1]
        states[row] = _state(decisions, first, counts[row], holding)
