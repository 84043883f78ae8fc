"""Clocks that move in steps: how large those are, and undoing the bursts that they make."""

import numpy as np

from lb_gym._readers.times.timeline import Times
from lb_gym._types import Floats

_TICKS = (60.0, 1.0, 0.1, 0.01, 0.001)


def tick_of(times: Floats) -> float:
    """The largest usual step of which all the times are multiples, or else zero."""
    some = times[~np.isnan(times)][:10_000]
    steps = (tick for tick in _TICKS if np.allclose(some / tick, np.round(some / tick), 0, 2e-3))
    return next(steps, 0.0)


def has_whole_seconds(times: Times) -> bool:
    """Whether the cells are written without a fraction of a second."""
    column = times.moment.time
    is_plain = column.is_text or column.cells.dtype.is_integer()
    return is_plain and times.unit == "s" and not column.sample.str.contains(r"\.\d").any()


def spread_over_a_second(stamps: Floats) -> Floats:
    """For each row, a fraction that puts the rows of one second evenly within it, in order."""
    order = np.argsort(stamps, kind="stable")
    _, firsts, counts = np.unique(stamps[order], return_index=True, return_counts=True)
    fractions = np.empty(len(stamps))
    ranks = np.arange(len(stamps)) - np.repeat(firsts, counts)
    fractions[order] = (ranks + 0.5) / np.repeat(counts, counts)
    return fractions
