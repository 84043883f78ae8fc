"""From the chosen columns to starts and ends on one clock."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from lb_gym._checks import InputError
from lb_gym._readers.columns import parsing
from lb_gym._readers.columns.choice import Choice
from lb_gym._readers.columns.column import Column, Kind
from lb_gym._readers.columns.names import SECONDS, unit_of
from lb_gym._readers.recording import Options
from lb_gym._readers.times.amounts import (
    SPREADSHEET_1970,
    Amounts,
    are_whole_seconds,
    find_unix_unit,
    may_be_spreadsheet_days,
    plausible_dates,
    read_amounts,
)
from lb_gym._readers.times.dates import DAY, Dates, check_zones, decimal_mark, read_dates
from lb_gym._readers.times.times_of_day import Moment, after_start, joined, past_midnight
from lb_gym._types import Array, Floats

UNITS = ", ".join(SECONDS)
_CLOCKS = "times of day"


@dataclass(frozen=True)
class Times:
    """The starts or the ends of the rows."""

    moment: Moment
    values: Floats
    """The times in seconds, or as they stand if `unit` is None. NaN marks a row with none."""
    unit: str | None
    """The unit that the column counts in."""
    form: str
    origin: float | None = None
    """The Unix time at which the values are zero, if they are dates."""
    placeholders: Array | bool = False


def read_times(
    choice: Choice, options: Options, delimiter: str
) -> tuple[Times | None, Times | None, Amounts | None]:
    """The starts, the ends and the durations, as far as the file has columns for them."""
    moments = [moment for moment in (choice.start, choice.end) if moment is not None]
    undated = [moment.time for moment in moments if moment.time.kind in (Kind.NUMBERS, Kind.SPANS)]
    mark = decimal_mark([*undated, *filter(None, [choice.duration])], options.decimal, delimiter)
    dated = {
        moment: moment.time if moment.day is None else joined(moment)
        for moment in moments
        if moment.day is not None or moment.time.is_dated
    }
    if dated:
        _check_all_dated(moments, list(dated))
        dates = read_dates(list(dated.values()), options.dates)
        times = [_dated(moment, column, dates, mark, options) for moment, column in dated.items()]
    elif all(moment.time.kind is Kind.CLOCKS for moment in moments):
        times = _clocks(moments, mark, options)
    else:
        times = _numbers(moments, mark, options)
    if moments[-1].is_borrowed:
        starts, ends = (part.values for part in times)
        times[1] = dataclasses.replace(times[1], values=after_start(starts, ends))
    times = _without_far_dates(times)
    return (
        times[0] if choice.start else None,
        times[-1] if choice.end else None,
        None if choice.duration is None else read_amounts(choice.duration, mark),
    )


def _check_all_dated(moments: list[Moment], dated: list[Moment]) -> None:
    start = moments[0].time
    end = moments[-1].time
    if len(dated) < len(moments):
        raise InputError(
            f"The start column holds {start.kind.value} ({start.quote()}), and the end column "
            f"holds {end.kind.value} ({end.quote()}). Check --end-column and --duration-column."
        )


def _dated(moment: Moment, column: Column, dates: Dates, mark: str, options: Options) -> Times:
    values = dates.seconds[column]
    if moment.day is not None and moment.time.kind is Kind.NUMBERS:
        unit = unit_of(moment.time.name) or options.time_unit
        amounts = read_amounts(moment.time, mark)
        since_midnight = amounts.seconds(unit) if unit else _packed_clocks(amounts)
        for row in np.flatnonzero(since_midnight > DAY)[:1]:
            raise InputError(f"{moment.time.quote(row)}, which in {unit} is no time of day.")
        values = values + since_midnight
    return Times(moment, values, "s", dates.form, dates.origin)


def _packed_clocks(amounts: Amounts) -> Floats:
    """Seconds since midnight in times such as 93000 for 9:30:00."""
    hours, rest = np.divmod(amounts.numbers, 10000)
    minutes, seconds = np.divmod(rest, 100)
    # A count of seconds has no zeros in front, and stays below 86400.
    is_packed = (amounts.numbers > DAY).any() or amounts.column.sample.str.contains(
        r"^0\d{5}$"
    ).any()
    if ((hours > 23) | (minutes > 59) | (seconds > 59)).any() or not is_packed:
        raise InputError(f"{amounts.column.quote()}. Give its unit with --time-unit ({UNITS}).")
    return np.asarray(3600 * hours + 60 * minutes + seconds)


def _clocks(moments: list[Moment], mark: str, options: Options) -> list[Times]:
    first = moments[0].time
    has_two_fields = first.sample.str.contains(parsing.TWO_FIELDS)
    if has_two_fields.any() and (options.time_unit or first.sample.str.contains("^0?0:").all()):
        return _numbers(moments, mark, options)  # they may be minutes and seconds
    readings = {moment.time: parsing.read_clocks(moment.time.cells) for moment in moments}
    check_zones({column: zones for column, (_, zones) in readings.items()})
    values = []
    for column, (seconds, _) in readings.items():
        unread = np.isnan(seconds) & ~column.missing
        if unread.any():  # past 24:00:00, say
            seconds[unread] = read_amounts(column, mark).seconds("s")[unread]
        values.append(seconds)
    if options.dates != "ignore" and max(map(np.nanmax, values)) <= DAY:
        if len(values) == 1 or not _is_in_order_of_ends(*values):
            values[0] = past_midnight(values[0], first)
        values[1:] = [after_start(values[0], ends) for ends in values[1:]]
    return [Times(m, seconds, "s", _CLOCKS) for m, seconds in zip(moments, values, strict=True)]


def _is_in_order_of_ends(starts: Floats, ends: Floats) -> bool:
    return not ((np.diff(ends[~np.isnan(ends)]) < 0).any() or (ends < starts).any())


def _numbers(moments: list[Moment], mark: str, options: Options) -> list[Times]:
    amounts = [read_amounts(moment.time, mark) for moment in moments]
    units = [unit_of(moment.time.name) or options.time_unit for moment in moments]
    unix_units = [find_unix_unit(part.numbers, part.column) for part in amounts]
    if unix_units[0] and (amounts[-1].numbers >= np.nanmin(amounts[0].numbers)).any():
        unix_units[-1] = unix_units[-1] or unix_units[0]  # most ends may be placeholders
    if unix_units[-1] and not unix_units[0] and np.nanmax(amounts[0].numbers, initial=0) < 1e7:
        raise InputError(
            f"{amounts[1].column.quote()}, a Unix time, but {amounts[0].column.quote()}. "
            "Check --start-column and --end-column."
        )
    is_spreadsheet = _are_spreadsheet_days(amounts, units[0])
    times = []
    for moment, part, unit, unix_unit in zip(moments, amounts, units, unix_units, strict=True):
        # A larger unit than that would put the times thousands of years ahead.
        if all(unix_units) and unix_unit and (unit is None or SECONDS[unit] >= SECONDS[unix_unit]):
            form = f"Unix time in {unix_unit}"
            times.append(
                Times(moment, part.seconds(unix_unit), unix_unit, form, 0, part.placeholders)
            )
        elif is_spreadsheet:
            seconds = part.seconds("d")
            if are_whole_seconds(part.numbers):
                seconds = np.round(seconds)
            origin = -SPREADSHEET_1970 * DAY
            times.append(Times(moment, seconds, "d", "spreadsheet days", origin, part.placeholders))
        else:
            part.require_unit(unit, "--time-unit")
            unit = unit or part.evident_unit
            times.append(
                Times(moment, part.seconds(unit), unit, part.form(unit), None, part.placeholders)
            )
    return times


def _are_spreadsheet_days(amounts: list[Amounts], unit: str | None) -> bool:
    first, last = amounts[0].numbers, amounts[-1].numbers
    if unit not in (None, "d") or not may_be_spreadsheet_days(first):
        return False
    if unit == "d" or are_whole_seconds(first):
        return True
    if np.count_nonzero(last - first >= 1) > np.count_nonzero(last - first < 1):
        return False
    raise InputError(
        f"The file is ambiguous: {amounts[0].column.quote()}, which could be a spreadsheet's date "
        "or a count of seconds. Pass --time-unit d or --time-unit s."
    )


def _without_far_dates(times: list[Times]) -> list[Times]:
    origin = times[0].origin
    if origin is None:
        return times
    earliest, latest = plausible_dates(times[0].values + origin, times[-1].values + origin)
    cleaned = []
    for part in times:
        is_far = (part.values < earliest - origin) | (part.values >= latest - origin)
        values = np.where(is_far, np.nan, part.values)
        cleaned.append(
            dataclasses.replace(part, values=values, placeholders=part.placeholders | is_far)
        )
    return cleaned
