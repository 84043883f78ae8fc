"""Reading files after a fork.

Polars waits for ever in the child of a process that has used it, since its threads stay behind.
Gymnasium's asynchronous vector environment forks just so, and each child reads the trace again.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

from lb_gym._checks import InputError

P = ParamSpec("P")
T = TypeVar("T")

_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; import lb_gym._readers.forking as f; f.serve()"
_threads_lost = False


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
        input=pickle.dumps((read, arguments, keywords)),
        stdout=subprocess.PIPE,
        check=True,
    )
    outcome = pickle.loads(reply.stdout)
    if isinstance(outcome, InputError):
        raise outcome
    return cast(T, outcome)


def serve() -> None:
    read, arguments, keywords = pickle.load(sys.stdin.buffer)
    try:
        outcome = read(*arguments, **keywords)
    except InputError as error:
        outcome = error
    pickle.dump(outcome, sys.stdout.buffer)
