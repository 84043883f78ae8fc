"""The 1/n law: how far JLMU stays below the finite bound in a large system.

In the optimal assignment, every pool of class i holds at least L_i tasks, and a share q_i of all
n pools hold exactly that many. A departure from one of those leaves a hole in a slot that should
be full. Such holes open at rate n q_i L_i mu, and JLMU fills the best one first, at rate n lambda.
So the holes are an M/M/1 queue with preemptive priorities, whose length does not grow with n.
Each hole costs the worth of its slot, less that of the marginal slot, where the task sits instead.
"""

import numpy as np

from lb_gym._model.system import System, ranking
from lb_gym._theory.bounds import marginal_slot

_ROUNDING = 1e-9


def regret_limit(system: System) -> float | None:
    """The limit of n times JLMU's regret, as n grows and the classes keep their shares.

    None where the law does not hold: without Poisson arrivals at a constant rate, exponential
    durations and fresh state, or if the slots that are worth more than the marginal one take the
    whole load. Costly holes then open as fast as tasks arrive.
    """
    if not system.memoryless or system.reports is not None:
        return None
    marginal = marginal_slot(system)
    full_levels = np.array(marginal.thresholds)
    shares = np.array(system.pools) / system.n
    in_marginal_slot = system.rho - shares @ full_levels
    shares[marginal.pool_class] -= in_marginal_slot

    worth = ranking(system).worth(int(full_levels.max()) + 1)
    hole_costs = worth[np.arange(len(shares)), np.maximum(full_levels - 1, 0)] - marginal.worth
    costly = np.flatnonzero((full_levels > 0) & (hole_costs > 0))
    by_priority = costly[np.argsort(-hole_costs[costly])]
    traffic = np.cumsum((shares * full_levels)[by_priority]) / system.rho
    if (traffic > 1 - _ROUNDING).any():
        return None
    mean_holes = np.diff(traffic / (1 - traffic), prepend=0)
    return float(mean_holes @ hole_costs[by_priority])
