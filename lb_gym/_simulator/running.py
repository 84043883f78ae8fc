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
from lb_gym._simulator.tape import ARRIVAL
from lb_gym._types import Array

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
        self.time = 0.0
        self.regret = 0.0
        self.best = 0.0
        self.events = 0
        self._rule = rule
        self._stream = np.array([rule_key], np.uint64)
        self._levels = 0

    def advance(self, until: float) -> None:
        """Play the events before time `until`, or to the end of a trace if that is sooner."""
        simulator = self.simulator
        play = _player(self._rule.choose)
        while simulator.block.steps:
            state = simulator.state
            last = simulator.block.events - 1
            if self._levels < state.gain.shape[1]:
                self._levels = state.gain.shape[1]
                self._rule_state = (self._rule.parameters(self._levels), self.memory, self._stream)
            first = int(state.tape.cursor[0])
            times = state.tape.time
            if within := until <= times[last]:
                last = first + int(np.searchsorted(times[first:last], until))
            end = float(until if within else times[last])
            regret, best = play(state, *self._rule_state, self.time, last, end)
            self.time = end
            self.regret = self.regret + regret
            self.best = self.best + best
            self.events += last - first
            if within:
                return
            simulator.next_block()


@functools.cache
def _player(choose: Choose) -> Callable[..., tuple[float, float]]:
    """The event loop, compiled around one rule.

    From time `now` it plays the tape up to, and not with, the event `stop`; then it waits until
    `end`. It returns the integrals of regret and of best(S).
    """

    def play(
        state: State,
        parameters: Any,
        memory: Array,
        stream: Array,
        now: float,
        stop: int,
        end: float,
    ) -> tuple[float, float]:
        tape = state.tape
        lost = 0.0
        best = 0.0
        for at in range(np.uint64(tape.cursor[0]), np.uint64(stop)):
            gap = tape.time[at] - now
            now = tape.time[at]
            lost += regret(state, 0) * gap
            best += state.best[state.tasks[0]] * gap
            if tape.leaver[at] == ARRIVAL:
                arrive(state, 0, np.uint32(choose(parameters, state.pools, memory, stream)), True)
            else:
                depart(state, 0, tape.leaver[at], True)
        tape.cursor[0] = stop
        gap = end - now
        return lost + regret(state, 0) * gap, best + state.best[state.tasks[0]] * gap

    return kernel(play, variant=choose.__name__)
