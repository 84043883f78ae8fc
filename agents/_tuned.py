"""The best policy that a search of a few seconds finds for a system."""

import tomllib
from pathlib import Path
from typing import Any

from lb_gym._files import write_atomically
from lb_gym._model.scenarios import Scenario, make_system, split_system
from lb_gym._model.system import System
from lb_gym._releases import Stored
from lb_gym._text import printable
from lb_gym._types import PathLike
from lb_gym.agents._tuning.policy_file import Tunable, as_toml, in_words, policy_from
from lb_gym.agents._tuning.search import search

Tuned = search
"""What the name `tuned` stands for."""


class TunedPolicy(Stored):
    """What `tune` returns. It prints in words, and is an agent wherever a name is one.

    Attributes:
        system: The system that it was tuned on.

    Examples:
        >>> policy = lb_gym.tune("hedge")
        >>> policy.save("policy.toml")
        >>> agent = lb_gym.agents.make(policy, gym.make("UtilityLB-v0"))
    """

    def __init__(self, system: System, _rule: Tunable) -> None:
        self.system = system
        self._rule = _rule

    def __str__(self) -> str:
        return printable(in_words(self._rule))

    def __repr__(self) -> str:
        return f"<TunedPolicy: {self}>"

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_rule": as_toml(self._rule)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._rule = policy_from(tomllib.loads(state["_rule"]), self.system)
        self._rule.tuned_on = self.system

    def save(self, path: PathLike) -> None:
        """Write the policy as a TOML file that people can edit, and that `evaluate` reads.

        Args:
            path: The file, which is replaced atomically if it exists.

        Raises:
            OSError: If it cannot be written.
        """
        write_atomically(Path(path), as_toml(self._rule))


def tune(
    system: Scenario, *, holdout: float | None = None, forecast: bool = True, deal: bool = False
) -> TunedPolicy:
    """Search for a near-optimal policy by simulation. A system always gets the same one.

    Args:
        system: A scenario's name, a TOML file or a `System`, with any workload.
        holdout: The last fraction of a trace, which the search must not see.
        forecast: Under reports, whether the policy may be a `forecast` rule, which picks pools.
        deal: Under reports, whether it may be a `deal` rule too, which is usually the best. To play
            an environment through `predict`, that needs `observe_dispatcher=True`.

    Returns:
        The best policy found, or JLMU if that did not beat it on tasks new to the search.

    Raises:
        InputError: If the system is invalid, or has no trace to hold out from.

    Examples:
        >>> policy = lb_gym.tune("hedge")
        >>> print(policy)
        fill capped to 3; then linear
        >>> round(lb_gym.evaluate("hedge", [policy], exact=True)[0].utility, 6)
        0.463559
    """
    system = make_system(system)
    if holdout is not None:
        system = split_system(system, holdout)[0]
    return TunedPolicy(system, search(system, forecast, deal))


def rule_for(policy: TunedPolicy, system: System) -> Tunable:
    """The policy's rule. On another system it gets the checks and warnings of its file."""
    own = policy.system
    both_recorded = own.trace and system.trace and own.reports == system.reports
    if own == system or (both_recorded and own.classes == system.classes):
        return policy._rule
    return policy_from(tomllib.loads(as_toml(policy._rule)), system)
