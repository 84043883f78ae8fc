"""Finding the header among titles, notes and other tables."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from lb_gym._checks import InputError

HEADER_LINES = 100
_VALUE = re.compile(r"[-+.,\[\s]*\d[^a-df-z]*$|.*(\d:\d\d|\d{4}\b)", re.IGNORECASE)


class Search(NamedTuple):
    """What a header must have."""

    fit: Callable[[list[str]], float]
    """The share of the needed columns that a row names."""
    usual_fit: Callable[[list[str]], float]
    """The same, whatever columns the user has named."""
    positions: Sequence[int]
    """Columns that the user has given by number, counted from 1."""
    flag: str


class Header(NamedTuple):
    names: list[str]
    line: int
    """The rows begin after this one."""
    last_line: int | None
    merit: tuple[float, ...]
    """Higher for a better header. It begins with 1 if all that is needed is there."""


def find_header(rows: list[list[str]], search: Search) -> Header:
    """The header among the first rows, or else the row that looks most like one."""
    if numbered := _numbered(rows, search.positions):
        return numbered
    complete = [index for index, row in enumerate(rows) if search.fit(row) == 1]
    if not complete:
        merits = [_merit(row, search) for row in rows]
        index = merits.index(max(merits))
        return Header(rows[index], index + 1, None, merits[index])
    index, *later = complete
    for rival in later:
        if rows[rival] == rows[index] or has_values(rows[rival]):
            continue
        # A report may begin with a summary of one row, such as the meeting before its guests.
        if sum(map(has_values, rows[index + 1 : rival])) > 1:
            raise InputError(
                f"The file has two tables: {shown(rows[index])} on line {index + 1}, and "
                f"{shown(rows[rival])} on line {rival + 1}. Remove one, or pass {search.flag} "
                "with a name that only the other has."
            )
        index = rival
    others = (
        line
        for line, row in enumerate(rows[index + 1 :], index + 1)
        if row != rows[index] and not has_values(row) and search.usual_fit(row) == 1
    )
    last_line = next(others, None)
    while last_line and last_line > index + 1 and not has_values(rows[last_line - 1]):
        last_line -= 1  # the title of the next table
    return Header(rows[index], index + 1, last_line, (1, len(rows[index])))


def shown(cells: Sequence[str]) -> list[str]:
    return [cell[:40] for cell in cells[:40] if cell]


def has_values(row: Sequence[str]) -> bool:
    return any(_VALUE.match(cell) for cell in row)


def _merit(row: list[str], search: Search) -> tuple[float, ...]:
    width = sum(map(bool, row))
    fit = search.fit(row)
    is_text = width > 0 and not has_values(row)
    return 0, is_text and fit > 0 and width > 1, width, is_text, fit


def _numbered(rows: list[list[str]], positions: Sequence[int]) -> Header | None:
    """The table that begins where the numbered columns first hold values."""
    if not positions or min(positions) < 1:
        return None
    width = max(map(len, rows))
    if rows[0] == list(map(str, range(width))) and max(positions) < width:
        return None  # pandas names columns 0, 1, 2, ...
    for index, row in enumerate(rows):
        cells = [row[position - 1] for position in positions if position <= len(row)]
        if len(cells) == len(positions) and len(row) > width / 2 and has_values(row):
            above = rows[index - 1] if index else []
            has_header = len(above) == len(row) and any(above) and not has_values(above)
            names = above if has_header else [str(place + 1) for place in range(len(row))]
            return Header(names, index, None, (1, len(row)))
    return None
