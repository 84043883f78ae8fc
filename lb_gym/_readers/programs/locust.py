"""The history that Locust writes with --csv, as the points of a load test."""

import itertools

import numpy as np

from lb_gym._checks import InputError
from lb_gym._types import Floats

USERS, NAME, REQUESTS, FAILURES = COLUMNS = ("User Count", "Name", "Requests/s", "Failures/s")
_FEWEST_ROWS = 3
_SURELY_HELD = 10
_LAG = 12
"""Locust writes a row a second, with a rate that looks back over this many."""


def held_points(users: Floats, values: Floats) -> tuple[Floats, Floats, list[str]]:
    """The mean value at each number of users that was held, and any warnings.

    A number that lasts only briefly, beside the longest, is part of a ramp.
    """
    edges = np.flatnonzero(np.r_[True, users[1:] != users[:-1], True]).tolist()
    runs = [(first, stop) for first, stop in itertools.pairwise(edges) if users[first] > 0]
    longest = max((stop - first for first, stop in runs), default=0)
    fewest = max(_FEWEST_ROWS, min(_SURELY_HELD, longest / 2))
    points = [
        (users[first], values[first + min(_LAG, (stop - first) // 2) : stop].mean())
        for first, stop in runs
        if stop - first >= fewest
    ]
    levels = {count for count, _ in points}
    if not levels:
        raise InputError("Locust held no number of users. Hold each of several for half a minute.")
    warnings = []
    if len(levels) == 1:
        warnings.append(
            f"Locust held only one number of users, {points[0][0]:g}, so the utility is a straight "
            "line. Hold each of several for half a minute."
        )
        points.insert(0, (0.0, 0.0))
    tasks, means = np.array(points).T
    return tasks, means, warnings
