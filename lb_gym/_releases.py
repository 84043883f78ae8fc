"""This release's version, and how it opens the pickles of other releases."""

import importlib
import sys
import types
from importlib.machinery import ModuleSpec
from typing import Any, SupportsIndex

from lb_gym._checks import InputError, check_version

VERSION = "0.4.0"
_PICKLE_FORMAT_VERSION = 1
_MOVED = {
    "lb_gym._workloads": "lb_gym._model",
    "lb_gym._workloads.arrivals": "lb_gym._model.arrivals",
    "lb_gym._workloads.durations": "lb_gym._model.durations",
    "lb_gym._workloads.trace": "lb_gym._model.trace",
    "lb_gym.agents._network": "lb_gym.agents._plumbing.network",
    "lb_gym.agents._plumbing.rule_agent": "lb_gym.agents._plumbing.agent",
    "lb_gym.agents._rule_agent": "lb_gym.agents._plumbing.agent",
    "lb_gym.train._cli": "lb_gym._cli",
    "lb_gym.train._cli.flags": "lb_gym._cli.flags",
}
"""Modules that released pickles or installed scripts name, and where their contents are now."""


class Stored:
    """A public class whose pickles open in every later release.

    A pickle holds the class's public name and a format version, and names no private module.
    A field that is added later needs a default on the class, for the pickles that lack it.
    """

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        if not type(self).__module__.startswith("lb_gym."):  # a user's subclass
            return super().__reduce_ex__(protocol)
        blank = vars(sys.modules["lb_gym"])["_blank"]
        return blank, (type(self).__name__,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"format_version": _PICKLE_FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        version = vars(self).pop("format_version", 1)
        check_version(f"The pickled {type(self).__name__}", version, _PICKLE_FORMAT_VERSION)


class OfThisVersion:
    """A class whose pickles open only in the version that made them.

    Environments and agents hold arrays that kernels trust, and whose layout may change.
    """

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"version": VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if (version := vars(self).pop("version", "before 0.3.0")) != VERSION:
            raise InputError(
                f"Another version of lb-gym ({version}) made this pickle of an environment or an "
                f"agent, and this is {VERSION}. Make it again, or load it with that version."
            )


class Discarded:
    """Stands for a private class in an old pickle, whose contents nothing reads."""

    def __new__(cls, *fields: object) -> "Discarded":
        return super().__new__(cls)


class _MovedModules:
    """An import hook that answers for the modules in `_MOVED`."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        present = importlib.import_module(_MOVED[module.__name__])
        vars(module)["__getattr__"] = lambda name: getattr(present, name)


sys.meta_path.append(_MovedModules())
