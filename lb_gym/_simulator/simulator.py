"""The simulator: it owns the state, and keeps tape and tables ready for the kernels.

Kernels check nothing. Before each block of steps, the tables are grown to hold whatever the
worst policy could do within that block.
"""

import sys
from functools import partial

import numpy as np

from lb_gym._checks import InputError
from lb_gym._jit import kernel
from lb_gym._model.system import System, most_tasks, ranking
from lb_gym._simulator.events import State, settle
from lb_gym._simulator.memoryless import MemorylessWorkload
from lb_gym._simulator.pools import allocate, with_levels
from lb_gym._simulator.scheduled import ScheduledWorkload
from lb_gym._simulator.sources import RandomTasks, TraceWindow
from lb_gym._simulator.tape import Block, Workload
from lb_gym._types import Array, Floats

MAX_ENVS = 100_000
MAX_BATCH_SIZE = 100_000_000
"""The limit on environments times (pools + tasks + the levels of all classes)."""
_RESCORE_STEPS = 1 << 16


class Simulator:
    """A batch of independent copies of a system, which step together.

    Args:
        system: What to simulate.
        envs: How many copies.
        episode_steps: The usual length of an episode; on a trace, the length of a window.
        expected: Whether scores are expected integrals instead of utilities.
        least_levels: The fewest occupancy levels that the tables must cover.
    """

    state: State
    block: Block
    window: tuple[float, float] | None = None
    """If set, the clock stands still outside this interval."""

    def __init__(
        self,
        system: System,
        envs: int = 1,
        *,
        episode_steps: int = sys.maxsize,
        expected: bool = False,
        least_levels: int = 0,
    ) -> None:
        tasks = system.n * system.rho * system.arrivals.peak
        levels = max(64, least_levels)
        size = envs * (system.n + tasks + len(system.classes) * levels)
        if size > MAX_BATCH_SIZE:
            raise InputError(
                f"{envs:,} environments of this system hold {size:,.0f} pools, tasks and "
                f"levels, past the limit of {MAX_BATCH_SIZE:,}. Use fewer environments."
            )
        self.system = system
        self.envs = envs
        self._expected = expected
        self._least_levels = least_levels
        self._workload = _workload(system, episode_steps)
        # Long enough to hide Python and one pass over the pools; short enough for the cache.
        usual = min(16384, 2**16 // envs, 2**17 // len(system.classes))
        self._block_steps = min(episode_steps, max(48, usual, system.n // 16))
        self._scores = np.empty((0, 0))
        self._gain = np.empty((0, 0))
        self._best = np.empty(0)

    def reset(self, keys: Array, start: str | Array) -> None:
        """Begin new episodes: "equilibrium", "empty", or with the given tasks in each pool."""
        if isinstance(start, str):
            tasks = self._workload.reset(keys, 0 if start == "empty" else None)
            occupancy = ranking(self.system).placement(tasks)
        else:
            tasks = self._workload.reset(keys, int(start.sum()))
            occupancy = start
        self._load_block()
        levels = self._grow_tables(int(occupancy.max()))
        pools = allocate(self.system, self.envs, levels)
        pools.occupancy[:] = occupancy
        host = np.zeros((self.envs, _with_margin(self.block.most_tasks)), np.uint32)
        settle(pools, host)
        tasks = tasks.astype(np.uint32)
        score = np.empty(self.envs)
        self.state = State(pools, self.block.tape, tasks, host, score, self._gain, self._best)
        self._rescore()

    def next_block(self) -> None:
        """Load more tape, once all of the current block has been played."""
        self._steps_scored += self.block.steps
        self._load_block()
        pools, _, tasks, host, score, _, _ = self.state
        levels = self._grow_tables(int(pools.occupancy.max()))
        if levels > pools.boundary.shape[2]:
            pools = with_levels(pools, levels)
        if self.block.most_tasks > host.shape[1]:
            more = _with_margin(self.block.most_tasks) - host.shape[1]
            host = np.pad(host, ((0, 0), (0, more)))
        self.state = State(pools, self.block.tape, tasks, host, score, self._gain, self._best)
        if self._steps_scored >= max(_RESCORE_STEPS, 4 * self.system.n):
            self._rescore()

    def _load_block(self) -> None:
        self.block = self._workload.block(self._block_steps)
        if self.window is not None:
            time = self.block.tape.time[: self.block.events]
            np.clip(time, *self.window, out=time)

    def _rescore(self) -> None:
        """Sum the scores afresh, so that rounding errors cannot pile up."""
        pools = self.state.pools
        self.state.score[:] = self._scores[pools.class_of, pools.occupancy].sum(axis=1)
        self._steps_scored = 0

    def _grow_tables(self, highest: int) -> int:
        """Make the tables fit the block, with `highest` tasks in a pool now; return the levels."""
        system = self.system
        block = self.block
        levels = max(min(block.most_tasks, highest + block.steps) + 3, self._least_levels)
        if levels > self._gain.shape[1]:
            self._scores = self._score(ranking(system).utility(levels + levels // 4 + 9))
            self._gain = np.diff(self._scores)
        if block.most_tasks >= len(self._best):
            size = min(
                _with_margin(block.most_tasks), max(most_tasks(system), block.most_tasks) + 1
            )
            self._best = self._score(ranking(system).best_table(size)[None])[0]
        return int(self._gain.shape[1])

    def _score(self, utility: Floats) -> Floats:
        if not self._expected:
            return utility
        scores = np.array(utility, order="C")
        _integrate_to_next_arrival(scores, self.system.n * self.system.rho, self.system.mu)
        return scores


def _with_margin(tasks: int) -> int:
    return tasks + tasks // 16 + 8


def _workload(system: System, episode_steps: int) -> Workload:
    mean_tasks = system.n * system.rho
    if system.memoryless:
        return MemorylessWorkload(mean_tasks, system.mu)
    if system.trace is not None:
        return ScheduledWorkload(partial(TraceWindow, system.trace, episode_steps), mean_tasks)
    source = partial(RandomTasks, system.arrivals, system.service, mean_tasks, system.mu)
    return ScheduledWorkload(source, mean_tasks)


@kernel
def _integrate_to_next_arrival(table: Floats, mean_tasks: float, mu: float) -> None:
    """Replace each row f by w(x) = (f(x) + x mu w(x - 1)) / (n lambda + x mu)."""
    for row in range(table.shape[0]):
        previous = 0.0
        for x in range(table.shape[1]):
            previous = (table[row, x] / mu + x * previous) / (mean_tasks + x)
            table[row, x] = previous
