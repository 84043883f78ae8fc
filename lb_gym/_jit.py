"""How the project uses numba: two decorators, a cache that notices every edit, a fast call."""

import contextlib
import functools
import hashlib
import importlib
import os
import pickle
import re
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Kernels never allocate, so they run without reference counting (`_nrt`), which would
# otherwise cost more than the events themselves.
OPTIONS = {"_nrt": False, "error_model": "numpy"}
_configuring = threading.Lock()


def inline(function: F) -> F:
    """Mark a helper that kernels call. It is compiled into each of them."""
    return cast(F, register_jitable(forceinline=True, **OPTIONS)(function))


def kernel(function: F, variant: str = "", cached: bool = True) -> F:
    """Compile `function` on first use, without the GIL, and cache it on disk where possible.

    Closures made from one definition need a `variant` each, which gives them separate files.
    """
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)  # the generator relies on overflow
    function.__qualname__ += variant
    compiled = numba.njit(nogil=True, **OPTIONS)(function)
    if cached and (folder := _cache_folder()):
        with _configuring:
            previous = numba.config.CACHE_DIR
            numba.config.CACHE_DIR = str(folder)
            try:
                compiled._cache = _Cache(function)
            finally:
                numba.config.CACHE_DIR = previous
    return cast(F, compiled)


def unchecked(compiled: F, *example: object) -> F:
    """The machine code of a kernel for arguments typed like `example`.

    Calling it skips numba's type dispatch, which takes longer than a whole step. The caller
    must keep passing the same types.
    """
    if numba.config.DISABLE_JIT:
        return compiled
    signature = tuple(numba.typeof(argument) for argument in example)
    return cast(F, cast(Any, compiled).compile(signature))


def with_fixed_types(compiled: F) -> F:
    """Skip numba's type dispatch for a kernel whose every call has the types of its first."""
    code: list[F] = []

    def call(*arguments: Any) -> Any:
        if not code:
            code.append(unchecked(compiled, *arguments))
        return code[0](*arguments)

    return cast(F, call)


class _Cache(FunctionCache):  # type: ignore[misc]
    """A cache in which a damaged file or a full disk costs one compilation, not a traceback."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        # numba would add a pickle of the closure, which the variant stands for.
        return signature, codegen.magic_tuple()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(signature, result)


@functools.cache
def _cache_folder() -> Path | None:
    """A writable folder named after the compiled sources, or None if there is none.

    numba checks only the file of the kernel itself, and would miss an edit to a helper.
    """
    package = Path(__file__).parent
    digest = hashlib.sha256(b"".join(_compiled_sources(package)))
    name = f"kernels-{digest.hexdigest()[:16]}"
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    for root in (numba.config.CACHE_DIR, package / "__pycache__", user / "lb-gym"):
        if not root:
            continue
        folder = Path(root) / name
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def _compiled_sources(package: Path) -> list[bytes]:
    """The modules that define kernels, and all that they import: constants are compiled in too."""
    sources = {
        ".".join(path.relative_to(package).with_suffix("").parts): path.read_bytes()
        for pattern in ("*.py", "_*/*.py", "agents/*.py", "agents/_*/*.py", "train/_*/*.py")
        for path in package.glob(pattern)
    }
    reached = [name for name, source in sources.items() if b"lb_gym._jit" in source]
    for name in reached:
        imported = re.findall(r"(?m)^from lb_gym\.([\w.]+) import", sources[name].decode())
        reached += set(imported).intersection(sources).difference(reached)
    return [sources[name] for name in sorted(reached)]


@contextlib.contextmanager
def seeded_numba(seed: int) -> Iterator[None]:
    """Seed what `np.random` and `random` give to compiled code in this thread, for a while."""
    helpers = importlib.import_module("numba._helperlib")
    with contextlib.ExitStack() as restoring:
        generators = (helpers.rnd_get_np_state_ptr(), helpers.rnd_get_py_state_ptr())
        for generator, part in zip(generators, divmod(int(seed), 2**32), strict=True):
            restoring.callback(helpers.rnd_set_state, generator, helpers.rnd_get_state(generator))
            helpers.rnd_seed(generator, part)
        yield


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
