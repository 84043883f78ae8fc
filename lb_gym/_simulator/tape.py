"""The tape: all that a workload tells the simulator.

No policy can change when tasks arrive or leave, so a workload writes its events ahead of time,
a block of steps at once, and dispatch reads them back.

Both sides keep the running tasks in a list. An arrival goes to the end; a departure names its
place in the list, and the last task moves into that place.
"""

from typing import NamedTuple, Protocol

import numpy as np

from lb_gym._types import Array, Floats

ARRIVAL = np.uint32(0xFFFFFFFF)


class Tape(NamedTuple):
    """Events of all environments, end to end.

    The stretch of an environment begins with the arrival that waits for dispatch. It ends with
    the arrival after the last step, which the next block repeats.
    """

    time: Floats
    """float64[events]: when each happens."""
    leaver: Array
    """uint32[events]: the place of the task that leaves, or ARRIVAL."""
    cursor: Array
    """uint32[envs]: the next event of each environment."""


class Block(NamedTuple):
    tape: Tape
    events: int
    """Where on the tape the stretch of the last environment ends."""
    steps: int
    """Arrivals to dispatch, the same in each environment. Zero at the end of a trace."""
    most_tasks: int
    """No more than this run at once in any environment."""
    load: Floats | None
    """float64[envs, steps + 1]: the load at each arrival as a multiple of rho, if it changes."""


class Workload(Protocol):
    """Events that depend on the keys alone, not on the sizes of the blocks asked for."""

    def reset(self, keys: Array, tasks: int | None) -> Array:
        """Start one episode for each key, at an arrival; return the tasks running before it.

        They number `tasks`, or are drawn from the equilibrium if that is None.
        """

    def block(self, steps: int) -> Block:
        """The events of up to `steps` further steps."""

    def redraw(self, keys: Array, tape: Tape, tasks: Array) -> None:
        """Go on from the arrivals at the tape's cursors, with a future drawn from new keys."""
