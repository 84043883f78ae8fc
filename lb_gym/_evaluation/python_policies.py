"""Playing a policy that is written in Python: bare, or through copies of the user's wrappers."""

import contextlib
import dataclasses
import random
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from lb_gym._checks import InputError
from lb_gym._envs.batch import Batch
from lb_gym._envs.core import batch_of, run_on
from lb_gym._envs.options import Interface, Options, integer_actions
from lb_gym._envs.vector import UtilityLBVectorEnv
from lb_gym._evaluation.plan import Plan, stretch_ends
from lb_gym._jit import seeded_numba
from lb_gym._simulator.running import padded_sum
from lb_gym._types import Array, Floats
from lb_gym._wrappers.copying import Copier
from lb_gym._wrappers.stack import Stack, is_a
from lb_gym.agents._interface.calling import Call, is_state

_ASKED_AGAIN = 32
_EPISODES = 20
"""Copies of a wrapper begin with this many different episodes, in case it counts them."""

Watch = Callable[[Array, Array, Array], None]
"""Is shown measured decisions, a row for each: the replication, the occupancy and the action."""


@dataclass(frozen=True)
class Predictor:
    """A policy in Python, and what it must be shown."""

    predict: Callable[..., Any]
    interface: Interface
    batched: bool
    """Whether `predict` takes many observations at once."""
    stack: Stack | None = None
    """The wrappers that it plays through, if any."""
    deterministic: bool = True
    forget: Callable[[int], None] | None = None
    """Called with a seed before each run of replications."""
    keeps_apart: bool = True
    """Whether any state that it returns is known to keep each dispatcher's memory to itself."""

    def classes(self, holding: Array) -> Array:
        """The actions for states that are unrelated to each other, for exact evaluation."""
        levels = self.interface.levels
        at_least = holding[:, :, ::-1].cumsum(2, np.int32)[:, :, -2::-1][:, :, :levels]
        histograms = np.zeros((*holding.shape[:2], levels), np.float32)
        histograms[:, :, : at_least.shape[2]] = at_least
        histograms /= np.array(self.interface.system.pools, np.float32)[:, None]
        observations = histograms.reshape(len(holding), -1)
        chosen = self._classes(observations)
        again = np.arange(_ASKED_AGAIN) % len(observations)
        if not np.array_equal(self._classes(observations[again]), chosen[again]):
            raise InputError(
                "Its actions are random, so it cannot be evaluated exactly. Simulate it."
            )
        return chosen

    def _classes(self, observations: Array) -> Array:
        if self.interface.observe_load:
            load = np.full((len(observations), 1), self.interface.system.rho, np.float32)
            observations = np.hstack([observations, load])
        if self.batched:
            answers = [self.act(observations, episode_start=np.ones(len(observations), bool))]
        else:
            answers = [self.act(row, episode_start=np.ones(1, bool)) for row in observations]
        if any(is_state(state) for _, state in answers):
            raise InputError("It keeps a state, so it cannot be evaluated exactly. Simulate it.")
        chosen = integer_actions([actions for actions, _ in answers], len(observations))
        self.interface.check_actions(chosen)
        return chosen

    def act(self, shown: Any, **extras: Any) -> tuple[Any, Any]:
        """The action or actions, and the policy's state."""
        return self.call(shown, **{"state": None, "deterministic": self.deterministic} | extras)

    @cached_property
    def call(self) -> Call:
        return Call(self.predict)


@contextlib.contextmanager
def seeded_globally(seed: int) -> Iterator[None]:
    """Policies draw from the global generators. Those get their states back afterwards."""
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    with contextlib.ExitStack() as restoring:
        restoring.callback(random.setstate, states[0])
        restoring.callback(np.random.set_state, states[1])
        restoring.enter_context(seeded_numba(seed))
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            restoring.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(seed)
        yield


class Measurement(Batch):
    """One endless episode on given tasks, whatever seed a wrapper passes down."""

    def __init__(self, options: Options, plan: Plan, keys: Array) -> None:
        options = dataclasses.replace(options, start="equilibrium", max_episode_steps=-1)
        super().__init__(options, len(keys), (plan.warmup, plan.end))
        self._plan = plan
        self._keys = keys
        self._tasks = options.episode_steps
        self._cuts = stretch_ends(options.interface.system, plan).tolist()
        self._lost: list[Floats] = []
        self.watcher: tuple[Watch, Array] | None = None
        """Who is shown the decisions, and each environment's replication, or -1 to leave it out."""
        self.playing = False
        self.peeked = False
        """Whether a wrapper has read more of the pools than the observation shows."""

    def reset(self, keys: Array, outcome: Floats, start: str | Array | None = None) -> Array:
        if self.playing:
            raise InputError("A wrapper resets the environment, but an evaluation has no episodes.")
        self._shown = super().reset(self._keys, outcome)
        self._slot_time = self.simulator.slot_time(self._plan.warmup)
        return self._shown

    def step(self, actions: Array, outcome: Floats, observations: Array | None = None) -> Array:
        if self.steps < self._tasks:
            if self.watcher is not None:
                self._show(*self.watcher, actions)
            self._shown = super().step(actions, outcome, observations)
            while (
                len(self._lost) < len(self._cuts) and self.time()[0] >= self._cuts[len(self._lost)]
            ):
                self._lost.append(self.simulator.state.totals[2].copy())
        else:
            outcome[:] = 0
        return self._shown

    def _show(self, watch: Watch, replications: Array, actions: Array) -> None:
        self.interface.check_actions(actions)
        time = self.time()
        rows = (self._plan.warmup <= time) & (time < self._plan.end) & (replications >= 0)
        if rows.any():
            watch(replications[rows], self.simulator.state.pools.occupancy[rows], actions[rows])

    def occupancy(self) -> Array:
        self.peeked = True
        return super().occupancy()

    def __getstate__(self) -> dict[str, Any]:
        self.peeked = True  # a copy holds the state, and the future too
        return super().__getstate__()

    def done(self) -> float:
        """The fraction of the plan's time that has passed in every environment."""
        return 1.0 if self.steps >= self._tasks else min(self.time().min() / self._plan.end, 1.0)

    def regret_so_far(self) -> Floats:
        """For each environment, the regret up to the end of each stretch of the plan."""
        return np.transpose([*self._lost, self.simulator.state.totals[2]])

    def slot_time(self) -> Floats:
        return padded_sum([self.simulator.slot_time(self._plan.end), -self._slot_time])


class BareLane:
    """Replications played without wrappers. It takes and gives batches, with a row for each."""

    masks: Callable[[], Any] | None = None

    def __init__(self, interface: Interface, plan: Plan, keys: Array) -> None:
        self.measurements = [Measurement(Options(interface), plan, keys)]
        self._keys = keys
        self._unread = np.zeros((4, len(keys)))

    def reset(self) -> Any:
        return self.measurements[0].reset(self._keys, self._unread).reshape(len(self._keys), -1)

    def step(self, actions: Any) -> Any:
        chosen = integer_actions(actions, len(self._keys))
        return self.measurements[0].step(chosen, self._unread).reshape(len(self._keys), -1)


class WrappedLane:
    """Replications played through copies of the user's wrappers.

    It takes and gives batches; with `single`, whatever its one environment takes and gives.
    """

    def __init__(self, stack: Stack, plan: Plan, replications: Array, single: bool) -> None:
        keys = plan.task_keys()[replications]
        self.single = single and not stack.outer
        self._stack = stack
        self._seeds = (plan.policy_keys()[replications] % 2**31).tolist()
        self._copier = Copier(stack, self._seeds[0])
        self._for_sb3 = bool(stack.outer) and is_a(stack.outer[0], "VecEnv")
        self.measurements: list[Measurement] = []
        singles = []
        if dataclasses.replace(stack, outer=[]).names:
            singles = [self._single(plan, keys, place) for place in range(len(keys))]
            with seeded_globally(self._seeds[0]):
                for env, replication in zip(singles, replications, strict=True):
                    for _ in range(replication % _EPISODES):
                        env.reset()
        if self.single:
            self._env = singles[0]
        else:
            base = self._joined(singles) if singles else self._native(plan, keys)
            self._env = self._copier.rewrapped(stack.outer, base) if stack.outer else base
        self.masks: Callable[[], Any] | None = None
        if not self.single and hasattr(self._env, "action_masks"):
            self.masks = self._env.action_masks
        elif singles and singles[0].has_wrapper_attr("action_masks"):
            makers = [env.get_wrapper_attr("action_masks") for env in singles]
            self.masks = makers[0] if self.single else lambda: np.stack([make() for make in makers])

    def reset(self) -> Any:
        if self._for_sb3:
            self._env.seed(self._seeds[0])
            observations = self._env.reset()
        else:
            observations = self._env.reset(seed=self._seeds[0] if self.single else self._seeds)[0]
        for measurement in self.measurements:
            measurement.playing = True
        return observations

    def step(self, actions: Any) -> Any:
        observations, _, *endings, _ = self._env.step(actions)
        if np.any(endings):
            names = ", ".join(self._stack.names)
            raise InputError(f"One of {names} ends episodes, but an evaluation has none.")
        return observations

    def _single(self, plan: Plan, keys: Array, place: int) -> Any:
        chain = self._stack.copies[place % len(self._stack.copies)]
        self.measurements.append(Measurement(self._stack.options, plan, keys[place : place + 1]))
        base = self._copier.copied(chain[0], {id(batch_of(chain[0])): None})
        run_on(base, self.measurements[-1], sys.maxsize)
        return self._copier.rewrapped(chain, base)

    def _joined(self, singles: list[Any]) -> Any:
        makers = [lambda env=env: env for env in singles]
        if not self._for_sb3:
            return gym.vector.SyncVectorEnv(makers)
        from stable_baselines3.common.vec_env import DummyVecEnv

        return DummyVecEnv(list(makers))

    def _native(self, plan: Plan, keys: Array) -> Any:
        interface = self._stack.options.interface
        self.measurements.append(Measurement(self._stack.options, plan, keys))
        base: Any
        if self._for_sb3:
            from lb_gym._envs.sb3_vec_env import UtilityLBVecEnv

            base = UtilityLBVecEnv(len(keys), interface.system, **interface.arguments())
        else:
            base = UtilityLBVectorEnv(len(keys), interface.system, **interface.arguments())
        run_on(base.get_attr("unwrapped")[0], self.measurements[0], sys.maxsize)
        return base
