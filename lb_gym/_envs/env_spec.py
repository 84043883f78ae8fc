"""What an environment learns from its Gymnasium spec, and what it writes there."""

import json
import os
import types
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from lb_gym._envs.options import SYSTEM_ARGUMENTS, Options
from lb_gym._model.scenarios import as_data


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
