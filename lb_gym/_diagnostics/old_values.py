"""Opening the `Values` that version 0.4.0 pickled, which held their policy's agent."""

from typing import Any, Self

from lb_gym._checks import InputError
from lb_gym._diagnostics import values
from lb_gym._releases import OPENING

_LEAST_DISCOUNT = 1e-4
"""Below this, the policy leaves too faint a mark on the values to be told from rounding."""


class Values(values.Values):
    """What such a pickle makes first. The agent is left out, and the table gives its choices."""

    def __new__(cls) -> Self:
        blank = super().__new__(cls)
        OPENING.add(blank)
        return blank

    def __setstate__(self, state: dict[str, Any]) -> None:
        OPENING.discard(self)
        table, action = state.pop("_table"), state.pop("_interface").action
        if state.pop("_policy") is not None:
            if state["gamma"] < _LEAST_DISCOUNT:
                raise InputError(
                    f"These values of a policy, from version 0.4.0, have a gamma of "
                    f"{state['gamma']:g}, which says nothing of its choices. Find them again."
                )
            table.recover_policy(state["_system"], state["gamma"])
        vars(self).update(state, _table=table, _action=action)
        object.__setattr__(self, "__class__", values.Values)
