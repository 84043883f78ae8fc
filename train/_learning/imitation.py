"""A warm start: teaching a network the choices of an index policy."""

import numpy as np
import torch

from lb_gym._envs.options import Interface
from lb_gym._envs.vector import UtilityLBVectorEnv
from lb_gym._simulator.rule import Rule
from lb_gym.agents._plumbing.agent import interface_of_agent
from lb_gym.agents._plumbing.registry import build
from lb_gym.agents._plumbing.rule_agent import RuleAgent

_ENVS = 64
_STEPS = 1024
_UPDATES = 1500
_BATCH = 256


def teacher_for(name: str, interface: Interface, tuned: Rule | None) -> RuleAgent:
    options = {"forecast": interface.action == "pool"} if name == "tuned" else {}
    usable = name == "tuned" and tuned and (tuned.picks_class or interface.action == "pool")
    rule = tuned if usable else build(name, interface.system, options)
    assert isinstance(rule, Rule)
    return RuleAgent(name, rule, interface, 0)


def imitate(network: torch.nn.Module, teacher: RuleAgent, seed: int) -> None:
    """Fit `network` to the teacher, on paths with some random actions to widen its experience.

    The labels are smoothed, so that the policy still explores when reinforcement takes over.
    """
    interface = interface_of_agent(teacher)
    envs = UtilityLBVectorEnv(_ENVS, interface.system, **interface.arguments())
    rng = np.random.default_rng(seed)
    straying = np.linspace(0, 0.3, _ENVS)
    observations = envs.reset(seed=seed)[0]
    seen = []
    chosen = []
    for _ in range(_STEPS):
        actions = teacher.predict(observations)[0]
        seen.append(observations)
        chosen.append(actions)
        random = rng.integers(interface.choices, size=_ENVS)
        observations = envs.step(np.where(rng.random(_ENVS) < straying, random, actions))[0]
    inputs = torch.from_numpy(np.concatenate(seen))
    labels = torch.from_numpy(np.concatenate(chosen))
    optimizer = torch.optim.Adam(network.parameters(), 3e-3)
    for _ in range(_UPDATES):
        rows = torch.from_numpy(rng.integers(len(labels), size=_BATCH))
        loss = torch.nn.functional.cross_entropy(
            network(inputs[rows]), labels[rows], label_smoothing=0.05
        )
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
