"""Poisson arrivals with exponential durations, at O(1) an event.

With S tasks running, the next event comes at rate (n rho + S) mu. It is an arrival with
probability n rho / (n rho + S), and otherwise the departure of a task drawn uniformly.
"""

from typing import Any, NamedTuple

import numpy as np

from lb_gym._jit import inline, kernel
from lb_gym._model.poisson import poisson_law
from lb_gym._simulator.draws import STRIDE, halves, logarithm, uniform
from lb_gym._simulator.tape import ARRIVAL, Block, Tape
from lb_gym._types import Array, Floats

_BATCH = 48


class _Walk(NamedTuple):
    """Where each environment is, at the arrival that waits for dispatch."""

    counter: Array
    time: Floats
    tasks: Array


class _Draws(NamedTuple):
    """The random numbers of a batch of events. None depends on S, so vector code draws them."""

    wait: Floats
    """Exponential, with the mean of a duration."""
    pick: Floats
    """Uniform. If pick (n rho + S) is below S, the task in that place leaves."""
    arrives_up_to: Array
    """The largest S for which it is not."""
    running: Array
    """S just before the event, which the walk fills in."""


class MemorylessWorkload:
    def __init__(self, mean_tasks: float, mu: float) -> None:
        self._mean_tasks = mean_tasks
        self._mu = mu
        self._totals, law = poisson_law(mean_tasks)
        self._cdf = np.cumsum(law)[:-1]
        self._time = np.zeros(0)
        self._leaver = np.zeros(0, np.uint32)
        self._draws = _Draws(
            *(np.zeros(_BATCH, kind) for kind in (float, float, np.int32, np.int32))
        )

    def reset(self, keys: Array, tasks: int | None) -> Array:
        running: Array
        if tasks is None:
            running = self._totals[np.searchsorted(self._cdf, uniform(keys), side="right")]
        else:
            running = np.full(len(keys), tasks)
        self._walk = _Walk(keys + STRIDE, np.zeros(len(keys)), running.copy())
        return running

    def redraw(self, keys: Array, tape: Tape, tasks: Array) -> None:
        self._walk = _Walk(keys + STRIDE, tape.time[tape.cursor], tasks.astype(np.int64))

    def block(self, steps: int) -> Block:
        envs = len(self._walk.tasks)
        # Every task could leave within the block. Pages that are never written cost nothing.
        room = envs * (2 * steps + 1) + int(self._walk.tasks.sum()) + _BATCH
        if min(len(self._time), len(self._leaver)) < room:
            room += room // 8
            self._time = np.zeros(room)
            self._leaver = np.zeros(room, np.uint32)
        tape = Tape(self._time, self._leaver, np.empty(envs, np.uint32))
        events, most = _write(tape, steps, self._mean_tasks, self._mu, self._walk, self._draws)
        return Block(tape, events, steps, most, None)


@inline
def _draw(draws: _Draws, counter: Any, mean_tasks: float, mean_duration: float) -> None:
    for event in range(_BATCH):
        first, pick = halves(counter + np.uint64(event) * STRIDE)
        draws.wait[event] = -logarithm(first) * mean_duration
        draws.pick[event] = pick
        draws.arrives_up_to[event] = np.int32(min(mean_tasks * pick / (1 - pick), 2e9))


@inline
def _walk(draws: _Draws, running: int, steps: int) -> tuple[int, int, int]:
    """Follow S to the end of the batch or of the steps; return the events, S and the steps left.

    The kind of an event is a coin toss, so the loop computes with it and does not branch.
    """
    for event in range(_BATCH):
        draws.running[event] = running
        arrives = int(running <= draws.arrives_up_to[event])
        running += 2 * arrives - 1
        steps -= arrives
        if not steps:
            return event + 1, running, steps
    return _BATCH, running, steps


@inline
def _settle(draws: _Draws, mean_tasks: float, leaver: Array) -> Any:
    """With S known at each event, find its wait and who leaves. This is vector code again.

    Returns the largest S. Entries past the end of the walk are stale, and do no harm.
    """
    most = np.int32(0)
    for event in range(_BATCH):
        running = draws.running[event]
        rate = mean_tasks + running
        draws.wait[event] /= rate
        place = min(np.int32(draws.pick[event] * rate), np.int32(running - 1))
        leaver[event] = ARRIVAL if running <= draws.arrives_up_to[event] else np.uint32(place)
        most = max(most, running)
    return most


@kernel
def _write(
    tape: Tape, steps: int, mean_tasks: float, mu: float, walk: _Walk, draws: _Draws
) -> tuple[int, int]:
    at = 0
    most_tasks = 0
    for env in range(len(walk.tasks)):
        time = walk.time[env]
        running = walk.tasks[env] + 1
        steps_left = steps
        tape.cursor[env] = at
        tape.time[at] = time
        tape.leaver[at] = ARRIVAL
        at += 1
        while steps_left:
            _draw(draws, walk.counter[env], mean_tasks, 1 / mu)
            events, running, steps_left = _walk(draws, running, steps_left)
            most_tasks = max(most_tasks, _settle(draws, mean_tasks, tape.leaver[at:]))
            for event in range(events):
                time += draws.wait[event]
                tape.time[np.uint64(at + event)] = time
            at += events
            walk.counter[env] += np.uint64(events) * STRIDE
        walk.time[env] = time
        walk.tasks[env] = running - 1
    return at, most_tasks
