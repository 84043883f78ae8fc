"""A thread that takes one short job at a time.

Waking a thread that sleeps can take as long as a whole step, above all in a virtual machine. So
each side first watches a counter for a millisecond or so, without the GIL, and only then sleeps.
"""

import os
import queue
import threading
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from lb_gym._jit import always_alike, kernel
from lb_gym._simulator.machine import give_way, read_shared
from lb_gym._types import Array

_GIVEN = 0
_DONE = 8
_NEVER = 16
"""Places of the counters, each on a cache line of its own."""
_READS_IN_A_ROW = 4096
_PATIENCE = 3_000_000
_HEAD_START = 12_000
"""All in reads of a counter. The last lets the worker get through Python with the GIL free."""


class Worker:
    """Its thread ends when it is dropped. A forked child must make workers of its own."""

    def __init__(self) -> None:
        self.process = os.getpid()
        self._jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._counters = np.zeros(_NEVER + 1, np.int64)
        self._given = 0
        shared = (self._jobs, self._results, self._counters)
        self._thread = threading.Thread(target=_serve, args=shared, daemon=True)
        weakref.finalize(self, self._jobs.put, None)
        self._thread.start()

    def begin(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._jobs.put((function, arguments))
        self._given += 1
        _tell_and_watch(self._counters, _GIVEN, self._given, _NEVER, 1, _HEAD_START)

    def finish(self) -> Any:
        _tell_and_watch(self._counters, _GIVEN, self._given, _DONE, self._given, _PATIENCE)
        if isinstance(result := self._results.get(), BaseException):
            raise result
        return result

    def stop(self) -> None:
        self._jobs.put(None)
        self._thread.join()


def _serve(jobs: queue.SimpleQueue[Any], results: queue.SimpleQueue[Any], counters: Array) -> None:
    done = 0
    while job := jobs.get():
        try:
            results.put(job[0](*job[1]))
        except BaseException as error:
            results.put(error)
        done += 1
        _tell_and_watch(counters, _DONE, done, _GIVEN, done + 1, _PATIENCE)


@always_alike
@kernel
def _tell_and_watch(
    counters: Array, ours: int, value: int, theirs: int, awaited: int, reads: int
) -> None:
    counters[ours] = value
    while reads and read_shared(counters, theirs) < awaited:
        reads -= 1
        if not reads % _READS_IN_A_ROW:
            give_way()
