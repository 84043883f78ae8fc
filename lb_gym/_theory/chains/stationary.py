"""The stationary utility of a deterministic policy that picks a class from the state.

The chain is grown along with its distribution: a state joins once enough probability flows to
it. That keeps out the many states that a policy can reach but hardly ever does. The distribution
comes from the power method on the uniformized chain (Stewart, "Introduction to the Numerical
Solution of Markov Chains", 1994), which stops once less than `_UNSETTLED` of it is still to move.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lb_gym._checks import InputError
from lb_gym._jit import kernel
from lb_gym._model.methods import require
from lb_gym._model.system import System, ranking
from lb_gym._seeds import make_generator
from lb_gym._theory import limits
from lb_gym._theory.chains.states import Catalogue, StateSpace, join, select
from lb_gym._types import Array, Floats

_UNSETTLED = 2e-9
_LOST_EVENTS = 3e-8
"""How many events in a mean duration may be left out for leading to unlisted states."""
_MAX_DURATIONS = 1000
"""A chain that has not settled after so many mean durations mixes too slowly."""
_PROBE_DURATIONS = 100
_INSTEAD = "Evaluate it by simulation instead."

Choose = Callable[[Array], Array]


class ExactPolicy(NamedTuple):
    """A policy that picks a class from the state alone."""

    choose: Choose
    """Gives the class for each of a batch of holdings. For `ValueTable`, it may give chances."""
    ignores: Array | bool = False
    """For each class, whether `choose` never looks at its occupancy."""
    trusted: bool = False
    """Whether the policy is optimal or a falling index, so that no state can trap it."""


class ExactValue(NamedTuple):
    utility: float
    error: float
    """An estimate of the error from truncation and convergence together."""
    loads: Floats
    """For each class, the mean tasks in a pool."""
    filled: list[Floats | None]
    """For each class in the state, the mean fraction of its pools with at least 1, 2, ... tasks."""
    distribution: Floats
    """The stationary chance of each state."""
    classes: Array
    """The policy's choice in each state."""
    holdings: Callable[[], Array]
    """Gives, at `[state, class, x]`, the pools with exactly x tasks."""


def exact_utility(
    system: System,
    policy: ExactPolicy,
    advance: Callable[[float], None] = lambda fraction: None,
    most_work: float | None = None,
) -> ExactValue:
    """Evaluate a policy. `advance` is told each further fraction of the most work allowed."""
    most_work = most_work or limits.CHAIN_WORK
    require("exact evaluation", system)
    space = StateSpace(system, may_collapse=policy.ignores)
    too_large = limits.TooLargeError(
        f"This system ({system}) is too large for exact evaluation, which is limited to "
        f"{limits.LIKELY_STATES:,} likely states and about a minute. {_INSTEAD}"
    )
    if space.size() > limits.POSSIBLE_STATES and not (policy.trusted and space.total_rate < 500):
        raise too_large
    chain = _GrowingChain(
        space, lambda states: space.sent_on(states, policy.choose(space.holdings(states)))
    )
    duration = int(space.total_rate) + 1
    work = 0.0
    moved = 1.0
    durations = 0
    while durations < _MAX_DURATIONS:
        if chain.too_large or work > most_work:
            raise too_large
        grown = chain.link_new_states()
        sweeps = duration // 8 + 2 if grown else duration
        before = chain.distribution.copy()
        chain.evolve(chain.distribution, sweeps)
        work += (sweeps + 10 * grown) * chain.moves
        advance((sweeps + 10 * grown) * chain.moves / most_work)
        earlier = moved
        moved = float(np.abs(chain.distribution - before).sum())
        lost = chain.list_likely_states()
        if lost > _LOST_EVENTS or grown:
            moved = 1.0
            continue
        durations += 1
        # What is still to come, if each duration moves less by the same factor as the last did.
        unsettled = moved / max(1 - moved / earlier, 1e-3) if moved else 0.0
        if unsettled < _UNSETTLED and durations > 1:
            if not (policy.trusted or chain.forgets_its_start()):
                break
            advance(max(1 - work / most_work, 0))
            return chain.value(lost, unsettled)
    raise InputError(
        "Its Markov chain mixes too slowly for an exact value: where it settles depends on where "
        "it starts, for a long time. A simulation would depend on its start too."
    )


class _GrowingChain:
    """A Markov chain that grows. Moves to unlisted states stay put until those are listed."""

    def __init__(self, space: StateSpace, choose: Choose) -> None:
        self._space = space
        self._choose = choose
        self._catalogue = Catalogue(space, _typical_state(space))
        self.distribution = np.ones(1)
        self._classes = np.empty(0, np.int64)
        self._source = self._target = np.empty(0, np.uint32)
        self._chance = np.empty(0)
        self._open_moves = space.departures(space.empty())
        self._open_at = np.empty(0, np.int64)

    @property
    def moves(self) -> int:
        return len(self._source)

    @property
    def too_large(self) -> bool:
        return (
            len(self._catalogue.keys) > limits.LIKELY_STATES
            or self._catalogue.states.size > 200 * limits.LIKELY_STATES
        )

    def link_new_states(self) -> bool:
        space = self._space
        linked = len(self._classes)
        states = self._catalogue.states[linked:]
        if not len(states):
            return False
        classes = self._choose(states)
        moves = join([space.arrivals(states, classes), space.departures(states)], linked)
        open_at = np.r_[self._open_at, self.moves + np.arange(len(moves.source))]
        open_moves = join([self._open_moves, moves])
        self._classes = np.r_[self._classes, classes]
        self._source = np.r_[self._source, moves.source.astype(np.uint32)]
        self._target = np.r_[self._target, moves.source.astype(np.uint32)]
        self._chance = np.r_[self._chance, moves.rate / space.total_rate]
        self.distribution = np.pad(
            self.distribution, (0, len(self._classes) - len(self.distribution))
        )
        listed_as = self._catalogue.find(open_moves)
        self._target[open_at[listed_as >= 0]] = listed_as[listed_as >= 0]
        self._open_moves = select(open_moves, listed_as < 0)
        self._open_at = open_at[listed_as < 0]
        return True

    def evolve(self, distribution: Floats, sweeps: int) -> None:
        spare = np.empty_like(distribution)
        staying = 1 - np.bincount(self._source, self._chance, len(distribution)).astype(float)
        moves = (self._source, self._target, self._chance)
        at_once = max(1, int(1e8 / self.moves))  # short calls, for Ctrl-C
        for done in range(0, sweeps, at_once):
            _evolve(distribution, spare, staying, *moves, min(at_once, sweeps - done))

    def list_likely_states(self) -> float:
        """Return the rate of the events that lead to unlisted states."""
        flow = self.distribution[self._open_moves.source] * self._open_moves.rate
        if flow.sum() > _LOST_EVENTS:
            self._catalogue.add(select(self._open_moves, flow > _LOST_EVENTS / (2 * len(flow))))
        return float(flow.sum())

    def forgets_its_start(self) -> bool:
        """Whether the likely states hang together, and paths from far away all come to them."""
        distribution = np.zeros(len(self.distribution))
        distribution[self.distribution.argmax()] = 1
        for _ in range(_PROBE_DURATIONS):
            self.evolve(distribution, int(self._space.total_rate) + 1)
            if np.abs(distribution - self.distribution).sum() < 1e-3:
                return self._draws_in_far_states()
        return False

    def value(self, lost: float, unsettled: float) -> ExactValue:
        space = self._space
        system = self._space.system
        states = self._catalogue.states
        utility = space.tracked_utility(states) + space.collapsed_utility()[self._classes]
        error = lost / system.n * space.steepest + space.truncation_error
        is_admitted = states.sum(axis=1) < (system.slots or np.inf)
        shares = np.bincount(self._classes, self.distribution * is_admitted, len(space.pools))
        counts = np.einsum("s,sc->c", self.distribution, states)
        filled = [
            None if space.collapsed[index] else counts[space.columns(index)] / pools
            for index, pools in enumerate(space.pools)
        ]
        loads = shares * system.n * system.rho / space.pools
        error += unsettled * np.ptp(utility)
        by_state = (self.distribution, self._classes, partial(space.holdings, states))
        return ExactValue(
            float(self.distribution @ utility), float(error), loads, filled, *by_state
        )

    def _draws_in_far_states(self) -> bool:
        space = self._space
        rng = make_generator(0)
        ranked = np.sort(self.distribution)
        likely = np.r_[self.distribution >= ranked[np.searchsorted(np.cumsum(ranked), 1e-3)], False]
        classes = len(space.pools)
        shares = np.r_[np.eye(classes), np.zeros((1, classes)), rng.dirichlet([0.5] * classes, 8)]
        states = np.vstack(
            [_state_of(space, _spread(space, row * space.most_tasks)) for row in shares]
        )
        for _ in range(int(_PROBE_DURATIONS * space.total_rate)):
            states = states[~likely[self._catalogue.number(states)]]
            if not len(states):
                return True
            moves = join([space.arrivals(states, self._choose(states)), space.departures(states)])
            order = np.argsort(rng.exponential(1 / moves.rate))
            first = select(moves, order[np.unique(moves.source[order], return_index=True)[1]])
            states[first.source, first.column] += first.change
        return False


def _spread(space: StateSpace, tasks: Floats) -> Array:
    """The occupancy with that many tasks in each class, as even as can be."""
    pairs = zip(tasks.astype(int), space.pools, strict=True)
    return np.concatenate([(count + np.arange(pools)) // pools for count, pools in pairs])


def _typical_state(space: StateSpace) -> Array:
    """Where the system may be expected to be. Starting there saves listing the way to it."""
    system = space.system
    tasks = min(int(system.n * system.rho), space.most_tasks)
    return _state_of(space, ranking(system).placement(np.array([tasks]))[0])


def _state_of(space: StateSpace, occupancy: Array) -> Array:
    state = space.empty()
    for index, part in enumerate(np.split(occupancy, np.cumsum(space.pools)[:-1])):
        state[0, space.columns(index)] = [np.sum(part > j) for j in range(space.levels[index])]
    return state


@kernel
def _evolve(
    distribution: Floats,
    before: Floats,
    staying: Floats,
    source: Array,
    target: Array,
    chance: Floats,
    sweeps: int,
) -> None:
    for _ in range(sweeps):
        for state in range(len(distribution)):
            before[state] = distribution[state]
            distribution[state] *= staying[state]
        for move in range(len(source)):
            distribution[target[move]] += before[source[move]] * chance[move]
