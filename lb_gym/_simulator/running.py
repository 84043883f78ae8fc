"""A run under a compiled rule, without Python between the events."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from lb_gym._jit import kernel
from lb_gym._model.system import System
from lb_gym._simulator.events import State, arrive, depart, regret
from lb_gym._simulator.pools import Pools
from lb_gym._simulator.simulator import Simulator
from lb_gym._types import Array
from lb_gym._workloads.tape import ARRIVAL

Choose = Callable[[Any, Pools, Array, Array], Any]
"""`choose(parameters, pools, memory, stream)` returns the pool for a task in environment 0.

`memory` is the rule's own int64 array, all zeros at first; `stream` is for `draws.below`.
"""


class Rule(Protocol):
    """A dispatching rule that kernels can call."""

    @property
    def choose(self) -> Choose: ...

    @property
    def memory_size(self) -> int: ...

    def parameters(self, levels: int) -> Any:
        """What `choose` reads, valid for occupancies below `levels`."""


class Run:
    """One path of a system under a rule.

    Attributes:
        regret: The integral so far of the regret, summed over the pools.
        best: The same integral of best(S(t)).
        events: Arrivals and departures so far.
    """

    def __init__(
        self, system: System, rule: Rule, key: int, rule_key: int, start: str | Array
    ) -> None:
        self.simulator = Simulator(system)
        self.simulator.reset(np.array([key], np.uint64), start)
        self.memory = np.zeros(rule.memory_size, np.int64)
        self.time, self.regret, self.best, self.events = 0.0, 0.0, 0.0, 0
        self._rule, self._stream = rule, np.array([rule_key], np.uint64)
        self._levels, self._steps_left = 0, self.simulator.block.steps

    def advance(self, until: float) -> None:
        """Play the events before time `until`, or to the end of a trace if that is sooner."""
        simulator, play = self.simulator, _player(self._rule.choose)
        while simulator.block.steps:
            state = simulator.state
            if self._levels < state.gain.shape[1]:
                self._levels = state.gain.shape[1]
                self._parameters = self._rule.parameters(self._levels)
            own = (self._parameters, self.memory, self._stream)
            cursor = int(state.tape.cursor[0])
            self.time, regret, best, self._steps_left = play(
                state, *own, self.time, until, self._steps_left
            )
            self.regret, self.best = self.regret + regret, self.best + best
            self.events += int(state.tape.cursor[0]) - cursor
            if self.time >= until:
                return
            simulator.next_block()
            self._steps_left = simulator.block.steps


@functools.cache
def _player(choose: Choose) -> Callable[..., tuple[float, float, float, int]]:
    """The event loop, compiled around one rule."""

    def play(
        state: State,
        parameters: Any,
        memory: Array,
        stream: Array,
        now: float,
        until: float,
        steps: int,
    ) -> tuple[float, float, float, int]:
        tape, at = state.tape, np.uint64(state.tape.cursor[0])
        lost = best = 0.0
        while True:
            time = min(tape.time[at], until)
            lost += regret(state, 0) * (time - now)
            best += state.best[state.tasks[0]] * (time - now)
            now = time
            if time >= until:
                break
            if tape.leaver[at] != ARRIVAL:
                depart(state, 0, tape.leaver[at], True)
            elif steps:
                arrive(state, 0, np.uint32(choose(parameters, state.pools, memory, stream)), True)
                steps -= 1
            else:
                break
            at += np.uint64(1)
        tape.cursor[0] = at
        return now, lost, best, steps

    return kernel(play, variant=choose.__name__)
