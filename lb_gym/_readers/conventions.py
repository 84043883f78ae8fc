"""Settling what "1,234" and "01/02/2024" mean, from the other cells of the file."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from lb_gym._checks import InputError, one_of
from lb_gym._readers import numerals
from lb_gym._readers.column import Column
from lb_gym._readers.days import ORDERS, day_numbers
from lb_gym._types import Array


def decimal_mark(
    columns: Sequence[Column], given: str | None, delimiter: str, flag: str = "--decimal"
) -> str:
    if given is not None:
        return one_of(flag, given, numerals.CONVENTIONS)
    usual, usual_mark = ("comma", ",") if delimiter == ";" else ("point", ".")
    proofs: dict[str, str] = {}
    doubt = ""
    for column in columns:
        if column.cells.dtype != pl.String or not column.cells.str.contains("[.,]").any():
            continue
        point = numerals.fits(column.cells, "point")
        comma = numerals.fits(column.cells, "comma")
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
        raise _ambiguous(doubt, numerals.CONVENTIONS, flag)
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
    """Drop the orders that take days for years, as day-first does with 24-03-05 and 24-03-06."""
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
