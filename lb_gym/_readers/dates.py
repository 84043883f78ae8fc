"""Columns of dates, as seconds from one origin."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from lb_gym._checks import InputError
from lb_gym._readers import clocks, days
from lb_gym._readers.column import Column
from lb_gym._readers.conventions import date_order
from lb_gym._types import Array, Floats

DAY = 86400
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T])\d\d:\d\d:\d\d(\.\d+)?(Z| UTC|[+-]\d\d:?\d\d)?")


class Dates(NamedTuple):
    seconds: dict[Column, Floats]
    origin: float
    """In seconds since 1970. Counting from there keeps fractions of a second exact."""
    form: str


class _Parts(NamedTuple):
    """Polars reads the usual form at once. The other cells are split, and read in parts."""

    instants: pl.Series
    day: pl.Series
    """Null where there is an instant."""
    clock: Floats | None
    zones: list[str]


def read_dates(columns: Sequence[Column], given_order: str | None) -> Dates:
    parts = {column: _parts(column) for column in columns}
    check_zones({column: part.zones for column, part in parts.items()})
    order, is_shown = date_order({column: part.day for column, part in parts.items()}, given_order)
    microseconds = {column: _microseconds(part, order) for column, part in parts.items()}
    real = [values[values > 366e6 * DAY] for values in microseconds.values()]
    earliest = min((values.min() for values in real if len(values)), default=0.0)
    origin = earliest // (1e6 * DAY) * DAY
    seconds = {column: (values - 1e6 * origin) / 1e6 for column, values in microseconds.items()}
    return Dates(seconds, origin, f"dates, {days.ORDERS[order]}" if is_shown else "dates")


def check_zones(zones: dict[Column, list[str]]) -> None:
    """Refuse times that cannot be compared: all need an offset, or all the same name or none."""
    examples: dict[str, tuple[Column, str]] = {}
    for column, names in zones.items():
        for zone in sorted(names):
            examples.setdefault("+" if clocks.is_absolute(zone) else zone, (column, zone))
    if len(examples) < 2:
        return
    first, second = (_quote_zone(*examples[zone]) for zone in sorted(examples, reverse=True)[:2])
    contrast = "none" if "" in examples and len(examples) == 2 else "another, without an offset"
    raise InputError(
        f"The file is ambiguous: {first}, which has a time zone, but {second}, which has "
        f"{contrast}. Give all times an offset, or none."
    )


def _quote_zone(column: Column, zone: str) -> str:
    if column.cells.dtype != pl.String:
        return column.quote()
    if zone:
        return column.quote(column.cells.str.contains(zone, literal=True).arg_max())
    is_bare = column.cells.str.contains(r"(?i)^[^:]*$|\d:\d\d(:[\d.,]+)?\s*([ap]m)?$")
    return column.quote(is_bare.arg_max())


def _parts(column: Column) -> _Parts:
    nothing = pl.Series(dtype=pl.String)
    if isinstance(dtype := column.cells.dtype, pl.Datetime):
        return _Parts(column.cells.dt.epoch("us"), nothing, None, ["Z" if dtype.time_zone else ""])
    cells = days.spelled_out(column.cells, column.sample, column.is_named_date)
    instants, zones = _usual_form(cells)
    if instants.null_count() == cells.null_count():
        return _Parts(instants, nothing, None, zones)
    day, clock = days.split(cells.set(instants.is_not_null(), None) if zones else cells)
    readable = [text for text in day.drop_nulls().unique() if days.is_day(text)]
    clock = clock.set(clock == "", "0:00").set(~day.is_in(readable).fill_null(False), None)
    seconds, other_zones = clocks.read_clocks(clock)
    return _Parts(instants, day, seconds, zones + other_zones)


def _usual_form(cells: pl.Series) -> tuple[pl.Series, list[str]]:
    """Microseconds since 1970 in the cells that have the ISO form of the first."""
    example = _ISO.fullmatch(cells[cells.is_not_null().arg_max() or 0] or "")
    if example is None:
        return pl.Series(dtype=pl.Int64).extend_constant(None, len(cells)), []
    gap, fraction, zone = example.groups("")
    ending = "%#z" if zone[:1] in ("+", "-") else zone
    form = f"%Y-%m-%d{gap}%H:%M:%S{'%.f' if fraction else ''}{ending}"
    text = pl.col("cells").str
    instants = text.to_datetime(form, time_unit="us", strict=False, cache=False).dt.epoch("us")
    has_full_year = text.contains(r"^\d{4}-")
    query = cells.to_frame("cells").lazy().select(pl.when(has_full_year).then(instants))
    return query.collect(engine="streaming").to_series(), [zone.strip()]  # on all cores


def _microseconds(parts: _Parts, order: int) -> Array:
    instants = parts.instants.cast(pl.Float64).to_numpy()
    if parts.clock is None:
        return instants
    distinct = parts.day.drop_nulls().unique()
    numbers = pl.Series([days.day_numbers(text)[order] for text in distinct], dtype=pl.Float64)
    midnights = clocks.look_up(parts.day, distinct, numbers) * (1e6 * DAY)
    return np.where(np.isnan(instants), midnights + np.round(1e6 * parts.clock), instants)
