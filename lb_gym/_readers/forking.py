"""Reading files after a fork.

Polars waits for ever in the child of a process that has used it, since its threads stay behind.
Gymnasium's asynchronous vector environment forks just so, and each child reads the trace again.
"""

import io
import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

from lb_gym._checks import InputError

P = ParamSpec("P")
T = TypeVar("T")

_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; import lb_gym._readers.forking as f; f.serve()"
_FORKED_WITHOUT_EXEC = 0x40
"""The flag that Linux sets on a process that was forked and still runs its parent's program."""
_SECONDS_TO_PICKLE = 10


def _is_forked() -> bool:
    """Whether this process was forked, perhaps before this module was imported."""
    try:
        flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
    except (OSError, IndexError):
        return multiprocessing.parent_process() is not None
    return bool(int(flags) & _FORKED_WITHOUT_EXEC)


_threads_lost = "polars" in sys.modules and _is_forked()


def _note_fork() -> None:
    global _threads_lost
    _threads_lost = "polars" in sys.modules


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def fork_safe(read: Callable[P, T], *arguments: P.args, **keywords: P.kwargs) -> T:
    """Call `read`: here, or in a new interpreter if Polars has lost its threads."""
    if not _threads_lost:
        return read(*arguments, **keywords)
    reply = subprocess.run(
        [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
        input=_pickled((read, arguments, keywords)),
        stdout=subprocess.PIPE,
        check=True,
    )
    outcome = pickle.loads(reply.stdout)
    if isinstance(outcome, InputError):
        raise outcome
    return cast(T, outcome)


class _Pickler(pickle.Pickler):
    """Joins a frame's chunks column by column, which Polars would do on its lost threads."""

    def reducer_override(self, value: Any) -> Any:
        polars = sys.modules["polars"]
        if isinstance(value, polars.DataFrame):
            return polars.DataFrame, ([column.rechunk() for column in value.get_columns()],)
        if isinstance(value, polars.LazyFrame):
            states: list[bytes] = []
            thread = threading.Thread(target=lambda: states.append(value.serialize()), daemon=True)
            thread.start()
            thread.join(_SECONDS_TO_PICKLE)
            if not states:
                raise InputError(
                    "A forked process cannot use this LazyFrame. Collect it, or call read_trace, "
                    "before the fork."
                )
            return polars.LazyFrame.deserialize, (io.BytesIO(states[0]),)
        return NotImplemented


def _pickled(call: object) -> bytes:
    stream = io.BytesIO()
    _Pickler(stream).dump(call)
    return stream.getvalue()


def serve() -> None:
    read, arguments, keywords = pickle.load(sys.stdin.buffer)
    try:
        outcome = read(*arguments, **keywords)
    except InputError as error:
        outcome = error
    pickle.dump(outcome, sys.stdout.buffer)
