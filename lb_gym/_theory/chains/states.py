"""The states of the Markov chain when each task goes to the least loaded pool of some class.

Pools of a class are interchangeable, so a state only counts, for each class and level j, the
pools with at least j tasks. A class with linear utility need not be tracked at all: a task sent
there earns its slope for a mean time 1 / mu, whatever else happens.

A state's key is the sum of those counts times fixed random 64-bit weights, so an event changes
it by one weight. Among 3 million states, two share a key with probability below 1e-6.

Other modules take states as "holdings": at `[state, class, x]`, the pools with exactly x tasks.
"""

import math
from typing import NamedTuple

import numpy as np

from lb_gym._model.arrivals import poisson_distribution
from lb_gym._model.system import System, peak_tasks, ranking
from lb_gym._seeds import derive_seeds
from lb_gym._types import Array, Floats

TAIL = 1e-9
"""The chain is cut where the number of tasks is passed with no more than this probability."""


class Moves(NamedTuple):
    """Transitions between states."""

    source: Array
    column: Array
    change: Array
    """+1 or -1 to the count in `column`, or 0 to stay."""
    rate: Floats
    """The rate of each move, in units of mu."""


class StateSpace:
    """States are rows of counts, with the levels of each tracked class side by side."""

    def __init__(self, system: System, may_collapse: Array | bool = True) -> None:
        self.system = system
        self.pools = np.array(system.pools)
        totals, distribution = poisson_distribution(peak_tasks(system), system.slots)
        beyond = np.cumsum(distribution[::-1])[::-1]
        cut = int(np.argmax(beyond <= TAIL)) if beyond[-1] <= TAIL else -1
        self.most_tasks = int(totals[cut])
        self.tail = 0.0 if self.most_tasks == system.slots else float(beyond[cut])
        self.limits = ranking(system).limits
        self.depth = np.minimum(-(-self.most_tasks // self.pools), self.limits)
        self.utility = ranking(system).utility(int(self.depth.max()) + 2)
        worth = ranking(system).worth(int(self.depth.max()) + 1)
        self.collapsed = (worth[:, 0] == worth[np.arange(len(worth)), self.depth]) & may_collapse
        self.steepest = float(np.abs(worth[np.arange(worth.shape[1]) < self.depth[:, None]]).max())
        self.levels = np.where(self.collapsed, 0, self.depth)
        self.first = np.r_[0, np.cumsum(self.levels)]

    @property
    def total_rate(self) -> float:
        """A bound on the rate of leaving any state, in units of mu."""
        return peak_tasks(self.system) + self.most_tasks

    @property
    def truncation_error(self) -> float:
        """An estimate of what the tasks beyond the cut could add or take away."""
        return self.tail * self.system.rho * self.steepest

    def size(self) -> float:
        """An upper bound on the number of states, found without listing them."""
        tracked = [(int(k), int(d)) for k, d in zip(self.pools, self.levels, strict=True) if d]
        return count_states(tracked, self.most_tasks)

    def empty(self) -> Array:
        """The empty state. A spare last column stays zero, for moves that change nothing."""
        return np.zeros((1, self.first[-1] + 1), np.min_scalar_type(-self.pools.max() - 1))

    def columns(self, index: int) -> slice:
        return slice(self.first[index], self.first[index + 1])

    def holdings(self, states: Array) -> Array:
        """The states as holdings. The classes that are left out count as empty."""
        at_least = np.zeros((len(states), len(self.pools), int(self.levels.max()) + 4), np.int32)
        at_least[:, :, 0] = self.pools
        for index, levels in enumerate(self.levels):
            at_least[:, index, 1 : levels + 1] = states[:, self.columns(index)]
        return -np.diff(at_least)

    def tracked_utility(self, states: Array) -> Floats:
        """Overall utility, with the collapsed classes as if empty."""
        gains = [np.diff(row)[:size] for row, size in zip(self.utility, self.levels, strict=True)]
        total = states[:, :-1] @ np.concatenate(gains) + self.pools @ self.utility[:, 0]
        return np.asarray(total / self.system.n)

    def collapsed_utility(self) -> Floats:
        """The overall utility that sending every arrival to a collapsed class would earn."""
        return np.where(self.collapsed, self.system.rho * np.diff(self.utility)[:, 0], 0.0)

    def sent_on(self, states: Array, classes: Array) -> Array:
        """The classes that get the tasks, if these are chosen."""
        if (self.limits > self.depth).all():
            return classes
        return with_room(emptiest(self.holdings(states)) < self.limits, classes)

    def arrivals(self, states: Array, classes: Array) -> Moves:
        """For each state, the arrival of a task to the given class. At the cut it is lost."""
        column = np.full(len(states), self.first[-1])
        room = states.sum(axis=1) < self.most_tasks
        for index in np.flatnonzero(~self.collapsed).tolist():
            chosen = room & (classes == index)
            full = states[chosen, self.columns(index)] == self.pools[index]
            column[chosen] = self.first[index] + full.sum(axis=1)
        rate = np.full(len(states), self.system.n * self.system.rho)
        return Moves(
            np.arange(len(states)), column, (column < self.first[-1]).astype(np.int8), rate
        )

    def departures(self, states: Array) -> Moves:
        level = np.concatenate([np.arange(1, size + 1) for size in self.levels])
        exactly = states[:, :-1] - states[:, 1:] * (np.r_[level[1:], 1][: len(level)] > 1)
        source, column = np.nonzero(exactly)
        rate = (level[column] * exactly[source, column]).astype(float)
        return Moves(source, column, np.full(len(source), -1, np.int8), rate)


class Catalogue:
    """The states found so far, numbered in the order of finding."""

    def __init__(self, space: StateSpace, first: Array) -> None:
        self._weights = derive_seeds(0, "states", space.first[-1] + 1)
        self.states = first
        self.keys = first.astype(np.uint64) @ self._weights
        self.sorted_keys = self.keys.copy()
        self.numbers = np.zeros(1, np.int32)

    def find(self, moves: Moves) -> Array:
        """The number of the state that each move leads to, or -1 if it is not listed."""
        return rows_of(self._targets(moves), self.sorted_keys, self.numbers)

    def number(self, states: Array) -> Array:
        return rows_of(states.astype(np.uint64) @ self._weights, self.sorted_keys, self.numbers)

    def add(self, moves: Moves) -> None:
        """List the states that these moves lead to, none of which may be listed yet."""
        keys, chosen = np.unique(self._targets(moves), return_index=True)
        states = self.states[moves.source[chosen]]
        states[np.arange(len(keys)), moves.column[chosen]] += moves.change[chosen]
        at = np.searchsorted(self.sorted_keys, keys)
        self.sorted_keys = np.insert(self.sorted_keys, at, keys)
        self.numbers = np.insert(self.numbers, at, len(self.keys) + np.arange(len(keys)))
        self.states = np.r_[self.states, states]
        self.keys = np.r_[self.keys, keys]

    def _targets(self, moves: Moves) -> Array:
        step = self._weights[moves.column] * moves.change.astype(np.uint64)
        return np.asarray(self.keys[moves.source] + step)


def join(parts: list[Moves], offset: int = 0) -> Moves:
    """All the moves of `parts`, with `offset` added to the sources."""
    moves = Moves(*(np.concatenate(field) for field in zip(*parts, strict=True)))
    return moves._replace(source=moves.source + offset)


def select(moves: Moves, which: Array) -> Moves:
    return Moves(*(field[which] for field in moves))


def holdings(occupancy: Array, class_of: Array, classes: int) -> Array:
    """The holding for each row of tasks by pool, with two spare levels on top."""
    levels = int(occupancy.max(initial=0)) + 3
    places = (np.arange(len(occupancy))[:, None] * classes + class_of) * levels + occupancy
    counts = np.bincount(places.ravel(), minlength=len(occupancy) * classes * levels)
    return counts.reshape(len(occupancy), classes, levels).astype(np.int32)


def with_one_more(holding: Array, index: Array | int, level: Array | int, change: int = 1) -> Array:
    """The states after a pool of that class and level gains a task, or loses one."""
    rows = np.arange(len(holding))
    after = holding.copy()
    after[rows, index, level] -= 1
    after[rows, index, level + change] += 1
    return after


def emptiest(holding: Array) -> Array:
    """At `[state, class]`, the tasks in the least loaded pool."""
    return np.asarray((holding > 0).argmax(axis=2))


def with_room(has_room: Array, classes: Array) -> Array:
    """For each row of `has_room`, its chosen class, or else the next one that has room."""
    turns = (classes[:, None] + np.arange(has_room.shape[1])) % has_room.shape[1]
    steps = np.take_along_axis(has_room, turns, axis=1).argmax(axis=1)
    return np.asarray((classes + steps) % has_room.shape[1])


def rows_of(keys: Array, sorted_keys: Array, rows: Array) -> Array:
    """The row of each state's key, or -1 if it is not listed. `rows` goes with `sorted_keys`."""
    at = np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)
    return np.where(sorted_keys[at] == keys, rows[at], -1)


def count_states(classes: list[tuple[int, int]], most: int) -> float:
    """The ways to hold up to `most` tasks, given each class's pools and the most in one pool."""
    if classes and (most > 5000 or any(min(pair) > 40 for pair in classes)):
        return math.inf
    ways = np.ones(1)
    for pair in classes:
        ways = np.convolve(ways, _partitions(min(pair), max(pair), most))[: most + 1]
        if ways.sum() > 1e18:
            return math.inf
    return float(ways.sum())


def _partitions(short: int, long: int, most: int) -> Floats:
    """The ways to hold 0, ..., `most` tasks in a sorted box: a Gaussian binomial."""
    ways = np.zeros(most + 1)
    ways[0] = 1
    for part in range(1, short + 1):
        ways[long + part :] -= ways[: -(long + part)].copy()
        for start in range(part):
            ways[start::part] = np.cumsum(ways[start::part])
    return ways
