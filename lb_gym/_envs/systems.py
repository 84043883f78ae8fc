"""Where an environment gets the system of each episode from: a list, a function or a family."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lb_gym._checks import InputError, located
from lb_gym._model.families import FAMILIES
from lb_gym._model.scenarios import Scenario, make_system
from lb_gym._model.system import System
from lb_gym._seeds import make_generator

Draw = Callable[[np.random.Generator], Scenario]


class Systems:
    """The `systems` of an environment.

    Attributes:
        known: All of a list, or for a function the one that it gave first.
        family: The id of the benchmark, if these are exactly its systems.
        guessed_levels: The levels of the histogram, if only the known systems chose them.
    """

    guessed_levels = 0

    def __init__(
        self, source: Sequence[Scenario] | Draw, changes: dict[str, Any], family: str | None = None
    ) -> None:
        self._changes = changes
        self._draw = source if callable(source) else None
        self.family = None if changes else family
        listed = [source(make_generator(0))] if callable(source) else source
        self.known = tuple(map(self.adapted, listed))

    @property
    def is_single(self) -> bool:
        return self._draw is None and len(self.known) == 1

    def adapted(self, scenario: Scenario) -> System:
        """The system with the environment's own `n`, `rho` and workload, where it has any."""
        with located("One of the systems"):
            return make_system(scenario, **self._changes)

    def chosen(self, scenario: Scenario) -> System:
        """The system for an option of `reset`, with a warning if the environment overrules it."""
        system = self.adapted(scenario)
        if self._changes and not isinstance(scenario, str) and system != make_system(scenario):
            warnings.warn(
                f"This environment was made with {', '.join(self._changes)}, which holds for every "
                f"system. So it plays ({system}) in the place of ({make_system(scenario)}).",
                stacklevel=5,
            )
        return system

    def draw(self, key: int) -> System:
        """The system of the episode with that key. Its tasks are unrelated to this draw."""
        rng = make_generator(np.random.SeedSequence(key, spawn_key=tuple(b"system")))
        if self._draw is None:
            return self.known[rng.integers(len(self.known))]
        return self.adapted(self._draw(rng))


def read_systems(scenario: Scenario, given: Any, changes: dict[str, Any]) -> Systems | None:
    """The systems that an environment's arguments ask for, or None if there is one for good."""
    family = FAMILIES.get(scenario) if isinstance(scenario, str) else None
    if given is None:
        return None if family is None else Systems(family.draw, changes, family.id)
    if family is None and not (isinstance(scenario, str) and scenario == "hedge"):
        raise InputError("Give an environment a scenario or systems, not both.")
    if not (callable(given) or (isinstance(given, list | tuple) and given)):
        raise InputError(
            "systems must be a list of systems, or a function from a NumPy generator to a "
            f"system, not {given!r}."
        )
    return Systems(given, changes)
