"""Numbers with a decimal point or a decimal comma, and digits in groups or not."""

import numpy as np
import polars as pl

from lb_gym._types import Floats

CONVENTIONS = ("point", "comma")
_MARKS = {"point": ".", "comma": ","}
_GROUPING = {"point": r"[,'\u2019\s]", "comma": r"[.'\u2019\s]"}


def fits(cells: pl.Series, convention: str) -> pl.Series:
    group = _GROUPING[convention]
    mark = f"[{_MARKS[convention]}]"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}})"
    form = rf"^[+-]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][+-]?[0-9]+)?$"
    return _in_ascii(cells).str.contains(form).fill_null(False)


def is_number(cells: pl.Series) -> pl.Series:
    return fits(cells, "point") | fits(cells, "comma")


def read_numbers(cells: pl.Series, convention: str) -> Floats:
    """The value of each cell, or NaN."""
    if cells.dtype == pl.String:
        digits = _in_ascii(cells)
        if convention == "comma" or digits.str.contains(_GROUPING[convention]).any():
            ungrouped = digits.str.replace_all(_GROUPING[convention], "")
            digits = ungrouped.str.replace(",", ".", literal=True)
            digits = digits.set(~fits(cells, convention), None)
        cells = digits
    values = cells.cast(pl.Float64, strict=False).to_numpy()
    return np.where(np.isfinite(values), values, np.nan)


def _in_ascii(cells: pl.Series) -> pl.Series:
    if cells.str.len_bytes().sum() == cells.str.len_chars().sum():
        return cells
    return cells.str.normalize("NFKC").str.replace_all("\N{MINUS SIGN}", "-")
