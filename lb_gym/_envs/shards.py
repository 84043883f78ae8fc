"""A large batch as several smaller ones, each stepped by a thread of its own."""

import itertools
import os
import queue
import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lb_gym._envs.batch import Batch, reset_needed
from lb_gym._envs.options import Options
from lb_gym._jit import kernel, with_fixed_types
from lb_gym._simulator.machine import give_way, read_shared
from lb_gym._simulator.simulator import check_size
from lb_gym._types import Array, Floats

ENVS_FOR_A_THREAD = 4096
"""A thread gets at least this many. With fewer, waking it takes about as long as it saves."""
_GIVEN = 0
_DONE = 8
_NEVER = 16
"""These three are the places of the counters, each on a cache line of its own."""
_READS_IN_A_ROW = 4096
_PATIENCE = 3_000_000
_HEAD_START = 12_000
"""These three count reads of a counter. The last is how long the caller stays without the GIL after
giving a job, so that the worker can get through Python.
"""


class Shards:
    """Stands in for a `Batch`. Environments share nothing, so their trajectories are the same."""

    def __init__(self, options: Options, envs: int, threads: int) -> None:
        check_size(options.interface.system, envs, options.interface.levels)
        cuts = [envs * part // threads for part in range(threads + 1)]
        self._parts = [slice(start, stop) for start, stop in itertools.pairwise(cuts)]
        self._batches = [
            Batch(options, part.stop - part.start, column=part.start) for part in self._parts
        ]
        self._interface = options.interface
        self._envs = envs
        self._workers: list[Worker] = []
        self._whole = False
        self.stale = self._batches[0].stale
        self.steps = 0

    def __getstate__(self) -> dict[str, Any]:
        self._wait()
        return vars(self) | {"_workers": []}

    def abandon(self) -> None:
        self._whole = False
        self.steps = 0

    def reset(self, keys: Array, outcome: Floats, start: str | Array | None = None) -> Array:
        self.abandon()
        self._wait()
        arguments = [
            (keys[part], outcome, start[part] if isinstance(start, np.ndarray) else start)
            for part in self._parts
        ]
        observations = self._on_each(Batch.reset, arguments)
        self._whole = True
        return np.concatenate(observations)

    def step(self, actions: Array, outcome: Floats) -> Array:
        self._checked()
        if actions.view(np.uint64).max() >= self._interface.choices:
            self._interface.check_actions(actions)
        observations = np.empty((self._envs, self._interface.size), np.float32)
        arrays = [(actions[part], outcome, observations[part].ravel()) for part in self._parts]
        self._whole = False
        self._on_each(Batch.step, arrays)
        self.steps += 1
        self._whole = True
        return observations

    def redraw(self, keys: Callable[[int], Array]) -> None:
        if self._whole:
            self._whole = False
            drawn = keys(self._envs)
            for batch, part in zip(self._batches, self._parts, strict=True):
                batch.redraw(partial(np.resize, drawn[part]))
            self._whole = True

    def occupancy(self) -> Array:
        return np.concatenate([batch.occupancy() for batch in self._checked()])

    def time(self) -> Floats:
        return np.concatenate([batch.time() for batch in self._checked()])

    def dispatcher(self) -> Array:
        return np.concatenate([batch.dispatcher() for batch in self._checked()])

    def _on_each(
        self, method: Callable[..., Array], arguments: list[tuple[Any, ...]]
    ) -> list[Array]:
        first, *others = self._batches
        if not self._workers or self._workers[0].process != os.getpid():
            self._workers = [Worker() for _ in others]
        for worker, batch, rest in zip(self._workers, others, arguments[1:], strict=True):
            worker.begin(method, (batch, *rest))
        return [method(first, *arguments[0]), *(worker.finish() for worker in self._workers)]

    def _checked(self) -> list[Batch]:
        if not self._whole:
            raise reset_needed()
        return self._batches

    def _wait(self) -> None:
        """After an interrupt, threads may still be at work on the last step."""
        if not self._whole:
            for worker in self._workers:
                worker.stop()
            self._workers = []


class Worker:
    """A thread that takes one short job at a time, and ends when this object is dropped.

    Waking a thread that sleeps can take as long as a whole step, above all in a virtual machine. So
    each side first watches a counter for a millisecond or so, without the GIL, and only then
    sleeps. A forked child must make workers of its own.
    """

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


@with_fixed_types
@kernel
def _tell_and_watch(
    counters: Array, ours: int, value: int, theirs: int, awaited: int, reads: int
) -> None:
    counters[ours] = value
    while reads and read_shared(counters, theirs) < awaited:
        reads -= 1
        if not reads % _READS_IN_A_ROW:
            give_way()
