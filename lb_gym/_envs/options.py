"""The arguments of the environments, checked, and the spaces that follow from them."""

import contextlib
import dataclasses
import functools
import math
import numbers
import reprlib
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode

from lb_gym._checks import (
    InputError,
    check_keywords,
    located,
    one_of,
    true_or_false,
    unknown,
    whole,
)
from lb_gym._envs.systems import Systems, read_systems
from lb_gym._model.ranking import Ranking
from lb_gym._model.scenarios import Scenario, make_system
from lb_gym._model.system import (
    MAX_POOLS,
    MAX_RHO,
    MAX_TASKS,
    System,
    arrival_rate,
    class_shares,
    dispatchers_of,
    most_tasks,
    most_tasks_in_view,
    ranking,
    require_memoryless,
)
from lb_gym._model.trace import Trace
from lb_gym._model.trace_loading import Tabular
from lb_gym._releases import OfThisVersion
from lb_gym._specs import Spec
from lb_gym._tasks import FAMILY_IDS, arguments_of
from lb_gym._types import Array

_INT64 = np.dtype(np.int64)
_WORTH_LEVELS = 10
_LARGEST_WORTH = 1e30
STARTS = ("equilibrium", "empty")
RENDER_MODES = ["ansi", "rgb_array", "human"]


class _OfTheSystem(TypedDict, total=False):
    n: int | None
    rho: float | None
    service: Spec | None
    arrivals: Spec | None
    trace: Tabular | Trace | None
    reports: Spec | None


class _OfTheInterface(TypedDict, total=False):
    action: Literal["pool", "class"]
    observation: Literal["pools", "histogram"]
    levels: int | None
    observe_load: bool
    observe_dispatcher: bool
    observe_system: bool


class _OfTheEpisode(TypedDict, total=False):
    reward: Literal["utility", "regret", "expected"]
    start: Literal["equilibrium", "empty"]
    max_episode_steps: int | None
    render_mode: Literal["ansi", "rgb_array", "human"] | None


class Arguments(_OfTheSystem, _OfTheInterface, _OfTheEpisode, total=False):
    """The keywords of an environment, for editors to show and check."""

    systems: Sequence[Scenario] | Callable[[np.random.Generator], Scenario] | None


class VectorArguments(Arguments, total=False):
    threads: int | None
    autoreset_mode: AutoresetMode | str


SYSTEM_ARGUMENTS = tuple(_OfTheSystem.__annotations__)
INTERFACE_ARGUMENTS = tuple(_OfTheInterface.__annotations__)
ARGUMENTS = ("scenario", *Arguments.__annotations__)


@dataclass(frozen=True)
class Interface(OfThisVersion):
    """What a policy sees of a system, and how it answers.

    It comes first in the pickle of an environment or an agent, and so guards the rest.
    """

    system: System
    action: str = "pool"
    observation: str = "pools"
    levels: int = 0
    """Levels of the histogram; zero for the default. Always zero if pools are observed."""
    observe_load: bool = False
    observe_dispatcher: bool = False
    observe_system: bool = False
    _also_opens = ("0.4.0",)  # the pickled `Values` of that version hold one

    def __post_init__(self) -> None:
        one_of("action", self.action, ("pool", "class"))
        one_of("observation", self.observation, ("pools", "histogram"))
        for name in ("observe_load", "observe_dispatcher", "observe_system"):
            true_or_false(name, getattr(self, name))
        if self.observation == "histogram":
            levels = whole("levels", self.levels or _default_levels(self.system), most=1_000_000)
            object.__setattr__(self, "levels", levels)
        elif self.levels:
            raise InputError('levels goes with observation="histogram".')

    @functools.cached_property
    def choices(self) -> int:
        return self.system.n if self.action == "pool" else len(self.system.classes)

    @functools.cached_property
    def state_size(self) -> int:
        """The length of an observation up to the end of the pools or the histogram."""
        return self.levels * len(self.system.classes) or self.system.n

    @property
    def worth_levels(self) -> int:
        """The slots of each class whose worths `observe_system` shows."""
        return self.levels or _WORTH_LEVELS

    @functools.cached_property
    def load_at(self) -> int:
        """After the state come the system, the load, the report's age and the dispatcher."""
        entries = len(self.system.classes) * (self.worth_levels + 1) + 1
        return self.state_size + self.observe_system * entries

    @functools.cached_property
    def age_at(self) -> int:
        return self.load_at + self.observe_load

    @functools.cached_property
    def dispatcher_at(self) -> int:
        """Where the dispatcher's number begins, one-hot. The last entry counts its tasks."""
        return self.age_at + (self.system.reports is not None)

    @functools.cached_property
    def size(self) -> int:
        """The length of an observation."""
        return self.dispatcher_at + self.observe_dispatcher * (dispatchers_of(self.system) + 1)

    @property
    def most_load(self) -> float:
        system = self.system
        return system.rho * (system.arrivals.peak if system.trace is None else 100)

    def system_entries(self) -> Array:
        """The worths class by class, the pools of each class, and the mean number of tasks."""
        if not self.observe_system:
            return np.empty(0, np.float32)
        system = self.system
        worth = ranking(system).worth(self.worth_levels).ravel()
        if not (largest := np.abs(worth).max()) <= _LARGEST_WORTH or 0 < largest < 1e-30:
            raise InputError(f"An observation cannot hold worths of {largest:g}. Use another unit.")
        tasks = system.n * system.rho * system.arrivals.mean
        return np.concatenate([worth, system.pools, [tasks]]).astype(np.float32)

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that give an environment this interface.

        Runs store them. The later options are left out if false, as they are in earlier runs.
        """
        given = {name: getattr(self, name) for name in INTERFACE_ARGUMENTS}
        later = ("observe_dispatcher", "observe_system")
        return {name: value for name, value in given.items() if value or name not in later}

    def bad_action(self, action: object) -> InputError:
        fault = "out of range" if isinstance(action, numbers.Integral) else "not a single integer"
        return InputError(
            f"The action {action!r} is {fault}: it must be the number of a "
            f"{self.action}, an integer from 0 to {self.choices - 1}."
        )

    def check_actions(self, actions: Array) -> None:
        for wrong in actions[(actions < 0) | (actions >= self.choices)][:1]:
            raise self.bad_action(int(wrong))

    def action_space(self) -> "spaces.Discrete[np.int64]":
        return spaces.Discrete(self.choices)

    def observation_space(self, is_mixed: bool = False) -> spaces.Box:
        """The space for this system; or if `is_mixed`, for every system that fits its shape."""
        system = self.system
        classes = len(system.classes)
        tasks = 2.0**31 if is_mixed else most_tasks_in_view(system)
        worths = self.observe_system * classes * self.worth_levels
        high = [1 if self.levels else tasks] * self.state_size + [_LARGEST_WORTH] * worths
        if self.observe_system:
            high += [MAX_POOLS] * classes + [MAX_TASKS]
        if self.observe_load:
            high.append(MAX_RHO if is_mixed else self.most_load)
        if system.reports is not None:
            high.append(min(system.reports.interval, 1e38))
        if self.observe_dispatcher:
            high += [1] * dispatchers_of(system) + [tasks]
        low = np.zeros(len(high), np.float32)
        low[self.state_size : self.state_size + worths] = -_LARGEST_WORTH
        return spaces.Box(low, np.array(high, np.float32))

    def on(self, system: System) -> "Interface":
        """The same interface for another system of a mix, which must have the same spaces."""
        ours = self.system
        if system.trace is not None:
            fault = "plays a trace, whose episodes have a length of their own"
        elif len(system.classes) != len(ours.classes):
            fault = f"has {len(system.classes)} classes, and the others {len(ours.classes)}"
        elif system.reports != ours.reports:
            fault = "has other reports than the first"
        elif system.n != ours.n and (self.action == "pool" or not self.levels):
            fault = (
                f"has {system.n} pools, and the first {ours.n}. Systems of different sizes need "
                'action="class" and observation="histogram"'
            )
        else:
            return dataclasses.replace(self, system=system)
        raise InputError(f"The system ({system}) does not fit this environment: it {fault}.")


@dataclass(frozen=True)
class Options(OfThisVersion):
    interface: Interface
    reward: str = "utility"
    start: str = "equilibrium"
    max_episode_steps: int | None = None
    render_mode: str | None = None
    systems: Systems | None = None
    """If each episode has a system of its own. The interface's is then only the first of them."""
    scales_reward: bool = False
    """Whether rewards are multiplied by n and by the arrival rate, as in the families."""
    episode_steps: int = field(init=False)

    def __post_init__(self) -> None:
        system = self.interface.system
        one_of("start", self.start, STARTS)
        if one_of("reward", self.reward, ("utility", "regret", "expected")) == "expected":
            require_memoryless(system, 'reward="expected"', 'Use reward="regret".')
        if self.render_mode is not None:
            one_of("render_mode", self.render_mode, RENDER_MODES)
        steps = sys.maxsize if system.trace is None else len(system.trace)
        if self.max_episode_steps is None and system.trace is None:
            steps = max(map(usual_episode_steps, self.systems.known if self.systems else [system]))
        elif self.max_episode_steps not in (None, -1):
            steps = min(steps, whole("max_episode_steps", self.max_episode_steps))
        object.__setattr__(self, "episode_steps", steps)

    def on(self, system: System) -> "Options":
        """The options for one system of a mix."""
        interface = self.interface.on(system)
        with located(f"The system ({system})"):
            return dataclasses.replace(self, interface=interface, systems=None)

    def observation_space(self) -> spaces.Box:
        return self.interface.observation_space(self.systems is not None)

    @property
    def reward_factor(self) -> float:
        system = self.interface.system
        return system.n * arrival_rate(system) if self.scales_reward else 1.0

    def require_one_system(self, what: str) -> None:
        if self.systems is not None and not self.systems.is_single:
            raise InputError(
                f"{what} needs one system, but this environment draws a new one at each reset. "
                "Make it with systems=[system]. For a benchmark as a whole, use score."
            )


def chosen_systems(
    options: Mapping[str, Any] | None, of: Options, envs: int | None = None
) -> list[System] | None:
    """The system that the `options` of a reset choose for each copy, if they do."""
    options = options or {}
    if (given := options.get("system")) is None:
        if options.get("occupancy") is not None:
            of.require_one_system('An occupancy without the option "system"')
        return None
    if of.systems is None:
        raise InputError(
            "This environment has one system for good. To choose one at a reset, make it with "
            "systems=[...]."
        )
    listed = list(given) if envs and isinstance(given, list | tuple) else [given] * (envs or 1)
    if len(listed) != (envs or 1):
        raise InputError(f"Expected one system, or {envs}, but got {len(listed)}.")
    made = {id(each): each for each in listed}
    made = {key: of.on(of.systems.adapted(each)).interface.system for key, each in made.items()}
    if options.get("occupancy") is not None and len({each.n for each in made.values()}) > 1:
        raise InputError("An occupancy needs systems with the same number of pools.")
    return [made[id(each)] for each in listed]


def start_of(
    options: Mapping[str, Any] | None, system: System, envs: int | None = None
) -> str | Array | None:
    """The start that the `options` of a reset ask for: a name, or a row of tasks for each copy.

    `envs` is the number of copies in a vector environment.
    """
    options = options or {}
    known = ("start", "occupancy", "system")
    for name in set(options) - {*known, *(("reset_mask",) if envs else ())}:
        warnings.warn(f"{unknown('option of reset', name, known)} It is ignored.", stacklevel=3)
    start, occupancy = options.get("start"), options.get("occupancy")
    if occupancy is None:
        return None if start is None else one_of("start", start, STARTS)
    if start is not None:
        raise InputError("Give reset a start or an occupancy, not both.")
    if system.trace is not None:
        raise InputError("A trace says which tasks run at its start, so it takes no occupancy.")
    tasks = whole_occupancy(occupancy, system)
    if tasks.ndim == 2 and len(tasks) != envs:
        rows = "" if envs is None else f", or one for each of the {envs} copies"
        raise InputError(f"occupancy must be one list of tasks{rows}, not {len(tasks)} lists.")
    if (running := tasks.sum(axis=-1).max()) > most_tasks(system):
        raise InputError(
            f"occupancy holds {running:,} tasks, but this system's observations are bounded for "
            f"at most {most_tasks(system):,}."
        )
    return np.broadcast_to(tasks, (envs or 1, system.n))


def whole_occupancy(occupancy: Any, system: System) -> Array:
    """The tasks in each pool as integers, for one state or with a row for each of several."""
    try:
        tasks = np.asarray(occupancy)
    except ValueError:  # rows of different lengths
        tasks = np.empty(0)
    if tasks.ndim not in (1, 2) or tasks.shape[-1] != system.n:
        raise InputError(
            f"An occupancy is a list with the tasks in each of the {system.n} pools, as "
            f"env.unwrapped.occupancy gives it, not {reprlib.repr(occupancy)}."
        )
    if (
        tasks.dtype.kind not in "iuf"
        or (tasks != np.clip(tasks.astype(float), 0, 2**31).round()).any()
    ):
        raise InputError(
            f"An occupancy needs whole numbers of zero or more, not {reprlib.repr(occupancy)}."
        )
    return tasks.astype(np.int64)


def usual_episode_steps(system: System) -> int:
    """The arrivals of about 100 mean durations."""
    return math.ceil(100 * (system.n * system.rho + 1))


def read_options(scenario: Scenario, arguments: Mapping[str, Any], call: str = "") -> Options:
    """Check an environment's arguments. `call` is code that makes a benchmark, for a warning."""
    if isinstance(scenario, Mapping) and "classes" not in scenario:  # as RLlib passes arguments
        arguments = {"scenario": "hedge", **scenario, **arguments}
        scenario = arguments["scenario"]
    check_keywords("The environment", arguments, ARGUMENTS)
    warn_if_not_the_task(scenario, arguments, call)

    def among(group: type) -> dict[str, Any]:
        return {k: arguments[k] for k in group.__annotations__ if arguments.get(k) is not None}

    shown, episode = among(_OfTheInterface), among(_OfTheEpisode)
    systems = read_systems(scenario, arguments.get("systems"), among(_OfTheSystem))
    if systems is None:
        return Options(Interface(make_system(scenario, **among(_OfTheSystem)), **shown), **episode)
    if shown.get("observation") == "histogram" and not shown.get("levels"):
        shown["levels"] = max(map(_default_levels, systems.known))
    is_family = isinstance(scenario, str) and scenario in FAMILY_IDS
    interface = Interface(systems.known[0], **shown)
    options = Options(interface, **episode, systems=systems, scales_reward=is_family)
    for system in systems.known:
        options.on(system)
    return options


@functools.cache
def options_of_task(task: str) -> Options:
    return read_options(task, arguments_of(task))


def options_for(scenario: Scenario) -> Options:
    """The default options on a system. A test system of a family has those of its family."""
    system = make_system(scenario)
    family, _, number = system.name.partition("/")
    if family in FAMILY_IDS and number:
        with contextlib.suppress(InputError):
            return options_of_task(family).on(system)
    return Options(Interface(system))


def interface_of_task(task: str) -> Interface:
    return options_of_task(task).interface


def warn_if_not_the_task(scenario: object, arguments: Mapping[str, Any], call: str) -> None:
    """Warn if the scenario is a benchmark's id, and no interface or reward is given."""
    of_task = arguments_of(scenario).keys() - {"max_episode_steps"}
    if of_task and not of_task & arguments.keys():
        warnings.warn(
            f"{scenario} as a scenario gives only the benchmark's system, with the default "
            "actions, observations and reward. For the benchmark itself, use "
            f"{call.format(scenario)}.",
            stacklevel=4,
        )


def integer_actions(actions: object, count: int) -> Array:
    given = np.asarray(actions)
    if given.dtype is _INT64 and given.shape == (count,) and given.flags.c_contiguous:
        return given
    if given.dtype.kind not in "iu" or given.size != count:
        raise InputError(
            f"Expected {count} integer action(s), one for each observation, "
            f"but got {given.dtype} of shape {given.shape}."
        )
    return given.ravel().astype(np.int64, copy=False)


def _default_levels(system: System) -> int:
    """Well above the fullest pool of the optimal assignment at peak load, whatever n is."""
    shares = class_shares(system)
    tasks = sum(shares) * system.rho * (system.arrivals.peak if system.trace is None else 2)
    slots = Ranking([pool_class.utility for pool_class in system.classes], shares).slots(tasks)
    fullest = int(slots.level[slots.tasks_before[:-1] < tasks].max()) + 1
    return max(8, math.ceil(fullest + 4 * math.sqrt(fullest)))
