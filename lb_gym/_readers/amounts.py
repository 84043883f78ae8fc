"""A column of amounts of time, before its unit is settled."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from lb_gym._checks import InputError
from lb_gym._readers import clocks, numerals
from lb_gym._readers.column import Column, Kind
from lb_gym._readers.epochs import number_placeholders
from lb_gym._readers.names import SECONDS, words_of
from lb_gym._types import Array, Floats

_LARGEST = 1e100
"""Sums of larger numbers could overflow."""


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
        return Amounts(column, nothing, clocks.read_spans(cells), nothing > 0, False)
    numbers = numerals.read_numbers(cells, mark)
    numbers[np.abs(numbers) > _LARGEST] = np.nan
    is_other = np.isnan(numbers) & ~column.missing
    placeholders = number_placeholders(numbers)
    numbers[placeholders] = np.nan
    if cells.dtype != pl.String or not is_other.any():
        return Amounts(column, numbers, None, placeholders, False)
    spans = clocks.read_spans(cells.set(pl.Series(~is_other), None))
    is_short = cells.filter(~np.isnan(spans)).str.contains(clocks.TWO_FIELDS)
    has_two_fields = column.kind is not Kind.NUMBERS and len(is_short) > 0 and is_short.all()
    return Amounts(column, numbers, spans, placeholders, has_two_fields)
