"""What the trace reader is told, and what it gives back. Importing this loads no table library."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from lb_gym._types import Array, Floats

MAX_TRACE_TASKS = 20_000_000


class Options(NamedTuple):
    """The keyword arguments of `read_trace`."""

    start_column: str | None = None
    end_column: str | None = None
    duration_column: str | None = None
    dates: str | None = None
    decimal: str | None = None
    time_unit: str | None = None
    duration_unit: str | None = None
    sheet: str | None = None
    keep_open: bool = False
    need_durations: bool = True


@dataclass(frozen=True)
class Reading:
    """How a file was understood. Its text comes from the user, so escape it wherever it shows."""

    source: str
    columns: dict[str, str]
    """The name of the column for each of "start", "end" and "duration" that was used."""
    forms: dict[str, str]
    """What each of those holds, such as "dates, day-first" or "Unix time in ms"."""
    unit: str | None
    """Of the trace's times: "s", or None if the file names none."""
    first_time: str
    """The earliest time, as the file gives it."""
    last_time: str
    """The latest end, or without a column of ends the latest start."""
    notes: tuple[str, ...]


class Recording(NamedTuple):
    starts: Floats
    ends: Floats
    """The starts again, if the file has arrivals alone."""
    skipped: dict[str, Array]
    """For each reason, the lines that were left out for it."""
    warnings: list[str]
    reading: Reading


def name_of(source: object) -> str:
    return str(source) if isinstance(source, str | os.PathLike) else "the DataFrame"


def describe_skipped(skipped: Mapping[str, Array]) -> list[str]:
    notes = []
    for reason, lines in skipped.items():
        if len(lines):
            shown = ", ".join(map(str, lines[:10])) + (", ..." if len(lines) > 10 else "")
            plural = "s" * (len(lines) > 1)
            notes.append(f"{len(lines):,} row{plural} ({reason}): line{plural} {shown}.")
    return notes
