"""What the single and the vector environment have in common, and how other folders look inside."""

import contextlib
import dataclasses
import json
import os
import sys
import types
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import seeding

from lb_gym._checks import InputError
from lb_gym._envs.batch import Batch
from lb_gym._envs.groups import Groups, Mixture
from lb_gym._envs.options import ARGUMENTS, SYSTEM_ARGUMENTS, Options
from lb_gym._envs.shards import Shards
from lb_gym._envs.viewer import Viewer
from lb_gym._model.scenarios import as_data
from lb_gym._model.system import System
from lb_gym._types import Array, Floats

_FIXED = frozenset(ARGUMENTS) - {"render_mode"}


class Core:
    """The state and the attributes that the single and the vector environment share."""

    _np_random: np.random.Generator | None
    _np_random_seed: int | None
    _spec: EnvSpec | None = None

    def _configure(self, options: Options, envs: int, threads: int = 1) -> None:
        self._options = options
        self._interface = options.interface
        self._batch: Batch | Groups
        if options.systems is not None:
            self._batch = Mixture(options, envs)
        else:
            self._batch = Batch(options, envs) if threads == 1 else Shards(options, envs, threads)
        self._episode_steps = options.episode_steps
        self._viewer = Viewer()
        self.render_mode = options.render_mode

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED and not hasattr(type(self), name):
            is_subclass = not type(self).__module__.startswith("lb_gym.")
            is_its_own = name in vars(self) or sys._getframe(1).f_locals.get("self") is self
            if not (is_subclass and is_its_own):
                warnings.warn(f"This changes nothing: {fixed_attribute(name)}", stacklevel=2)
        super().__setattr__(name, value)

    def _systems(self, envs: int) -> list[System]:
        """The present system of each copy."""
        if self._options.systems is None:
            return [self._interface.system] * envs
        return self._batch.systems()

    def _start(
        self, keys: Array, outcome: Floats, start: str | Array | None, chosen: list[System] | None
    ) -> Array:
        if isinstance(self._batch, Mixture):
            self._batch.choose(keys, chosen)
        return self._batch.reset(keys, outcome, start)

    @property
    def max_episode_steps(self) -> int:
        """The steps after which an episode is truncated."""
        return self._episode_steps

    @property
    def np_random(self) -> np.random.Generator:
        """The generator. Assigning one in mid-episode draws a new future from the present state."""
        if self._np_random is None:
            self._np_random, self._np_random_seed = seeding.np_random()
        return self._np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._np_random = generator
        self._np_random_seed = -1
        self._adopt(generator)

    def _adopt(self, generator: np.random.Generator) -> None:
        self._batch.redraw(partial(_raw_keys, generator))


def _raw_keys(generator: np.random.Generator, count: int) -> Array:
    return generator.bit_generator.random_raw(count)


def options_of(env: Any) -> Options | None:
    """The options of the environment inside any wrappers and vector environments."""
    inner = getattr(env, "unwrapped", env)
    inner = vars(inner).get("single", inner) if hasattr(inner, "possible_agents") else inner
    if isinstance(inner, Core):
        return inner._options
    if hasattr(inner, "get_attr"):
        with contextlib.suppress(AttributeError):
            every: list[Options] = inner.get_attr("_options")
            return every[0]
    return None


def run_on(env: Core, batch: Batch | Groups, options: Options) -> None:
    """Make an environment step another batch, in one endless episode, and draw nothing."""
    env._batch = batch
    env._episode_steps = sys.maxsize
    env._options = dataclasses.replace(options, render_mode=None)
    env._interface = options.interface
    env.render_mode = None


def batch_of(env: Core) -> Batch | Groups:
    return env._batch


@contextlib.contextmanager
def replaced_batches(envs: Iterable[Core], replacement: Any) -> Iterator[None]:
    batches = [(env, env._batch) for env in envs]
    try:
        for env, _ in batches:
            env._batch = replacement
        yield
    finally:
        for env, batch in batches:
            env._batch = batch


def limit_given_to_make(
    caller: types.FrameType | None, spec: EnvSpec | None
) -> tuple[int | None, int | None]:
    """If the caller is `gym.make`, its `max_episode_steps` and the one that was registered.

    `gym.make` keeps both for its TimeLimit wrapper and offers no way to ask for them. Unaware of
    them, the environment would truncate at its own default when asked for more. The first is a
    public parameter. The second is in a local variable, for which the registry stands in.
    """
    while caller is not None and caller.f_code.co_name == "__setattr__":
        caller = caller.f_back
    if caller is None or spec is None or caller.f_code.co_name != "make":
        return None, None
    if not caller.f_globals.get("__name__", "").startswith("gymnasium."):
        return None, None
    asked_for = (
        caller.f_locals.get("env_spec"),
        caller.f_locals.get("id"),
        gym.registry.get(spec.id),
    )
    registered = next((each for each in asked_for if isinstance(each, EnvSpec)), spec)
    return caller.f_locals.get("max_episode_steps"), registered.max_episode_steps


def warn_of_attributes_on_wrappers() -> None:
    """Warn of a fixed attribute on a library's wrapper whose `reset` has called ours.

    `set_attr` of `DummyVecEnv` assigns to the outermost wrapper, which tells nobody.
    """
    frame: Any = sys._getframe(2)
    while frame and frame.f_code.co_name == "reset":
        wrapper = frame.f_locals.get("self")
        if type(wrapper).__module__.startswith(("gymnasium.", "stable_baselines3.")):
            for name in _FIXED.intersection(vars(wrapper)):
                warnings.warn(f"This changes nothing: {fixed_attribute(name)}", stacklevel=3)
        frame = frame.f_back


def fixed_attribute(name: str) -> InputError:
    return InputError(f"{name} is fixed when the environment is made. Make another one.")


def calls_our_class(spec: EnvSpec) -> bool:
    """Whether the entry point is our class. A user's factory must keep its arguments as given."""
    return str(spec.entry_point).startswith("lb_gym.")


def plain_arguments(arguments: dict[str, Any], options: Options) -> dict[str, Any]:
    """The same arguments as JSON data. A system that has no name or file is written out."""
    plain = {name: _plain(value) for name, value in arguments.items()}
    try:
        json.dumps({name: plain.get(name) for name in ("scenario", "systems", *SYSTEM_ARGUMENTS)})
    except TypeError:
        if options.systems is None:
            plain = {name: value for name, value in plain.items() if name not in SYSTEM_ARGUMENTS}
            plain["scenario"] = as_data(options.interface.system)
        elif isinstance(plain.get("systems"), list | tuple):
            plain["systems"] = list(map(as_data, options.systems.known))
    return plain


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return str(Path(value).absolute())
    return value.item() if isinstance(value, np.generic) else value
