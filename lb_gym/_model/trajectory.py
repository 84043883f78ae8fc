"""The state of a system over time, whether simulated or fluid."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lb_gym._checks import InputError, number_list
from lb_gym._model.system import System, ranking
from lb_gym._releases import Stored
from lb_gym._types import Array, Floats


@dataclass(frozen=True, eq=False)
class Trajectory(Stored):
    """A system at a list of times.

    Attributes:
        times: The times, in rising order.
        occupancy: At `[t, i, j - 1]`, the fraction of class i pools with at least j tasks.
        tasks: The tasks per pool at each time.
        utility: The overall utility at each time.
        r: SLTA's index into the ranking at each time, or None for other policies.

    Examples:
        >>> lb_gym.fluid_trajectory("hedge", [0, 10]).utility.round(3).tolist()
        [0.0, 0.525]
    """

    times: Floats
    occupancy: Floats
    tasks: Floats
    utility: Floats
    r: Array | None = None


def trajectory_of(
    system: System, times: Floats, occupancy: Floats, r: Array | None = None
) -> Trajectory:
    """The trajectory with that occupancy, from which tasks and utility follow."""
    shares = np.array(system.pools) / system.n
    table = ranking(system).utility(occupancy.shape[2] + 1)
    utility = ((occupancy * np.diff(table)).sum(axis=2) + table[:, 0]) @ shares
    return Trajectory(times, occupancy, occupancy.sum(axis=2) @ shares, utility, r)


def checked_times(times: ArrayLike) -> Floats:
    moments = np.array(number_list("times", times))
    if moments[0] < 0 or (np.diff(moments) < 0).any():
        raise InputError("times must be zero or more, and in rising order.")
    return moments
