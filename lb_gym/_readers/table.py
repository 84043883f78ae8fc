"""A table in any format: its names, and the cells of the columns that are asked for."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import polars as pl

from lb_gym._checks import InputError
from lb_gym._readers.column import Column
from lb_gym._readers.header import HEADER_LINES
from lb_gym._readers.recording import describe_skipped
from lb_gym._types import Array

MAX_BYTES = 4_000_000_000
LONGEST_CELL = 1000
"""Longer text is no time, and is cut where a packed format could repeat it without end."""
TOO_WIDE = "more fields than the header"
_TOTALS = r"(?i)^\s*(totals?|grand total|subtotal|sum|average):?\s*$"
_MISSING = (
    r"(?i)^(|-+|na|n/a|#n/a|<na>|nan|nat|none|nil|null|\(null\)|\\n|unknown|0000-00-00[ 0:.]*)$"
)


class Table:
    names: list[str]
    delimiter = ","
    last_line: int | None = None
    """Where it ends, if another table follows."""
    note = ""
    """What the user should know of how the format was read."""

    def blocks(self, places: Sequence[int]) -> Iterator[pl.DataFrame]:
        """The rows that are not blank, a small block first.

        A block has a column named after each place, and two more: each row's "line", and the
        "fault" for which its cells would mislead, or null.
        """
        raise NotImplementedError


class Rows(NamedTuple):
    lines: Array
    columns: dict[int, Column]
    left_out: dict[str, Array]

    def without(self, reason: str, unwanted: Array) -> "Rows":
        if not unwanted.any():
            return self
        lines = self.lines[~unwanted]
        columns = {
            place: Column(column.name, column.cells.filter(~unwanted), lines)
            for place, column in self.columns.items()
        }
        return Rows(lines, columns, self.left_out | {reason: self.lines[unwanted]})


def first_rows(table: Table) -> Rows:
    """Some rows from the top, with every column."""
    places = range(len(table.names))
    for block in table.blocks(places):
        if len(block):
            return _rows(table, places, _tidy(table, block.head(200), places))
    raise InputError("The file has no usable rows.")


def read_rows(table: Table, places: Sequence[int], most_rows: int) -> Rows:
    blocks = []
    for block in table.blocks(sorted({0, *places})):
        if len(block):
            check_length(block["line"][-1] - HEADER_LINES, most_rows)
            blocks.append(_tidy(table, block, places))
    rows = _rows(table, places, pl.concat(blocks))
    if not len(rows.lines):
        notes = describe_skipped(rows.left_out)
        raise InputError(" ".join(["The file has no usable rows.", *notes]))
    return rows


def check_length(rows: int, most_rows: int) -> None:
    if rows > most_rows:
        raise InputError(f"The file is past the limit of {most_rows:,} rows.")


def _tidy(table: Table, block: pl.DataFrame, places: Sequence[int]) -> pl.DataFrame:
    fault = pl.col("fault").cast(pl.String)
    if block["0"].dtype == pl.String:
        is_total = pl.col("0").str.contains(_TOTALS)
        fault = fault.fill_null(pl.when(is_total).then(pl.lit("a row of totals")))
    if table.last_line is not None:
        is_beyond = pl.col("line") > table.last_line
        fault = pl.when(is_beyond).then(pl.lit("another table")).otherwise(fault)
    cells = [_trimmed(block[str(place)]) for place in places]
    return block.select(pl.col("line").cast(pl.Int64), fault.alias("fault"), *cells)


def _trimmed(cells: pl.Series) -> pl.Series:
    """Text without the space around it, and null where it says that there is nothing."""
    if cells.dtype != pl.String:
        return cells
    cells = cells.str.strip_chars(" \t\n\x1a\xa0\u200b\u200e\u200f\ufeff")
    if cells.is_between(pl.lit("0001"), pl.lit(":")).all():  # all begin with a digit
        return cells
    return cells.set(cells.str.contains(_MISSING).fill_null(False), None)


def _rows(table: Table, places: Sequence[int], frame: pl.DataFrame) -> Rows:
    faulty = frame.select("line", "fault").drop_nulls()
    left_out = {
        str(reason): group["line"].to_numpy()
        for (reason,), group in faulty.group_by("fault", maintain_order=True)
    }
    if left_out:
        frame = frame.filter(pl.col("fault").is_null())
    lines = frame["line"].to_numpy()
    columns = {place: Column(table.names[place], frame[str(place)], lines) for place in places}
    return Rows(lines, columns, left_out)
