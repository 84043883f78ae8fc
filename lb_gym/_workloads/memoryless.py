"""Poisson arrivals with exponential durations, at O(1) an event.

With S tasks running, the next event comes at rate (n rho + S) mu. It is an arrival with
probability n rho / (n rho + S), and otherwise the departure of a task drawn uniformly.
"""

import numpy as np

from lb_gym._jit import kernel
from lb_gym._types import Array, Floats
from lb_gym._workloads.draws import STRIDE, exponential, poisson_law, uniform
from lb_gym._workloads.tape import ARRIVAL, Block, Tape


class MemorylessWorkload:
    def __init__(self, mean_tasks: float, mu: float) -> None:
        self._mean_tasks, self._mu = mean_tasks, mu
        self._totals, law = poisson_law(mean_tasks)
        self._cdf = np.cumsum(law)[:-1]
        self._time, self._leaver = np.zeros(0), np.zeros(0, np.uint32)

    def reset(self, keys: Array, tasks: int | None) -> Array:
        self._counter = keys.copy()
        self._now = np.zeros(len(keys))
        if tasks is None:
            self._tasks = self._totals[np.searchsorted(self._cdf, uniform(keys), side="right")]
        else:
            self._tasks = np.full(len(keys), tasks)
        return self._tasks.copy()

    def block(self, steps: int) -> Block:
        envs = len(self._tasks)
        # Every task could leave within the block. Pages that are never written cost nothing.
        room = envs * (2 * steps + 1) + int(self._tasks.sum())
        if len(self._time) < room:
            room += room // 8
            self._time, self._leaver = np.zeros(room), np.zeros(room, np.uint32)
        tape = Tape(self._time, self._leaver, np.empty(envs, np.uint32))
        events, most_tasks = _write(
            tape, steps, self._mean_tasks, self._mu, self._counter, self._now, self._tasks
        )
        return Block(tape, events, steps, most_tasks, None)


@kernel
def _write(
    tape: Tape, steps: int, mean_tasks: float, mu: float, counters: Array, now: Floats, tasks: Array
) -> tuple[int, int]:
    at, most_tasks, mean_duration = 0, 0, 1 / mu
    for env in range(len(counters)):
        counter, time, running, steps_left = counters[env], now[env], tasks[env] + 1, steps
        tape.cursor[env] = at
        tape.time[at], tape.leaver[at] = time, ARRIVAL
        at += 1
        # The kind of event is a coin toss, so the loop computes with it and does not branch.
        while steps_left:
            most_tasks = max(most_tasks, running)
            rate = mean_tasks + running
            wait, counter = exponential(counter)
            time += wait * mean_duration / rate
            counter += STRIDE
            draw = uniform(counter)
            # draw * rate >= running, arranged so that little work waits for `running`.
            arrives = np.int64(running <= np.int64(min(mean_tasks * draw / (1 - draw), 1e18)))
            tape.time[np.uint64(at)] = time
            tape.leaver[np.uint64(at)] = min(np.int64(draw * rate), running - 1) | -arrives
            at += 1
            running += 2 * arrives - 1
            steps_left -= int(arrives)
        counters[env], now[env], tasks[env] = counter, time, running - 1
    return at, most_tasks
