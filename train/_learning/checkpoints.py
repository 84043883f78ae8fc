"""What happens at a checkpoint: the policy is scored on unseen tasks, and the caller is told."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from lb_gym._envs.options import Interface
from lb_gym._evaluation.plan import make_plan
from lb_gym._evaluation.results import mean_and_half_width
from lb_gym._evaluation.simulation import Paths, simulate_rule
from lb_gym._model.system import arrival_rate, cycle_of
from lb_gym._seeds import derive_seeds
from lb_gym._simulator.rule import Rule
from lb_gym._types import Array
from lb_gym.agents._jlmu import Jlmu
from lb_gym.agents._plumbing.network import Network, NetworkRule
from lb_gym.agents._plumbing.saved import ACTIVATION

Progress = Callable[[int, int, float | None], None]
"""A function that is told the steps done, the steps in all, and the best utility so far."""


class Hooks(NamedTuple):
    progress: Progress | None = None
    good_enough: Callable[[Network], bool] | None = None
    """Asked of the best policy at each checkpoint. Training stops when it says so."""
    tuned: Rule | None = None
    """What a warm start from `tuned` imitates, if the search has been done already."""


class Validation:
    """Scores checkpoints, all on the same tasks, so that luck hardly decides which is kept.

    The tasks are spread over the whole of a long cycle of the load. On a trace they are spread over
    the training part, and the holdout stays unseen.
    """

    def __init__(self, interface: Interface, settings: Mapping[str, Any]) -> None:
        system = interface.system
        steps = settings["validation_steps"]
        tasks = system.n * system.rho
        replications = 1 if system.trace else int(min(128, max(2, steps / (20 * (tasks + 1)))))
        horizon = min(steps / replications, 30_000) / arrival_rate(system)
        room = cycle_of(system) - (horizon if system.trace else 0)
        self._begins: list[float] = []
        if room > (0 if system.trace else horizon):
            if system.trace:
                replications = math.ceil(min(steps, len(system.trace)) / 30_000)
            self._begins = [room * (k + 0.5) / replications for k in range(replications)]
        seed = int(derive_seeds(settings["seed"], "validation")[0])
        self._plan = make_plan(system, horizon, None, replications, seed)
        self._interface = interface
        self._activation = ACTIVATION[settings["algo"]]
        self._greedy = self._simulate(Jlmu(system))

    def network(self, weights: Mapping[str, Array]) -> Network:
        return Network("the policy", self._interface, weights, self._activation)

    def score(self, weights: Mapping[str, Array]) -> list[float]:
        """Utility and the gain over JLMU, each with its half-width."""
        paths = self._simulate(NetworkRule(self.network(weights)))
        return [
            *mean_and_half_width(paths.utility(self._interface.system)),
            *mean_and_half_width(self._greedy.regret - paths.regret),
        ]

    def _simulate(self, rule: Rule) -> Paths:
        system = self._interface.system
        return simulate_rule(system, rule, self._plan, 1, lambda _: None, self._begins)
