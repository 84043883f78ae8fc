"""The native vector environment as a Stable-Baselines3 `VecEnv`. Needs the `train` extra."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from lb_gym._checks import require_extra
from lb_gym._envs.vector import UtilityLBVectorEnv
from lb_gym._model.scenarios import Scenario
from lb_gym._seeds import derive_seeds
from lb_gym._types import Array

require_extra("train", "lb_gym.sb3")

from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices  # noqa: E402

__all__ = ["UtilityLBVecEnv"]


class UtilityLBVecEnv(VecEnv):
    """`num_envs` copies of UtilityLB-v0, which take its arguments.

    Seeds are hashed, so that runs with adjacent seeds share no tasks.
    """

    def __init__(self, num_envs: int = 1, scenario: Scenario = "hedge", **arguments: Any) -> None:
        self._envs = UtilityLBVectorEnv(num_envs, scenario, **arguments)
        self._next_seeds: list[int] | None = None
        super().__init__(
            num_envs, self._envs.single_observation_space, self._envs.single_action_space
        )

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Set the seeds that the next `reset` applies."""
        seed = int(np.random.default_rng().integers(2**63)) if seed is None else seed
        seeds: list[int] = derive_seeds(seed, "environments", self.num_envs).tolist()
        self._next_seeds = seeds
        return seeds

    def reset(self) -> Array:
        seeds = self._next_seeds
        self._next_seeds = None
        return self._envs.reset(seed=seeds)[0]

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, _, truncated, info = self._envs.step(self._actions)
        ended = bool(truncated[0])
        infos = [{"dt": dt, "TimeLimit.truncated": ended} for dt in info["dt"].tolist()]
        if ended:
            for copy_info, observation in zip(infos, observations, strict=True):
                copy_info["terminal_observation"] = observation
            observations = self.reset()
        return observations, rewards.astype(np.float32), truncated, infos

    def close(self) -> None:
        self._envs.close()

    def get_images(self) -> Sequence[Array | None]:
        return self._envs.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        value = getattr(self._envs, attr_name)
        per_copy = attr_name in ("occupancy", "time")
        return [value[index] if per_copy else value for index in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute, which all copies share."""
        setattr(self._envs, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call a method of the vector environment once, and give its result for each index."""
        result = getattr(self._envs, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
