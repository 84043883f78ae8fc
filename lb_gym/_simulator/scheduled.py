"""Tasks whose end is known when they arrive: any durations, any arrivals, and traces.

A source draws a chunk of tasks, and sorting their ends gives the events.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from lb_gym._simulator.merging import Events, NewTasks, keep_running, merge, scratch_for
from lb_gym._simulator.tape import ARRIVAL, Block, Tape
from lb_gym._types import Array, Floats

_LONGEST_CHUNK = 8192


class Tasks(NamedTuple):
    times: NewTasks
    first_load: float
    later_loads: Floats | None
    """The load at each start as a multiple of rho, if it changes."""


class Source(Protocol):
    """The tasks of one episode."""

    running: Floats
    """The ends of the tasks that run at time zero."""

    def take(self, count: int) -> Tasks:
        """The next `count` tasks, or all that are left."""

    def redraw(self, key: int, step: int, time: float, load: float, born: Floats) -> None:
        """Go back to a task of the last `take`, with another future and so other `running`.

        `born` holds the starts of the tasks that run then, or NaN for those of time zero.
        """


class _Chunk(NamedTuple):
    """Room that is used again and again: fresh pages would cost more than the events."""

    time: Floats
    leaver: Array
    arrival_at: Array
    load: Floats


class ScheduledWorkload:
    def __init__(self, source: Callable[[int, int | None], Source], mean_tasks: float) -> None:
        self._source = source
        # Each chunk looks at every running task, so chunks keep in proportion to those.
        self._least = max(256, int(mean_tasks) // 4)
        self._room = _Chunk(
            np.zeros(0), np.zeros(0, np.uint32), np.zeros(0, np.uint32), np.zeros(0)
        )
        self._scratch = scratch_for(0)

    def reset(self, keys: Array, tasks: Array | None) -> Array:
        counts = [None] * len(keys) if tasks is None else tasks.tolist()
        self._sources = list(map(self._source, keys.tolist(), counts))
        self._running = [_with_starts(np.nan, source.running) for source in self._sources]
        self._size = self._least
        self._used = self._steps = 0
        return np.array([len(source.running) for source in self._sources])

    def redraw(self, keys: Array, tape: Tape, tasks: Array) -> None:
        for env, (source, key) in enumerate(zip(self._sources, keys.tolist(), strict=True)):
            born = self._running_before[env][0].tolist()
            played = slice(self._arrival_at[env, 0], tape.cursor[env])
            for time, place in zip(tape.time[played], tape.leaver[played].tolist(), strict=True):
                if place == ARRIVAL:
                    born.append(time)
                else:
                    born[place] = born[-1]
                    born.pop()
            step = int(np.sum(tape.leaver[played] == ARRIVAL))
            load = 1.0 if self._load is None else self._load[env, step]
            source.redraw(key, step, tape.time[played.stop], load, np.array(born))
            self._running[env] = _with_starts(born, source.running)
        self._size = self._least
        self._used = self._steps = 0

    def block(self, steps: int) -> Block:
        if self._used == self._steps:
            self._next_chunk()
        first = self._used
        self._used = min(self._used + steps, self._steps)
        tape = Tape(self._time, self._leaver, self._arrival_at[:, first].copy())
        load = None if self._load is None else self._load[:, first : self._used + 1]
        events = int(self._arrival_at[-1, self._used]) + 1
        return Block(tape, events, self._used - first, self._most_tasks, load)

    def __getstate__(self) -> dict[str, Any]:
        """The parts in use are kept by themselves, so a copy needs none of the spare room."""
        return vars(self) | {"_room": _Chunk._make(part[:0] for part in self._room)}

    def _next_chunk(self) -> None:
        size = self._size
        envs = len(self._sources)
        self._size = max(self._least, min(2 * size, _LONGEST_CHUNK))
        self._running_before = self._running.copy()
        counts = [running.shape[1] for running in self._running]
        time, leaver, arrival_at, load = self._make_room(
            sum(counts) + envs * (2 * size + 1), envs * (size + 1)
        )
        if len(self._scratch.ends) < max(counts) + size + 2:
            self._scratch = scratch_for(max(counts) * 9 // 8 + size)
        arrival_at, load = (
            part[: envs * (size + 1)].reshape(envs, -1) for part in (arrival_at, load)
        )
        scratch = self._scratch
        events = Events(time, leaver, arrival_at)
        at = most = 0
        for env, source in enumerate(self._sources):
            tasks = source.take(size)
            at, left, highest = merge(scratch, self._running[env], tasks.times, events, env, at)
            self._running[env] = np.empty((2, left))
            keep_running(scratch, self._running[env])
            most = max(most, highest)
            if tasks.later_loads is not None:
                load[env, 0] = tasks.first_load
                load[env, 1 : len(tasks.later_loads) + 1] = tasks.later_loads
        self._time = time[:at]
        self._leaver = leaver[:at]
        self._arrival_at = arrival_at
        self._load = None if tasks.later_loads is None else load
        self._used = 0
        self._steps = len(tasks.times.ends)
        self._most_tasks = most

    def _make_room(self, events: int, arrivals: int) -> _Chunk:
        if len(self._room.time) < events or len(self._room.load) < arrivals:
            events += events // 8
            self._room = _Chunk(
                np.empty(events),
                np.empty(events, np.uint32),
                np.empty(arrivals, np.uint32),
                np.empty(arrivals),
            )
        return self._room


def _with_starts(starts: Any, ends: Floats) -> Floats:
    running = np.empty((2, len(ends)))
    running[0] = starts
    running[1] = ends
    return running
