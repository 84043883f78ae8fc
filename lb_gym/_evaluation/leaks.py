"""Finding out whether a policy or its wrappers tell one dispatcher what another has done."""

import copy
import dataclasses
import warnings
from typing import Any

import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from lb_gym._evaluation.lanes import Replications, WrappedLane
from lb_gym._evaluation.plan import Plan
from lb_gym._evaluation.python_policies import Predictor, seeded_globally
from lb_gym._model.system import dispatchers_of
from lb_gym._types import Array, Floats
from lb_gym._wrappers.copying import fixed_width
from lb_gym._wrappers.stack import Stack, space_of
from lb_gym.agents._interface.calling import row_of

_STEPS = 160
_STEPS_BETWEEN_LOOKS = 8


def leaks_of(predictor: Predictor, plan: Plan, keeps_state: bool) -> tuple[str, ...]:
    """Warn of each way in which several dispatchers share a memory, and return them in words."""
    if dispatchers_of(predictor.interface.system) == 1:
        return ()
    leaks = []
    if keeps_state and not predictor.keeps_apart and "state" in predictor.call.accepted:
        leaks.append("one state serves several dispatchers")
    if predictor.stack is not None and _wrappers_remember(predictor.stack, plan):
        leaks.append("a wrapper shares past observations or actions among dispatchers")
    for leak in leaks:
        warnings.warn(
            f"Here {leak}, so each can know what the others have sent since the report. Real ones "
            "cannot. Pass lb_gym.agents.Team(policy), with any memory in the policy and none in "
            "wrappers.",
            stacklevel=1,
        )
    return tuple(leaks)


def _wrappers_remember(stack: Stack, plan: Plan) -> bool:
    """Whether what comes out of the wrappers depends on more than the present step.

    Two copies play the same tasks with different actions. Now and then both get the same raw
    observation, and then the same action. Wrappers without a memory turn those into the same again.
    """
    plan = dataclasses.replace(plan, replications=1)
    raw: list[Array] = []
    (first, peeked), (second, _) = (_outputs(stack, plan, raw, twin) for twin in (0, 1))
    return not peeked and not data_equivalence(first, second, exact=True)


def _outputs(stack: Stack, plan: Plan, raw: list[Array], twin: int) -> tuple[list[Any], bool]:
    """Play one copy. The first fills `raw` with its raw observations, and the second gets them."""
    rows = fixed_width(stack) or 1
    own, common = (copy.deepcopy(space_of(stack, "action")) for _ in range(2))
    own.seed(twin)
    common.seed(2)
    outputs: list[Any] = []
    with seeded_globally(0):
        lane = WrappedLane(
            stack,
            Replications([(stack.options.interface.system, plan)]),
            np.zeros(rows, np.int64),
            True,
        )
        inner = lane.measurements[0]
        real_step = inner.step

        def step(actions: Array, outcome: Floats, observations: Array | None = None) -> Array:
            phase = inner.steps % _STEPS_BETWEEN_LOOKS
            if phase == 0 and inner.steps:
                outputs.append(actions.copy())
            shown = real_step(actions, outcome, observations)
            if not twin:
                raw.append(shown.copy())
            elif phase == _STEPS_BETWEEN_LOOKS - 1 and inner.steps <= len(raw):
                shown = raw[inner.steps - 1].copy()
            return shown

        inner.step = step  # type: ignore[method-assign]
        lane.reset()
        for _ in range(_STEPS):
            action = (own if inner.steps % _STEPS_BETWEEN_LOOKS else common).sample()
            shown = lane.step(action if lane.single else np.array([action] * rows))
            if not inner.steps % _STEPS_BETWEEN_LOOKS:
                outputs.append(copy.deepcopy(shown if lane.single else row_of(shown, 0)))
    return outputs, inner.peeked
