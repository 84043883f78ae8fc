"""Seeds for separate purposes, from the one that a user gives."""

import random
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from lb_gym._types import Array


def derive_seeds(seed: int, purpose: str, count: int = 1) -> Array:
    """Seeds that are unrelated to those of another seed or purpose. More only adds to the end."""
    sequence = np.random.SeedSequence(seed, spawn_key=tuple(purpose.encode()))
    return sequence.generate_state(count, np.uint64)


def make_generator(seed: Any = None) -> np.random.Generator:
    """A generator by its name, as NumPy may change the one behind `default_rng`."""
    if isinstance(seed, np.random.Generator):
        return seed
    is_made = isinstance(seed, np.random.BitGenerator)
    return np.random.Generator(seed if is_made else np.random.PCG64(seed))


def is_generator(value: object) -> bool:
    """Whether it is one of the random generators that `reseed` can seed."""
    torch = sys.modules.get("torch")
    kinds = (np.random.BitGenerator, np.random.RandomState, random.Random)
    return isinstance(value, (*kinds, torch.Generator) if torch else kinds)


def generator_state(generator: Any) -> Any:
    if isinstance(generator, random.Random):
        return None if isinstance(generator, random.SystemRandom) else generator.getstate()
    if isinstance(generator, np.random.BitGenerator):
        return generator.state
    state = generator.get_state()
    return state if isinstance(generator, np.random.RandomState) else state.numpy().tobytes()


def set_state(generator: Any, state: Any) -> None:
    """Give a generator what `generator_state` gave."""
    if isinstance(generator, np.random.BitGenerator):
        generator.state = state
    elif isinstance(state, bytes):
        torch = sys.modules["torch"]
        generator.set_state(torch.frombuffer(bytearray(state), dtype=torch.uint8))
    elif state is not None:
        (generator.setstate if isinstance(generator, random.Random) else generator.set_state)(state)


def reseed(value: object, seed_from: Callable[[int], int]) -> bool:
    """Seed the value if it is a random generator, and return whether it is.

    `seed_from` is given a draw of that generator, and returns its new seed, below 2 ** 32.
    """
    torch = sys.modules.get("torch")
    if isinstance(value, np.random.BitGenerator):
        value.state = type(value)(seed_from(int(value.random_raw()))).state
    elif isinstance(value, random.Random | np.random.RandomState):
        value.seed(seed_from(int(value.random() * 2**53)))
    elif torch and isinstance(value, torch.Generator):
        value.manual_seed(seed_from(value.initial_seed()))
    else:
        return False
    return True
