"""A policy that is written in Python, and what it must be shown."""

import contextlib
import random
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lb_gym._checks import InputError
from lb_gym._envs.options import Interface, integer_actions
from lb_gym._jit import seeded_numba
from lb_gym._types import Array
from lb_gym._wrappers.stack import Stack
from lb_gym.agents._interface.calling import Call, is_state

_ASKED_AGAIN = 32


@dataclass(frozen=True)
class Predictor:
    """A policy in Python, and what it must be shown."""

    predict: Callable[..., Any]
    interface: Interface
    batched: bool
    """Whether `predict` takes many observations at once."""
    stack: Stack | None = None
    """The wrappers that it plays through, if any."""
    deterministic: bool = True
    forget: Callable[[int], None] | None = None
    """Called with a seed before each run of replications."""
    keeps_apart: bool = True
    """Whether any state that it returns is known to keep each dispatcher's memory to itself."""

    def classes(self, holding: Array) -> Array:
        """The actions for states that are unrelated to each other, for exact evaluation."""
        levels = self.interface.levels
        at_least = holding[:, :, ::-1].cumsum(2, np.int32)[:, :, -2::-1][:, :, :levels]
        histograms = np.zeros((*holding.shape[:2], levels), np.float32)
        histograms[:, :, : at_least.shape[2]] = at_least
        histograms /= np.array(self.interface.system.pools, np.float32)[:, None]
        observations = histograms.reshape(len(holding), -1)
        chosen = self._classes(observations)
        again = np.arange(_ASKED_AGAIN) % len(observations)
        if not np.array_equal(self._classes(observations[again]), chosen[again]):
            raise InputError(
                "Its actions are random, so it cannot be evaluated exactly. Simulate it."
            )
        return chosen

    def _classes(self, observations: Array) -> Array:
        interface = self.interface
        rest = [*interface.system_entries(), *[interface.system.rho] * interface.observe_load]
        rest += [1, 0] * interface.observe_dispatcher
        observations = np.hstack([observations, np.tile(np.float32(rest), (len(observations), 1))])
        if self.batched:
            answers = [self.act(observations, episode_start=np.ones(len(observations), bool))]
        else:
            answers = [self.act(row, episode_start=np.ones(1, bool)) for row in observations]
        if any(is_state(state) for _, state in answers):
            raise InputError("It keeps a state, so it cannot be evaluated exactly. Simulate it.")
        chosen = integer_actions([actions for actions, _ in answers], len(observations))
        self.interface.check_actions(chosen)
        return chosen

    def act(self, shown: Any, **extras: Any) -> tuple[Any, Any]:
        """The action or actions, and the policy's state."""
        return self.call(shown, **{"state": None, "deterministic": self.deterministic} | extras)

    @cached_property
    def call(self) -> Call:
        return Call(self.predict)


@contextlib.contextmanager
def seeded_globally(seed: int) -> Iterator[None]:
    """Policies draw from the global generators. Those get their states back afterwards."""
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    with contextlib.ExitStack() as restoring:
        restoring.callback(random.setstate, states[0])
        restoring.callback(np.random.set_state, states[1])
        restoring.enter_context(seeded_numba(seed))
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            restoring.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(seed)
        yield
