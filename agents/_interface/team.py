"""A policy for each dispatcher, so that none knows what another has done."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lb_gym._checks import InputError
from lb_gym._seeds import derive_seeds, reseed
from lb_gym.agents._interface.agent import RuleAgent
from lb_gym.agents._interface.calling import (
    Call,
    is_from_stable_baselines,
    is_state,
    row_of,
    users_function,
    with_one_row,
)

_LIBRARIES = ("stable_baselines3", "sb3_contrib")


class _Member(NamedTuple):
    call: Call
    batched: bool


class Team:
    """Gives each dispatcher a policy of its own, which is called only for that one's tasks.

    A dispatcher may know the reports, its own number and its own tasks. One policy with a memory
    would also know what the others have sent, whether it keeps that in `state` or in itself. A
    function's globals and closure cannot be copied, so keep no memory there.

    Args:
        policies: A function, a torch module or an object with `predict`, of which each dispatcher
            gets a deep copy. Random generators in the copies get different seeds. Or a list with
            one policy for each dispatcher, which are used as they are.

    Attributes:
        name: Its label in tables.
        policies: The one policy, or that of each dispatcher, as a tuple.

    Raises:
        InputError: If a policy is none of those kinds, or cannot be copied.

    Examples:
        >>> def in_turn(observation, state=None):
        ...     return state or 0, ((state or 0) + 1) % 4
        >>> team = lb_gym.agents.Team(in_turn)
        >>> [team.predict([0, 0, 0, 0, 0], dispatcher=k)[0] for k in (0, 0, 1, 0)]
        [0, 1, 0, 2]
    """

    def __init__(self, policies: Any) -> None:
        self._is_listed = isinstance(policies, Sequence) and not isinstance(policies, str)
        self.policies = tuple(policies) if self._is_listed else (policies,)
        if not self.policies or not all(
            hasattr(p, "predict") or callable(p) for p in self.policies
        ):
            raise InputError(
                "A Team takes functions, torch modules or objects with predict. A built-in agent "
                "that is given by name keeps its dispatchers' memories apart without one."
            )
        first = self.policies[0]
        kind = getattr(first, "name", None) or getattr(first, "__name__", type(first).__name__)
        self.name = f"team of {kind}"
        self._members: dict[tuple[int, int], _Member] = {}
        self._states: dict[tuple[int, int], Any] = {}
        self._member(0, 0)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_members": {}, "_states": {}}

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        dispatcher: Any = None,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """Have the dispatcher's own policy choose the action.

        Args:
            observation: One observation, or a batch. Each row of a batch has a team of its own.
            state: What the last call returned. If None, the team goes on from what it remembers.
            episode_start: For each observation, whether all members start afresh.
            deterministic: Passed on to the member.
            dispatcher: `info["dispatcher"]`: a number, or for a batch an array.
            action_masks: Passed on to a member that names this argument.

        Returns:
            The action or the actions; and the members' states, or None if they keep none.

        Raises:
            InputError: If `dispatcher` is missing, or the list has no policy for it.
        """
        senders = np.asarray(dispatcher)
        if senders.dtype.kind not in "iu" or senders.ndim > 1 or senders.min(initial=0) < 0:
            raise InputError(
                'A Team needs dispatcher=info["dispatcher"], or 0 if there is only one.'
            )
        if state is not None:
            self._states = dict(state[0])
        if episode_start is not None and (starts := np.ravel(episode_start)).any():
            starts = np.broadcast_to(starts, senders.size)
            self._states = {key: x for key, x in self._states.items() if not starts[key[0]]}
        given = {"observation": observation, "action_masks": action_masks}
        actions: Any
        if senders.ndim == 0:
            actions = self._ask(0, int(senders), deterministic, **given)
        else:
            rows = enumerate(senders.tolist())
            actions = np.array(
                [self._ask(k, d, deterministic, **row_of(given, k)) for k, d in rows]
            )
        return actions, (dict(self._states),) if any(map(is_state, self._states.values())) else None

    def _ask(
        self, row: int, sender: int, deterministic: bool, observation: Any, action_masks: Any
    ) -> Any:
        member = self._member(row, sender)
        key = (row, sender)
        shown = {"observation": observation, "dispatcher": sender, "action_masks": action_masks}
        shown = with_one_row(shown) if member.batched else shown
        if action_masks is None:
            del shown["action_masks"]
        action, self._states[key] = member.call(
            shown.pop("observation"),
            state=self._states.get(key),
            episode_start=np.array([key not in self._states]),
            deterministic=deterministic,
            **shown,
        )
        return action[0] if member.batched else action

    def _member(self, row: int, sender: int) -> _Member:
        if (row, sender) not in self._members:
            if self._is_listed and sender >= len(self.policies):
                raise InputError(f"{self.name} has no policy for dispatcher {sender}.")
            policy = self.policies[sender if self._is_listed else 0]
            is_its_own = self._is_listed and not any(policy is p for p in self.policies[:sender])
            if row or not is_its_own:
                policy = _copy_of(policy, f"member {row} {sender}")
            predict, batched = users_function(policy, None)
            self._members[row, sender] = _Member(Call(predict), batched)
        return self._members[row, sender]


def check_size(team: Team, dispatchers: int) -> None:
    if team._is_listed and len(team.policies) != dispatchers:
        raise InputError(
            f"{team.name} has {len(team.policies)} policies, but the system has {dispatchers} "
            "dispatcher(s)."
        )


def _copy_of(policy: Any, purpose: str) -> Any:
    """A deep copy whose random draws are its own. Otherwise all members would choose alike."""
    if is_from_stable_baselines(policy) and type(policy).__module__.startswith(_LIBRARIES):
        return policy  # all its memory is in `state`, and it may hold environments and open files
    made: dict[int, Any] = {}
    try:
        twin = copy.deepcopy(policy, made)
    except Exception as error:
        raise InputError(
            f"{type(policy).__name__} cannot be copied ({error}). Give Team a list with one policy "
            "for each dispatcher."
        ) from error
    for key, value in made.items():
        if isinstance(value, RuleAgent):
            value.diverge(purpose)
        elif key != id(made):
            reseed(value, lambda draw: int(derive_seeds(draw, purpose)[0]) % 2**32)
    return twin
