"""Agents by name, by folder, or from an index table."""

import importlib
import inspect
import os
import re
from pathlib import Path
from typing import Any

from lb_gym._checks import InputError, one_of, unknown, whole
from lb_gym._envs.options import interface_of
from lb_gym._model.system import System
from lb_gym.agents._plumbing.agent import Agent
from lb_gym.agents._plumbing.index import UserTable
from lb_gym.agents._plumbing.names import NAMES, RULES
from lb_gym.agents._plumbing.network import Network
from lb_gym.agents._plumbing.rule import Rule
from lb_gym.agents._plumbing.rule_agent import RuleAgent
from lb_gym.agents._plumbing.saved import read_run
from lb_gym.agents._pretrained import pretrained_run

_POWER_OF = re.compile(r"power-of-(\d+)")


def make(agent: Any, env: Any, *, seed: int | None = None, **options: Any) -> Agent:
    """Build an agent for an environment.

    Args:
        agent: One of `NAMES`, the folder of a training run, or an index table [class, tasks].
        env: UtilityLB-v0, wrapped or not, single or vector.
        seed: For the agent's own random choices.
        options: `beta` for SLTA, `d` for power-of-d.
    """
    interface = interface_of(env)
    if interface is None:
        raise InputError(f"Expected a UtilityLB-v0 environment, not {env!r}.")
    policy = build(agent, interface.system, options)
    if isinstance(policy, Rule):
        seed = None if seed is None else whole("seed", seed, least=0)
        return RuleAgent(label(agent), policy, interface, seed)
    if policy._interface != interface:
        needs = ", ".join(f"{k}={v!r}" for k, v in policy._interface.arguments().items() if v)
        raise InputError(f"The agent {policy.name!r} needs an environment made with {needs}.")
    return policy


def build(agent: Any, system: System, options: dict[str, Any]) -> Rule | Network:
    name = agent if isinstance(agent, str) else ""
    if power := _POWER_OF.fullmatch(name):
        name = "power-of-d"
        options = {"d": int(power[1])} | options
    accepted = list(inspect.signature(_rule_class(name)).parameters)[1:] if name in RULES else []
    for option in options:
        if not accepted:
            raise InputError(f"The agent {label(agent)!r} takes no options, but got {option!r}.")
        one_of(f"option of {name}", option, accepted)
    if name in RULES:
        return _rule_class(name)(system, **options)
    if name == "pretrained":
        return pretrained_run(system).agent(name, system)
    if isinstance(agent, str | os.PathLike):
        check_name(agent)
        return read_run(Path(agent)).agent(label(agent), system)
    return UserTable(system, agent)


def _rule_class(name: str) -> type[Rule]:
    module = importlib.import_module(f"lb_gym.agents._{name.replace('-', '_')}")
    rule: type[Rule] = getattr(module, name.title().replace("-", ""))
    return rule


def is_name(agent: object) -> bool:
    return isinstance(agent, str) and (agent in NAMES or _POWER_OF.fullmatch(agent) is not None)


def check_name(agent: str | os.PathLike[str], others: tuple[str, ...] = ()) -> None:
    if not (is_name(agent) or agent in others or Path(agent).is_dir()):
        also = ", or the folder of a training run"
        raise unknown("agent", str(agent), (*NAMES, *others), also=also)


def label(agent: Any) -> str:
    if isinstance(agent, str | os.PathLike):
        return str(agent)
    if hasattr(agent, "predict"):
        return str(getattr(agent, "name", type(agent).__name__))
    return "table"
