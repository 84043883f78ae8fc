"""Tables whose columns have types: Parquet files, and DataFrames of Polars and pandas."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from lb_gym._checks import InputError
from lb_gym._readers import table
from lb_gym._readers.parquet import unpacked_sizes
from lb_gym._readers.table import LONGEST_CELL, Table, check_length
from lb_gym._readers.text import check_unpacked

_BLOCK_ROWS = 1 << 19


class Frame(Table):
    """Its rows count as lines, from 1."""

    def __init__(
        self, frame: pl.LazyFrame, most_rows: int, sizes: Counter[str] | None = None
    ) -> None:
        self._schema = frame.collect_schema()
        self.names = self._schema.names()
        self._frame = frame
        self._sizes = sizes or Counter()
        self._height: int = frame.select(pl.len()).collect().item()
        check_length(self._height, most_rows)

    def blocks(self, places: Sequence[int]) -> Iterator[pl.DataFrame]:
        cells_of = {str(place): self._cells(place) for place in places}
        first = 0
        size = 0
        while first < self._height:
            height = min(_BLOCK_ROWS if first else 200, self._height - first)
            rows = self._frame.slice(first, height)
            cells = rows.select(line=pl.int_range(height) + first + 1, **cells_of).collect()
            size += int(cells.estimated_size())
            check_unpacked(size, table.MAX_BYTES)
            yield cells.with_columns(fault=None)
            first += height

    def _cells(self, place: int) -> pl.Expr:
        """A column as text, numbers, instants or durations. One that holds no times is not read."""
        dtype = self._schema.dtypes()[place]
        cells = pl.nth(place)
        if self._sizes[self.names[place]] > LONGEST_CELL * self._height + 1_000_000:
            return pl.lit(f"(over {LONGEST_CELL} bytes a row)")
        if dtype.is_nested() or dtype in (pl.Object, pl.Binary):
            return pl.lit(None, pl.String)
        if dtype.is_float():
            return cells.fill_nan(None)
        if dtype.is_numeric() or dtype in (pl.Datetime, pl.Duration):
            return cells
        if dtype == pl.Time:
            return cells.dt.to_string("%H:%M:%S%.f")
        return cells.cast(pl.String).str.slice(0, LONGEST_CELL)


def open_parquet(path: Path, most_rows: int) -> Frame:
    frame = pl.scan_parquet(path.resolve(), glob=False, hive_partitioning=False)
    return Frame(frame, most_rows, unpacked_sizes(path))


def open_frame(frame: Any, most_rows: int) -> Frame:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return Frame(frame.lazy(), most_rows)
    if not (hasattr(frame, "columns") and hasattr(frame, "iloc")):
        raise InputError(f"Expected a path or a DataFrame, not a {type(frame).__name__}.")
    check_length(len(frame), most_rows)
    if frame.index.dtype.kind in "mM" or any(frame.index.names):
        index_names = [name or "timestamp" for name in frame.index.names]
        if not set(index_names) & set(frame.columns):
            frame = frame.reset_index(names=index_names)
    columns = [_from_pandas(values).alias(str(name)) for name, values in frame.items()]
    if len({column.name for column in columns}) < len(columns):
        raise InputError("Two columns have the same name. Rename one.")
    return Frame(pl.LazyFrame(columns), most_rows)


def _from_pandas(values: Any) -> pl.Series:
    """Polars' own conversion needs pyarrow, which pandas does not."""
    kind = values.dtype.kind
    if kind == "M":
        instants = pl.Series(values.to_numpy("datetime64[us]"))
        return instants.dt.replace_time_zone("UTC") if values.dt.tz else instants
    if kind == "m":
        return pl.Series(values.to_numpy("timedelta64[ns]"))
    if kind in "iuf":
        has_gaps = values.isna().any()
        return pl.Series(
            values.to_numpy(float, na_value=float("nan")) if has_gaps else values.to_numpy()
        )
    return pl.Series([str(value) for value in values], dtype=pl.String)
