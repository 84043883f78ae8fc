"""Reading traces, and samples of durations, from CSV and TSV files."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lb_gym._checks import InputError, located, one_of
from lb_gym._readers.cells import MISSING, Dates, Numbers, Reader
from lb_gym._readers.table import SECONDS, Layout, Wanted, find_layout, read_chunks
from lb_gym._types import Array, Floats

MAX_TRACE_TASKS = 20_000_000


def _usual(stems: str, others: str) -> list[str]:
    endings = ("", "time", "at", "timestamp", "ts", "datetime", "date")
    return [stem + ending for stem in stems.split() for ending in endings] + others.split()


_START = _usual(
    "start started begin arrival arrived creation created create submit submitted",
    "gmt_create timestamp time datetime date",
)
_END = _usual("end ended finish finished stop stopped departure completion completed deletion", "")
_DURATION = _usual("duration exec execution service run holding processing elapsed", "length")


class Recording(NamedTuple):
    starts: Floats
    ends: Floats
    skipped: dict[str, Array]
    """For each reason, the lines that were left out for it."""


def read_tasks(
    path: Path,
    start_column: str | None,
    end_column: str | None,
    duration_column: str | None,
    dates: str | None,
    decimal: str | None,
    time_unit: str | None,
) -> Recording:
    if end_column is not None and duration_column is not None:
        raise InputError("Give an end column or a duration column, not both.")
    start = Wanted("start", _START if start_column is None else [start_column], "--start-column")
    end = Wanted("end", _END if end_column is None else [end_column], "--end-column")
    duration = _duration(duration_column, "--duration-column")
    second = [end] if end_column else [duration] if duration_column else [end, duration]
    layout = find_layout(path, [[start], second])
    rows = _read(path, layout, dates, decimal, time_unit)
    starts, ends = rows.times
    if layout.columns[1].role == "duration":
        ends = starts + ends
    usable = ends >= starts
    skipped = rows.skipped | {"ends before it starts": rows.lines[ends < starts]}
    skipped = {reason: lines for reason, lines in skipped.items() if len(lines)}
    if not usable.any():
        raise InputError(" ".join(["The file has no usable rows.", *describe_skipped(skipped)]))
    return Recording(starts[usable], ends[usable], skipped)


def read_durations(path: Path, column: str | None, decimal: str | None) -> Floats:
    with located(path):
        layout = find_layout(path, [[_duration(column, "the key 'column'")]])
        rows = _read(path, layout, None, decimal, "s")
        problems = rows.skipped | {"negative duration": rows.lines[rows.times[0] < 0]}
        if notes := describe_skipped(problems):
            raise InputError(" ".join(["Every row of a sample needs a duration.", *notes]))
        return rows.times[0]


def describe_skipped(skipped: Mapping[str, Array]) -> list[str]:
    notes = []
    for reason, lines in skipped.items():
        if len(lines):
            shown = ", ".join(map(str, lines[:10])) + (", ..." if len(lines) > 10 else "")
            plural = "s" * (len(lines) > 1)
            notes.append(f"{len(lines):,} row{plural} ({reason}): line{plural} {shown}.")
    return notes


def _duration(name: str | None, flag: str) -> Wanted:
    return Wanted("duration", _DURATION if name is None else [str(name)], flag)


class _Rows(NamedTuple):
    lines: Array
    times: list[Floats]
    """For each column; NaN in the rows that `skipped` lists."""
    skipped: dict[str, Array]


def _read(
    path: Path, layout: Layout, dates: str | None, decimal: str | None, unit: str | None
) -> _Rows:
    kinds = (Numbers(decimal, layout.delimiter), Dates(dates))
    readers: dict[int, Reader] = {}
    parts: dict[int, list[Floats]] = defaultdict(list)
    left_out: dict[str, list[int]] = defaultdict(list)
    lines = []
    missing = []
    for chunk in read_chunks(path, layout, MAX_TRACE_TASKS):
        blank = np.zeros(len(chunk.lines), bool)
        for index in range(len(layout.columns)):
            cells = chunk.cells(index)
            if index not in readers and (reader := _recognise(cells, kinds)):
                readers[index] = reader
            both = readers.get(index, kinds[0]).read(cells, chunk.lines)
            for at in np.flatnonzero(np.isnan(both[:, 0])):
                blank[at] |= cells[at].lower() in MISSING
            parts[index].append(both)
        lines.append(np.array(chunk.lines, np.int64))
        missing.append(blank)
        for reason, number in chunk.left_out:
            left_out[reason].append(number)
    used = [readers.get(index, kinds[0]) for index in range(len(layout.columns))]
    scales = _scales(layout, [reader is kinds[1] for reader in used], unit)
    times = []
    for index, reader in enumerate(used):
        choice = reader.choice()
        column = np.concatenate([both[:, choice] for both in parts.pop(index)]) * scales[index]
        times.append(np.where(np.isfinite(column), column, np.nan))
    line = np.concatenate(lines)
    blank = np.concatenate(missing)
    skipped = {
        "a time is missing": line[blank],
        "a time cannot be read": line[np.isnan(times).any(axis=0) & ~blank],
        **{reason: np.array(numbers) for reason, numbers in left_out.items()},
    }
    return _Rows(line, times, skipped)


def _recognise(cells: list[str], kinds: tuple[Numbers, Dates]) -> Reader | None:
    """The reader that makes sense of more of the first cells."""
    sample = [cell for cell in cells if cell.lower() not in MISSING][:50]
    numbers, dates = (
        sum(np.isfinite(trial.readings(cell)).any() for cell in sample)
        for trial in (kinds[0], Dates(None))
    )
    return None if numbers == dates == 0 else kinds[int(dates > numbers)]


def _scales(layout: Layout, dated: list[bool], unit: str | None) -> list[float]:
    """What turns each column into seconds, or leaves all in the file's own unit."""
    first, last = layout.columns[0], layout.columns[-1]
    if dated[-1] != (dated[0] and last.role == "end"):
        held = ["dates" if each else "numbers" for each in dated]
        raise InputError(
            f"The {first.role} column {first.name!r} holds {held[0]}, and the {last.role} column "
            f"{last.name!r} holds {held[-1]}. Check --end-column and --duration-column."
        )
    units = ["s" if date else each.unit for each, date in zip(layout.columns, dated, strict=True)]
    if unit is None and None in units and set(units) - {None, "s"}:
        bare, other = (first, last) if first.unit is None else (last, first)
        raise InputError(
            f"The file is ambiguous: {other.name!r} has a unit, and {bare.name!r} has none. "
            f"Give that with --time-unit ({', '.join(SECONDS)})."
        )
    return [SECONDS[one_of("time unit", each or unit or "s", SECONDS)] for each in units]
