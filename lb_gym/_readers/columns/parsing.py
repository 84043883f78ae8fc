"""What the text in a cell means: a number, a time of day, a length of time, or a day."""

import datetime
import functools
import math
import re
import unicodedata

import numpy as np
import polars as pl
from dateutil import parser

from lb_gym._readers.columns.names import SECONDS, UNIT_WORDS
from lb_gym._types import Floats

CONVENTIONS = ("point", "comma")
_DECIMAL_MARKS = {"point": ".", "comma": ","}
_GROUPING = {"point": r"[,'\u2019\s]", "comma": r"[.'\u2019\s]"}
_CLOCK = (
    r"^(?<hour>[0-9]{1,2}):(?<minute>[0-5][0-9])(?::(?<second>[0-5][0-9](?:[.,][0-9]+)?))?"
    r"\s*(?:(?<half>[AaPp])\.?\s?[Mm]\b\.?)?\s*(?<zone>[A-Za-z+\-\u2212(].*)?$"
)
_ZONE_NAME = r"[A-Z]{1,5}|z|utc|gmt|Uhr|uur|[A-Z]\w+/[\w/]+"
_OFFSET = re.compile(
    rf"(?:{_ZONE_NAME})?\s*([-+\u2212])(\d\d?)(?::?([0-5]\d))?\s*(?:{_ZONE_NAME}|\(.*\)|\[.*\])?"
)
_WITH_COLONS = (
    r"^(?:(?<d>[0-9]+)(?:[-.:]|\s*(?:d|days?),?\s*|\s+))??"
    r"(?<h>[0-9]+):(?<min>[0-5][0-9]):(?<s>[0-5][0-9](?:[.,][0-9]+)?)$"
)
TWO_FIELDS = r"^(?<min>[0-9]+):(?<s>[0-5][0-9](?:[.,][0-9]+)?)$"
_AMOUNT = r"[0-9]+(?:\.[0-9]+|,[0-9]{1,2})?"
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
    rf"^(.*\d{{4}}.*\s\d\d?) ?h ?{_SIXTY}$": "${1}:${2}",  # as in French, 09h30
}
_COMPACT_IF_NAMED = {r"^(\d\d)(\d\d)(\d\d|(?:19|20)\d\d)$": "${1}-${2}-${3}"}
_LINKING_WORDS = re.compile(
    r"(\d{4}|\d+[-/.] ?\d+[-/.] ?\d+)\.?,?((?:\s+(?:@|[A-Za-z\u00c0-\u052f]{1,8}\.?)){1,2})$"
)
"""One or two words between a whole date and its time, as in 15/03/2024 um 09:00."""
_HALF_DAYS = re.compile(
    r"(?i)\b([apfevn]\.? ?m|de|du|dop|odp|vorm|nachm|sa|ch|pg|p"
    r"|\u00f6[\u00f6s]|[\u03c0\u03bc]\u03bc)\b"
)
"""How languages write a.m. and p.m. Such a word changes the time, and cannot be passed over."""
_FILLER = r"^(0+|9{6,}|-1|\D*)$"


def fits_convention(cells: pl.Series, convention: str) -> pl.Series:
    group = _GROUPING[convention]
    mark = f"[{_DECIMAL_MARKS[convention]}]"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}})"
    form = rf"^[+-]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][+-]?[0-9]+)?$"
    return _in_ascii(cells).str.contains(form).fill_null(False)


def is_number(cells: pl.Series) -> pl.Series:
    return fits_convention(cells, "point") | fits_convention(cells, "comma")


def read_numbers(cells: pl.Series, convention: str) -> Floats:
    """The value of each cell, or NaN."""
    if cells.dtype == pl.String:
        digits = _in_ascii(cells)
        if convention == "comma" or digits.str.contains(_GROUPING[convention]).any():
            ungrouped = digits.str.replace_all(_GROUPING[convention], "")
            digits = ungrouped.str.replace(",", ".", literal=True)
            digits = digits.set(~fits_convention(cells, convention), None)
        cells = digits
    values = cells.cast(pl.Float64, strict=False).to_numpy()
    return np.where(np.isfinite(values), values, np.nan)


def _in_ascii(cells: pl.Series) -> pl.Series:
    if cells.str.len_bytes().sum() == cells.str.len_chars().sum():
        return cells
    return cells.str.normalize("NFKC").str.replace_all("\N{MINUS SIGN}", "-")


def _amount(unit: str, *short_forms: str) -> str:
    words = [word for word, meaning in UNIT_WORDS.items() if meaning == unit]
    return rf"(?:(?<{unit}>{_AMOUNT})\s*(?:{'|'.join([*words, *short_forms])})\.?[,\s]*)?"


_BELOW_AN_HOUR = _amount("min", "m") + "".join(map(_amount, ("s", "ms", "us", "ns")))
_IN_WORDS = f"(?i)^{_amount('d')}{_amount('h')}{_BELOW_AN_HOUR}$"
_ISO_SPAN = "^P(?:{}D)?(?:T(?:{}H)?(?:{}M)?(?:{}S)?)?$".format(
    *(f"(?<{unit}>{_AMOUNT})" for unit in ("d", "h", "min", "s"))
)


def read_clocks(cells: pl.Series) -> tuple[Floats, list[str]]:
    """Seconds since midnight less any offset, or NaN; and the zones, "" standing for none."""
    distinct = cells.drop_nulls().unique()
    fields = distinct.str.extract_groups(_CLOCK).struct.unnest()
    zones = fields["zone"].fill_null("")
    offsets = {zone: offset_of(zone) for zone in zones.unique()}
    hour = _number("hour")
    is_afternoon = pl.col("half").is_in(["P", "p"])
    hour = (
        pl.when(pl.col("half").is_null() & (hour <= 24))
        .then(hour)
        .when(hour <= 12)
        .then(hour % 12 + 12 * is_afternoon)
        .when(is_afternoon & (hour < 24))
        .then(hour)
    )
    local = 3600 * hour + 60 * _number("minute") + _number("second").fill_null(0)
    seconds = fields.select(pl.when(local <= 86400).then(local)).to_series()
    seconds -= zones.replace_strict(offsets, default=None, return_dtype=pl.Float64)
    return look_up(cells, distinct, seconds), zones.filter(seconds.is_not_null()).unique().to_list()


def offset_of(zone: str) -> float | None:
    """Seconds east of Greenwich. A name alone counts as zero, and other text gives None."""
    if offset := _OFFSET.fullmatch(zone):
        seconds = 3600.0 * int(offset[2]) + 60 * int(offset[3] or 0)
        return None if seconds > 18 * 3600 else seconds if offset[1] == "+" else -seconds
    return 0.0 if re.fullmatch(f"{_ZONE_NAME}|", zone) else None


def is_absolute(zone: str) -> bool:
    return zone.upper() in ("Z", "UTC", "GMT") or _OFFSET.fullmatch(zone) is not None


def read_spans(cells: pl.Series) -> Floats:
    """Seconds in 26:03:04, 1-02:03:04, 3:04 (minutes first), 1h 10m or PT1H10M; or NaN."""
    if cells.dtype == pl.Duration:
        return np.asarray(cells.dt.total_microseconds().to_numpy() / 1e6)
    distinct = cells.drop_nulls().unique()
    seconds = pl.Series(dtype=pl.Float64).extend_constant(None, len(distinct))
    for form in (_WITH_COLONS, TWO_FIELDS, _IN_WORDS, _ISO_SPAN):
        if seconds.has_nulls():
            fields = distinct.str.normalize("NFKC").str.extract_groups(form).struct.unnest()
            total = pl.sum_horizontal(_number(unit) * SECONDS[unit] for unit in fields.columns)
            matched = pl.any_horizontal(pl.all().is_not_null())
            seconds = seconds.fill_null(fields.select(pl.when(matched).then(total)).to_series())
    return look_up(cells, distinct, seconds)


def look_up(cells: pl.Series, distinct: pl.Series, values: pl.Series) -> Floats:
    """The value of each cell, from the values of the distinct ones."""
    known = pl.DataFrame({"cell": distinct, "value": values.cast(pl.Float64)})
    joined = cells.to_frame("cell").join(known, on="cell", how="left", maintain_order="left")
    return joined["value"].to_numpy(writable=True)


def _number(field: str) -> pl.Expr:
    return pl.col(field).str.replace(",", ".", literal=True).cast(pl.Float64)


def spelled_out(cells: pl.Series, sample: pl.Series, is_named_date: bool) -> pl.Series:
    """Dates such as 20250313090000 with their fields set apart, if the sample has such a form."""
    sample = sample.filter(~sample.str.contains(_FILLER))
    for form, spelling in (_COMPACT | (_COMPACT_IF_NAMED if is_named_date else {})).items():
        if len(sample) and sample.str.contains(form).sum() >= 0.9 * len(sample):
            example = sample.filter(sample.str.contains(form)).str.replace(form, spelling)
            if all(map(is_day, split_dates(example)[0])):
                text = cells.cast(pl.String).str.strip_suffix(".0")
                return text.str.replace(form, spelling)
    return cells


def split_dates(cells: pl.Series) -> tuple[pl.Series, pl.Series]:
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
    if (linked := _LINKING_WORDS.search(text[:80])) and not _HALF_DAYS.search(linked[2]):
        text = text[: linked.end(1)]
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
