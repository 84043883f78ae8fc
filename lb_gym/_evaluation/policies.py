"""Whatever a user calls an agent, in one of the two forms that evaluation takes."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from lb_gym._checks import InputError
from lb_gym._envs.options import Interface
from lb_gym._evaluation.predictor import Predictor
from lb_gym._model.system import System
from lb_gym._theory.exact import ExactValue, exact_utility
from lb_gym._theory.states import StateSpace
from lb_gym.agents._plumbing.agent import interface_of_agent
from lb_gym.agents._plumbing.network import Network
from lb_gym.agents._plumbing.registry import build, label
from lb_gym.agents._plumbing.rule import Rule
from lb_gym.agents._plumbing.rule_agent import RuleAgent
from lb_gym.agents._plumbing.saved import same_pools

Policy: TypeAlias = Rule | Predictor


def as_policy(agent: Any, interface: Interface) -> Policy:
    """A compiled rule where there is one; otherwise the agent with the interface that it needs."""
    system = interface.system
    if not hasattr(agent, "predict"):
        agent = build(agent, system, {})
        if isinstance(agent, Rule):
            return agent
    if isinstance(agent, RuleAgent | Network):
        made_for = interface_of_agent(agent)
        if not same_pools(made_for.system, system):
            raise InputError(
                f"The agent {agent.name!r} was made for another system "
                f"({made_for.system}), not this one ({system})."
            )
        if isinstance(agent, RuleAgent):
            return agent.rule
        return Predictor(agent, dataclasses.replace(made_for, system=system), True)
    _check_spaces(agent, interface)
    packages = {base.__module__.partition(".")[0] for base in type(agent).__mro__}
    return Predictor(agent, interface, getattr(agent, "batched", "stable_baselines3" in packages))


def exactly(name: str, policy: Policy, system: System) -> Callable[[], ExactValue]:
    """The job that evaluates a policy exactly. One that is unfit for that is refused at once."""
    if isinstance(policy, Predictor):
        interface = policy.interface
        if interface.action != "class" or not interface.levels:
            raise InputError(
                f'Exact evaluation needs action="class" and observation="histogram", which treat '
                f"the pools of a class alike; {name!r} has others. Evaluate it by simulation."
            )
        return partial(exact_utility, system, policy.classes, interface.levels)
    if not (policy.deterministic and policy.picks_class):
        raise InputError(
            f"Exact evaluation needs a deterministic policy that picks a class from the state, "
            f"and {name!r} is not one. Evaluate it by simulation."
        )
    levels = int(StateSpace(system).depth.max()) + 1
    interface = Interface(system, "class", "histogram", levels)
    predictor = Predictor(RuleAgent(name, policy, interface, 0), interface, True)
    ignores = policy.ignored_classes(levels + 1)
    return partial(exact_utility, system, predictor.classes, levels, ignores)


def _check_spaces(agent: Any, interface: Interface) -> None:
    shape = interface.observation_space().shape
    seen = getattr(getattr(agent, "observation_space", None), "shape", shape)
    choices = getattr(getattr(agent, "action_space", None), "n", interface.choices)
    if (seen, choices) != (shape, interface.choices):
        raise InputError(
            f"{label(agent)} has observations of shape {seen} and {choices} actions, not {shape} "
            f"and {interface.choices}. Pass the environment that it was trained on as the system."
        )
