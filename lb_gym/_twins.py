"""Private copies of a user's objects, with what their closures, globals and classes hold.

A deep copy leaves functions and classes as they are, so a memory in a closure, a global or a class
would stay shared. To copy the classes too would break `isinstance`. So a twin keeps its own values
for those places, and puts them there for as long as it is entered.
"""

import contextlib
import copy
import dis
import enum
import functools
import gc
import io
import logging
import numbers
import site
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from types import BuiltinMethodType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from lb_gym._seeds import is_generator

_MISSING = object()
_PLAIN = (str, bytes, numbers.Number, np.generic, np.dtype, enum.Enum, CodeType, type(None))
_CONTAINERS = (list, tuple, dict, set, frozenset)
_OUTSIDE = {"Env", "VectorEnv", "VecEnv", "AECEnv", "BaseBuffer", "Logger", "System", "Dispatcher"}
_OUTSIDE |= {"Batch", "Groups", "Options", "CategoricalDistribution", "_Place"}
"""Objects of these classes hold no memory of a policy, and can be large. Copies share them."""


class _Place(NamedTuple):
    """A cell of a closure, a global, or an attribute of a function or a class."""

    read: Callable[[], Any]
    write: Callable[[Any], None]


class Survey:
    """All that can be reached from some objects.

    Attributes:
        found: Those objects, without plain values and without the insides of libraries.
        has_users_code: Whether any function or class among them is not a library's.
    """

    def __init__(self, *roots: Any, into_environments: bool = False) -> None:
        self.found: list[Any] = []
        self.shared: list[Any] = []
        self.places: dict[tuple[int, str], _Place] = {}
        self.has_users_code = False
        self._outside = _OUTSIDE - ({"Env", "VectorEnv", "VecEnv"} if into_environments else set())
        seen = set()
        waiting = list(roots)
        while waiting:
            value = waiting.pop()
            if not (isinstance(value, _PLAIN) or id(value) in seen or value is _MISSING):
                seen.add(id(value))
                self.found.append(value)
                waiting += self._inside(value)

    @property
    def iterator(self) -> Any:
        """An iterator that cannot be copied, such as a generator, if there is one."""
        stuck = (x for x in self.shared if isinstance(x, Iterator) and not isinstance(x, io.IOBase))
        return next(stuck, None)

    def contents(self) -> list[Any]:
        """Something that differs between two surveys if anything that was found has changed."""
        numbers_of = {id(value): number for number, value in enumerate(self.found)}

        def plainly(value: Any) -> Any:
            return repr(value) if isinstance(value, _PLAIN) else numbers_of.get(id(value))

        shared = set(map(id, self.shared))
        contents: list[Any] = [[plainly(place.read()) for place in self.places.values()]]
        for value in self.found:
            if "Tensor" in _class_names(value.__class__):
                contents.append(value.detach().cpu().double().numpy().tobytes())
            elif isinstance(value, np.ndarray) and value.dtype != object:
                contents.append(value.tobytes())
            elif isinstance(value, FunctionType | type | ModuleType):
                contents.append(id(value))
            elif type(value) is dict:  # predicting takes a torch module out of training mode
                contents.append(
                    [(plainly(k), plainly(x)) for k, x in value.items() if k != "training"]
                )
            elif id(value) not in shared:
                contents.append(list(map(plainly, gc.get_referents(value))))
        return contents

    def _inside(self, value: Any) -> Iterable[Any]:
        kind: Any = type(value)
        if kind in _CONTAINERS:
            return [*value.values(), *value] if kind is dict else value
        if isinstance(value, FunctionType):
            return self._of_function(value)
        if isinstance(value, type):
            return self._of_class(value)
        if isinstance(value, BuiltinMethodType):
            return [value.__self__]
        names = _class_names(kind)
        if isinstance(value, np.random.Generator):
            return [value.bit_generator]
        if is_generator(value) or "Tensor" in names or isinstance(value, np.ndarray):
            return value.flat if isinstance(value, np.ndarray) and value.dtype == object else ()
        if names & self._outside or isinstance(value, ModuleType) or not _can_be_copied(value):
            self.shared.append(value)
            return ()
        return [kind, *gc.get_referents(value)]

    def _of_function(self, function: FunctionType) -> list[Any]:
        places = {}
        for cell in function.__closure__ or ():
            places[id(cell), ""] = _attribute(cell, "cell_contents")
        if _is_users(function.__globals__.get("__file__"), function.__globals__.get("__name__")):
            self.has_users_code = True
            for name in ("__defaults__", "__kwdefaults__", "__dict__"):
                places[id(function), name] = _attribute(function, name)
            globals_used, attributes = _names(function.__code__)
            spaces = [(function.__globals__, globals_used)]
            for module in (function.__globals__.get(name) for name in globals_used):
                if isinstance(module, ModuleType) and _is_users_module(module.__name__):
                    spaces.append((vars(module), attributes))
            places |= {(id(s), name): _entry(s, name) for s, names in spaces for name in names}
        return self._enter(places)

    def _of_class(self, kind: type) -> list[Any]:
        if not _is_users_module(kind.__module__) or issubclass(kind, enum.Enum):
            return []
        self.has_users_code = True
        code: list[Any] = list(kind.__bases__)
        places = {}
        for name, value in vars(kind).items():
            if hasattr(type(value), "__get__"):
                wrapped = (getattr(value, part, None) for part in ("__func__", "fget", "func"))
                code += [each for each in (value, *wrapped) if isinstance(each, FunctionType)]
            elif not name.startswith(("__", "_abc_")):
                places[id(kind), name] = _attribute(kind, name)
        return code + self._enter(places)

    def _enter(self, places: dict[tuple[int, str], _Place]) -> list[Any]:
        values = {key: place.read() for key, place in places.items()}
        for key, value in values.items():
            if not isinstance(value, FunctionType | ModuleType | type):
                self.places[key] = places[key]
        return list(values.values())


class Twin:
    """A copy of `root`, which must be used inside `with twin:`.

    Args:
        root: What to copy.
        survey: A survey of it, and of any other code whose places the twin is to keep to itself.
        shared: Objects that are not to be copied if only a closure, a global or a class holds them.

    Attributes:
        root: The copy.
        parts: The objects in that copy, apart from those that only the places hold.
    """

    def __init__(self, root: Any, survey: Survey, shared: Iterable[Any] = ()) -> None:
        memo = {id(value): value for value in (_MISSING, *survey.shared)}
        for value in survey.found:
            if "Tensor" in _class_names(value.__class__) and not value.is_leaf:
                memo[id(value)] = value.detach().clone()
        known = {*memo, id(memo)}
        for method in survey.found:  # a deep copy would leave `memory.append` with the original
            if isinstance(method, BuiltinMethodType) and type(method.__self__) in _CONTAINERS:
                memo[id(method)] = getattr(copy.deepcopy(method.__self__, memo), method.__name__)
        self.root = copy.deepcopy(root, memo)
        self.parts = [value for key, value in memo.items() if key not in known]
        for value in shared:
            memo.setdefault(id(value), value)
        self._places = list(survey.places.values())
        self._values = [copy.deepcopy(place.read(), memo) for place in self._places]

    def __enter__(self) -> None:
        self._swap()

    def __exit__(self, *_: object) -> None:
        self._swap()

    def _swap(self) -> None:
        for index, (read, write) in enumerate(self._places):
            self._values[index], ours = read(), self._values[index]
            write(ours)


def _attribute(owner: Any, name: str) -> _Place:
    def read() -> Any:
        try:
            return getattr(owner, name)
        except ValueError:  # a cell that is still empty
            return _MISSING

    def write(value: Any) -> None:
        if value is not _MISSING:
            setattr(owner, name, value)
        elif read() is not _MISSING:
            delattr(owner, name)

    return _Place(read, write)


def _entry(names: dict[str, Any], name: str) -> _Place:
    def write(value: Any) -> None:
        names[name] = value
        if value is _MISSING:
            del names[name]

    return _Place(partial(names.get, name, _MISSING), write)


@functools.lru_cache(maxsize=1024)
def _names(code: CodeType) -> tuple[list[str], list[str]]:
    """The globals that some code and the functions inside it name, and the attributes."""
    instructions = list(dis.get_instructions(code))
    used = [i.argval for i in instructions if i.opname.endswith(("_GLOBAL", "_NAME"))]
    attributes = [i.argval for i in instructions if i.opname.endswith(("_ATTR", "_METHOD"))]
    for inner in (each for each in code.co_consts if isinstance(each, CodeType)):
        used += _names(inner)[0]
        attributes += _names(inner)[1]
    return list(dict.fromkeys(used)), list(dict.fromkeys(attributes))


@functools.lru_cache(maxsize=1024)
def _class_names(kind: type) -> frozenset[str]:
    """The names of the libraries' classes that it derives from."""
    bases = (base for base in kind.__mro__ if not _is_users_module(base.__module__))
    return frozenset(base.__name__ for base in bases)


def _can_be_copied(value: Any) -> bool:
    if isinstance(value, io.IOBase | logging.Handler):
        return False
    if value.__class__.__reduce_ex__ is object.__reduce_ex__ and hasattr(value, "__dict__"):
        return True
    with contextlib.suppress(Exception):
        return bool(hasattr(value, "__deepcopy__") or value.__reduce_ex__(4))
    return False


def _is_users_module(name: str) -> bool:
    return _is_users(getattr(sys.modules.get(name), "__file__", None), name)


@functools.lru_cache(maxsize=1024)
def _is_users(file: str | None, module: str | None) -> bool:
    """Whether code is neither ours, nor part of Python, nor installed."""
    package = (module or "").partition(".")[0]
    if package == "lb_gym" or (package in sys.stdlib_module_names and not file):
        return False
    if file is None:  # a notebook, or a part of a library that is written in C
        return package in ("", "__main__") or package not in sys.modules
    folders = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    return module == "__main__" or not str(file).startswith(folders)
