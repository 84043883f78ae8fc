"""Seeds for separate purposes, from the one that a user gives."""

import numpy as np

from lb_gym._types import Array


def derive_seeds(seed: int, purpose: str, count: int = 1) -> Array:
    """Seeds that are unrelated to those of another seed or purpose. More only adds to the end."""
    sequence = np.random.SeedSequence(seed, spawn_key=tuple(purpose.encode()))
    return sequence.generate_state(count, np.uint64)
