"""The weights of the rules that real load balancers run."""

import numpy as np

from lb_gym._model.system import System, ranking
from lb_gym._simulator.rule import Rule
from lb_gym._types import Floats

_LEAST_SHARE = 0.01
"""Of the largest weight, for a class that the optimal assignment leaves empty."""


def class_weights(system: System) -> Floats:
    """Each class's `weight`, or else its tasks per pool in the optimal assignment at mean load."""
    tasks = system.n * system.rho * system.arrivals.mean
    slots = ranking(system).slots(tasks)
    placed = np.clip(tasks - slots.tasks_before[:-1], 0, np.diff(slots.tasks_before))
    usual = np.bincount(slots.pool_class, placed, len(system.classes)) / system.pools
    usual[usual <= 1e-9 * usual.max()] = _LEAST_SHARE * usual.max()
    given = [pool_class.weight for pool_class in system.classes]
    return np.array([default if w is None else w for w, default in zip(given, usual, strict=True)])


class WeightedRule(Rule):
    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.weights = class_weights(system)

    def lowest_ratio(self, levels: int, extra: int) -> Floats:
        """An index table for the smallest (tasks + `extra`) / weight."""
        return np.asarray(-(np.arange(levels) + extra) / self.weights[:, None])
