"""The day within a date, under each order of its fields."""

import datetime
import functools
import math
import re
import unicodedata

import polars as pl
from dateutil import parser

ORDERS = ("day-first", "month-first", "year-first")
_NO_DAY = (math.nan,) * len(ORDERS)
_UNIX_EPOCH = datetime.date(1970, 1, 1).toordinal()
_YEAR = r"((?:19|20)\d\d|9999)"
_MONTH_DAY = r"(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
_HOUR = r"([01]\d|2[0-3])"
_SIXTY = r"([0-5]\d)"
_COMPACT = {
    rf"^{_YEAR}{_MONTH_DAY}$": "${1}-${2}-${3}",
    rf"^{_YEAR}{_MONTH_DAY}{_HOUR}$": "${1}-${2}-${3} ${4}:00",
    rf"^{_YEAR}{_MONTH_DAY}[T _-]?{_HOUR}{_SIXTY}$": "${1}-${2}-${3} ${4}:${5}",
    rf"^{_YEAR}{_MONTH_DAY}[T _-]?{_HOUR}{_SIXTY}{_SIXTY}(\D.*)?$": (
        "${1}-${2}-${3} ${4}:${5}:${6}${7}"
    ),
    rf"^{_YEAR}{_MONTH_DAY}{_HOUR}{_SIXTY}{_SIXTY}(\d{{3}})$": "${1}-${2}-${3} ${4}:${5}:${6}.${7}",
    rf"^(\d\d){_MONTH_DAY}{_HOUR}{_SIXTY}{_SIXTY}$": "${1}-${2}-${3} ${4}:${5}:${6}",
    r"^(.*[A-Za-z]{3} +\d\d?) (\d\d?:\d\d.*) (\d{4})$": "${1} ${3} ${2}",  # as C's ctime
    r"^(\d\d?:\d\d(?::[\d.]+)?(?: ?[AaPp][Mm])?),? (.*\d{4}.*)$": "${2} ${1}",
    r"^\[(.*)\]$": "${1}",
}
_COMPACT_IF_NAMED = {r"^(\d\d)(\d\d)(\d\d|(?:19|20)\d\d)$": "${1}-${2}-${3}"}
_FILLER = r"^(0+|9{6,}|-1|\D*)$"


def spelled_out(cells: pl.Series, sample: pl.Series, is_named_date: bool) -> pl.Series:
    """Dates such as 20250313090000 with their fields set apart, if the sample has such a form."""
    sample = sample.filter(~sample.str.contains(_FILLER))
    for form, spelling in (_COMPACT | (_COMPACT_IF_NAMED if is_named_date else {})).items():
        if len(sample) and sample.str.contains(form).sum() >= 0.9 * len(sample):
            example = sample.filter(sample.str.contains(form)).str.replace(form, spelling)
            if all(map(is_day, split(example)[0])):
                text = cells.cast(pl.String).str.strip_suffix(".0")
                return text.str.replace(form, spelling)
    return cells


def split(cells: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The day of each date, and its time of day or ""."""
    day = cells.str.replace(r"[\sTt,:_-]+\d\d?:\d\d.*$", "")
    rest = pl.select(pl.lit(cells).str.slice(pl.lit(day).str.len_chars())).to_series()
    return day, rest.str.strip_chars_start(" \t\xa0Tt,:_-")


def is_day(text: str) -> bool:
    return not all(map(math.isnan, day_numbers(text)))


@functools.lru_cache(maxsize=1 << 16)
def day_numbers(text: str) -> tuple[float, ...]:
    """Days since 1970 under each of the `ORDERS`, or NaN where that makes no date."""
    text = unicodedata.normalize("NFKC", text).removesuffix(" at")
    if len(text) > 40 or ":" in text:
        return _NO_DAY
    weekday = r"(?i:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+)?"
    gap = r"[-/.\s\u5e74\u6708]+"
    if fields := re.fullmatch(rf"{weekday}(\d+){gap}(\d\d?){gap}(\d+)[.\u65e5]?", text):
        first, second, third = fields.groups()
        year_first = _day_number(first, second, third)
        if len(first) > 2:
            return (year_first,) * len(ORDERS)
        return _day_number(third, second, first), _day_number(third, first, second), year_first
    if not re.search(r"[A-Za-z]{3}", text):
        return _NO_DAY
    try:
        # A whole date takes nothing from the default.
        dates = {
            parser.parse(text, default=default, ignoretz=True)
            for default in (datetime.datetime(2001, 1, 1), datetime.datetime(2004, 3, 2))
        }
    except (ValueError, OverflowError):
        return _NO_DAY
    date = dates.pop()
    if dates or date.time() != datetime.time():
        return _NO_DAY
    return (float(date.toordinal() - _UNIX_EPOCH),) * len(ORDERS)


def _day_number(year: str, month: str, day: str) -> float:
    if len(year) not in (2, 4) or len(day) > 2:
        return math.nan
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        return datetime.date(century + int(year), int(month), int(day)).toordinal() - _UNIX_EPOCH
    except ValueError:
        return math.nan
