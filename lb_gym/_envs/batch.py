"""Episodes of a batch of environments: the part that single and vector environments share."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from lb_gym._envs.options import Options
from lb_gym._jit import unchecked
from lb_gym._simulator import stepping
from lb_gym._simulator.simulator import Simulator
from lb_gym._types import Array, Floats


class Batch:
    """Environments that start together and, as no episode ever terminates, end together."""

    def __init__(self, options: Options, envs: int) -> None:
        self.interface = interface = options.interface
        self.simulator = Simulator(
            interface.system,
            envs,
            episode_steps=options.episode_steps,
            expected=options.reward == "expected",
            least_levels=interface.levels + 1,
        )
        self.steps = 0
        self._start = options.start
        self._size = envs * interface.state_size
        self._queue = np.zeros(envs, np.uint32)
        self._mode = (interface.action == "class", interface.levels > 0, options.reward)
        self._started = False
        self._block_end = 0
        self._kernel: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kernel": None}

    def reset(self, keys: Array) -> Array:
        """Start an episode for each key; return the observations, end to end."""
        self._started = False
        self.steps = 0
        self._block_end = 0
        self.simulator.reset(keys, self._start)
        self._started = True
        self._block_end = self.simulator.block.steps
        observations = np.empty(self._size, np.float32)
        stepping.observe(self.simulator.state.pools, self.interface.levels > 0, observations)
        return self._with_load(observations) if self.interface.observe_load else observations

    def step(self, actions: Array, rewards: Floats, elapsed: Floats) -> Array:
        """Play the actions, fill `rewards` and `elapsed`, and return new observations, end to end.

        All three must be contiguous, with an entry for each environment; actions are int64.
        """
        if self.steps == self._block_end:
            self._next_block()
        observations = np.empty(self._size, np.float32)
        arguments = (self.simulator.state, actions, observations, rewards, elapsed, self._queue)
        if self._kernel is None:
            self._kernel = unchecked(stepping.stepper(*self._mode), *arguments)
        if not self._kernel(*arguments):
            self.interface.check_actions(actions)
        self.steps += 1
        return self._with_load(observations) if self.interface.observe_load else observations

    def occupancy(self) -> Array:
        self._require_started()
        return self.simulator.state.pools.occupancy.astype(np.int64)

    def time(self) -> Floats:
        self._require_started()
        tape = self.simulator.state.tape
        return tape.time[tape.cursor]

    def _require_started(self) -> None:
        if not self._started:
            raise ResetNeeded("Call reset() before step(), render() or reading the state.")

    def _next_block(self) -> None:
        self._require_started()
        self._started = False  # until the block is in: a user's utility may fail as tables grow
        self.simulator.next_block()
        self._started = True
        if not self.simulator.block.steps:
            raise ResetNeeded("The episode has played all its tasks of the trace. Call reset().")
        self._block_end += self.simulator.block.steps

    def _with_load(self, observations: Array) -> Array:
        block = self.simulator.block
        envs = self.simulator.envs
        factor = 1 if block.load is None else block.load[:, self.steps - self._block_end - 1]
        result = np.empty((envs, self.interface.state_size + 1), np.float32)
        result[:, :-1] = observations.reshape(envs, -1)
        result[:, -1] = np.minimum(self.interface.system.rho * factor, self.interface.most_load)
        return result.ravel()
