"""The upper bounds on stationary utility, and the assignment that reaches the fluid bound."""

from typing import NamedTuple

import numpy as np

from lb_gym._checks import InputError
from lb_gym._model.poisson import poisson_law
from lb_gym._model.scenarios import Scenario, make_system
from lb_gym._model.system import System, ranking
from lb_gym._types import Floats


def fluid_bound(system: Scenario) -> float:
    """The paper's bound: the overall utility of n rho tasks in the best slots."""
    system = _stationary(system)
    return float(ranking(system).best(system.n * system.rho)) / system.n


def finite_bound(system: Scenario) -> float:
    """The mean overall utility of S ~ Poisson(n rho) tasks in the best slots.

    No policy does better, and it is never above the fluid bound.
    """
    system = _stationary(system)
    totals, law = poisson_law(system.n * system.rho)
    return float(law @ ranking(system).best(totals)) / system.n


def optimal_assignment(system: Scenario) -> Floats:
    """At `[i, j - 1]`, the fraction of class i pools with at least j tasks at the fluid bound.

    A row sums to the tasks per pool of its class. Times the share of the class, it is the
    paper's q*(i, j).
    """
    system = _stationary(system)
    tasks = system.n * system.rho
    slots = ranking(system).slots(tasks)
    filled = np.clip((tasks - slots.tasks_before[:-1]) / np.diff(slots.tasks_before), 0, 1)
    used = filled > 1e-12 * filled[0]
    assignment = np.zeros((len(system.classes), slots.level[used].max() + 1))
    assignment[slots.pool_class[used], slots.level[used]] = filled[used]
    return assignment


class MarginalSlot(NamedTuple):
    """The best slot that the optimal assignment does not fill in every pool: the paper's sigma*."""

    pool_class: int
    task: int
    worth: float
    rank: int
    """The paper's r*."""
    thresholds: list[int]
    """SLTA's at that rank: for each class, its slots that rank higher."""


def marginal_slot(system: System) -> MarginalSlot:
    tasks = system.n * system.rho * (1 + 1e-12)
    slots = ranking(system).slots(tasks)
    above = int(np.searchsorted(slots.tasks_before, tasks, side="right")) - 1
    index = int(slots.pool_class[above])
    level = int(slots.level[above])
    thresholds = np.bincount(slots.pool_class[:above], minlength=len(system.classes)).tolist()
    worth = float(ranking(system).worth(level + 1)[index, level])
    return MarginalSlot(index, level + 1, worth, above + 1, thresholds)


def _stationary(scenario: Scenario) -> System:
    system = make_system(scenario)
    if not system.stationary:
        raise InputError(
            f"The stationary bounds need Poisson arrivals at a constant rate, which this system "
            f"({system}) lacks. Evaluation reports the bound along the path instead."
        )
    return system
