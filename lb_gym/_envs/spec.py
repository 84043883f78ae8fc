"""Making `env.spec` true: it states the limit in force, and survives JSON."""

import json
import os
import types
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from lb_gym._envs.options import SYSTEM_ARGUMENTS
from lb_gym._model.scenarios import as_data
from lb_gym._model.system import System


def limit_given_to_make(caller: types.FrameType | None) -> tuple[int | None, int | None]:
    """If the caller is `gym.make`, its `max_episode_steps` and the one that was registered.

    `gym.make` keeps both for its TimeLimit wrapper and offers no way to ask for them. Unaware of
    them, the environment would truncate at its own default when asked for more.
    """
    if caller is None or caller.f_code is not gym.make.__code__:
        return None, None
    return caller.f_locals["max_episode_steps"], caller.f_locals["env_spec"].max_episode_steps


def calls_our_class(spec: EnvSpec) -> bool:
    """The arguments of a user's factory are not ours to rewrite."""
    return str(spec.entry_point).startswith("lb_gym.")


def plain_arguments(arguments: dict[str, Any], system: System) -> dict[str, Any]:
    """The same arguments as JSON data. A system that has no name or file is written out."""
    plain = {name: _plain(value) for name, value in arguments.items()}
    try:
        json.dumps({name: plain.get(name) for name in ("scenario", *SYSTEM_ARGUMENTS)})
    except TypeError:
        plain = {name: value for name, value in plain.items() if name not in SYSTEM_ARGUMENTS}
        plain["scenario"] = as_data(system)
    return plain


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return str(Path(value).absolute())
    return value.item() if isinstance(value, np.generic) else value
