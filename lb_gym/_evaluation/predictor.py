"""Calling a policy that is written in Python, from whatever library."""

import contextlib
import copy
import inspect
import random
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lb_gym._checks import InputError
from lb_gym._envs.options import Interface, integer_actions
from lb_gym._evaluation.wrappers import Stack
from lb_gym._jit import seeded_numba
from lb_gym._types import Array

_OPTIONAL = ("state", "episode_start", "deterministic")
_ON_REQUEST = ("action_masks", "dispatcher")
"""Passed only to a policy that names them."""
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

    def classes(self, observations: Array) -> Array:
        """The actions for states that are unrelated to each other, for exact evaluation."""
        chosen = self._classes(observations)
        again = np.arange(_ASKED_AGAIN) % len(observations)
        if not np.array_equal(self._classes(observations[again]), chosen[again]):
            raise InputError(
                "Its actions are random, so it cannot be evaluated exactly. Simulate it."
            )
        return chosen

    def _classes(self, observations: Array) -> Array:
        if self.interface.observe_load:
            load = np.full((len(observations), 1), self.interface.system.rho, np.float32)
            observations = np.hstack([observations, load])
        if self.batched:
            answers = [self.act(observations, episode_start=np.ones(len(observations), bool))]
        else:
            answers = [self.act(row, episode_start=np.ones(1, bool)) for row in observations]
        if any(
            state is not None and not (isinstance(state, tuple) and not state)
            for _, state in answers
        ):
            raise InputError("It keeps a state, so it cannot be evaluated exactly. Simulate it.")
        chosen = integer_actions([actions for actions, _ in answers], len(observations))
        self.interface.check_actions(chosen)
        return chosen

    def act(self, shown: Any, **extras: Any) -> tuple[Any, Any]:
        """The action or actions, and the policy's state."""
        extras = {"state": None, "deterministic": self.deterministic} | extras
        answer = self.predict(shown, **{k: extras[k] for k in self.accepted if k in extras})
        return (answer[0], answer[1]) if isinstance(answer, tuple) else (answer, None)

    @cached_property
    def accepted(self) -> list[str]:
        try:
            parameters = inspect.signature(self.predict).parameters
        except (TypeError, ValueError):  # a built-in
            return []
        takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        named = list(parameters)[1:]  # the observation may be called `state`
        return [name for name in (*_OPTIONAL, *_ON_REQUEST) if name in named] + [
            name for name in _OPTIONAL if takes_all and name not in parameters
        ]


def by_scores(scores_of: Callable[[Any], Array], choices: int | None) -> Callable[..., Array]:
    """A batched `predict` that takes the highest score, or draws from their softmax."""

    def predict(observations: Any, deterministic: bool, action_masks: Any = None) -> Array:
        scores = scores_of(observations)
        if scores.dtype.kind in "iu" and scores.ndim == 1:
            return scores  # actions already
        if scores.ndim != 2 or choices not in (None, scores.shape[1]):
            raise InputError(f"Expected {choices} scores in each row, but got {scores.shape}.")
        if np.isnan(scores).any():
            raise InputError("Its scores hold NaN.")
        if not deterministic:
            if (scores >= 0).all() and np.allclose(scores.sum(axis=1), 1, atol=1e-5):
                scores = np.log(np.maximum(scores, 1e-38))  # probabilities, not logits
            scores = scores + np.random.gumbel(size=scores.shape)  # noqa: NPY002
        if action_masks is not None:
            scores = np.where(action_masks, scores, -np.inf)
        return np.asarray(scores.argmax(axis=1))

    return predict


def is_torch_module(policy: Any) -> bool:
    return "torch" in sys.modules and isinstance(policy, sys.modules["torch"].nn.Module)


def module_scores(module: Any) -> Callable[[Any], Array]:
    """Of a private copy in evaluation mode, so that the user's statistics stay as they are."""
    import torch

    try:
        module = copy.deepcopy(module).eval()
    except (RuntimeError, TypeError) as error:
        raise InputError(f"The module cannot be copied: {error}") from error
    like = next(module.parameters(), torch.zeros(0))

    def tensors(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: tensors(part) for key, part in value.items()}
        return torch.as_tensor(value, dtype=like.dtype, device=like.device)

    def scores_of(observations: Any) -> Array:
        with torch.no_grad():
            output = module(tensors(observations))
        output = output[0] if isinstance(output, tuple) else output
        output = output.logits if isinstance(output, torch.distributions.Categorical) else output
        if not isinstance(output, torch.Tensor):
            raise InputError(f"The module gives a {type(output).__name__}, not a tensor of scores.")
        return np.asarray((output.float() if output.is_floating_point() else output).cpu())

    return scores_of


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
