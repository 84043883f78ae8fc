"""Times of day with their zones, and lengths of time, as seconds."""

import re

import numpy as np
import polars as pl

from lb_gym._readers.names import SECONDS, UNIT_WORDS
from lb_gym._types import Floats

_CLOCK = (
    r"^(?<hour>[0-9]{1,2}):(?<minute>[0-5][0-9])(?::(?<second>[0-5][0-9](?:[.,][0-9]+)?))?"
    r"\s*(?:(?<half>[AaPp])\.?\s?[Mm]\b\.?)?\s*(?<zone>[A-Za-z+\-\u2212(].*)?$"
)
_ZONE_NAME = r"[A-Z]{1,5}|z|utc|gmt|[A-Z]\w+/[\w/]+"
_OFFSET = re.compile(
    rf"(?:{_ZONE_NAME})?\s*([-+\u2212])(\d\d?)(?::?([0-5]\d))?\s*(?:{_ZONE_NAME}|\(.*\)|\[.*\])?"
)
_WITH_COLONS = (
    r"^(?:(?<d>[0-9]+)(?:[-.:]|\s*(?:d|days?),?\s*|\s+))??"
    r"(?<h>[0-9]+):(?<min>[0-5][0-9]):(?<s>[0-5][0-9](?:[.,][0-9]+)?)$"
)
TWO_FIELDS = r"^(?<min>[0-9]+):(?<s>[0-5][0-9](?:[.,][0-9]+)?)$"
_AMOUNT = r"[0-9]+(?:\.[0-9]+|,[0-9]{1,2})?"


def _amount(unit: str, *short_forms: str) -> str:
    words = [word for word, meaning in UNIT_WORDS.items() if meaning == unit]
    return rf"(?:(?<{unit}>{_AMOUNT})\s*(?:{'|'.join([*words, *short_forms])})\.?[,\s]*)?"


_IN_WORDS = "".join(
    [
        "(?i)^",
        _amount("d"),
        _amount("h"),
        _amount("min", "m"),
        *map(_amount, ("s", "ms", "us", "ns")),
        "$",
    ]
)
_ISO = "^P(?:{}D)?(?:T(?:{}H)?(?:{}M)?(?:{}S)?)?$".format(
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
    for form in (_WITH_COLONS, TWO_FIELDS, _IN_WORDS, _ISO):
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
