"""The training loop: stretches of learning, each followed by an evaluation and a checkpoint.

Each stretch is seeded afresh from the run's seed and its first step. So a resumed run meets new
tasks, and for PPO and A2C ends with the very weights of a run that was never interrupted.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from stable_baselines3.common.vec_env import VecNormalize

from lb_gym._checks import InputError
from lb_gym._model.scenarios import split_system
from lb_gym._model.system import System
from lb_gym._seeds import derive_seeds
from lb_gym.agents._plumbing.network import feature_arrays
from lb_gym.train._learning import folder as files
from lb_gym.train._learning import model as models
from lb_gym.train._learning.defaults import interface_of
from lb_gym.train._learning.imitation import imitate
from lb_gym.train._learning.validation import Validation

_MOMENTS = ("mean", "var", "count")
_one_at_a_time = threading.Lock()


@contextlib.contextmanager
def repeatable() -> Iterator[None]:
    """Stable-Baselines3 draws from global generators, and threads would reorder torch's sums."""
    with _one_at_a_time:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)


class Trainer:
    """Creating one checks all settings, and writes nothing."""

    def __init__(
        self, system: System, settings: dict[str, Any], checkpoint: files.Checkpoint
    ) -> None:
        self._system = system
        self._settings = settings
        self._checkpoint = checkpoint
        if settings["holdout"] is not None:
            system = split_system(system, settings["holdout"])[0]
        self._interface = interface_of(system, settings)
        self._validation = Validation(self._interface, settings)
        self._envs = VecNormalize(
            models.make_envs(system, settings),
            norm_obs=False,
            gamma=settings["gamma"],
            clip_reward=np.inf,
            epsilon=1e-30,
        )
        self._done = checkpoint.steps
        self._model = models.make_model(
            self._envs,
            settings,
            feature_arrays(self._interface),
            lambda _: settings["learning_rate"] * self._remaining(),
            self._seed("model"),
        )
        if settings["algo"] == "dqn":
            schedule = self._model.exploration_schedule
            self._model.exploration_schedule = lambda _: schedule(self._remaining())
        if checkpoint.curve:
            models.set_weights(self._model, checkpoint.weights)
            models.set_optimizer(self._model, checkpoint.optimizer)
            vars(self._envs.ret_rms).update({k: checkpoint.rewards[k][()] for k in _MOMENTS})
            self._model.num_timesteps = checkpoint.steps
        elif settings["warm_start"] != "none":
            network = models.actor(self._model)
            imitate(network, settings["warm_start"], self._interface, self._seed("imitation"))
            models.set_weights(self._model, models.get_weights(self._model))

    def run(self, folder: Path, progress: Callable[[int, int, float | None], None]) -> None:
        model = self._model
        checkpoint = self._checkpoint
        total = self._settings["steps"]
        model.set_logger(Logger(None, [TensorBoardOutputFormat(str(folder / files.TENSORBOARD))]))
        began = time.perf_counter() - (checkpoint.curve[-1][1] if checkpoint.curve else 0)

        def on_step(*_: object) -> bool:
            self._done = model.num_timesteps
            progress(min(self._done, total), total, best)
            return True

        try:
            if not checkpoint.curve:
                self._record(began)
            files.save(folder, self._system, self._settings, checkpoint)
            while checkpoint.steps < total:
                best = checkpoint.best_row[2]
                model.set_env(self._envs)
                model.set_random_seed(self._seed(f"from step {checkpoint.steps}"))
                stretch = min(self._settings["checkpoint_steps"], total - checkpoint.steps)
                model.learn(stretch, on_step, reset_num_timesteps=False)
                self._record(began)
                files.save(folder, self._system, self._settings, checkpoint)
        finally:
            model.logger.close()
        progress(total, total, checkpoint.best_row[2])

    def _record(self, began: float) -> None:
        model = self._model
        checkpoint = self._checkpoint
        checkpoint.weights = models.get_weights(model)
        if not all(np.isfinite(array).all() for array in checkpoint.weights.values()):
            raise InputError("Training diverged. Lower learning_rate.")
        scores = self._validation.score(checkpoint.weights)
        checkpoint.curve.append([model.num_timesteps, time.perf_counter() - began, *scores])
        checkpoint.optimizer = models.get_optimizer(model)
        checkpoint.rewards = {k: np.array(getattr(self._envs.ret_rms, k)) for k in _MOMENTS}
        if checkpoint.best_row is checkpoint.curve[-1]:
            checkpoint.best = checkpoint.weights
        for name, score in zip(files.CURVE_COLUMNS[2:], scores, strict=True):
            model.logger.record(f"eval/{name}", score)
        model.logger.dump(model.num_timesteps)

    def _remaining(self) -> float:
        """The fraction of the whole run, not of this stretch, that is still to come."""
        return float(max(0, 1 - self._done / self._settings["steps"]))

    def _seed(self, purpose: str) -> int:
        return int(derive_seeds(self._settings["seed"], purpose)[0]) % 2**32
