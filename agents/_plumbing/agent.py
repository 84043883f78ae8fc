"""The interface of all agents."""

from typing import Any, TypeAlias

import numpy as np

from lb_gym._checks import InputError
from lb_gym._envs.options import Interface
from lb_gym._types import Array

State: TypeAlias = tuple[Array, ...] | None


class Agent:
    """A policy with the `predict` of Stable-Baselines3. `lb_gym.agents.make` builds one."""

    def __init__(self, name: str, interface: Interface) -> None:
        self.name = name
        self._interface = interface

    def predict(
        self,
        observation: Any,
        state: State = None,
        episode_start: Any = None,
        deterministic: bool = True,
        dispatcher: Any = None,
    ) -> tuple[Any, State]:
        """The action for one observation, or the actions for a batch, and the agent's state.

        Args:
            observation: As the environment gives it.
            state: What the last call returned. If None, the agent goes on from the state that
                it remembers, so a loop may drop it. Only SLTA and round-robin depend on it.
            episode_start: For each observation, whether to forget the state.
            deterministic: Has no effect: a policy that is random by definition stays so, and a
                network takes its best action.
            dispatcher: `info["dispatcher"]`. SLTA and round-robin need it if there are several.
        """
        size = self._interface.size
        observations = np.asarray(observation, np.float32)
        if observations.ndim not in (1, 2) or observations.shape[-1] != size:
            raise InputError(
                f"The agent {self.name!r} expects observations of length {size} "
                f"({self._interface.observation}), but got shape {observations.shape}."
            )
        actions, state = self._act(observations.reshape(-1, size), state, episode_start, dispatcher)
        return (actions if observations.ndim == 2 else actions[0]), state

    def reset(self) -> None:
        """Forget the remembered state, for a new episode."""

    def _act(
        self, observations: Array, state: State, episode_start: Any, dispatcher: Any
    ) -> tuple[Array, State]:
        raise NotImplementedError


def interface_of_agent(agent: Agent) -> Interface:
    return agent._interface
