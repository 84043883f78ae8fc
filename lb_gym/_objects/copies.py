"""Copies of a user's objects that are built anew, with their own closures, globals and classes.

A deep copy leaves functions and classes as they are, so a memory in one of those would stay shared.
Here those that lead to a memory are built again, and `copy.deepcopy` is told to use them.
"""

import copy
import functools
from collections.abc import Iterable
from types import BuiltinMethodType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

from lb_gym._objects.ownership import attributes_of, is_users
from lb_gym._objects.survey import Survey, contents_of, is_slot, is_tensor
from lb_gym._seeds import is_generator


class Copy:
    """One copy of all that a survey has found. `of` gives its parts.

    Args:
        survey: What to copy.
        shared: Further objects that are not to be copied.
        blanks: Objects to copy attribute by attribute, whatever they would leave out of a pickle.
        memo: What stands for other objects, by their ids, as for `copy.deepcopy`. It is extended.
    """

    def __init__(
        self,
        survey: Survey,
        shared: Iterable[Any] = (),
        blanks: Iterable[Any] = (),
        memo: dict[int, Any] | None = None,
    ) -> None:
        self._survey = survey
        self._memo = {} if memo is None else memo
        self._memo |= {id(value): value for value in (*survey.shared, *shared)}
        self._memo |= {id(value): copy.copy(value) for value in survey.long}
        self._modules: dict[int, ModuleType] = {}
        changing = survey.with_a_memory().difference(self._memo)
        self._changing = {key: value for key, value in survey.found.items() if key in changing}
        for value in survey.found.values():
            if is_tensor(value) and not value.is_leaf:
                self._memo.setdefault(id(value), value.detach().clone())
        # Code may refer to itself. So all of it is first made empty, and then filled.
        for value in self._changing.values():
            self._empty(value)
        for key, value in survey.found.items():
            if isinstance(value, ModuleType) or type(value) is object:
                self._memo.setdefault(key, value)
        for kind in {type(x) for key, x in survey.found.items() if key not in self._memo}:
            if hasattr(kind, "__del__") and id(kind) not in self._memo:
                self._memo[id(kind)] = without_finaliser(kind)
        blanks = [*blanks, *filter(self._has_hooks, survey.found.values())]
        for value in blanks:
            if id(value) not in self._memo:
                self._memo[id(value)] = object.__new__(self.of(type(value)))
        for value in self._changing.values():
            self._bind(value)
        for value in self._changing.values():
            self._fill(value)
        for value in blanks:
            for name, part in attributes_of(value).copy().items():
                attributes_of(self._memo[id(value)])[name] = self.of(part)

    def of(self, value: Any) -> Any:
        return copy.deepcopy(value, self._memo)

    def _has_hooks(self, value: Any) -> bool:
        """Whether unpickling it runs the user's code, which might open a log afresh."""
        hook = getattr(type(value), "__setstate__", None)
        return (
            id(value) not in self._memo
            and is_users(getattr(hook, "__module__", "builtins"), self._survey.packages)
            and type(value).__new__ is vars(object)["__new__"]
            and bool(attributes_of(value))
        )

    def _empty(self, value: Any) -> Any:
        """What stands for a piece of code, without its values yet. Other objects stay."""
        if id(value) in self._memo or id(value) not in self._changing:
            return self._memo.get(id(value), value)
        made: Any
        if isinstance(value, CellType):
            made = CellType()
        elif isinstance(value, FunctionType):
            space = value.__globals__
            space = vars(self._module(space)) if id(value) in self._survey.names else space
            cells = tuple(map(self._empty, value.__closure__ or ()))
            made = FunctionType(value.__code__, space, value.__name__, value.__defaults__, cells)
            functools.update_wrapper(made, value)
            del made.__wrapped__
        elif isinstance(value, ModuleType):
            made = self._module(vars(value))
        elif isinstance(value, type):
            made = self._empty_class(value)
        elif isinstance(value, staticmethod | classmethod):
            made = type(value)(self._empty(value.__func__))
        elif type(value) is property:
            made = property(*map(self._empty, (value.fget, value.fset, value.fdel)))
        elif isinstance(value, MethodType):  # for a method that its own object holds
            made = functools.partial(self._empty(value.__func__))
        else:
            return value
        self._memo[id(value)] = made
        return made

    def _empty_class(self, kind: Any) -> type:
        """A class beside the user's. As a subclass, it would reach the original by `super`."""
        entries = {name: entry for name, entry in vars(kind).items() if not is_slot(entry)}
        entries["__qualname__"] = kind.__qualname__
        if "__del__" in entries:
            entries["__del__"] = _close_nothing
        return type(kind)(kind.__name__, tuple(map(self._empty, kind.__bases__)), entries)  # type: ignore[no-any-return]

    def _module(self, space: dict[str, Any]) -> ModuleType:
        if id(space) not in self._modules:
            self._modules[id(space)] = ModuleType("")
            vars(self._modules[id(space)]).update(space)
        return self._modules[id(space)]

    def _bind(self, method: Any) -> None:
        """A deep copy would leave a method with its function, and `memory.append` with its list."""
        if isinstance(method, MethodType):
            function, owner = self._empty(method.__func__), self.of(method.__self__)
            self._memo[id(method)].__setstate__((function, (owner,), None, None))
            self._memo[id(method)] = MethodType(function, owner)
        elif isinstance(method, BuiltinMethodType) and not is_generator(method.__self__):
            self._memo[id(method)] = getattr(self.of(method.__self__), method.__name__)

    def _fill(self, value: Any) -> None:
        made: Any = self._memo.get(id(value))
        names = self._survey.names.get(id(value), {})
        if isinstance(value, CellType):
            for contents in contents_of(value):
                made.cell_contents = self.of(contents)
        elif isinstance(value, FunctionType):
            copied = self.of if id(value) in self._survey.names else copy.copy
            for name in ("__defaults__", "__kwdefaults__", "__dict__"):
                setattr(made, name, copied(getattr(value, name)))
            space = made.__globals__
            space |= {name: self.of(entry) for name, entry in names.items() if name in space}
        elif isinstance(value, ModuleType):
            vars(made).update({name: self.of(entry) for name, entry in names.items()})
        elif isinstance(value, type):
            for name, entry in names.items():
                if id(entry) in self._changing and name != "__del__":
                    setattr(made, name, self.of(entry))


def copy_of_data(value: Any) -> Any:
    """A deep copy that shares files, locks and the like, and runs no finaliser."""
    return Copy(Survey(value, as_data=True)).of(value)


def without_finaliser(kind: type) -> type:
    """A subclass whose instances close nothing when they go, since the original still needs it."""
    entries = {"__del__": _close_nothing, "__slots__": (), "__module__": kind.__module__}
    return type(kind)(kind.__name__, (kind,), entries)


def _close_nothing(_: object) -> None:
    pass
