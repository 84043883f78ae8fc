"""What a caller can add to a training run, beside the settings that are stored with it."""

from collections.abc import Callable
from typing import NamedTuple

from lb_gym._simulator.rule import Rule
from lb_gym.agents._plumbing.network import Network

Progress = Callable[[int, int, float | None], None]
"""Told the steps done, the steps in all, and the best utility so far."""


class Hooks(NamedTuple):
    progress: Progress | None = None
    good_enough: Callable[[Network], bool] | None = None
    """Asked of the best policy at each checkpoint. Training stops when it says so."""
    tuned: Rule | None = None
    """What a warm start from `tuned` imitates, if the search has been done already."""
