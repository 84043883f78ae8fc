"""From the starts and ends of a chunk of tasks to events on the tape.

The ends are dealt into buckets by their times, which leaves little for a last sort to do. Tasks
are numbered: first those that run already, by their places in the list, then the new ones.
"""

from typing import Any, NamedTuple

import numpy as np

from lb_gym._jit import inline, kernel, with_fixed_types
from lb_gym._simulator.pools import ONE
from lb_gym._simulator.tape import ARRIVAL
from lb_gym._types import Array, Floats

_BUCKETS_FOR_A_TASK = 2


class Scratch(NamedTuple):
    """Room for one environment's tasks."""

    starts: Floats
    ends: Floats
    sorted_ends: Floats
    leaving: Array
    """The tasks in the order of `sorted_ends`."""
    bucket: Array
    filled: Array
    task_at: Array
    place_of: Array


class NewTasks(NamedTuple):
    first: float
    """The start of the first task."""
    later: Floats
    """The starts of the other tasks in order, and last that of the task that follows them."""
    ends: Floats
    """The ends of the tasks; or if `mu` is not zero, their durations times `mu`."""
    mu: float


class Events(NamedTuple):
    """Where the events of all environments are written."""

    time: Floats
    leaver: Array
    arrival_at: Array
    """At `[env, step]`, the place of that arrival."""


def scratch_for(tasks: int) -> Scratch:
    size = tasks + 2
    return Scratch(
        starts=np.zeros(size),
        ends=np.zeros(size),
        sorted_ends=np.zeros(size),
        leaving=np.zeros(size, np.uint32),
        bucket=np.zeros(size, np.uint32),
        filled=np.zeros(_BUCKETS_FOR_A_TASK * size + 2, np.uint32),
        task_at=np.zeros(size, np.uint32),
        place_of=np.zeros(size, np.uint32),
    )


@with_fixed_types
@kernel
def merge(
    scratch: Scratch, running: Floats, new: NewTasks, events: Events, env: int, at: int
) -> tuple[int, int, int]:
    """Write from `at` on; return where that ends, the tasks that still run, and the most at once.

    `running` holds the starts and the ends of the earlier tasks.
    """
    first, later, ends, mu = new
    earlier = running.shape[1]
    tasks = earlier + len(ends)
    starts = scratch.starts[earlier:]
    for task in range(earlier):
        scratch.starts[task] = running[0, task]
        scratch.ends[task] = running[1, task]
    starts[0] = first
    for step in range(len(later)):
        starts[step + 1] = later[step]
    for step in range(len(ends)):
        scratch.ends[np.uint64(earlier + step)] = (
            starts[step] + ends[step] / mu if mu else ends[step]
        )
    for task in range(earlier):
        scratch.task_at[task] = scratch.place_of[task] = task
    _sort_ends(scratch, tasks, first, starts[len(ends)])
    return _interleave(scratch, earlier, tasks, events, env, at)


@with_fixed_types
@kernel
def keep_running(scratch: Scratch, running: Floats) -> None:
    for place in range(running.shape[1]):
        running[0, place] = scratch.starts[scratch.task_at[place]]
        running[1, place] = scratch.ends[scratch.task_at[place]]


@inline
def _sort_ends(scratch: Scratch, tasks: int, first: float, last: float) -> None:
    """Sort the ends up to time `last`, and put infinity after them. Ties keep their order."""
    ends = scratch.ends
    bucket = scratch.bucket
    filled = scratch.filled
    buckets = _BUCKETS_FOR_A_TASK * tasks
    scale = (buckets - 1) / max(last - first, 1e-200)
    for task in range(tasks):
        within = max(min((ends[task] - first) * scale, buckets - 1.0), 0.0)
        bucket[task] = np.int32(within if ends[task] <= last else float(buckets))
    filled[: buckets + 2] = 0
    for task in range(tasks):
        filled[bucket[task] + ONE] += 1
    total = fullest = np.uint32(0)
    for index in range(buckets + 1):
        fullest = max(fullest, filled[index])
        total = np.uint32(total + filled[index])
        filled[index] = total
    for task in range(tasks):
        place = filled[bucket[task]]
        filled[bucket[task]] = place + 1
        scratch.leaving[place] = task
        scratch.sorted_ends[place] = ends[task]
    # Shell's sort, so that a crowded bucket costs no more than it must.
    gap = 1
    while 9 * gap < fullest:
        gap = 3 * gap + 1
    while gap > 1:
        _insert(scratch, total, np.uint64(gap))
        gap //= 3
    _insert(scratch, total, ONE)
    scratch.sorted_ends[total] = np.inf


@inline
def _insert(scratch: Scratch, count: Any, gap: Any) -> None:
    ends = scratch.sorted_ends
    leaving = scratch.leaving
    for place in range(gap, np.uint64(count)):
        end = ends[place]
        if end > ends[place - gap]:
            continue
        task = leaving[place]
        to = place
        while to >= gap and (ends[to - gap], leaving[to - gap]) > (end, task):
            ends[to] = ends[to - gap]
            leaving[to] = leaving[to - gap]
            to -= gap
        ends[to] = end
        leaving[to] = task


@inline
def _interleave(
    scratch: Scratch,
    earlier: int,
    tasks: int,
    events: Events,
    env: int,
    at: int,
) -> tuple[int, int, int]:
    """Merge starts and ends onto the tape. At equal times, tasks that have arrived leave first.

    Neither loop has a branch for the processor to guess.
    """
    time, leaver, arrival_at = events.time, events.leaver, events.arrival_at[env]
    arriving = np.uint64(earlier)
    left = np.uint64(0)
    stop = np.uint64(at)
    while arriving <= np.uint64(tasks):
        start = scratch.starts[arriving]
        end = scratch.sorted_ends[left]
        task = scratch.leaving[left]
        leaves = np.uint64((end <= start) & (task < arriving))
        time[stop] = end if leaves else start
        leaver[stop] = task if leaves else ARRIVAL
        arrival_at[arriving - np.uint64(earlier)] = stop
        left += leaves
        arriving += ONE - leaves
        stop += ONE

    arriving = running = most = np.uint64(earlier)
    for event in range(np.uint64(at), stop):
        task = leaver[event]
        arrives = np.uint64(task == ARRIVAL)
        running -= ONE - arrives
        place = np.uint64(scratch.place_of[min(np.uint64(task), arriving)])
        mover = np.uint64(scratch.task_at[running])
        place = running if arrives else place
        mover = arriving if arrives else mover
        scratch.task_at[place] = mover
        scratch.place_of[mover] = place
        leaver[event] = ARRIVAL if arrives else np.uint32(place)
        running += arrives
        arriving += arrives
        most = max(most, running)
    return int(stop), int(running) - 1, int(most)
