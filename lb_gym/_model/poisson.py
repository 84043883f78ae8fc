"""The law of the number of running tasks, under constant Poisson arrivals."""

import math

import numpy as np

from lb_gym._types import Array, Floats


def poisson_law(mean: float) -> tuple[Array, Floats]:
    """The values of a Poisson variable that have any weight in floating point, and their law."""
    reach = 12 * math.sqrt(mean) + 50
    values = np.arange(max(0, int(mean - reach)), int(mean + reach) + 1)
    logs = np.r_[0, np.cumsum(np.log(mean / values[1:]))]
    weights = np.exp(logs - logs.max())
    return values, weights / weights.sum()
