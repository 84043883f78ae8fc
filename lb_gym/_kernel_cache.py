"""Keeping compiled kernels on disk, each under a hash of all that is compiled into it.

numba's own cache checks only the file of the kernel itself. It would miss an edit to a helper or a
constant elsewhere, and compile again after an edit to a comment.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, serialize

from lb_gym._files import write_atomically

HELPERS: "weakref.WeakSet[Callable[..., Any]]" = weakref.WeakSet()
"""The functions that are compiled as they are written. Others have a version in LLVM's language."""


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """A file for each signature. A damaged file or a full disk costs only a compilation."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function = function
        self._options = options

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        if (path := self._path(signature, context.codegen())) is None:
            return None
        try:
            return compiler.CompileResult._rebuild(context, *pickle.loads(path.read_bytes()))
        except Exception:
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        path = self._path(signature, result.codegen)
        if path is not None and not result.library.has_dynamic_globals:
            with contextlib.suppress(OSError):
                write_atomically(path, serialize.dumps(result._reduce()))

    def _path(self, signature: Any, codegen: Any) -> Path | None:
        if (folder := cache_folder()) is None:
            return None
        tools = (sys.version, numba.__version__, np.__version__, codegen.magic_tuple())
        parts = (self._options, tools, *_function_parts(self._function, set()))
        digest = hashlib.sha256(repr([*parts, *_parts(signature, set())]).encode())
        return folder / f"{self._function.__name__}-{digest.hexdigest()[:24]}"


@functools.cache
def cache_folder() -> Path | None:
    """The first writable folder for kernels, or None if there is none."""
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    for root in (numba.config.CACHE_DIR, Path(__file__).parent / "__pycache__", user / "lb-gym"):
        if root:
            with contextlib.suppress(OSError):
                (folder := Path(root, "kernels")).mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


def _function_parts(function: Any, seen: set[Any]) -> Iterator[Any]:
    """A function's code without its comments, and then everything that the code names."""
    seen.add(function)
    yield function.__module__, function.__qualname__
    names: list[str] = []
    for code in _nested(function.__code__):
        constants = [x for x in code.co_consts if not isinstance(x, CodeType)]
        yield code.co_code, code.co_names, code.co_argcount
        yield [None if x is function.__doc__ else x for x in constants]
        names += code.co_names
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    ours = [vars(x) for x in used if isinstance(x, ModuleType) and x.__name__.startswith("lb_gym")]
    used += [module[name] for module in ours for name in names if name in module]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    yield from _parts((function.__defaults__, *used), seen)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _parts(value: Any, seen: set[Any]) -> Iterator[Any]:
    """Plain values that say all that the compiler learns from a constant, a helper or a type."""
    if isinstance(value, FunctionType) and value in seen:
        yield value.__qualname__
    elif isinstance(value, FunctionType) and value in HELPERS:
        yield from _function_parts(value, seen)
    elif isinstance(value, FunctionType):
        seen.add(value)
        yield value.__qualname__, Path(value.__code__.co_filename).read_bytes()
    elif numba.extending.is_jitted(value):
        yield from _function_parts(value.py_func, seen)
    elif isinstance(value, tuple | numba.types.BaseTuple):
        yield from _parts(getattr(value, "instance_class", type(value)), seen)
        yield len(value)
        for part in value:
            yield from _parts(part, seen)
    elif isinstance(value, type | ModuleType):
        yield value.__name__, *map(vars(value).get, ("__module__", "_fields", "_field_defaults"))
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    else:
        yield value
