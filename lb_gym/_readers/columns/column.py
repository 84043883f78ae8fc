"""A column, and the kind of thing that its cells hold."""

import enum
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from lb_gym._readers.columns import parsing
from lb_gym._readers.columns.names import words_of
from lb_gym._types import Array, Floats

_SAMPLE = 200
_MIDNIGHT = r"^(0?0:00(:00(\.0+)?)?(Z|[+-][\d:]+)?|12:00(:00)? AM)?$"


class Kind(enum.Enum):
    """What a column holds. The values are the words that messages use."""

    NUMBERS = "numbers"
    CLOCKS = "times of day"
    SPANS = "lengths of time"
    DATES = "dates"
    DAYS = "dates with no time of day"
    TEXT = "no times that can be read"
    EMPTY = "nothing"


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: pl.Series
    """The cells without the space around them, and null where they are missing."""
    lines: Array

    @cached_property
    def sample(self) -> pl.Series:
        """Some of the cells that are not missing, from all over the column, as text."""
        present = self.cells.drop_nulls()
        return _as_text(present.gather_every(max(1, len(present) // _SAMPLE)))

    @cached_property
    def kind(self) -> Kind:
        """The kind that at least half of the cells have."""
        sample = self.sample
        if not len(sample):
            return Kind.EMPTY
        if self.cells.dtype == pl.Duration:
            return Kind.SPANS
        sample = parsing.spelled_out(sample, sample, self.is_named_date)
        is_number = parsing.is_number(sample)
        if is_number.all():
            return Kind.NUMBERS
        day, clock = parsing.split_dates(sample.filter(~is_number))
        is_date = np.array([parsing.is_day(text) for text in day], bool)
        is_clock = is_span = np.zeros(len(sample), bool)
        if is_date.sum() < len(sample):  # these take long, and could not outnumber the dates
            is_clock = ~np.isnan(parsing.read_clocks(sample)[0])
            is_span = ~np.isnan(parsing.read_spans(sample)) & ~is_clock
        counts = {
            Kind.DATES: int(is_date.sum()),
            Kind.SPANS if is_span.any() else Kind.CLOCKS: int((is_clock | is_span).sum()),
            Kind.NUMBERS: int(is_number.sum()),
        }
        if 2 * sum(counts.values()) < len(sample):
            return Kind.TEXT
        kind = max(counts, key=lambda kind: counts[kind])
        if kind is Kind.DATES and clock.filter(is_date).str.contains(_MIDNIGHT).all():
            return Kind.DAYS
        return kind

    @cached_property
    def magnitudes(self) -> Floats:
        """The numbers in the sample, roughly: the decimal mark is not settled yet."""
        readings = [parsing.read_numbers(self.sample, mark) for mark in parsing.CONVENTIONS]
        smaller = np.fmin(*readings)
        return np.asarray(smaller[~np.isnan(smaller)])

    @property
    def is_text(self) -> bool:
        return self.cells.dtype == pl.String

    @property
    def is_dated(self) -> bool:
        return self.kind in (Kind.DATES, Kind.DAYS)

    @property
    def is_named_date(self) -> bool:
        return bool({"date", "day", "ymd", "yymmdd", "dt"}.intersection(words_of(self.name)))

    @property
    def missing(self) -> Array:
        return self.cells.is_null().to_numpy()

    def text(self, row: int) -> str:
        return (_as_text(self.cells[int(row) : int(row) + 1])[0] or "")[:60]

    def quote(self, row: int | None = None) -> str:
        """For messages: one cell, by default the first that is not missing, and where it is."""
        row = int(np.argmin(self.missing)) if row is None else row
        return f"{self.name!r} has {self.text(row)!r} on line {self.lines[row]}"


def _as_text(cells: pl.Series) -> pl.Series:
    if cells.dtype == pl.Duration:
        return cells.dt.to_string("polars")
    if cells.dtype == pl.String:
        return cells
    return cells.cast(pl.String).str.replace(r"\.0+(\+|$)", "${1}")
