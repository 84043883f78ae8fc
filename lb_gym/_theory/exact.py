"""The stationary utility of a deterministic policy that picks a class from the state.

The chain is grown along with its distribution: a state joins once enough probability flows to
it. That keeps out the many states that a policy can reach but hardly ever does.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lb_gym._checks import InputError
from lb_gym._jit import kernel
from lb_gym._model.system import System, ranking, require_memoryless
from lb_gym._theory.states import Catalogue, StateSpace, join, select
from lb_gym._types import Array, Floats

MAX_STATES = 2_000_000
_MAX_POSSIBLE_STATES = 1e10
_LOST_EVENTS = 3e-8
"""How many events in a mean duration may be left out for leading to unlisted states."""
_INSTEAD = "Evaluate it by simulation instead."


class ExactValue(NamedTuple):
    utility: float
    error: float
    """An estimate, for truncation and convergence together."""


def exact_utility(
    system: System, choose: Callable[[Array], Array], levels: int, ignores: Array | bool = False
) -> ExactValue:
    """Evaluate a policy.

    Args:
        system: A system with Poisson arrivals and exponential durations.
        choose: The class for each of a batch of histogram observations.
        levels: The levels of those histograms.
        ignores: For each class, whether `choose` never looks at its occupancy.
    """
    require_memoryless(system, "Exact evaluation", _INSTEAD)
    space = StateSpace(system, may_collapse=ignores)
    too_large = InputError(
        f"This system ({system}) is too large for exact evaluation, which is limited to "
        f"{MAX_STATES:,} likely states out of {_MAX_POSSIBLE_STATES:g}. {_INSTEAD}"
    )
    if space.size() > _MAX_POSSIBLE_STATES:
        raise too_large
    catalogue = Catalogue(space, _typical_state(space))
    law = np.ones(1)
    utility = np.empty(0)
    source = np.empty(0, np.uint32)
    target = np.empty(0, np.uint32)
    rate = np.empty(0)
    # Moves to unlisted states stay where they are, until those states are listed.
    open_moves = space.departures(space.empty())
    open_at = np.empty(0, np.int64)
    duration = int(space.total_rate) + 1
    while True:
        if len(utility) < len(catalogue):
            if len(catalogue) > MAX_STATES or catalogue.states.size > 200 * MAX_STATES:
                raise too_large
            states = catalogue.states[len(utility) :]
            classes = choose(_histograms(space, states, levels))
            moves = join([space.arrivals(states, classes), space.departures(states)], len(utility))
            open_at = np.r_[open_at, len(source) + np.arange(len(moves.source))]
            open_moves = join([open_moves, moves])
            sources = moves.source.astype(np.uint32)
            source = np.r_[source, sources]
            target = np.r_[target, sources]
            rate = np.r_[rate, moves.rate / space.total_rate]
            earned = space.tracked_utility(states) + space.collapsed_utility()[classes]
            utility = np.r_[utility, earned]
            law = np.pad(law, (0, len(catalogue) - len(law)))
            listed_as = catalogue.find(open_moves)
            target[open_at[listed_as >= 0]] = listed_as[listed_as >= 0]
            open_moves = select(open_moves, listed_as < 0)
            open_at = open_at[listed_as < 0]
            sweeps = duration // 8 + 2
        else:
            sweeps = duration
        before = law.copy()
        _evolve(law, np.empty_like(law), source, target, rate, sweeps)
        flow = law[open_moves.source] * open_moves.rate
        moved = float(np.abs(law - before).sum())
        if flow.sum() > _LOST_EVENTS:
            catalogue.add(select(open_moves, flow > _LOST_EVENTS / (2 * len(flow))))
        elif sweeps == duration and moved < 1e-9:
            lost = (flow.sum() / system.n + space.tail * system.rho) * space.steepest
            return ExactValue(float(law @ utility), float(lost + moved * np.ptp(utility)))


def _typical_state(space: StateSpace) -> Array:
    """Where the system may be expected to be. Starting there saves listing the way to it."""
    system = space.system
    state = space.empty()
    occupancy = ranking(system).placement(np.array([int(system.n * system.rho)]))[0]
    for index, part in enumerate(np.split(occupancy, np.cumsum(space.pools)[:-1])):
        state[0, space.columns(index)] = [np.sum(part > j) for j in range(space.levels[index])]
    return state


def _histograms(space: StateSpace, states: Array, levels: int) -> Array:
    histograms = np.zeros((len(states), len(space.pools), levels), np.float32)
    for index, pools in enumerate(space.pools):
        counts = states[:, space.columns(index)][:, :levels]
        histograms[:, index, : counts.shape[1]] = counts.astype(np.float32) / np.float32(pools)
    return histograms.reshape(len(states), -1)


@kernel
def _evolve(
    law: Floats, before: Floats, source: Array, target: Array, chance: Floats, sweeps: int
) -> None:
    for _ in range(sweeps):
        for state in range(len(law)):
            before[state] = law[state]
        for move in range(len(source)):
            flow = before[source[move]] * chance[move]
            law[source[move]] -= flow
            law[target[move]] += flow
