"""Tables whose columns have types: Parquet files, and DataFrames of Polars and pandas."""

import io
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from lb_gym._checks import InputError
from lb_gym._readers.formats.table import LONGEST_CELL, CellTable, check_length
from lb_gym._readers.formats.text import check_unpacked

_BLOCK_ROWS = 1 << 19
_ROW_GROUPS, _COLUMNS, _ABOUT, _PATH, _UNPACKED_SIZE = 4, 1, 3, 3, 6
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)
_DAMAGE = OSError, ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError


class Frame(CellTable):
    """A table whose columns have types. Its rows count as lines, from 1."""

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
            check_unpacked(size)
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
    """Convert a column of pandas. Polars' own conversion would need pyarrow."""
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


def unpacked_sizes(path: Path) -> Counter[str]:
    """The bytes that each column of a Parquet file takes once it is unpacked.

    Polars unpacks a whole page before anything can look at it, and does not say how large that is.
    The file's footer does. It is a struct in Thrift's compact encoding, whose fields have numbers.
    """
    sizes: Counter[str] = Counter()
    try:
        with path.open("rb") as stream:
            stream.seek(-8, io.SEEK_END)
            length = int.from_bytes(stream.read(4), "little")
            stream.seek(-8 - length, io.SEEK_END)
            footer = _thrift_value(io.BytesIO(stream.read(length)), _STRUCT)
        for group in footer[_ROW_GROUPS]:
            for column in group[_COLUMNS]:
                sizes[column[_ABOUT][_PATH][0].decode()] += column[_ABOUT][_UNPACKED_SIZE]
    except _DAMAGE:
        raise InputError("Cannot read the table: the Parquet file's footer is damaged.") from None
    return sizes


def _thrift_value(stream: io.BytesIO, kind: int) -> Any:
    if kind == _STRUCT:
        fields = {}
        number = 0
        while header := stream.read(1)[0]:
            step, kind = divmod(header, 16)
            number = number + step if step else _thrift_value(stream, _I16)
            fields[number] = kind == _TRUE if kind <= _FALSE else _thrift_value(stream, kind)
        return fields
    if kind in (_LIST, _SET):
        count, kind = divmod(stream.read(1)[0], 16)
        return [
            _thrift_value(stream, kind) for _ in range(_unsigned(stream) if count == 15 else count)
        ]
    if kind in (_I16, _I32, _I64):
        folded = _unsigned(stream)
        return (folded >> 1) ^ -(folded & 1)
    if kind == _BINARY:
        return stream.read(_unsigned(stream))
    return stream.read({_TRUE: 1, _FALSE: 1, _BYTE: 1, _DOUBLE: 8}[kind])[0]


def _unsigned(stream: io.BytesIO) -> int:
    """A whole number in groups of seven bits, the lowest first."""
    number = 0
    for shift in range(0, 70, 7):
        byte = stream.read(1)[0]
        number |= (byte & 127) << shift
        if byte < 128:
            break
    return number
