"""Calling a user's policy: a function, a torch module, or an object with `predict`."""

import copy
import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from lb_gym._checks import InputError
from lb_gym._types import Array

_OPTIONAL = ("state", "episode_start", "deterministic")
_ON_REQUEST = ("action_masks", "dispatcher")
"""These are passed only to a policy whose signature names them."""


class Call:
    """A policy's function, which is given only the keywords that it accepts."""

    def __init__(self, predict: Callable[..., Any]) -> None:
        self._predict = predict
        self.accepted = _accepted_by(predict)

    def __call__(self, shown: Any, **extras: Any) -> tuple[Any, Any]:
        """Return the action or actions, and the policy's state."""
        answer = self._predict(shown, **{k: extras[k] for k in self.accepted if k in extras})
        return (answer[0], answer[1]) if isinstance(answer, tuple) else (answer, None)


def _accepted_by(predict: Callable[..., Any]) -> list[str]:
    try:
        parameters = inspect.signature(predict).parameters
    except (TypeError, ValueError):  # a built-in
        return []
    takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    named = list(parameters)[1:]  # the observation may be called `state`
    return [name for name in (*_OPTIONAL, *_ON_REQUEST) if name in named] + [
        name for name in _OPTIONAL if takes_all and name not in parameters
    ]


def users_function(policy: Any, choices: int | None) -> tuple[Callable[..., Any], bool]:
    """The function that gives a policy's actions, and whether it takes a batch of observations."""
    if hasattr(policy, "predict"):
        return policy.predict, getattr(policy, "batched", is_from_stable_baselines(policy))
    if _is_torch_module(policy):
        return by_scores(_module_scores(policy), choices), True
    return policy, getattr(policy, "batched", False)


def is_from_stable_baselines(policy: Any) -> bool:
    return any(base.__module__.startswith("stable_baselines3.") for base in type(policy).__mro__)


def is_state(state: Any) -> bool:
    """Whether what a policy returned beside its action holds any memory."""
    return state is not None and not (isinstance(state, tuple) and not state)


def row_of(batch: Any, row: int) -> Any:
    """One row of a batch, which may be a dict or a tuple of batches."""
    if isinstance(batch, dict):
        return {key: row_of(part, row) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(row_of(part, row) for part in batch)
    return None if batch is None else batch[row]


def with_one_row(value: Any) -> Any:
    """The batch whose only row is that value."""
    if isinstance(value, dict):
        return {key: with_one_row(part) for key, part in value.items()}
    return tuple(map(with_one_row, value)) if isinstance(value, tuple) else np.asarray(value)[None]


def by_scores(scores_of: Callable[[Any], Array], choices: int | None) -> Callable[..., Array]:
    """A batched `predict` that takes the highest output, or draws from their softmax."""

    def predict(observations: Any, deterministic: bool, action_masks: Any = None) -> Array:
        scores = scores_of(observations)
        if scores.dtype.kind in "iu" and scores.ndim == 1:
            return scores  # actions already
        if scores.ndim != 2 or choices not in (None, scores.shape[1]):
            raise InputError(f"Expected {choices} scores in each row, but got {scores.shape}.")
        if np.isnan(scores).any():
            raise InputError("Its outputs hold NaN.")
        if not deterministic:
            if (scores >= 0).all() and np.allclose(scores.sum(axis=1), 1, atol=1e-5):
                scores = np.log(np.maximum(scores, 1e-38))  # probabilities, not logits
            scores = scores + np.random.gumbel(size=scores.shape)  # noqa: NPY002
        if action_masks is not None:
            scores = np.where(action_masks, scores, -np.inf)
        return np.asarray(scores.argmax(axis=1))

    return predict


def _is_torch_module(policy: Any) -> bool:
    return "torch" in sys.modules and isinstance(policy, sys.modules["torch"].nn.Module)


def _module_scores(module: Any) -> Callable[[Any], Array]:
    """Run a copy of the module in evaluation mode, so that the user's statistics do not change."""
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
            raise InputError(
                f"The module gives a {type(output).__name__}, not a tensor of outputs."
            )
        return np.asarray((output.float() if output.is_floating_point() else output).cpu())

    return scores_of
