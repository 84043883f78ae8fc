"""The six benchmarks, which the code calls tasks. A change to one needs a new version of its id."""

from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

_POLICIES = Path(__file__).parent / "best_known"
_BY_CLASS = {"action": "class", "observation": "histogram", "reward": "expected"}


class Task(NamedTuple):
    system: dict[str, Any]
    """Arguments of `make_system`."""
    arguments: dict[str, Any]
    """The other arguments of the environment."""
    max_episode_steps: int
    reward_threshold: float
    """The mean return of an episode, nine tenths of the way from JLMU's to the best known."""
    best_known: str
    """An agent, as `evaluate` and `agents.make` take it."""


_NEARLY_FULL = {
    "rho": 1.6,
    "classes": [
        {"name": "linear", "pools": 32, "utility": "linear:slope=0.01"},
        {"name": "capped", "pools": 64, "utility": "capped:cap=2"},
        {"name": "log", "pools": 32, "utility": "log:resources=6"},
    ],
}

TASKS: Mapping[str, Task] = MappingProxyType(
    {
        "UtilityLB-Tiny-v0": Task({"scenario": "hedge", "n": 4}, _BY_CLASS, 500, -5.03, "optimal"),
        "UtilityLB-Small-v0": Task(
            {"scenario": "tiers", "n": 4}, _BY_CLASS, 1000, -11.98, "optimal"
        ),
        "UtilityLB-Medium-v0": Task(
            {"scenario": "tiers", "n": 16}, _BY_CLASS, 2000, -3.474, "optimal"
        ),
        "UtilityLB-Large-v0": Task(
            {"scenario": _NEARLY_FULL},
            _BY_CLASS,
            10_000,
            -0.717,
            str(_POLICIES / "large.toml"),
        ),
        "UtilityLB-Wave-v0": Task(
            {"scenario": "tiers", "n": 16, "arrivals": "sinusoidal:amplitude=0.8,period=10"},
            _BY_CLASS | {"reward": "regret", "observe_load": True},
            2000,
            -3.985,
            str(_POLICIES / "wave"),
        ),
        "UtilityLB-Stale-v0": Task(
            {"scenario": "tiers", "n": 16, "reports": "periodic:interval=0.1,dispatchers=16"},
            {"action": "pool", "observation": "pools", "reward": "expected"},
            2000,
            -7.26,
            str(_POLICIES / "stale.toml"),
        ),
    }
)


def arguments_of(scenario: object) -> Any:
    """The keywords that make an environment the benchmark with this id; for other names, none."""
    task = TASKS.get(scenario) if isinstance(scenario, str) else None
    return {} if task is None else task.arguments | {"max_episode_steps": task.max_episode_steps}
