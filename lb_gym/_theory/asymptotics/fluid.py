"""The fluid model of JLMU: its limit as the number of pools grows, as the paper derives it."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import binom

from lb_gym._checks import InputError, whole
from lb_gym._model.methods import require
from lb_gym._model.scenarios import Scenario, make_system
from lb_gym._model.system import ranking
from lb_gym._model.trajectory import Trajectory, checked_times, trajectory_of
from lb_gym._types import Floats


def fluid_trajectory(
    system: Scenario, times: ArrayLike, start: ArrayLike | None = None
) -> Trajectory:
    """Solve the paper's differential equations.

    In q(i, j), the share of all pools that are of class i and hold at least j tasks, they are
    dq(i, j)/dt = Lambda(q, i, j) - mu j (q(i, j) - q(i, j + 1)), where Lambda pours the arrivals
    into the best slots that are not full. Lambda jumps, so a general solver would crawl. Here
    each short step lets tasks leave, exactly, and then pours in those that came and stayed.
    Total mass is exact, and each coordinate is good to about 1e-3.

    Args:
        system: Only the shares of its classes matter, not n.
        times: When to report the state, in rising order.
        start: At `[i, j - 1]`, the fraction of class i pools with at least j tasks. By default
            the system is empty.

    Returns:
        The state of infinitely many pools at each of the times.

    Raises:
        InputError: If the times or the start are invalid, or the system lacks constant Poisson
            arrivals, exponential durations or fresh state.

    Examples:
        >>> lb_gym.fluid_trajectory("hedge", [0, 1, 10]).tasks.round(3).tolist()
        [0.0, 0.632, 1.0]
    """
    system = make_system(system)
    require("fluid model", system)
    moments = checked_times(times)
    first = _checked_start(start, len(system.classes))
    shares = np.array(system.pools) / system.n
    most_tasks = system.n * max(system.rho, float(shares @ first.sum(axis=1)))
    slots = ranking(system).slots(most_tasks)
    reached = slots.level[slots.tasks_before[:-1] <= most_tasks]
    levels = max(first.shape[1], int(reached.max()) + 1)
    whole("The number of occupancy levels in the fluid model", levels, most=1000)
    within = slots.level < levels
    ranked = (slots.pool_class[within], slots.level[within])
    room = shares[slots.pool_class[within]]

    filled = np.pad(first, ((0, 0), (0, levels - first.shape[1])))
    path = np.empty((len(moments), *filled.shape))
    now = 0.0
    tasks = np.arange(1, levels + 1)
    for index, moment in enumerate(moments):
        duration = min((moment - now) * system.mu, 50.0)  # by then the past is forgotten
        steps = math.ceil(duration * 200 * max(levels, 5))
        if steps:
            stay = math.exp(-duration / steps)
            # The j-th survivor is the k-th task if that stays, with j - 1 of those before it.
            thin = stay * binom.pmf(tasks - 1, tasks[:, None] - 1, stay)
            for _ in range(steps):
                filled = filled @ thin
                free = room * (1 - filled[ranked])
                poured = np.clip(system.rho * (1 - stay) - (np.cumsum(free) - free), 0, free)
                filled[ranked] += poured / room
        path[index] = filled
        now = moment
    return trajectory_of(system, moments, path)


def _checked_start(start: ArrayLike | None, classes: int) -> Floats:
    problem = InputError(
        f"start needs a row for each of the {classes} classes: the fractions of its pools with "
        "at least 1, 2, ... tasks, which lie between 0 and 1 and never rise."
    )
    try:
        state = np.zeros((classes, 1)) if start is None else np.array(start, float)
    except (TypeError, ValueError):
        raise problem from None
    if state.ndim != 2 or len(state) != classes:
        raise problem
    if not (np.diff(state, prepend=1, append=0) <= 1e-12).all():
        raise problem
    return state
