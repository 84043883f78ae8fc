"""What happens at a checkpoint: the policy is scored on unseen tasks, and the caller is told."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lb_gym import System
from lb_gym._evaluation.plan import sampling_plan
from lb_gym._evaluation.results import mean_and_half_width
from lb_gym._evaluation.simulation import Paths, simulate_rule
from lb_gym._seeds import derive_seeds
from lb_gym._simulator.rule import Rule
from lb_gym.agents._jlmu import Jlmu
from lb_gym.agents._parametric.network import Network

Progress = Callable[[int, int, float | None], None]
"""A function that is told the steps done, the steps in all, and the best utility so far."""


class Hooks(NamedTuple):
    progress: Progress | None = None
    good_enough: Callable[[Network], bool] | None = None
    """Asked of the best policy at each checkpoint. Training stops when it says so."""
    tuned: Rule | None = None
    """What a warm start from `tuned` imitates, if the search has been done already."""
    threads: int | None = None
    """How many threads evolution strategies use. By default, one for each core."""


class Validation:
    """Measures checkpoints, all on the same tasks, so that luck hardly decides which is kept.

    The tasks are spread over the whole of a long cycle of the load. On a trace they are spread over
    the training part, and the holdout stays unseen.
    """

    def __init__(self, system: System, settings: Mapping[str, Any]) -> None:
        steps = settings["validation_steps"]
        most, longest = (16, math.inf) if settings["algo"] == "es" else (128, 30_000)
        replications = int(np.clip(steps / (20 * (system.n * system.rho + 1)), 2, most))
        seed = int(derive_seeds(settings["seed"], "validation")[0])
        self._plan, self._begins = sampling_plan(system, steps, replications, seed, longest)
        self._system = system

    @cached_property
    def _greedy(self) -> Paths:
        return self._simulate(Jlmu(self._system))

    def score(self, rule: Rule | None) -> list[float]:
        """The utility and the gain over JLMU, each with its half-width. None stands for JLMU."""
        greedy = self._greedy
        paths = greedy if rule is None else self._simulate(rule)
        gains = greedy.regret - paths.regret
        if len(gains) == 1:
            gains = greedy.stretches - paths.stretches
        return [*mean_and_half_width(paths.utility(self._system)), *mean_and_half_width(gains)]

    def _simulate(self, rule: Rule) -> Paths:
        return simulate_rule(self._system, rule, self._plan, 1, lambda _: None, self._begins)
