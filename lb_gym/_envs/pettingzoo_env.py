"""The single environment as a PettingZoo one, in which the dispatchers take turns."""

import copy
from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import AECEnv

from lb_gym._envs.options import RENDER_MODES
from lb_gym._envs.single import UtilityLBEnv
from lb_gym._model.system import dispatchers_of, most_tasks
from lb_gym._types import Array


class Dispatchers(AECEnv):  # type: ignore[misc]
    """The turn goes to whichever dispatcher gets the next task."""

    metadata = {  # noqa: RUF012
        "name": "utility_lb_v0",
        "render_modes": RENDER_MODES,
        "render_fps": 10,
        "is_parallelizable": False,
    }

    def __init__(self, single: UtilityLBEnv) -> None:
        super().__init__()
        self._single = single
        self.system = system = single.system
        self.render_mode = single.render_mode
        self.possible_agents = [f"dispatcher_{k}" for k in range(dispatchers_of(system))]
        self.observation_spaces = dict.fromkeys(self.possible_agents, single.observation_space)
        self.action_spaces = {a: copy.deepcopy(single.action_space) for a in self.possible_agents}
        self.state_space = spaces.Box(0, most_tasks(system), (system.n,), np.float32)

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        observation, info = self._single.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        self.rewards = dict.fromkeys(self.agents, 0.0)
        self._cumulative_rewards = dict.fromkeys(self.agents, 0.0)
        self.terminations = dict.fromkeys(self.agents, False)
        self.truncations = dict.fromkeys(self.agents, False)
        self.infos = {agent: info | {"dispatcher": k} for k, agent in enumerate(self.agents)}
        self._skip_agent_selection = None
        # At time zero all dispatchers hold the same report, and differ only in their numbers.
        self._seen = {agent: observation.copy() for agent in self.agents}
        interface = self._single._interface
        if interface.observe_dispatcher:
            for seen, own in zip(self._seen.values(), np.eye(len(self.agents)), strict=True):
                seen[interface.dispatcher_at : -1] = own
        self._hand_over(observation, info)

    def step(self, action: Any) -> None:
        agent = self.agent_selection
        if self.truncations[agent]:
            self._was_dead_step(action)
            return
        observation, reward, _, truncated, info = self._single.step(action)
        self._cumulative_rewards[agent] = 0.0
        self.rewards = dict.fromkeys(self.agents, reward)
        self._accumulate_rewards()
        if truncated:
            self.truncations = dict.fromkeys(self.agents, True)
        self._hand_over(observation, info)

    def observe(self, agent: str) -> Array:
        return self._seen[agent].copy()

    def state(self) -> Array:
        return self._single.occupancy.astype(np.float32)

    def render(self) -> Any:
        return self._single.render()

    def close(self) -> None:
        self._single.close()

    def _hand_over(self, observation: Array, info: dict[str, Any]) -> None:
        number = info.get("dispatcher", 0)
        self.agent_selection: str = self.possible_agents[number]
        self._seen[self.agent_selection] = observation
        self.infos[self.agent_selection] = info | {"dispatcher": number}
