"""A warm start: teaching a network the choices of an index policy."""

import numpy as np
import torch

from lb_gym._envs.options import Interface
from lb_gym._envs.vector import UtilityLBVectorEnv
from lb_gym.agents._plumbing.registry import make

_ENVS = 64
_STEPS = 1024
_UPDATES = 1500
_BATCH = 256


def imitate(network: torch.nn.Module, teacher: str, interface: Interface, seed: int) -> None:
    """Fit `network` to the teacher, on paths with some random actions to widen its experience.

    The labels are smoothed, so that the policy still explores when reinforcement takes over.
    """
    envs = UtilityLBVectorEnv(_ENVS, interface.system, **interface.arguments())
    agent = make(teacher, envs)
    rng = np.random.default_rng(seed)
    straying = np.linspace(0, 0.3, _ENVS)
    observations = envs.reset(seed=seed)[0]
    seen = []
    chosen = []
    for _ in range(_STEPS):
        actions = agent.predict(observations)[0]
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
