"""Times of day that come without a date."""

import numpy as np

from lb_gym._checks import InputError
from lb_gym._readers.column import Column
from lb_gym._readers.dates import DAY
from lb_gym._types import Floats

_NIGHT = 6 * 3600
"""The longest pause across midnight that is not taken to hide further days."""


def past_midnight(times: Floats, column: Column) -> Floats:
    """The times with a day added at each midnight, where the order of the rows shows those."""
    rows = np.flatnonzero(~np.isnan(times))
    known = times[rows]
    steps = np.diff(known)
    if (steps >= 0).all() or known.max() >= DAY:
        return times
    turns = np.sign(-steps) * (np.abs(steps) > DAY - _NIGHT)
    unwrapped = steps + DAY * turns
    if turns.any() and min(-unwrapped.min(), unwrapped.max()) < _NIGHT / 2:
        continued = times.copy()
        continued[rows[1:]] += DAY * np.cumsum(turns)
        return continued
    direction = 1 if (steps > 0).sum() >= (steps < 0).sum() else -1
    is_back = direction * steps < 0
    is_restart = direction * steps < -max(np.ptp(known) / 2, 1800)
    if is_restart.any() and is_back.sum() <= (len(steps) + 1) / 3:
        row = rows[1 + np.argmax(is_restart)]
        raise InputError(
            f"The times of day have no date, and begin again: {column.quote(row)}. Name a column "
            "of dates as in --start-column Date+Time, or pass --dates ignore if all is one day."
        )
    return times


def after_start(starts: Floats, clocks: Floats) -> Floats:
    """Each time of day on the day of its start, or the next if that is under 12 hours later."""
    lasting = np.round(clocks - starts, 6) % DAY
    ends = clocks + DAY * np.round((starts + lasting - clocks) / DAY)
    is_next_day = np.floor(ends / DAY) > np.floor(starts / DAY)
    is_doubtful = is_next_day & (lasting > DAY / 2)
    return np.where(np.isnan(starts), clocks, ends - DAY * is_doubtful)
