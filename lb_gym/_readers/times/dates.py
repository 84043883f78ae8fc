"""Columns of dates as seconds, and settling what "01/02/2024" and "1,234" mean in a file."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from lb_gym._checks import InputError, one_of
from lb_gym._readers.columns import parsing
from lb_gym._readers.columns.column import Column
from lb_gym._readers.columns.parsing import ORDERS, day_numbers
from lb_gym._types import Array, Floats

DAY = 86400
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T])\d\d:\d\d:\d\d(\.\d+)?(Z| UTC|[+-]\d\d:?\d\d)?")


def decimal_mark(
    columns: Sequence[Column], given: str | None, delimiter: str, flag: str = "--decimal"
) -> str:
    if given is not None:
        return one_of(flag, given, parsing.CONVENTIONS)
    usual, usual_mark = ("comma", ",") if delimiter == ";" else ("point", ".")
    proofs: dict[str, str] = {}
    doubt = ""
    for column in columns:
        if column.cells.dtype != pl.String or not column.cells.str.contains("[.,]").any():
            continue
        point = parsing.fits_convention(column.cells, "point")
        comma = parsing.fits_convention(column.cells, "comma")
        for convention, proves in (("point", point & ~comma), ("comma", comma & ~point)):
            if proves.any():
                proofs.setdefault(convention, column.quote(proves.arg_max()))
        # "1.234" between commas and "1,234" between semicolons mean what they usually do.
        unusual = point & comma & column.cells.str.contains(f"[{'.,'.replace(usual_mark, '')}]")
        if unusual.any():
            doubt = doubt or column.quote(unusual.arg_max())
    if len(proofs) > 1:
        raise _mixed(proofs, flag)
    if doubt and not proofs:
        raise _ambiguous(doubt, parsing.CONVENTIONS, flag)
    return next(iter(proofs), usual)


def date_order(days: Mapping[Column, pl.Series], given: str | None) -> tuple[int, bool]:
    """Which of the `ORDERS` holds for the days of these columns, and whether another might."""
    places = [
        (column, text)
        for column, texts in days.items()
        for text in texts.drop_nulls().unique(maintain_order=True)
    ]
    numbers = np.array([day_numbers(text) for _, text in places]).reshape(-1, len(ORDERS))
    is_day = ~np.isnan(numbers).all(axis=1)
    matters = is_day & ~(numbers == numbers[:, :1]).all(axis=1)
    if given in ORDERS or not matters.any():
        return ORDERS.index(given) if given in ORDERS else 0, bool(matters.any())

    def quote(among: Array) -> str:
        column, text = places[int(np.argmax(among))]
        return column.quote((days[column] == text).arg_max())

    valid = ~np.isnan(numbers)
    orders = [order for order in range(len(ORDERS)) if valid[is_day, order].all()]
    if not orders:
        proofs = {
            ORDERS[order]: quote(proves)
            for order, proves in enumerate(
                [
                    valid[:, 0] & ~valid[:, 1],
                    valid[:, 1] & ~valid[:, 0],
                    ~valid[:, :2].any(1) & is_day,
                ]
            )
            if proves.any()
        }
        raise _mixed(proofs, "--dates")
    orders = _without_leaps(orders, numbers[is_day])
    shifts = numbers[:, orders] - numbers[:, orders[:1]]
    if np.ptp(shifts[valid[:, orders].all(axis=1)], axis=0).any():
        doubt = quote(is_day & (shifts != 0).any(axis=1))
        raise _ambiguous(doubt, [ORDERS[order] for order in orders], "--dates")
    return orders[0], len(orders) == 1


def _without_leaps(orders: list[int], numbers: Array) -> list[int]:
    """Drop date orders that mistake days for years, as day-first does with 24-03-05, 24-03-06."""
    year_first = ORDERS.index("year-first")
    # One mistyped day, such as 31/02/24, does not prove that the year comes first.
    nearly_valid = np.flatnonzero(np.isnan(numbers[:, :year_first]).mean(axis=0) < 0.4).tolist()
    rivals = orders[:-1] or nearly_valid
    if year_first not in orders or not rivals:
        return orders
    spans = np.fmax.reduce(numbers) - np.fmin.reduce(numbers)
    year_last = spans[rivals].min()
    if spans[year_first] > max(300, 2 * year_last):
        return rivals
    return [year_first] if year_last > max(300, 2 * spans[year_first]) else orders


def _mixed(proofs: Mapping[str, str], flag: str) -> InputError:
    evidence = ", but ".join(f"{cell}, which is {name}" for name, cell in proofs.items())
    return InputError(
        f"The file mixes two conventions: {evidence}. "
        f"Correct it, or choose one with {flag} and skip the other rows."
    )


def _ambiguous(doubt: str, conventions: Sequence[str], flag: str) -> InputError:
    return InputError(
        f"The file is ambiguous: {doubt}, which could be {' or '.join(conventions)}, and no other "
        f"row settles it. Pass {' or '.join(f'{flag} {name}' for name in conventions)}."
    )


class Dates(NamedTuple):
    seconds: dict[Column, Floats]
    origin: float
    """The zero of `seconds`, as a Unix time. Counting from there keeps fractions exact."""
    form: str


class _Parts(NamedTuple):
    """A column of dates: instants where Polars can read the form, and elsewhere days and clocks."""

    instants: pl.Series
    day: pl.Series
    """The text of the day, or null where there is an instant."""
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
    return Dates(seconds, origin, f"dates, {parsing.ORDERS[order]}" if is_shown else "dates")


def check_zones(zones: dict[Column, list[str]]) -> None:
    """Refuse times that cannot be compared: all need an offset, or all the same name or none."""
    examples: dict[str, tuple[Column, str]] = {}
    for column, names in zones.items():
        for zone in sorted(names):
            examples.setdefault("+" if parsing.is_absolute(zone) else zone, (column, zone))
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
    cells = parsing.spelled_out(column.cells, column.sample, column.is_named_date)
    instants, zones = _usual_form(cells)
    if instants.null_count() == cells.null_count():
        return _Parts(instants, nothing, None, zones)
    day, clock = parsing.split_dates(cells.set(instants.is_not_null(), None) if zones else cells)
    readable = [text for text in day.drop_nulls().unique() if parsing.is_day(text)]
    clock = clock.set(clock == "", "0:00").set(~day.is_in(readable).fill_null(False), None)
    seconds, other_zones = parsing.read_clocks(clock)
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
    numbers = pl.Series([parsing.day_numbers(text)[order] for text in distinct], dtype=pl.Float64)
    midnights = parsing.look_up(parts.day, distinct, numbers) * (1e6 * DAY)
    return np.where(np.isnan(instants), midnights + np.round(1e6 * parts.clock), instants)
