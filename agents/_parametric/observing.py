"""Policies from an observation to an action, inside the event loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from lb_gym._checks import InputError
from lb_gym._envs.options import Interface
from lb_gym._jit import inline
from lb_gym._simulator.pools import Pools, least_loaded, write_observations
from lb_gym._simulator.rule import Choose, Rule, Task
from lb_gym._simulator.views import write_dispatcher
from lb_gym._types import Array


class Observer(NamedTuple):
    """An `Interface`, as a kernel needs it."""

    observation: Array
    only_row: Array
    levels: int
    load_at: int
    """Where the load goes in the observation, or -1."""
    rho: float
    most_load: float
    age_at: int
    """Where the report's age goes, or -1."""
    dispatcher_at: int
    """Where the dispatcher's entries begin, or -1."""
    by_class: bool
    choices: int
    fault: Array
    """int64[2]: whether an action was out of range, and which."""


@inline
def observe(observer: Observer, pools: Pools, task: Task) -> None:
    observation = observer.observation
    write_observations(pools, observer.only_row, observer.levels, observation, 0, 0)
    if observer.load_at >= 0:
        observation[observer.load_at] = min(observer.rho * task.load, observer.most_load)
    if observer.age_at >= 0:
        observation[observer.age_at] = task.report_age
    if observer.dispatcher_at >= 0:
        write_dispatcher(observation[observer.dispatcher_at :], task.dispatcher, task.sent)


@inline
def pool_for(observer: Observer, pools: Pools, action: Any) -> Any:
    if not 0 <= action < observer.choices:
        observer.fault[0] = 1
        observer.fault[1] = action
        return np.uint32(0)
    return least_loaded(pools, 0, np.uint32(action)) if observer.by_class else np.uint32(action)


class ObservingRule(Rule):
    def __init__(self, interface: Interface) -> None:
        super().__init__(interface.system)
        self.interface = interface
        self.anonymous = interface.action == "class"
        self.least_levels = interface.levels + 1

    def observer(self) -> Observer:
        interface = self.interface
        observation = np.zeros(interface.size, np.float32)
        observation[interface.state_size : interface.load_at] = interface.system_entries()
        return Observer(
            observation,
            np.zeros(1, np.uint32),
            interface.levels,
            interface.load_at if interface.observe_load else -1,
            interface.system.rho,
            interface.most_load,
            -1 if interface.system.reports is None else interface.age_at,
            interface.dispatcher_at if interface.observe_dispatcher else -1,
            interface.action == "class",
            interface.choices,
            np.zeros(2, np.int64),
        )


class CompiledFunction(ObservingRule):
    """A user's function that numba compiles."""

    cached = False

    def __init__(self, function: Any, interface: Interface) -> None:
        super().__init__(interface)
        arguments = (numba.float32[::1],)
        try:
            function_type = numba.typeof(function)
            signature = function_type.get_call_type(function.typingctx, arguments, {})
        except Exception as error:
            raise InputError(
                f"numba cannot compile it for a float32 observation: {error}"
            ) from error
        if not isinstance(getattr(signature, "return_type", None), numba.types.Integer):
            raise InputError(f"It must take one observation and return an integer: {signature}.")
        self.choose = _calling(function)

    def parameters(self, levels: int) -> Observer:
        return self.observer()

    def verify(self, parameters: Observer) -> None:
        if parameters.fault[0]:
            raise self.interface.bad_action(int(parameters.fault[1]))


@functools.cache
def _calling(function: Callable[[Array], int]) -> Choose:
    @inline
    def choose(observer: Observer, pools: Pools, task: Task, memory: Array, stream: Array) -> Any:
        observe(observer, pools, task)
        return pool_for(observer, pools, np.int64(function(observer.observation)))

    return choose
