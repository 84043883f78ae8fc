"""The value of every state of a small system, under the best policy or a given one.

Let W(y) be the value just after a dispatch, and V(y) the value when the next task has arrived. With
arrival rate L, reward rate r and discount g,

    (L + mu tasks(y)) W(y) = r(y) + L g V(y) + mu sum_p y_p W(y less a task in pool p).

Unlike the solver, this lists uneven states too, since an action or a chosen start can make any.
Times are in mean durations. The method is relative value iteration (Puterman, "Markov Decision
Processes", 1994). It stops when the rates at which the values grow differ by no more than `_SPAN`
times the range of the rewards, or than rounding alone would make them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lb_gym._checks import InputError
from lb_gym._jit import kernel
from lb_gym._model.system import System, class_of_pools, has_limits, most_tasks, ranking
from lb_gym._seeds import derive_seeds
from lb_gym._theory import limits
from lb_gym._theory.chains.states import StateSpace, count_states, holdings, rows_of, with_room
from lb_gym._theory.chains.stationary import ExactPolicy
from lb_gym._types import Array, Floats

_CHANCE_OF_THE_CUT = 1e-6
"""From any state that may be asked about, the tasks reach the cut with at most this chance."""
_USUAL_DURATIONS = 25
"""Values settle within about this many mean durations."""
_SPAN = 5e-10
_ROUNDING = 1e-13
_STATES_AT_ONCE = 50_000


class Extent(NamedTuple):
    """Which states a table lists."""

    most_tasks: int
    """The most running tasks that may be asked about."""
    cut: int
    deepest: int
    """The most tasks in one pool."""
    tracked: Array
    """For each class, whether it is in the state. The value of a linear one has a closed form."""
    states: float

    @property
    def is_whole_and_small(self) -> bool:
        return self.deepest == self.cut and self.states <= limits.FEW_STATES


def extent_of(system: System, ignores: Callable[[int], Array | bool] = lambda _: True) -> Extent:
    """Choose the states to list, given the classes that a policy ignores up to a level.

    If there are many, those with a pool far above an even share of the tasks are left out.
    """
    too_large = limits.TooLargeError(
        f"This system ({system}) is too large for exact values, which are limited to "
        f"{limits.LISTED_STATES:,} states and about a minute. Try fewer pools, or a lighter load."
    )
    if len(system.classes) * most_tasks(system) > 1e6:
        raise too_large
    offered = system.n * system.rho
    asked = cut = max(StateSpace(system).most_tasks, 2 * math.ceil(offered) + 10)
    chance = 1.0
    while chance > _CHANCE_OF_THE_CUT:
        cut += 1
        chance *= offered / cut
    asked, cut = (min(tasks, system.slots or tasks) for tasks in (asked, cut))
    worth = ranking(system).worth(cut + 1)
    tracked = ~((worth[:, 0] == worth[:, -1]) & ignores(cut + 1))
    pools = np.array(system.pools)[tracked].tolist()
    highest = ranking(system).limits[tracked].tolist()
    even = -(-cut // min(pools, default=1))
    for deepest in (min(depth, cut) for depth in (cut, even + 8, even + 4, even + 2)):
        states = count_states(
            [(k, min(deepest, x)) for k, x in zip(pools, highest, strict=True)], cut
        )
        if states <= limits.FEW_STATES:
            break
    entries = states * (sum(pools) + len(system.classes))
    work = entries * _USUAL_DURATIONS * (offered + cut)
    if states > limits.LISTED_STATES or entries > limits.STORED_MOVES or work > limits.VALUES_WORK:
        raise too_large
    return Extent(asked, cut, deepest, tracked, states)


class _Equations(NamedTuple):
    reward: Floats
    tasks: Array
    """At `[state, pool]`, the tasks in each tracked pool."""
    departure: Array
    """At `[state, pool]`, the state after one of those leaves."""
    arrival: Array
    """At `[state, option]`, the state after a task arrives."""
    bonus: Floats
    """At `[state, option]`, the value of a task that goes to a class outside the state."""
    chances: Floats
    """At `[state, option]`, the chance that the policy takes it. Empty if it takes the best."""
    offered: float
    gamma: float


class ValueTable:
    """W of each listed state, for the `utility` reward. With a discount of 1 it is relative.

    Attributes:
        utility: With a discount of 1, the policy's long-run utility.
        policy: For each state, the policy's class or its chance of each. None for the best policy.
    """

    policy: Array | None = None

    def __init__(
        self,
        system: System,
        extent: Extent,
        gamma: float,
        policy: ExactPolicy | None,
        advance: Callable[[float], None],
    ) -> None:
        self.extent = extent
        self.tracked = extent.tracked
        classes = len(system.classes)
        offered = system.n * system.rho
        slope = np.diff(ranking(system).utility(2) / system.n)[:, 0]
        self._linear_task = np.where(extent.tracked, 0, slope / (1 + offered * (1 - gamma)))
        self._weights = derive_seeds(0, "values", classes * (extent.cut + 2)).reshape(classes, -1)
        self._weights[~extent.tracked] = 0
        equations = self._list_states(system, gamma)
        if policy is not None:
            class_of = self._tracked_pools(system)
            parts = np.array_split(equations.tasks, 1 + len(equations.tasks) // _STATES_AT_ONCE)
            chosen = [policy.choose(holdings(part, class_of, classes)) for part in parts]
            self.policy = np.concatenate(chosen)
            if self.policy.ndim == 2:
                self.policy = self.policy / self.policy.sum(axis=1, keepdims=True)
                equations = equations._replace(chances=self.policy)
            else:
                arrival, bonus = (
                    np.take_along_axis(table, self.policy[:, None], 1)
                    for table in (equations.arrival, equations.bonus)
                )
                equations = equations._replace(arrival=arrival, bonus=bonus)
        self._values, self.utility = _solved(equations, advance)

    def recover_policy(self, system: System, gamma: float) -> None:
        """Find the policy from W alone: solve each state's equation for V, and find its class."""
        equations = self._list_states(system, gamma)
        values = self._values
        leaving = (equations.tasks * (values[equations.departure] - values[:, None])).sum(axis=1)
        growth = self.utility if gamma == 1 else 0.0
        ahead = (values + (growth - equations.reward - leaving) / equations.offered) / gamma
        self.policy = np.abs(values[equations.arrival] + equations.bonus - ahead[:, None]).argmin(1)

    def _tracked_pools(self, system: System) -> Array:
        """The class of each pool that is in the state."""
        return np.asarray(class_of_pools(system)[self.tracked[class_of_pools(system)]])

    def _list_states(self, system: System, gamma: float) -> _Equations:
        """List the states, and return their equations under the best policy."""
        class_of = self._tracked_pools(system)
        highest = ranking(system).limits
        tasks = _occupancies(class_of, self.extent, highest)
        keys = self._weights[class_of, tasks].sum(axis=1, dtype=np.uint64)
        self._order = np.argsort(keys).astype(np.int32)
        self._keys = keys[self._order]

        def moved(pool: int, change: int) -> Array:
            weights = self._weights[class_of[pool]]
            now = tasks[:, pool]
            after = keys - weights[now] + weights[np.maximum(now + change, 0)]
            found = rows_of(after, self._keys, self._order)
            return np.where(found < 0, np.arange(len(keys)), found)  # at the cut, a task is lost

        departure = np.empty(tasks.shape, np.uint32)
        for pool in range(len(class_of)):
            departure[:, pool] = moved(pool, -1)
        arrival = np.repeat(np.arange(len(keys), dtype=np.uint32)[:, None], len(self.tracked), 1)
        for index in np.flatnonzero(self.tracked):
            arrival[:, index] = moved(int(np.flatnonzero(class_of == index)[-1]), 1)
        bonus = np.tile(self._linear_task, (len(keys), 1))
        if has_limits(system):
            has_room = np.ones(arrival.shape, bool)
            for pool, index in enumerate(class_of):  # the emptiest pool of a class comes last
                has_room[:, index] = tasks[:, pool] < highest[index]
            taken = [with_room(has_room, np.full(len(keys), k)) for k in range(len(highest))]
            arrival, bonus = (
                np.take_along_axis(x, np.transpose(taken), 1) for x in (arrival, bonus)
            )
        utility = ranking(system).utility(self.extent.cut + 2) / system.n
        idle = np.array(system.pools) @ (utility[:, 0] * ~self.tracked)
        reward = utility[class_of, tasks].sum(axis=1) + idle
        offered = system.n * system.rho
        return _Equations(
            reward, tasks, departure, arrival, bonus, np.empty((0, 0)), offered, gamma
        )

    def __call__(self, holding: Array) -> Floats:
        """W of each state, or NaN if it is not listed."""
        found = self._rows(holding)
        linear = holding @ np.arange(holding.shape[2]) @ self._linear_task
        return np.where(found < 0, np.nan, self._values[found] + linear)

    def under_the_policy(self, holding: Array, by_class: Floats) -> Floats:
        """V of each listed state, given the value of each class there at `[state, class]`."""
        if self.policy is None:
            return np.asarray(by_class.max(axis=1))
        chosen = self.policy[self._rows(holding)]
        chances = chosen if chosen.ndim == 2 else np.eye(by_class.shape[1])[chosen]
        return np.asarray((chances * by_class).sum(axis=1))

    def as_data(self) -> dict[str, Any]:
        """Plain data for a pickle, which `from_data` takes."""
        return vars(self) | {"extent": self.extent._asdict()}

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "ValueTable":
        table = object.__new__(cls)
        vars(table).update(data, extent=Extent(**data["extent"]))
        return table

    def _rows(self, holding: Array) -> Array:
        levels = min(holding.shape[2], self._weights.shape[1])
        listed = holding[:, :, :levels].astype(np.uint64)
        keys = np.einsum("scl,cl->s", listed, self._weights[:, :levels])
        return rows_of(keys, self._keys, self._order)


def values_of_the_best_placement(system: System, cut: int, gamma: float) -> Floats:
    """W by the number of tasks, if they always sat in the best slots. No policy changes it."""
    counts = np.arange(cut + 1, dtype=np.uint32)[:, None]
    chain = _Equations(
        ranking(system).best(np.arange(cut + 1.0)) / system.n,
        counts.astype(np.int16),
        np.maximum(counts, 1) - np.uint32(1),
        np.minimum(counts + np.uint32(1), cut),
        np.zeros((cut + 1, 1)),
        np.empty((0, 0)),
        system.n * system.rho,
        gamma,
    )
    return _solved(chain, lambda _: None)[0]


def _occupancies(class_of: Array, extent: Extent, highest: Array) -> Array:
    """Every state as the tasks in each pool, with the fullest pool of a class first."""
    tasks = np.zeros((1, 0), np.int16)
    for pool, index in enumerate(class_of):
        most = (
            tasks[:, -1]
            if pool and class_of[pool - 1] == index
            else min(extent.deepest, highest[index])
        )
        ways = np.minimum(most, extent.cut - tasks.sum(axis=1)) + 1
        added = np.arange(ways.sum()) - np.repeat(np.cumsum(ways) - ways, ways)
        tasks = np.c_[np.repeat(tasks, ways, axis=0), added.astype(np.int16)]
    return np.ascontiguousarray(tasks)


def _solved(chain: _Equations, advance: Callable[[float], None]) -> tuple[Floats, float]:
    """The values by relative value iteration, and the rate at which they then still grow.

    Once all states grow alike, discounting turns that rate into one constant for all. So a discount
    near 1 takes no longer than any other.
    """
    total_rate = chain.offered + float(chain.tasks.sum(axis=1).max()) + 1
    values, spare = np.zeros((2, len(chain.reward)))
    reach = max(float(np.ptp(chain.reward)), float(np.abs(chain.bonus).max()))
    tolerance = _SPAN * reach + _ROUNDING * float(np.abs(chain.reward).max())
    sweep_work = chain.tasks.size + chain.arrival.size
    pairs = max(1, min(int(total_rate / 2), int(3e7 / sweep_work)))
    share = 2 * pairs / (_USUAL_DURATIONS * total_rate)
    for call in range(
        max(int(limits.VALUES_WORK / (pairs * max(sweep_work, 1e4))), int(3 / share))
    ):
        low, high = _sweeps(chain, values, spare, 1 / total_rate, pairs)
        advance(min(share, max(1 - call * share, 0)))
        if high - low <= tolerance:
            rate = (low + high) / 2
            shared = 0.0 if chain.gamma == 1 else rate / (chain.offered * (1 - chain.gamma))
            return values + shared, rate
    raise InputError(
        "Its values do not settle: where the policy ends up depends on where it starts, for a very "
        "long time. Try a smaller gamma."
    )


@kernel
def _sweeps(
    chain: _Equations, values: Floats, spare: Floats, step: float, pairs: int
) -> tuple[float, float]:
    """Sweep from `values` to `spare` and back. Return the lowest and highest rate of growth."""
    low = high = 0.0
    for sweep in range(2 * pairs):
        old, new = (spare, values) if sweep % 2 else (values, spare)
        low, high = np.inf, -np.inf
        for state in range(len(old)):
            here = old[state]
            best = 0.0 if len(chain.chances) else -np.inf
            for option in range(chain.arrival.shape[1]):
                after = old[chain.arrival[state, option]] + chain.bonus[state, option]
                if len(chain.chances):
                    best += chain.chances[state, option] * after
                else:
                    best = max(best, after)
            rate = chain.reward[state] + chain.offered * (chain.gamma * best - here)
            for pool in range(chain.tasks.shape[1]):
                rate += chain.tasks[state, pool] * (old[chain.departure[state, pool]] - here)
            new[state] = here + step * rate
            low, high = min(low, rate), max(high, rate)
        first = new[0]
        for state in range(len(new)):
            new[state] -= first
    return low, high
