"""Tasks whose end is known when they arrive: any durations, any arrivals, and traces.

A source draws a chunk of tasks; sorting their ends, at O(log S) a task, gives the events.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from lb_gym._jit import kernel
from lb_gym._simulator.tape import ARRIVAL, Block, Tape
from lb_gym._types import Array, Floats


class Tasks(NamedTuple):
    starts: Floats
    """In order, with one more at the end: the start of the task that follows."""
    ends: Floats
    load: Floats
    """The load at each start, as a multiple of rho."""


class Source(Protocol):
    """The tasks of one episode."""

    running: Floats
    """The ends of the tasks that run at time zero."""
    has_ties: bool
    """Whether a task can start at the very time that another ends."""

    def take(self, count: int) -> Tasks:
        """The next `count` tasks, or all that are left."""

    def redraw(self, key: int, step: int, born: Floats) -> None:
        """Go back to a task of the last `take`, with another future and so other `running`.

        `born` holds the starts of the tasks that run then, or NaN for those of time zero.
        """


class ScheduledWorkload:
    def __init__(self, source: Callable[[int, int | None], Source], mean_tasks: float) -> None:
        self._source = source
        # Each chunk looks at every running task, so chunks keep in proportion to those.
        self._least = max(256, int(mean_tasks) // 4)

    def reset(self, keys: Array, tasks: int | None) -> Array:
        self._sources = [self._source(int(key), tasks) for key in keys]
        self._running = [source.running for source in self._sources]
        self._born = [np.full(len(ends), np.nan) for ends in self._running]
        self._size = self._least
        self._used = self._steps = 0
        return np.array([len(ends) for ends in self._running])

    def redraw(self, keys: Array, tape: Tape, tasks: Array) -> None:
        for env, (source, key) in enumerate(zip(self._sources, keys.tolist(), strict=True)):
            born = self._born_before[env].tolist()
            played = slice(self._arrival_at[env, 0], tape.cursor[env])
            for time, place in zip(tape.time[played], tape.leaver[played].tolist(), strict=True):
                if place == ARRIVAL:
                    born.append(time)
                else:
                    born[place] = born[-1]
                    born.pop()
            self._born[env] = np.array(born)
            source.redraw(key, int(np.sum(tape.leaver[played] == ARRIVAL)), self._born[env])
            self._running[env] = source.running
        self._size = self._least
        self._used = self._steps = 0

    def block(self, steps: int) -> Block:
        if self._used == self._steps:
            self._next_chunk()
        first = self._used
        self._used = min(self._used + steps, self._steps)
        tape = Tape(self._time, self._leaver, self._arrival_at[:, first].copy())
        load = self._load[:, first : self._used + 1]
        events = int(self._arrival_at[-1, self._used]) + 1
        return Block(tape, events, self._used - first, self._most_tasks, load)

    def _next_chunk(self) -> None:
        chunks = [source.take(self._size) for source in self._sources]
        self._size = max(self._least, min(2 * self._size, 8192))
        self._used = 0
        self._steps = len(chunks[0].ends)
        self._most_tasks = 0
        self._load = np.stack([chunk.load for chunk in chunks])
        self._arrival_at = np.empty((len(chunks), self._steps + 1), np.uint32)
        room = sum(len(ends) + 2 * self._steps + 1 for ends in self._running)
        time = np.empty(room)
        leaver = np.empty(room, np.uint32)
        at = 0
        self._born_before = self._born.copy()
        for env, chunk in enumerate(chunks):
            ends = np.concatenate([self._running[env], chunk.ends])
            leaving = np.flatnonzero(ends <= chunk.starts[-1])
            leaving = leaving[np.argsort(ends[leaving], stable=self._sources[env].has_ties)]
            task_at = np.arange(len(ends) + 1, dtype=np.uint32)
            merge = _Merge(chunk.starts, ends, leaving, task_at, task_at.copy())
            at, running, most_tasks = _merge(merge, time, leaver, at, self._arrival_at[env])
            self._running[env] = ends[task_at[:running]]
            self._born[env] = np.concatenate([self._born[env], chunk.starts])[task_at[:running]]
            self._most_tasks = max(self._most_tasks, most_tasks)
        self._time = time[:at]
        self._leaver = leaver[:at]


class _Merge(NamedTuple):
    """Tasks are numbered: first those that run already, by place, then the new ones."""

    starts: Floats
    ends: Floats
    leaving: Array
    """The tasks that end within the chunk, in that order."""
    task_at: Array
    place_of: Array


@kernel
def _merge(
    merge: _Merge, time: Floats, leaver: Array, at: int, arrival_at: Array
) -> tuple[int, int, int]:
    """Interleave starts and ends. At equal times, tasks that have arrived leave first."""
    running = most_tasks = first_new = len(merge.ends) - len(merge.starts) + 1
    left = 0
    for step, start in enumerate(merge.starts):
        arriving = first_new + step
        while left < len(merge.leaving):
            task = np.uint32(merge.leaving[left])
            if merge.ends[task] > start or task >= arriving:
                break
            running -= 1
            place = merge.place_of[task]
            last = merge.task_at[running]
            merge.task_at[place] = last
            merge.place_of[last] = place
            time[at] = merge.ends[task]
            leaver[at] = place
            at += 1
            left += 1
        time[at] = start
        leaver[at] = ARRIVAL
        arrival_at[step] = at
        merge.task_at[running] = arriving
        merge.place_of[arriving] = running
        at += 1
        running += 1
        most_tasks = max(most_tasks, running)
    return at, running - 1, most_tasks
