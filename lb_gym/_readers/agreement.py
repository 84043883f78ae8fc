"""Whether a trace's columns go together: in their units, and in what they say."""

import numpy as np

from lb_gym._checks import InputError
from lb_gym._readers.amounts import Amounts
from lb_gym._readers.epochs import unix_unit
from lb_gym._readers.names import SECONDS, unit_of
from lb_gym._readers.recording import Options
from lb_gym._readers.times import UNITS, Times
from lb_gym._types import Floats


def duration_unit(durations: Amounts, times: Times, options: Options) -> str | None:
    """The unit of the durations that go with these starts or ends. None if neither has one."""
    column = durations.column
    if durations.has_two_fields:
        durations.require_unit(options.duration_unit, "--duration-unit")
        unit = options.duration_unit or durations.evident_unit
    else:
        unit = options.duration_unit or durations.evident_unit or unit_of(column.name)
    if unit is None and options.time_unit is not None:
        # With Unix times in seconds, --time-unit ms may be meant for the durations alone.
        is_misled = times.origin is None and unit_of(times.moment.name) is None
        if is_misled and unix_unit(times.values / SECONDS[options.time_unit], times.moment.time):
            raise InputError(
                f"{times.moment.time.quote()}, like a Unix time in another unit than --time-unit "
                f"gives. Give the unit of {column.name!r} with --duration-unit."
            )
        return options.time_unit
    if unit is None and times.unit not in (None, "s"):
        raise InputError(
            f"The file is ambiguous: {times.moment.name!r} holds {times.form}, and "
            f"{column.quote()}, in no stated unit. Give that with --duration-unit ({UNITS})."
        )
    check_units(times, column.name, unit)
    return unit


def check_units(times: Times, other_name: str, other_unit: str | None) -> None:
    if times.unit is None and other_unit not in (None, "s"):
        raise InputError(
            f"The file is ambiguous: {other_name!r} is in {other_unit}, and "
            f"{times.moment.time.quote()}, in no stated unit. Give that with --time-unit ({UNITS})."
        )


def check_durations(starts: Times, ends: Times, durations: Amounts, options: Options) -> None:
    """Refuse durations that in no unit are the time from start to end, but for rounding."""
    lasting = ends.values - starts.values
    as_given = durations.seconds(None)
    rows = np.flatnonzero((lasting >= 0) & (as_given >= 0))
    rows = rows[:: max(1, len(rows) // 100_000)]
    if not as_given[rows].any():
        return
    lasting = lasting[rows]
    as_given = as_given[rows]
    stated = options.duration_unit or unit_of(durations.column.name)
    factors = list(SECONDS.values())
    if starts.unit is None:
        factors += [1 / factor for factor in factors]
    elif durations.evident_unit and not durations.has_two_fields:
        factors = [1.0]
    elif stated and not durations.has_two_fields:
        factors = [SECONDS[stated]]
    worst_rows = []
    for factor in factors:
        rounding = max(_resolution(lasting), _resolution(as_given) * factor)
        gaps = np.abs(lasting - factor * as_given)
        gaps[gaps <= 1.001 * rounding + 0.02 * lasting] = 0
        is_same_scale = lasting.sum() / 3 <= factor * as_given.sum() <= 3 * lasting.sum() or stated
        if is_same_scale and np.mean(gaps > 0) <= 0.25 and gaps.sum() <= 0.05 * lasting.sum():
            return
        worst_rows.append((gaps.sum(), rows[gaps.argmax()]))
    row = min(worst_rows)[1]
    raise InputError(
        f"The columns disagree: {durations.column.quote(row)}, but {starts.moment.name!r} is "
        f"{starts.moment.text(row)!r} and {ends.moment.name!r} is {ends.moment.text(row)!r}. "
        f"Pass --end-column {ends.moment.name!r} or --duration-column {durations.column.name!r}."
    )


def _resolution(values: Floats) -> float:
    steps = (60, 1, 0.1, 0.01, 0.001) if len(values) > 3 else (1, 0.1, 0.01, 0.001)
    return next((s for s in steps if np.allclose(values / s, np.round(values / s), 0, 1e-4)), 1e-6)
