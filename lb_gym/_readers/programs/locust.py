"""The history that Locust writes with --csv, as the points of a load test."""

import itertools

import numpy as np

from lb_gym._checks import InputError
from lb_gym._types import Floats

USERS, NAME, REQUESTS, FAILURES = COLUMNS = ("User Count", "Name", "Requests/s", "Failures/s")
TOTALS = ("Timestamp", "Total Request Count", "Total Failure Count", "Total Average Response Time")
_FEWEST_ROWS = 3
_SURELY_HELD = 10
_LAG = 12
"""Locust writes a row a second, with a rate that looks back over this many."""


def held_points(users: Floats, values: Floats, *totals: Floats) -> tuple[Floats, Floats, list[str]]:
    """The mean value at each number of users that was held, and any warnings.

    A number that lasts only briefly, beside the longest, is part of a ramp.
    """
    edges = np.flatnonzero(np.r_[True, users[1:] != users[:-1], True]).tolist()
    runs = [(first, stop) for first, stop in itertools.pairwise(edges) if users[first] > 0]
    longest = max((stop - first for first, stop in runs), default=0)
    fewest = max(_FEWEST_ROWS, min(_SURELY_HELD, longest / 2))
    points = []
    warnings: list[str] = []
    for first, stop in runs:
        if stop - first >= fewest:
            held = slice(first + min(_LAG, (stop - first) // 2), stop)
            value = values[held].mean()
            if totals:
                value = _checked(value, users[first], np.array(totals)[:, held], warnings)
            points.append((users[first], value))
    if not points:
        raise InputError("Locust held no number of users steady. Hold several, for 30 s each.")
    if len({count for count, _ in points}) == 1:
        warnings.append(
            f"Locust held only one number of users, {points[0][0]:g}, so the utility is a straight "
            "line. Run the test with several numbers of users, and hold each for half a minute."
        )
        points.insert(0, (0.0, 0.0))
    tasks, means = np.array(points).T
    return tasks, means, list(dict.fromkeys(warnings))


def _checked(rate: float, users: float, totals: Floats, warnings: list[str]) -> float:
    """The rate, or what the `TOTALS` give if they differ by more than one row's requests."""
    times, requests, failures, milliseconds = totals
    steps = np.diff([times, requests, requests - failures, requests * milliseconds / 1000])
    seconds, ended, served, busy = steps[:, steps[1] >= 0].sum(axis=1)  # totals may be reset
    slack = 0.05 * served + steps[2].max(initial=0) + 1
    # By Little's law, the server has as many tasks as its rate times the length of a request.
    if ended and max(rate, ended / max(seconds, 1)) * busy / ended < users / 2:
        warnings.append(
            "Locust's users mostly wait between requests, so they are far more than the server's "
            "tasks. Run the test again with no wait_time."
        )
    if not 0 < seconds < 10 * len(times) or abs(rate * seconds - served) <= slack:
        return rate
    warnings.append(
        f"At {users:g} users Locust reports {rate:.4g} requests a second, but its totals grew by "
        f"{served / seconds:.4g}, which is used. Its rate freezes when no request ends."
    )
    return float(served / seconds)
