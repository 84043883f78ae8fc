"""A Gymnasium environment for utility-maximizing load balancing.

Importing the package registers `UtilityLB-v0`. Everything else loads on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

import gymnasium

if TYPE_CHECKING:
    from lb_gym import agents
    from lb_gym._checks import InputError
    from lb_gym._envs.single import UtilityLBEnv
    from lb_gym._envs.vector import UtilityLBVectorEnv
    from lb_gym._evaluation.results import Evaluation, Result
    from lb_gym._model.scenarios import SCENARIOS, make_system
    from lb_gym._model.system import PoolClass, System
    from lb_gym._model.trajectory import Trajectory
    from lb_gym._theory.bounds import finite_bound, fluid_bound, optimal_assignment
    from lb_gym._theory.fluid import fluid_trajectory
    from lb_gym._theory.solver import Solution, solve
    from lb_gym._workloads.trace import Trace
    from lb_gym._workloads.trace_file import example_trace, read_trace
    from lb_gym.agents._recording import record_trajectory
    from lb_gym.agents._suite import evaluate

__version__ = "0.1.0"
__all__ = [
    "SCENARIOS",
    "Evaluation",
    "InputError",
    "PoolClass",
    "Result",
    "Solution",
    "System",
    "Trace",
    "Trajectory",
    "UtilityLBEnv",
    "UtilityLBVectorEnv",
    "agents",
    "evaluate",
    "example_trace",
    "finite_bound",
    "fluid_bound",
    "fluid_trajectory",
    "make_system",
    "optimal_assignment",
    "read_trace",
    "record_trajectory",
    "solve",
]

_HOMES = {
    "_checks": ("InputError",),
    "_envs.single": ("UtilityLBEnv",),
    "_envs.vector": ("UtilityLBVectorEnv",),
    "_evaluation.results": ("Evaluation", "Result"),
    "_model.trajectory": ("Trajectory",),
    "_model.scenarios": ("SCENARIOS", "make_system"),
    "_model.system": ("PoolClass", "System"),
    "_theory.bounds": ("finite_bound", "fluid_bound", "optimal_assignment"),
    "_theory.fluid": ("fluid_trajectory",),
    "_theory.solver": ("Solution", "solve"),
    "_workloads.trace": ("Trace",),
    "_workloads.trace_file": ("example_trace", "read_trace"),
    "agents._recording": ("record_trajectory",),
    "agents._suite": ("evaluate",),
}


def __getattr__(name: str) -> Any:
    if name in ("agents", "train"):
        return importlib.import_module(f"lb_gym.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"lb_gym.{module}"), name)
    raise AttributeError(f"module 'lb_gym' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


# The environment enforces order and truncates by itself, so it needs no wrappers.
gymnasium.register(
    "UtilityLB-v0",
    entry_point="lb_gym._envs.single:UtilityLBEnv",
    vector_entry_point="lb_gym._envs.vector:UtilityLBVectorEnv",
    order_enforce=False,
    disable_env_checker=True,
)
