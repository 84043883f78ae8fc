"""Calling a policy that is written in Python."""

import inspect
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lb_gym._envs.options import Interface, integer_actions
from lb_gym._types import Array


@dataclass(frozen=True)
class Predictor:
    """A policy in Python, and what it must be shown."""

    policy: Any
    interface: Interface
    batched: bool
    """Whether `predict` takes many observations at once."""

    def classes(self, observations: Array) -> Array:
        """The actions for states that are unrelated to each other."""
        if self.interface.observe_load:
            load = np.full((len(observations), 1), self.interface.system.rho, np.float32)
            observations = np.hstack([observations, load])
        if self.batched:
            actions = self.act(observations, None, True)[0]
        else:
            actions = [self.act(row[None], None, True)[0] for row in observations]
        chosen = integer_actions(actions, len(observations))
        self.interface.check_actions(chosen)
        return chosen

    def act(self, observations: Array, state: Any, first: bool) -> tuple[Any, Any]:
        shown = observations if self.batched else observations[0]
        extras = {
            "state": state,
            "episode_start": np.full(len(observations), first),
            "deterministic": True,
        }
        answer = self.policy.predict(shown, **{name: extras[name] for name in self._accepted})
        return answer if isinstance(answer, tuple) else (answer, None)

    @cached_property
    def _accepted(self) -> list[str]:
        parameters = inspect.signature(self.policy.predict).parameters
        takes_all = any(
            parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()
        )
        optional = ("state", "episode_start", "deterministic")
        return [name for name in optional if takes_all or name in parameters]
