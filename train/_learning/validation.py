"""Scoring a policy during training, on tasks that it is not trained on."""

from collections.abc import Mapping
from typing import Any

from lb_gym._envs.options import Interface
from lb_gym._evaluation.plan import make_plan
from lb_gym._evaluation.results import half_width
from lb_gym._evaluation.simulation import simulate_rule
from lb_gym._model.system import arrival_rate
from lb_gym._seeds import derive_seeds
from lb_gym._theory.bounds import finite_bound
from lb_gym._types import Array
from lb_gym.agents._jlmu import Jlmu
from lb_gym.agents._plumbing.network import Network
from lb_gym.agents._plumbing.network_rule import NetworkRule
from lb_gym.agents._plumbing.saved import ACTIVATION


class Validation:
    """Every checkpoint meets the same tasks, so that luck hardly decides which is kept.

    On a trace those are the first tasks of the training part: the holdout stays unseen.
    """

    def __init__(self, interface: Interface, settings: Mapping[str, Any]) -> None:
        system = interface.system
        steps = settings["validation_steps"]
        tasks = system.n * system.rho
        replications = 1 if system.trace else int(min(128, max(2, steps / (20 * (tasks + 1)))))
        horizon = min(steps / replications, 30_000) / arrival_rate(system)
        seed = int(derive_seeds(settings["seed"], "validation")[0])
        self._plan = make_plan(system, horizon, None, replications, seed)
        self._interface = interface
        self._activation = ACTIVATION[settings["algo"]]
        self._greedy = simulate_rule(system, Jlmu(system), self._plan, 1, lambda _: None)
        self._ceiling = finite_bound(system) if system.stationary else self._greedy.best

    def network(self, weights: Mapping[str, Array]) -> Network:
        return Network("the policy", self._interface, weights, self._activation)

    def score(self, weights: Mapping[str, Array]) -> list[float]:
        """Utility and the gain over JLMU, each with its half-width."""
        network = self.network(weights)
        system = self._interface.system
        regret = simulate_rule(system, NetworkRule(network), self._plan, 1, lambda _: None).regret
        row = []
        for samples in (self._ceiling - regret, self._greedy.regret - regret):
            row += [float(samples.mean()), half_width(samples) or 0.0]
        return row
