"""Checking the settings of a run, and choosing those that were left open."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from lb_gym import TASKS, InputError, System, make_system
from lb_gym._checks import finite, number_list, one_of, positive, whole
from lb_gym._envs.options import Interface, Options, usual_episode_steps
from lb_gym._model.scenarios import split_system
from lb_gym._specs import table
from lb_gym.train._learning.settings import ALGORITHMS, Settings

SETTINGS = (*(field.name for field in dataclasses.fields(Settings)), "sb3")

_USUAL: dict[str, dict[str, Any]] = {
    "ppo": {
        "envs": 128,
        "learning_rate": 2e-3,
        "steps": 600_000,
        "sb3": {"n_steps": 64, "batch_size": 1024, "n_epochs": 4, "gae_lambda": 0.8},
    },
    "a2c": {
        "envs": 128,
        "learning_rate": 2e-3,
        "steps": 1_000_000,
        "sb3": {"n_steps": 8, "gae_lambda": 0.8, "normalize_advantage": True, "ent_coef": 0.01},
    },
    "dqn": {
        "envs": 32,
        "learning_rate": 1e-3,
        "steps": 400_000,
        "sb3": {
            "buffer_size": 100_000,
            "learning_starts": 2_000,
            "batch_size": 256,
            "train_freq": 2,
            "target_update_interval": 2_000,
            "exploration_fraction": 0.2,
        },
    },
}


def resolve(system: System, given: Mapping[str, Any]) -> dict[str, Any]:
    """Every setting, as plain data. `sb3` holds further arguments of the algorithm."""
    for name in given:
        one_of("setting", name, SETTINGS)

    task = TASKS.get(system.name)
    if task is not None and system == make_system(system.name):
        of_task = task.arguments | {"max_episode_steps": task.max_episode_steps}
        given = of_task | {name: value for name, value in given.items() if value is not None}

    def setting(name: str, default: Any) -> Any:
        value = default if given.get(name) is None else given[name]
        return value.strip().lower() if isinstance(value, str) else value

    algo = one_of("algorithm", setting("algo", "ppo"), ALGORITHMS)
    usual = _USUAL[algo]
    tasks = system.n * system.rho
    interface = Interface(
        system,
        setting("action", "class"),
        setting("observation", "histogram"),
        setting("levels", 0),
        setting("observe_load", not system.stationary),
    )
    window = usual_episode_steps(system)
    if system.trace is not None:
        window = max(1, min(window, len(system.trace) // 4))
    options = Options(
        interface,
        setting("reward", "expected" if system.memoryless else "regret"),
        setting("start", "equilibrium"),
        setting("max_episode_steps", window),
    )
    steps = whole("steps", setting("steps", usual["steps"] * (1 if system.n <= 4 else 2)))
    gamma = finite("gamma", setting("gamma", 1 - 1 / (3 * tasks + 8)))
    if not 0 <= gamma < 1:
        raise InputError(f"gamma must be at least 0 and below 1, not {gamma:g}.")
    if (holdout := setting("holdout", None)) is not None:
        split_system(system, holdout)
    # In a large system one decision hardly shows in the reward, and learning from scratch stalls.
    large = (system.n > 8 or tasks > 16) and interface.action == "class" and interface.levels
    warm_start = setting("warm_start", "jlmu" if large else "none")
    one_of("warm start", warm_start, ("none", "jlmu", "whittle", "tuned"))
    hidden = number_list("hidden", setting("hidden", (64, 64)))
    settings = {
        "algo": algo,
        "steps": steps,
        "seed": whole("seed", setting("seed", 0), least=0),
        **interface.arguments(),
        "reward": options.reward,
        "start": options.start,
        "max_episode_steps": options.max_episode_steps,
        "holdout": holdout,
        "envs": whole("envs", setting("envs", min(usual["envs"], max(1, steps // 256)))),
        "hidden": [whole("A hidden layer's size", size, most=4096) for size in hidden],
        "learning_rate": positive(
            "learning_rate", setting("learning_rate", usual["learning_rate"])
        ),
        "gamma": gamma,
        "warm_start": warm_start,
        "sb3": usual["sb3"] | table("sb3", setting("sb3", {})),
    }
    sizes = {
        "checkpoint_steps": min(max(steps // 10, 4096), 200_000),
        "validation_steps": min(steps, 1_000_000),
    }
    return settings | {name: whole(name, setting(name, size)) for name, size in sizes.items()}


def training_part(system: System, settings: Mapping[str, Any]) -> System:
    """The system without the tasks that are held out."""
    holdout = settings.get("holdout")
    return system if holdout is None else split_system(system, holdout)[0]


def interface_of(system: System, settings: Mapping[str, Any]) -> Interface:
    return Interface(
        system,
        settings["action"],
        settings["observation"],
        settings["levels"],
        settings["observe_load"],
    )
