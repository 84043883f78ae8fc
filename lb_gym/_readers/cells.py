"""Turning the cells of a file into numbers, without guessing where two readings differ.

"1,234" and "01/02/2024" each have two readings. A reader keeps both until some cell of the file
makes sense in only one; if none does, the user has to say.
"""

import datetime
import functools
import itertools
import math
import re
import unicodedata

import numpy as np
from dateutil import parser

from lb_gym._checks import InputError, one_of
from lb_gym._types import Floats

MISSING = frozenset(["", "-", "na", "n/a", "#n/a", "nan", "nat", "none", "null", "\\n"])
_NEITHER = (math.nan, math.nan)


class Reader:
    """Reads one kind of cell, in all the columns of a file that hold that kind."""

    conventions: tuple[str, str]
    flag: str

    def __init__(self, convention: str | None) -> None:
        self._given = convention is not None
        self._choice: int | None = None
        if convention is not None:
            self._choice = self.conventions.index(one_of(self.flag, convention, self.conventions))
        self._proof = self._doubt = ""

    def read(self, cells: list[str], lines: list[int]) -> Floats:
        """Both readings of each cell, as two columns, with NaN where one makes no sense."""
        both = np.fromiter(itertools.chain.from_iterable(map(self.readings, cells)), float).reshape(
            -1, 2
        )
        valid = np.isfinite(both)
        if self._given:
            return both
        for choice in (0, 1):
            for at in np.flatnonzero(valid[:, choice] & ~valid[:, 1 - choice])[:1]:
                proof = f"{cells[at]!r} on line {lines[at]} is {self.conventions[choice]}"
                if self._choice == 1 - choice:
                    raise InputError(
                        f"The file mixes two conventions: {self._proof}, but {proof}. "
                        f"Correct it, or choose one with {self.flag} and skip the other rows."
                    )
                self._choice = choice
                self._proof = self._proof or proof
        for at in np.flatnonzero(valid.all(axis=1) & (both[:, 0] != both[:, 1]))[:1]:
            self._doubt = self._doubt or f"{cells[at]!r} on line {lines[at]}"
        return both

    def choice(self) -> int:
        """Which of the two readings holds, once every cell has been read."""
        if self._choice is None and self._doubt:
            first, second = self.conventions
            raise InputError(
                f"The file is ambiguous: {self._doubt} could be {first} or {second}, and no "
                f"other row settles it. Pass {self.flag} {first} or {self.flag} {second}."
            )
        return self._choice or 0

    def readings(self, cell: str) -> tuple[float, float]:
        raise NotImplementedError


class Numbers(Reader):
    """Numbers with a decimal point or comma, digits in groups or not; or H:MM:SS."""

    conventions = ("point", "comma")
    flag = "--decimal"
    _CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
    _FORMS = tuple(
        re.compile(
            rf"[+-]?(?:\d*|[1-9]\d{{0,2}}(?:[{group}'\u2019\s]\d{{2,3}})*[{group}'\u2019\s]\d{{3}})"
            rf"(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?"
        )
        for mark, group in (".,", ",.")
    )

    def __init__(self, convention: str | None, delimiter: str) -> None:
        super().__init__(convention)
        self._usual = 1 if delimiter == ";" else 0

    def read(self, cells: list[str], lines: list[int]) -> Floats:
        # Most chunks hold plain numbers in a known convention, which NumPy reads far faster.
        text = "\0".join(cells)
        other_marks = {None: ".,", 0: ",", 1: "."}[self._choice]
        if cells and not any(mark in text for mark in other_marks + "_"):
            try:
                plain = np.array([x or "nan" for x in text.replace(",", ".").split("\0")], float)
                return np.broadcast_to(plain.reshape(len(cells), 1), (len(cells), 2))
            except ValueError:
                pass
        return super().read(cells, lines)

    def choice(self) -> int:
        # "1.234" between commas and "1,234" between semicolons mean what they usually do.
        if self._choice is None and ".,"[self._usual] in self._doubt:
            return self._usual
        return super().choice()

    def readings(self, cell: str) -> tuple[float, float]:
        if clock := self._CLOCK.fullmatch(cell):
            seconds = 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
            return seconds, seconds
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
        return self._number(cell, 0), self._number(cell, 1)

    def _number(self, cell: str, choice: int) -> float:
        if not self._FORMS[choice].fullmatch(cell):
            return math.nan
        try:
            return float(re.sub(rf"[{',.'[choice]}'\u2019\s]", "", cell).replace(",", "."))
        except ValueError:
            return math.nan


class Dates(Reader):
    """Dates with an optional time and offset, as seconds from the first day seen."""

    conventions = ("day-first", "month-first")
    flag = "--dates"
    _PARTS = re.compile(r"([^:]+)[\sTt,](\d\d?:\d\d.*)")

    def __init__(self, convention: str | None) -> None:
        super().__init__(convention)
        self._origin = math.nan
        self._examples: dict[bool, str] = {}

    def readings(self, cell: str) -> tuple[float, float]:
        parts = self._PARTS.fullmatch(cell)
        day, clock = parts.groups() if parts else (cell, "00:00")
        day_first, month_first = days = _days(day)
        seconds, has_offset = _clock(clock)
        if has_offset not in self._examples and days is not _NEITHER and not math.isnan(seconds):
            self._examples[has_offset] = cell
            if math.isnan(self._origin):
                self._origin = float(np.fmin(day_first, month_first))
        origin = self._origin
        return (day_first - origin) * 86400 + seconds, (month_first - origin) * 86400 + seconds

    def choice(self) -> int:
        if len(self._examples) == 2:
            raise InputError(
                f"The file is ambiguous: {self._examples[True]!r} has a time zone, but "
                f"{self._examples[False]!r} has none. Give all times an offset, or none."
            )
        return super().choice()


@functools.lru_cache(maxsize=1 << 16)
def _days(text: str) -> tuple[float, float]:
    """The number of a day, read day first and month first."""
    text = text.rstrip(", ")
    try:
        year_first = re.match(r"\d{4}", text) is not None
        dates = [
            parser.parse(
                text, default=default, dayfirst=day_first and not year_first, ignoretz=True
            )
            for default, day_first in (
                (datetime.datetime(2001, 1, 1), True),
                (datetime.datetime(2001, 1, 1), False),
                (datetime.datetime(2004, 3, 2), False),
            )
        ]
    except (ValueError, OverflowError):
        return _NEITHER
    if dates[1] != dates[2] or dates[1].time() != datetime.time():  # not just a whole date
        return _NEITHER
    day_first = float(dates[0].toordinal())
    month_first = float(dates[1].toordinal())
    # dateutil falls back on the other order in silence; here that is the evidence we want.
    if fields := re.fullmatch(r"(\d\d?)\W+(\d\d?)\W+\d+", text):
        return (
            day_first if int(fields[2]) <= 12 else math.nan,
            month_first if int(fields[1]) <= 12 else math.nan,
        )
    return day_first, day_first


def _clock(text: str) -> tuple[float, bool]:
    """Seconds since midnight, less any offset, and whether there was one."""
    time: datetime.time | None
    try:
        time = datetime.time.fromisoformat(text if text[2] == ":" else f"0{text}")
    except ValueError:
        if (time := _unusual_time(text)) is None:
            return math.nan, False
    seconds = 3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6
    offset = time.utcoffset()
    return (seconds, False) if offset is None else (seconds - offset.total_seconds(), True)


@functools.lru_cache(maxsize=1 << 17)
def _unusual_time(text: str) -> datetime.time | None:
    try:
        # dateutil would take UTC+2 to mean two hours behind UTC.
        return parser.parse(re.sub(r"(?i)(UTC|GMT)(?=[+-])", "", text), tzinfos=_zone).timetz()
    except (ValueError, OverflowError):
        return None


def _zone(name: str | None, offset: int | None) -> datetime.tzinfo | None:
    if offset is not None:
        return datetime.timezone(datetime.timedelta(seconds=offset))
    if name:
        raise ValueError(f"{name} names more than one time zone")
    return None
