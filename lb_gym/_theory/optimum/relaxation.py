"""The dispatching problem with free moves, and value iteration on it.

A state is a shape for each class that is tracked. The shapes of all but the last make a row, along
which that of the last runs until the tasks reach the cut. An event in another class leads to the
same place in another row, so no move is stored for single states.

The method is relative value iteration on the uniformized chain (Puterman, "Markov Decision
Processes", 1994). The lowest and the highest rate at which a sweep changes the values enclose the
optimum, and `tightening.py` stops the sweeps when those two are close.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lb_gym._jit import inline, kernel
from lb_gym._model.system import System
from lb_gym._seeds import derive_seeds
from lb_gym._simulator.draws import STRIDE, uniform
from lb_gym._theory import limits
from lb_gym._theory.chains.states import StateSpace, rows_of
from lb_gym._theory.optimum.policy_table import Decisions
from lb_gym._theory.optimum.shapes import Index, Shapes, images, utility_of
from lb_gym._types import Array, Floats

_FULL = np.uint32(0xFFFFFFFF)
"""Where an arrival leads if the class has no room."""


class _Moves(NamedTuple):
    """The transitions between rows, or between the shapes of the last class."""

    utility: Floats
    arrival: Array
    """Where an arrival leads, at `[row, class]`."""
    first_departure: Array
    departure: Array
    rate: Floats


class Chain(NamedTuple):
    rows: _Moves
    last: _Moves
    start: Array
    """The first state of each row, and the number of states."""
    classes: Array
    """The classes that are in the state."""
    outside: int
    """The best of the classes that are left out of the state, whose utilities are linear."""
    bonus: float
    """What sending every task to that class would earn."""
    arrival_rate: float
    total_rate: float


class Course(NamedTuple):
    """The load along a walk through the chain, leg by leg."""

    phases: Array
    factors: Floats
    ends: Array
    """The number of the last event of each leg."""


class _Visits(NamedTuple):
    """How often a walk was in each row and in each shape of the last class."""

    by_row: Floats
    by_last: Floats
    arrivals: Floats
    """At `[row or shape, class]`, those visits at which an arrival would go to that class."""


def size_of(shapes: Sequence[Shapes], cut: int) -> tuple[float, float]:
    """The number of states, or infinity past the limits, and the moves out of each."""
    ways = np.r_[1.0, np.zeros(cut)]
    rows = 1.0
    for listed in sorted(shapes, key=lambda listed: len(listed.tasks)):
        rows = ways.sum()
        ways = (
            np.convolve(ways, np.bincount(listed.tasks))[: cut + 1]
            if rows > 1
            else np.bincount(listed.tasks)
        )
    moves = 2 + sum(1 + np.count_nonzero(listed.pools) / len(listed.tasks) for listed in shapes)
    fits = ways.sum() <= limits.RELAXED_STATES and rows * moves <= limits.STORED_MOVES
    return float(ways.sum()) if fits else np.inf, float(moves)


class Relaxation:
    """The problem with free moves, for given shapes.

    Its optimum lies between the two rates of any sweep, and no real policy earns more than that.
    """

    phases_swept = 1

    @classmethod
    def effort(cls, system: System) -> float:
        """How many times more work it takes to settle than under a constant load."""
        return 1.0

    @classmethod
    def copies(cls, system: System) -> int:
        """How many values a state has, one for each phase of the load that is kept."""
        return 1

    def __init__(self, space: StateSpace, shapes: dict[int, Shapes]) -> None:
        self.shapes = dict(sorted(shapes.items(), key=lambda item: len(item[1].tasks)))
        self._space = space
        *outer, last = self.shapes.values()
        is_full = [x.tasks == space.pools[i] * space.limits[i] for i, x in self.shapes.items()]
        self._mixers = derive_seeds(0, "rows", len(outer))
        self._rows, tasks = _combinations(outer, space.most_tasks)
        keys = self._rows.astype(np.uint64) @ self._mixers
        self._key_order = np.argsort(keys)
        self._sorted_keys = keys[self._key_order]
        lengths = np.searchsorted(last.tasks, space.most_tasks - tasks, side="right")
        outside = np.where(space.collapsed, space.collapsed_utility(), -np.inf)
        utilities = [utility_of(self.shapes[i], space.utility[i]) for i in self.shapes]
        idle = space.pools @ (space.utility[:, 0] * ~np.isin(range(len(space.pools)), [*shapes]))
        rows = self._row_moves(keys, [utility / space.system.n for utility in utilities[:-1]])
        along = _moves(
            (utilities[-1] + idle) / space.system.n, [last.after], [last.level * last.pools]
        )
        for k in range(len(outer)):
            rows.arrival[is_full[k][self._rows[:, k]], k] = _FULL
        along.arrival[is_full[-1]] = _FULL
        self._chain = Chain(
            rows,
            along,
            np.r_[0, np.cumsum(lengths)],
            np.array(list(self.shapes), np.int16),
            int(outside.argmax()),
            float(outside.max()),
            space.system.n * space.system.rho,
            space.total_rate,
        )
        self.states = int(self._chain.start[-1])
        self._values = np.zeros((self.copies(space.system), self.states))
        self._value = self._values[0]
        self._spare = np.zeros(self.states)
        self._buffer = np.zeros(len(last.tasks))

    @property
    def values(self) -> Floats:
        """The relative value of each state."""
        return np.asarray(self._value)

    def start_from(self, earlier: "Relaxation") -> None:
        """Give each state the value of its image in a problem with more free moves."""
        maps = {i: images(listed, earlier.shapes[i]) for i, listed in self.shapes.items()}
        *outer, last = self.shapes
        for row in np.array_split(np.arange(len(self._rows)), 1 + self.states // 500_000):
            lengths = np.diff(self._chain.start)[row]
            first = self._chain.start[row]
            states = np.arange(lengths.sum()) + first[:1].sum()
            shapes = {
                i: np.repeat(maps[i][self._rows[row, k]], lengths) for k, i in enumerate(outer)
            }
            shapes[last] = maps[last][states - np.repeat(first, lengths)]
            self._values[:, states] = earlier._values[:, earlier._states_of(shapes)]

    def sweep(self, count: int) -> tuple[float, float]:
        """Do that many pairs of sweeps, and return the lower and the upper rate."""
        low, high = _sweeps(self._chain, self._value, self._spare, self._buffer, count)
        return low, high

    def sweeps_in_a_call(self) -> int:
        """How many pairs of sweeps change the values enough to be worth a look at their rates."""
        return int(self._space.total_rate * self.effort(self._space.system) / 8)

    def refine(self, tolerance: float) -> bool:
        """Shorten the steps in time if their error is above the tolerance, and say if it was."""
        return False

    def free_moves(self, events: int) -> dict[int, Floats]:
        """How often the best policy takes one, by class and by the tasks in that class."""
        chain = self._chain
        choices = np.empty(self._values.shape, np.int16)
        for value, choice in zip(self._values, choices, strict=True):
            _choose(chain, value, choice)
        by_row = np.zeros(len(self._rows))
        by_last = np.zeros(len(self._buffer))
        arrivals = np.zeros((max(len(self._rows), len(self._buffer)), len(self.shapes)))
        _visit(chain, choices, self._course(events), events, _Visits(by_row, by_last, arrivals))
        rates = {}
        for k, (index, listed) in enumerate(self.shapes.items()):
            count = len(listed.tasks)
            time: Array = by_last
            sent: Array = arrivals[:count, k]
            if k < len(self.shapes) - 1:
                time = np.bincount(self._rows[:, k], by_row, count)
                sent = np.bincount(self._rows[:, k], arrivals[: len(by_row), k], count)
            flow = np.c_[sent * chain.arrival_rate, time[:, None] * listed.level * listed.pools]
            moved = (flow * listed.free_moves).ravel() / by_row.sum()
            tasks = listed.tasks[listed.after].ravel()
            rates[index] = np.bincount(tasks, moved, self._space.most_tasks + 1).astype(float)
        return rates

    def _course(self, events: int) -> Course:
        return Course(np.zeros(1, np.int64), np.ones(1), np.array([events]))

    def decisions(self) -> Decisions:
        choice = np.empty(self.states, np.int16)
        _choose(self._chain, self._value, choice)
        starts = self._chain.start[np.c_[self._key_order, self._key_order + 1]]
        weights, keys, shapes = zip(*(each.lookup for each in self.shapes.values()), strict=True)
        joined = Index(max(weights, key=len), np.concatenate(keys), np.concatenate(shapes))
        tracked, places = np.array([*self.shapes]), np.cumsum([0, *map(len, keys)])
        return Decisions(tracked, joined, places, self._mixers, self._sorted_keys, starts, choice)

    def _states_of(self, shapes: dict[int, Array]) -> Array:
        *outer, last = (shapes[index] for index in self.shapes)
        keys = np.zeros(len(last), np.uint64)
        for shape, mixer in zip(outer, self._mixers, strict=True):
            keys += shape.astype(np.uint64) * mixer
        return np.asarray(
            self._chain.start[rows_of(keys, self._sorted_keys, self._key_order)] + last
        )

    def _row_moves(self, keys: Array, utilities: list[Floats]) -> _Moves:
        utility = np.zeros(len(keys))
        targets = []
        rates = []
        for k, listed in enumerate(list(self.shapes.values())[:-1]):
            shape = self._rows[:, k]
            change = (listed.after[shape] - shape[:, None]).astype(np.uint64) * self._mixers[k]
            rows = rows_of(keys[:, None] + change, self._sorted_keys, self._key_order)
            targets.append(np.where(rows < 0, np.arange(len(keys))[:, None], rows).astype(np.int32))
            rates.append(listed.level[shape] * listed.pools[shape])
            utility += utilities[k][shape]
        return _moves(utility, targets, rates)


def _combinations(shapes: list[Shapes], cut: int) -> tuple[Array, Array]:
    """The rows, each as a shape for every class, and their tasks."""
    rows = np.zeros((1, 0), np.int32)
    tasks = np.zeros(1, np.int64)
    for listed in shapes:
        fitting = np.searchsorted(listed.tasks, cut - tasks, side="right")
        shape = np.arange(fitting.sum()) - np.repeat(np.cumsum(fitting) - fitting, fitting)
        rows = np.c_[np.repeat(rows, fitting, axis=0), shape.astype(np.int32)]
        tasks = np.repeat(tasks, fitting) + listed.tasks[shape]
    return rows, tasks


def _moves(utility: Floats, targets: list[Array], rates: list[Array]) -> _Moves:
    nothing = np.zeros((len(utility), 0), np.int32)
    rate = np.hstack([nothing, *rates])
    return _Moves(
        utility,
        np.hstack([nothing, *(after[:, :1] for after in targets)]).astype(np.uint32, order="C"),
        np.r_[0, np.cumsum(np.count_nonzero(rate, axis=1))].astype(np.uint32),
        np.hstack([nothing, *(after[:, 1:] for after in targets)])[rate > 0].astype(np.uint32),
        rate[rate > 0].astype(float),
    )


@kernel
def _sweeps(
    chain: Chain, value: Floats, spare: Floats, best: Floats, count: int
) -> tuple[float, float]:
    """Relative value iteration, from `value` to `spare` and back."""
    low = high = 0.0
    for sweep in range(2 * count):
        old, new = (spare, value) if sweep % 2 else (value, spare)
        low, high = step_back(
            chain, old, new, best, chain.arrival_rate, 1 / chain.total_rate, old[0]
        )
    return low, high


@inline
def step_back(
    chain: Chain,
    old: Floats,
    new: Floats,
    best: Floats,
    arrival_rate: float,
    step: float,
    shift: float,
) -> tuple[float, float]:
    """Write the values of a time `step` earlier, less `shift`. Return their extreme rates."""
    rows = chain.rows
    last = chain.last
    outside = chain.bonus / chain.arrival_rate
    low, high = np.inf, -np.inf
    for row in range(len(rows.utility)):
        here = old[chain.start[row] : chain.start[row + 1]]
        rate = new[chain.start[row] : chain.start[row + 1]]
        for at in range(len(here)):
            best[at] = here[at] + outside
            rate[at] = rows.utility[row] + last.utility[at]
        for target in rows.arrival[row]:
            if target == _FULL:
                continue
            there = old[chain.start[target] : chain.start[target + 1]]
            for at in range(len(there)):
                best[at] = max(best[at], there[at])
            for at in range(len(there), len(here)):
                best[at] = max(best[at], here[at])  # at the cut, a task is lost
        for move in range(rows.first_departure[row], rows.first_departure[row + 1]):
            there = old[chain.start[rows.departure[move]] :]
            leaving = rows.rate[move]
            for at in range(len(here)):
                rate[at] += leaving * (there[at] - here[at])
        for at in range(len(here)):
            present = here[at]
            target = last.arrival[at, 0]
            if target < len(here):
                chosen = max(best[at], here[target])
            elif target == _FULL and best[at] > -np.inf:
                chosen = best[at]
            else:  # at the cut a task is lost, and so it is if no class has room
                chosen = max(best[at], present)
            total = rate[at] + arrival_rate * (chosen - present)
            for move in range(last.first_departure[at], last.first_departure[at + 1]):
                total += last.rate[move] * (here[last.departure[move]] - present)
            rate[at] = present + total * step - shift
            low, high = min(low, total), max(high, total)
    return low, high


@kernel
def _choose(chain: Chain, value: Floats, choice: Array) -> None:
    """The best class in each state. Of equal ones, the lowest."""
    tracked = len(chain.classes)
    for row in range(len(chain.rows.utility)):
        for state in range(chain.start[row], chain.start[row + 1]):
            at = state - chain.start[row]
            best = value[state] + chain.bonus / chain.arrival_rate
            choice[state] = chain.outside
            for k in range(tracked):
                target = chain.rows.arrival[row, k] if k < tracked - 1 else row
                shape = at if k < tracked - 1 else chain.last.arrival[at, 0]
                if target == _FULL or shape == _FULL:
                    continue
                after = chain.start[target] + shape
                worth = value[after if after < chain.start[target + 1] else state]
                if worth > best or (worth == best and chain.classes[k] < choice[state]):
                    best = worth
                    choice[state] = chain.classes[k]


@kernel
def _visit(chain: Chain, choices: Array, course: Course, events: int, visits: _Visits) -> None:
    """Walk the uniformized chain, and count the visits after a tenth of the way."""
    phases, factors, ends = course
    by_row, by_last, arrivals = visits
    rows = chain.rows
    last = chain.last
    tracked = len(chain.classes)
    row = at = np.int64(0)
    leg = 0
    for event in range(events):
        while event > ends[leg] and leg + 1 < len(ends):
            leg += 1
        choice = choices[phases[leg]]
        counts = 10 * event > events
        by_row[row] += counts
        by_last[at] += counts
        k = 0
        while k < tracked and chain.classes[k] != choice[chain.start[row] + at]:
            k += 1
        if k < tracked:
            arrivals[row if k < tracked - 1 else at, k] += counts * factors[leg]
        draw = uniform(np.uint64(event) * STRIDE) * chain.total_rate
        draw -= chain.arrival_rate * factors[leg]
        if draw < 0:
            to_row = np.int64(rows.arrival[row, k]) if k < tracked - 1 else row
            to_at = np.int64(last.arrival[at, 0]) if k == tracked - 1 else at
            if to_row != _FULL and chain.start[to_row] + to_at < chain.start[to_row + 1]:
                row, at = to_row, to_at
            continue
        for move in range(rows.first_departure[row], rows.first_departure[row + 1]):
            row = np.int64(rows.departure[move]) if 0 <= draw < rows.rate[move] else row
            draw -= rows.rate[move]
        for move in range(last.first_departure[at], last.first_departure[at + 1]):
            at = np.int64(last.departure[move]) if 0 <= draw < last.rate[move] else at
            draw -= last.rate[move]
