"""Columns of numbers that stand for times: lengths, Unix times, spreadsheet days, placeholders."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from lb_gym._checks import InputError
from lb_gym._readers.columns import parsing
from lb_gym._readers.columns.column import Column, Kind
from lb_gym._readers.columns.names import SECONDS, words_of
from lb_gym._readers.times.dates import DAY
from lb_gym._types import Array, Floats

_LARGEST = 1e100
"""Sums of larger numbers could overflow."""
_YEAR = 365.25 * DAY
_UNIX_TIMES = (9.4e8, 2.2e9)  # from 1999 to 2039
SPREADSHEET_DAYS = (36500, 51200)
SPREADSHEET_1970 = 25569
"""The number that spreadsheets give to 1 January 1970."""
_EMPTY_YEARS = 8
_FIELD_LIMITS = [2.0**31 - 1, 2.0**32 - 1, 2.0**63, 2.0**64, *(10.0**n - 1 for n in range(6, 20))]


@dataclass(frozen=True)
class Amounts:
    column: Column
    numbers: Floats
    """The cells that are bare numbers, and NaN for the others."""
    spans: Floats | None
    """Seconds in those others, such as 1:30:00 or 90m."""
    placeholders: Array
    has_two_fields: bool
    """Whether all spans are like 10:30, which may count hours or minutes."""

    @property
    def evident_unit(self) -> str | None:
        """The unit that the cells show, or a name such as "Length (h:mm)"."""
        if not self.has_two_fields:
            return None if self.column.kind is Kind.NUMBERS else "s"
        words = words_of(self.column.name)
        return "s" if "ss" in words else "min" if "mm" in words else None

    def require_unit(self, given: str | None, flag: str) -> None:
        if self.has_two_fields and (given or self.evident_unit) not in ("s", "min"):
            raise InputError(
                f"The file is ambiguous: {self.column.quote()}. Pass {flag} s if that is minutes "
                f"and seconds, or {flag} min if it is hours and minutes."
            )

    def seconds(self, unit: str | None) -> Floats:
        size = SECONDS[unit or "s"]
        values = self.numbers * size if size >= 1 else self.numbers / round(1 / size)
        if self.spans is None:
            return values
        return np.where(np.isnan(values), self.spans * (size if self.has_two_fields else 1), values)

    def form(self, unit: str | None) -> str:
        if self.has_two_fields:
            return "minutes:seconds" if unit == "s" else "hours:minutes"
        if self.column.kind is not Kind.NUMBERS:
            return "lengths of time"
        return "numbers" if unit is None else f"numbers in {unit}"


def read_amounts(column: Column, mark: str) -> Amounts:
    cells = column.cells
    if cells.dtype == pl.Duration:
        nothing = np.full(len(cells), np.nan)
        return Amounts(column, nothing, parsing.read_spans(cells), nothing > 0, False)
    numbers = parsing.read_numbers(cells, mark)
    numbers[np.abs(numbers) > _LARGEST] = np.nan
    is_other = np.isnan(numbers) & ~column.missing
    placeholders = number_placeholders(numbers)
    numbers[placeholders] = np.nan
    if cells.dtype != pl.String or not is_other.any():
        return Amounts(column, numbers, None, placeholders, False)
    spans = parsing.read_spans(cells.set(pl.Series(~is_other), None))
    is_short = cells.filter(~np.isnan(spans)).str.contains(parsing.TWO_FIELDS)
    has_two_fields = column.kind is not Kind.NUMBERS and len(is_short) > 0 and is_short.all()
    return Amounts(column, numbers, spans, placeholders, has_two_fields)


def find_unix_unit(numbers: Floats, column: Column) -> str | None:
    """The unit in which the numbers are Unix times of our age, if there is one."""
    positive = numbers[numbers > 0]
    low, high = _UNIX_TIMES
    counts = {}
    for unit in ("s", "ms", "us", "ns"):
        seconds = positive * SECONDS[unit]
        if inside := np.count_nonzero((low < seconds) & (seconds < high)):
            nearby = np.count_nonzero((low / 100 < seconds) & (seconds < 1.8 * high))
            if nearby - inside > inside / 1000:
                return None
            counts[unit] = inside
    if sum(counts.values()) < 0.75 * len(positive) or not counts:
        return None
    if len(counts) > 1:
        first, second = (
            column.quote(int(np.nanargmin(np.abs(numbers * SECONDS[unit] - (low + high) / 2))))
            for unit in list(counts)[:2]
        )
        raise InputError(f"Unix times are in two units: {first}, but {second}. Correct the file.")
    return next(iter(counts))


def may_be_spreadsheet_days(numbers: Floats) -> bool:
    positive = numbers[numbers > 0]
    low, high = SPREADSHEET_DAYS
    inside = positive[(low < positive) & (positive < high)]
    return bool(len(inside) > 0.9 * len(positive) and np.ptp(inside) < 2000 and (inside % 1).any())


def are_whole_seconds(day_numbers: Floats) -> bool:
    """Whether the fractions are seconds of a day, and too long to be so by chance."""
    known = day_numbers[~np.isnan(day_numbers)]
    is_long = np.abs(known - np.round(known, 4)) > 1e-9
    return bool(is_long.sum() > 1 and (np.abs(known * DAY - np.round(known * DAY)) < 0.01).all())


def number_placeholders(numbers: Floats) -> Array:
    """Mark the numbers that stand for no time: a lone -1, or the largest that a field can hold."""
    is_largest = np.zeros(len(numbers), bool)
    for largest in _FIELD_LIMITS:
        is_largest |= numbers == largest
    others = numbers[~is_largest & ~np.isnan(numbers) & (numbers != -1)]
    if not len(others):
        return is_largest & False
    return np.asarray(
        (is_largest & (numbers > 1.05 * others.max())) | ((numbers == -1) & (others.min() >= 0))
    )


def plausible_dates(first: Floats, second: Floats) -> tuple[float, float]:
    """The run of years around most of `first`, in Unix time. Dates outside are placeholders."""
    both = (first, second)
    if max(map(np.fmax.reduce, both)) - min(map(np.fmin.reduce, both)) < _EMPTY_YEARS * _YEAR:
        return -np.inf, np.inf
    years = [np.floor(times[(times >= 0) & (times < 129 * _YEAR)] / _YEAR) for times in both]
    recent = years[0][years[0] > 0]
    if not len(recent):
        return -np.inf, np.inf
    used = np.flatnonzero(sum(np.bincount(part.astype(int), minlength=130) for part in years))
    runs = np.split(used, np.flatnonzero(np.diff(used) > _EMPTY_YEARS) + 1)
    usual = np.bincount(recent.astype(int)).argmax()
    run = next(run for run in runs if usual in run)
    return run[0] * _YEAR, (run[-1] + 1) * _YEAR
