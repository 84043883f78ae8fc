"""A rule as an agent: it rebuilds the pools from each observation, and asks the rule."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from lb_gym._checks import InputError
from lb_gym._envs.options import Interface
from lb_gym._jit import inline, kernel
from lb_gym._model.system import most_tasks
from lb_gym._seeds import derive_seeds
from lb_gym._simulator.pools import Pools, allocate, arrange
from lb_gym._simulator.running import Choose
from lb_gym._types import Array
from lb_gym.agents._plumbing.agent import Agent
from lb_gym.agents._plumbing.rule import Rule


class RuleAgent(Agent):
    def __init__(self, name: str, rule: Rule, interface: Interface, seed: int | None) -> None:
        super().__init__(name, interface)
        if interface.action == "class" and not rule.picks_class:
            needs = ' and observation="pools"' * rule.looks
            raise InputError(f'The agent {name!r} picks a pool, so it needs action="pool"{needs}.')
        if interface.action == "pool" and interface.levels and rule.looks:
            other = ', or action="class"' * rule.picks_class
            raise InputError(
                f"The agent {name!r} cannot tell pools apart in a histogram. "
                f'It needs observation="pools"{other}.'
            )
        self.rule = rule
        self._stream = derive_seeds(np.random.SeedSequence(seed).entropy, "policy")  # type: ignore[arg-type]
        self._highest = 1 if interface.levels else 2 * most_tasks(interface.system)
        self._levels = 0
        self.reset()

    def reset(self) -> None:
        self._memory = np.zeros((0, self.rule.memory_size), np.int64)

    def _act(
        self, observations: Array, state: tuple[Array, ...] | None, episode_start: Any
    ) -> tuple[Array, tuple[Array, ...] | None]:
        rule = self.rule
        interface = self._interface
        shape = (len(observations), rule.memory_size)
        if state is not None:
            self._memory = np.array(state[0], np.int64)
            if self._memory.shape != shape:
                raise InputError("state must be what predict returned for as many observations.")
        elif self._memory.shape != shape:
            self._memory = np.zeros(shape, np.int64)
        if episode_start is not None:
            self._memory[np.asarray(episode_start, bool).ravel()] = 0

        seen = np.ascontiguousarray(observations[:, : interface.state_size])
        highest = seen.max(initial=0)
        if not (seen.min(initial=0) >= 0 and highest <= self._highest):
            raise InputError(f"This is not an observation of {interface.observation}: {seen}")
        levels = max((interface.levels or int(highest)) + 3, rule.levels_needed(self._memory))
        if levels > self._levels:
            self._levels = levels + levels // 4
            self._pools = allocate(interface.system, 1, self._levels)
            self._parameters = rule.parameters(self._levels)

        actions = np.empty(len(observations), np.int64)
        rule_state = (self._parameters, self._memory, self._stream)
        _decider(rule.choose)(*rule_state, self._pools, seen, interface.levels, actions)
        if interface.action == "class":
            actions[:] = self._pools.class_of[actions]
        return actions, (self._memory.copy(),) if rule.memory_size else None


@functools.cache
def _decider(choose: Choose) -> Callable[..., None]:
    def decide(
        parameters: Any,
        memory: Array,
        stream: Array,
        pools: Pools,
        observations: Array,
        levels: int,
        actions: Array,
    ) -> None:
        for row in range(len(observations)):
            _rebuild(pools, observations[row], levels)
            actions[row] = choose(parameters, pools, memory[row], stream)

    return kernel(decide, variant=choose.__name__)


@inline
def _rebuild(pools: Pools, observation: Array, levels: int) -> None:
    """Set up pools that would give this observation. A histogram hides tasks above its levels."""
    for pool in range(len(pools.class_of)):
        pools.occupancy[0, pool] = 0 if levels else np.uint32(observation[pool])
    for index in range(len(pools.first) - 1):
        first = np.int64(pools.first[index])
        size = pools.first[index + 1] - pools.first[index]
        for level in range(levels):
            for pool in range(first, first + int(observation[index * levels + level] * size + 0.5)):
                pools.occupancy[0, pool] = level + 1
    arrange(pools, 0)
