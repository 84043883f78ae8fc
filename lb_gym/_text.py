"""Text, numbers and tables for people, the same in a terminal, a notebook and a page."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass

from rich.cells import cell_len

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""
MISSING = "-"
_DIGITS = 6
_MOST_ROUNDING = 4 / 3
"""An interval gets another digit if rounding it up would multiply it by more than this."""


def printable(text: object) -> str:
    """The text with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(
        character if character.isprintable() else repr(character)[1:-1] for character in str(text)
    )


def listed(names: Sequence[str], most: int = 20) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def plot_text(text: object) -> str:
    """The text as matplotlib must get it to draw it literally, in legends too."""
    literal = printable(text).replace("$", r"\$")
    return f" {literal}" if literal.startswith("_") else literal


@dataclass(frozen=True)
class TextTable:
    headings: Sequence[str]
    rows: Sequence[Sequence[object]]
    title: str = ""
    notes: Sequence[str] = ()

    def __str__(self) -> str:
        columns = [
            _aligned(heading, cells, left=index == 0)
            for index, (heading, *cells) in enumerate(
                zip(self.headings, *self._cells(), strict=True)
            )
        ]
        head, *body = ("  ".join(row).rstrip() for row in zip(*columns, strict=True))
        rule = "-" * max(map(cell_len, [head, *body]))
        title = [printable(self.title), ""] if self.title else []
        notes = ["", *map(printable, self.notes)] if self.notes else []
        return "\n".join([*title, head, rule, *body, *notes])

    def html(self) -> str:
        lines = ["".join(tag("th", heading) for heading in self.headings)]
        lines += ["".join(tag("td", cell) for cell in row) for row in self._cells()]
        caption = tag("caption", self.title) if self.title else ""
        rows = "\n".join(f"<tr>{line}</tr>" for line in lines)
        notes = "".join(tag("p", note) for note in self.notes)
        # The classes keep a notebook from reading dollar signs in names as mathematics.
        plain = 'class="tex2jax_ignore mathjax_ignore"'
        return f"<div {plain}><table>{caption}{rows}</table>{notes}</div>"

    def _cells(self) -> list[list[str]]:
        return [[_cell(value) for value in row] for row in self.rows]


def tag(name: str, text: str) -> str:
    return f"<{name}>{html.escape(printable(text))}</{name}>"


def number(value: float | None, form: str) -> str:
    return MISSING if value is None else f"{value:{form}}"


def estimate(
    value: float, half_width: float | None = None, sign: str = "", most: int | None = None
) -> str:
    """The value with its interval, both rounded to the interval's first digit or two.

    If the interval excludes zero, the digits are enough to show that.

    There are at most `most` decimals. By default at least six digits show whatever the unit, with
    an exponent if the value is very small or very large.
    """
    exponent = ""
    if most is None:
        power = math.floor(math.log10(max(abs(value), half_width or 0) or 1))
        most = _DIGITS + max(-1 - power, 0)
        if not -7 < power < 9:
            most, exponent = _DIGITS, f"e{power:+03d}"
            value /= 10.0**power
            half_width = half_width and half_width / 10.0**power
    if half_width is None or half_width < 10.0 ** -(most + 4):
        return f"{value:{sign}z.{most}f}{exponent}"
    decimals = min(max(-math.floor(math.log10(half_width / 2)), 0), most)
    while True:
        shown = math.ceil(half_width * 10**decimals - 1e-9) / 10**decimals
        misleads = abs(value) > half_width and round(abs(value), decimals) <= shown
        if decimals >= most or not (misleads or shown > _MOST_ROUNDING * half_width):
            break
        decimals += 1
    return (
        f"{value:{sign}z.{decimals}f}{exponent} \N{PLUS-MINUS SIGN}{shown:.{decimals}f}{exponent}"
    )


def percent_of(part: float | None, whole: float) -> float | None:
    """The part in percent, or None if the whole is zero but for rounding."""
    return None if part is None or abs(whole) <= 1e-12 * abs(part) else 100 * part / abs(whole)


def rounded_up(percent: float) -> str:
    return f"{math.ceil(100 * percent) / 100:.2f}%"


def gain_in_percent(utility: float, gain: float, half_width: float | None) -> str:
    """A gain over JLMU, as a share of JLMU's utility."""
    percent = percent_of(gain, utility - gain)
    if percent is None:
        return MISSING
    return estimate(percent, percent_of(half_width, utility - gain), "+", most=3) + "%"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:z.6g}"
    return MISSING if value is None else printable(value)


def _aligned(heading: str, cells: list[str], left: bool) -> list[str]:
    """Numbers line up on their decimal points, and text on its left edge."""
    numeric = not left and all(cell[:1] in "+-<0123456789" for cell in cells)
    if numeric:
        before = [
            cell_len(cell.partition(".")[0].partition(" \N{PLUS-MINUS SIGN}")[0]) for cell in cells
        ]
        cells = [
            " " * (max(before) - size) + cell for cell, size in zip(cells, before, strict=True)
        ]
    column = [printable(heading), *cells]
    width = max(map(cell_len, column))
    return [cell + " " * (width - cell_len(cell)) for cell in column]
