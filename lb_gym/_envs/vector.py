"""The native vector form of UtilityLB-v0."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from lb_gym._checks import InputError, whole
from lb_gym._envs.batch import Batch
from lb_gym._envs.options import RENDER_MODES, integer_actions, read_options
from lb_gym._envs.viewer import Viewer
from lb_gym._model.scenarios import Scenario
from lb_gym._model.system import System
from lb_gym._simulator.simulator import MAX_ENVS
from lb_gym._types import Array

_KEYS_AHEAD = 64


class UtilityLBVectorEnv(VectorEnv[Array, Array, Array]):
    """Many copies of `UtilityLBEnv`, with the same arguments, stepped by one compiled call.

    After `reset(seed=s)`, copy i follows a single environment with seed s + i. All copies are
    truncated together, and the step after that resets them.
    """

    metadata = {  # noqa: RUF012
        "render_modes": RENDER_MODES,
        "render_fps": 10,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(self, num_envs: int = 1, scenario: Scenario = "hedge", **arguments: Any) -> None:
        self.num_envs = whole("num_envs", num_envs, most=MAX_ENVS)
        options = read_options(scenario, arguments)
        self._interface = options.interface
        self._batch = Batch(options, self.num_envs)
        self._viewer = Viewer(options.interface.system, options.render_mode)
        self._episode_steps = options.episode_steps
        self._generators: list[np.random.Generator] = []
        self._keys: list[Array] = []
        self._everyone = np.ones(self.num_envs, bool)
        self._nobody = np.zeros(self.num_envs, bool)
        self.single_action_space = options.interface.action_space()
        self.single_observation_space = options.interface.observation_space()
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.render_mode = options.render_mode

    @property
    def system(self) -> System:
        return self._interface.system

    @property
    def max_episode_steps(self) -> int:
        return self._episode_steps

    @property
    def occupancy(self) -> Array:
        """The tasks at `[environment, pool]`."""
        return self._batch.occupancy()

    @property
    def time(self) -> Array:
        """Model time since the reset, in each environment."""
        return self._batch.time()

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        if options and not np.all(options.get("reset_mask", True)):
            raise InputError(
                'These environments reset together. For reset_mask, use vectorization_mode="sync".'
            )
        if seed is not None or not self._generators:
            self._seed(seed)
        if not self._keys:
            drawn = [rng.bit_generator.random_raw(_KEYS_AHEAD) for rng in self._generators]
            self._keys = list(np.stack(drawn, axis=1))
        observations = self._batch.reset(self._keys.pop(0)).reshape(self.num_envs, -1)
        if self.render_mode == "human":
            self.render()
        return observations, {"dt": np.zeros(self.num_envs), "_dt": self._everyone.copy()}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        batch = self._batch
        envs = self.num_envs
        if batch.steps >= self._episode_steps:
            observations, info = self.reset()
            return observations, np.zeros(envs), np.zeros(envs, bool), np.zeros(envs, bool), info
        rewards = np.empty(envs)
        elapsed = np.empty(envs)
        observations = batch.step(integer_actions(actions, envs), rewards, elapsed)
        if self.render_mode == "human":
            self.render()
        truncated = self._everyone if batch.steps >= self._episode_steps else self._nobody
        info = {"dt": elapsed, "_dt": self._everyone.copy()}
        return observations.reshape(envs, -1), rewards, self._nobody.copy(), truncated.copy(), info

    def render(self) -> Any:
        """A frame for each environment; in `human` mode, a window on the first."""
        shown = range(1 if self.render_mode == "human" else self.num_envs)
        occupancy = self.occupancy
        time = self.time
        fps = self.metadata["render_fps"]
        frames = tuple(self._viewer.render(occupancy[env], time[env], fps) for env in shown)
        return None if frames[0] is None else frames

    def close_extras(self, **kwargs: Any) -> None:
        self._viewer.close()

    def _seed(self, seed: int | Sequence[int | None] | None) -> None:
        seeds: Sequence[int | None]
        if seed is None:
            seeds = self.np_random.integers(2**63, size=self.num_envs).tolist()
        elif isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seeds = range(seed, seed + self.num_envs)
        elif len(seed) == self.num_envs:
            seeds = seed
        else:
            raise InputError(f"Expected one seed, or {self.num_envs}, but got {len(seed)}.")
        self._generators = [seeding.np_random(seed)[0] for seed in seeds]
        self._keys = []
