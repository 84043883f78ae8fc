"""The policy that evolution strategies learn: it scores each class's next slot.

A slot's score is its worth plus a bonus, which is linear in five features: a constant, the share of
the class's pools that have the slot free, the running tasks, the load, and the report's age. With
fresh state the best score gets the task. Under reports the scores take the place of the worths in
`forecast`'s draw. With no bonus it is JLMU, or `forecast`.

If it sees the tasks, the bonus is added to the values of `lookahead`, and the fifth feature is the
new task's estimate, as a standard normal score.
"""

import dataclasses
import math
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lb_gym._checks import InputError
from lb_gym._envs.interface import Interface
from lb_gym._jit import inline
from lb_gym._model.system import System, ranking
from lb_gym._simulator.ledger import CENTRE
from lb_gym._simulator.pools import ONE, Pools, fewer_than, least_loaded
from lb_gym._simulator.rule import Arrival, Choose, Rule
from lb_gym._types import Array, Floats
from lb_gym.agents._forecast import Drawing, Forecast, drawing_with
from lb_gym.agents._lookahead import USUAL_HORIZON, looking_at, looking_with

FEATURES = ("constant", "free share", "running tasks", "load", "report's age")
OPTIONS = ("spread", "growth", "decay")
LARGEST_OPTION = 20.0
_ARRAYS = ("row", "bonus", "centre", "scale", "options")
_Features = tuple[float, float, float]
"""The three features that all slots share, centred and scaled."""


class _Parameters(NamedTuple):
    weights: Floats
    """The rows of bonuses end to end, and then the three `OPTIONS`."""
    first_weight: Array
    """At `[class, level]`, where that slot's row begins."""
    worth: Floats
    per_pool: Floats
    """Two over the size of each class."""
    levels: int
    """The observation hides the tasks above these."""
    most_load: float
    centre: _Features
    scale: _Features
    drawing: Drawing
    looking: Any
    """`Looking` if it sees the tasks; otherwise None."""


@inline
def _features(parameters: _Parameters, pools: Pools, arrival: Arrival) -> _Features:
    running = arrival.running if arrival.running >= 0 else _tasks_above(pools, 0)
    running -= _tasks_above(pools, parameters.levels)
    centre = parameters.centre
    scale = parameters.scale
    return (
        (running - centre[0]) * scale[0],
        (min(arrival.load, parameters.most_load) - centre[1]) * scale[1],
        (arrival.report_age - centre[2]) * scale[2],
    )


@inline
def _tasks_above(pools: Pools, levels: int) -> int:
    tasks = 0
    index = np.uint64(0)
    while pools.first[index] != len(pools.class_of):
        stop = pools.first[index + ONE]
        level = np.uint64(levels) + ONE
        while level < np.uint64(pools.boundary.shape[2]) and pools.boundary[0, index, level] < stop:
            tasks += np.int32(stop - pools.boundary[0, index, level])  # type: ignore[assignment]
            level += ONE
        index += ONE
    return tasks


@inline
def _bonus(given: tuple[_Parameters, _Features], pools: Pools, index: Any, level: Any) -> float:
    parameters, (running, load, age) = given
    level = np.uint64(min(level, pools.boundary.shape[2] - 2))
    free = 1.0
    if level < np.uint64(parameters.levels):
        free = fewer_than(pools, 0, index, level + ONE) * parameters.per_pool[index] - 1
    weights = parameters.weights
    at = parameters.first_weight[index, level]
    shared = weights[at + np.uint64(2)] * running + weights[at + np.uint64(3)] * load
    return (weights[at] + weights[at + ONE] * free) + (shared + weights[at + np.uint64(4)] * age)  # type: ignore[no-any-return]


@inline
def _best_score(
    parameters: _Parameters, pools: Pools, arrival: Arrival, memory: Array, stream: Array
) -> Any:
    given = (parameters, _features(parameters, pools, arrival))
    choice = least_loaded(pools, 0, 0)
    best = -np.inf
    index = np.uint64(0)
    while pools.first[index] != len(pools.class_of):
        pool = least_loaded(pools, 0, index)
        level = pools.occupancy[0, pool]
        score = parameters.worth[index, level] + _bonus(given, pools, index, level)
        choice = pool if score > best else choice
        best = max(score, best)
        index += ONE
    return choice


_draw = drawing_with(_bonus)


@inline
def _drawn_by_score(
    parameters: _Parameters, pools: Pools, arrival: Arrival, memory: Array, stream: Array
) -> Any:
    drawing = parameters.drawing
    spread, growth, decay = parameters.weights[-3], parameters.weights[-2], parameters.weights[-1]
    slots = 1 + spread * (drawing.slots - 1) + growth * drawing.slots_per_time * arrival.report_age
    given = (parameters, _features(parameters, pools, arrival))
    staying = math.exp(-decay * drawing.decay * arrival.report_age)
    return _draw(drawing, given, pools, stream, slots, staying)


_look = looking_with(_bonus)


@inline
def _looking_ahead(
    parameters: _Parameters, pools: Pools, arrival: Arrival, memory: Array, stream: Array
) -> Any:
    running, load, _ = _features(parameters, pools, arrival)
    centre = pools.ledger.coming[pools.ledger.step[0], 0, CENTRE]
    given = (parameters, (running, load, centre * parameters.scale[2]))
    return _look(parameters.looking, given, pools, USUAL_HORIZON * parameters.weights[-3])


class SlotScores(Rule):
    """A policy with learned bonuses.

    Args:
        interface: What it was trained to see and do, on the system that it is to play.
        arrays: At `[class, level]`, `row` names a row of `bonus`; the last level goes on for ever.
            A row has a weight for each of `FEATURES`, in units of utility. `centre` and `scale`
            standardise the running tasks, the load per pool and the age. `options` holds those of
            `forecast`; or if it sees the tasks, first a factor for the horizon of `lookahead`.
    """

    choose: Choose = staticmethod(_best_score)
    mixes_quickly = False

    def __init__(self, interface: Interface, arrays: Mapping[str, Array]) -> None:
        super().__init__(interface.system)
        self.interface = interface
        self.arrays = arrays
        if not _is_sound(arrays, len(self.system.classes)):
            raise InputError("The weights are damaged: they score no slots of this system.")
        self.picks_class = not draws_among_slots(interface)
        self.deterministic = self.picks_class
        self.reads_load = interface.observe_load
        if not self.picks_class:
            self.choose = _drawn_by_score
        if interface.task_levels:
            self.choose, self.reads_tasks = _looking_ahead, True
            self.picks_class = self.deterministic = self.anonymous = False
        self._forecast = Forecast(self.system)

    def on(self, system: System) -> "SlotScores":
        """The same policy under another workload, or on another number of pools.

        The mean of the running tasks grows with the pools, and their spread with the square root.
        """
        if self.system.reports is not None and system.reports is None:
            raise InputError("This policy reads the age of a report, so it needs reports.")
        growth = np.array([system.n / self.system.n, 1, 1])
        centre, scale = self.arrays["centre"] * growth, self.arrays["scale"] / np.sqrt(growth)
        arrays = {**self.arrays, "centre": centre, "scale": scale}
        rule = SlotScores(dataclasses.replace(self.interface, system=system), arrays)
        rule.choose, rule.picks_class = self.choose, self.picks_class
        return rule

    def parameters(self, levels: int) -> _Parameters:
        system = self.system
        arrays = self.arrays
        seen = self.interface.histogram_levels or sys.maxsize - 1
        visible = np.minimum(np.arange(levels), seen)
        units = (1, system.rho, 1)
        return _Parameters(
            np.r_[arrays["bonus"].ravel(), arrays["options"]],
            (len(FEATURES) * arrays["row"].take(visible, axis=1, mode="clip")).astype(np.uint64),
            ranking(system).worth(levels).take(visible, axis=1),
            2 / np.array(system.pools),
            seen,
            self.interface.most_load / system.rho,
            tuple((arrays["centre"] / units).tolist()),
            tuple((arrays["scale"] * units).tolist()),
            self._forecast.parameters(levels),
            looking_at(system, levels, self.interface.task_levels) if self.reads_tasks else None,
        )


def draws_among_slots(interface: Interface) -> bool:
    """Whether the policy picks pools as `forecast` does, and not the class with the best score."""
    return interface.system.reports is not None and interface.action == "pool"


def _is_sound(arrays: Mapping[str, Array], classes: int) -> bool:
    if not all(name in arrays and np.isfinite(arrays[name]).all() for name in _ARRAYS):
        return False
    row, bonus, centre, scale, options = (arrays[name] for name in _ARRAYS)
    return bool(
        (row.ndim, row.dtype.kind, len(row)) == (2, "i", classes)
        and bonus.shape[1:] == (len(FEATURES),)
        and 0 <= row.min(initial=0) <= row.max(initial=-1) < len(bonus)
        and centre.shape == scale.shape == options.shape == (3,)
        and 0 <= options.min() <= options.max() <= LARGEST_OPTION
    )
