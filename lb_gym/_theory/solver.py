"""The optimal policy and its utility, by relative value iteration."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lb_gym._checks import InputError
from lb_gym._jit import kernel
from lb_gym._model.scenarios import Scenario, make_system
from lb_gym._model.system import System, require_memoryless
from lb_gym._theory.states import Catalogue, StateSpace, join, select
from lb_gym._types import Array, Floats

MAX_STATES = 3_000_000
MAX_WORK = 1e11
"""The limit on transitions times sweeps, of which a core does some 1e9 a second."""
_CHEAP_WORK = 4e9
_TOLERANCE = 1e-9


class Decisions(NamedTuple):
    """The optimal class for each state, by the state's key."""

    keys: Array
    """Sorted."""
    classes: Array
    weights: Array
    first: Array
    """Where the levels of each class begin in `weights`."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The best long-run utility of any policy that picks a class."""

    optimal: float
    states: int
    iterations: int
    convergence_error: float
    """A bound on the distance from the optimum of the truncated chain."""
    truncation_error: float
    """An estimate of what the tasks beyond the truncation could add or take away."""
    _decisions: Decisions = field(repr=False)


def solve(system: Scenario) -> Solution:
    """Find the optimum, for Poisson arrivals and exponential durations.

    A system that is too large is refused before any work is done.
    """
    system = make_system(system)
    require_memoryless(system, "The exact solver", "Compare policies by simulation instead.")
    space = StateSpace(system)
    if not _within(space, MAX_WORK):
        size = space.size()
        raise InputError(
            f"This system ({system}) is too large to solve: it has "
            f"{f'up to {size:.2g}' if size < np.inf else 'too many'} states of up to "
            f"{space.most_tasks:,} tasks, and the limits are {MAX_STATES:,} states and "
            f"{MAX_WORK:g} updates. Use the finite bound (lb-gym bound), which lies above the "
            "optimum, and simulated policies (lb-gym evaluate), which lie below it."
        )
    catalogue, chain = _explore(space)
    value = np.zeros(len(catalogue))
    improved = np.zeros(len(catalogue))
    classes = np.zeros(len(catalogue), np.int16)
    scale = float(np.abs(chain.utility).max() + np.abs(chain.bonus).max())
    for iterations in range(1, 1000 * int(space.total_rate + 1)):  # noqa: B007
        low, high = _sweep(chain, value, improved, classes)
        value, improved = improved, value
        if high - low <= _TOLERANCE * max(min(scale, 1), scale / 100):
            break
    order = catalogue.numbers
    return Solution(
        optimal=(low + high) / 2,
        states=len(catalogue),
        iterations=iterations,
        convergence_error=(high - low) / 2,
        truncation_error=space.tail * system.rho * space.steepest,
        _decisions=Decisions(catalogue.sorted_keys, classes[order], space.weights(), space.first),
    )


def decisions_of(solution: Solution) -> Decisions:
    return solution._decisions


def is_solvable(system: System, cheaply: bool = False) -> bool:
    """Whether `solve` takes the system; with `cheaply`, within a few seconds."""
    return system.memoryless and _within(StateSpace(system), _CHEAP_WORK if cheaply else MAX_WORK)


def _within(space: StateSpace, work: float) -> bool:
    size = space.size()
    moves = len(space.pools) + np.minimum(space.pools, space.levels).sum()
    sweeps = 25 * space.total_rate  # errors fall about e-fold in each mean duration
    fits = size <= MAX_STATES and size * space.first[-1] <= 100 * MAX_STATES
    return bool(fits and size * moves * sweeps <= work)


class _Chain(NamedTuple):
    utility: Floats
    bonus: Floats
    """What the choice of each class earns outside the state."""
    after_arrival: Array
    """The next state at `[state, class]`."""
    first_departure: Array
    after_departure: Array
    departure_rate: Array
    arrival_rate: float
    total_rate: float


def _explore(space: StateSpace) -> tuple[Catalogue, _Chain]:
    """List the states that some policy reaches from the empty one."""
    catalogue = Catalogue(space, space.empty())
    done = 0
    classes = len(space.pools)
    utility = []
    after_arrival = []
    counts = []
    after_departure = []
    rates = []
    while done < len(catalogue):
        states = catalogue.states[done:]
        arrivals = [space.arrivals(states, np.full(len(states), i)) for i in range(classes)]
        departures = space.departures(states)
        moves = join([*arrivals, departures], offset=done)
        done = len(catalogue)
        targets = catalogue.find(moves)
        new = select(moves, targets < 0)
        catalogue.add(new)
        targets[targets < 0] = catalogue.find(new)
        utility.append(space.tracked_utility(states))
        after_arrival.append(targets[: classes * len(states)].reshape(classes, -1).T)
        after_departure.append(targets[classes * len(states) :])
        counts.append(np.bincount(departures.source, minlength=len(states)))
        rates.append(departures.rate.astype(np.float32))
    return catalogue, _Chain(
        np.concatenate(utility),
        space.collapsed_utility(),
        np.concatenate(after_arrival).astype(np.uint32, order="C"),
        np.cumsum(np.concatenate([[0], *counts])).astype(np.uint32),
        np.concatenate(after_departure).astype(np.uint32),
        np.concatenate(rates),
        space.system.n * space.system.rho,
        space.total_rate,
    )


@kernel
def _sweep(chain: _Chain, value: Floats, improved: Floats, classes: Array) -> tuple[float, float]:
    """One step of value iteration. The optimum lies between the two rates returned."""
    low = np.inf
    high = -np.inf
    step = 1 / chain.total_rate
    for state in range(len(value)):
        here = value[state]
        best = -np.inf
        choice = 0
        for index in range(len(chain.bonus)):
            change = value[chain.after_arrival[state, index]] - here
            worth = chain.arrival_rate * change + chain.bonus[index]
            choice = index if worth > best else choice
            best = max(worth, best)
        rate = chain.utility[state] + best
        for move in range(chain.first_departure[state], chain.first_departure[state + 1]):
            rate += chain.departure_rate[move] * (value[chain.after_departure[move]] - here)
        improved[state] = here + rate * step - value[0]
        classes[state] = choice
        low, high = min(low, rate), max(high, rate)
    return low, high
