"""From starts, ends and durations to tasks."""

from typing import NamedTuple

import numpy as np

from lb_gym._readers.agreement import check_durations, check_units, duration_unit
from lb_gym._readers.amounts import Amounts
from lb_gym._readers.column import Column, Kind
from lb_gym._readers.names import START
from lb_gym._readers.recording import Options
from lb_gym._readers.slurm import job_places
from lb_gym._readers.table import Rows
from lb_gym._readers.times import Times
from lb_gym._types import Array, Floats


class Source(NamedTuple):
    """The start, the end or the duration of each row, and why some have none."""

    name: str
    form: str
    unit: str | None
    column: Column
    values: Floats
    missing: Array
    placeholders: Array

    @property
    def unreadable(self) -> Array:
        return np.asarray(np.isnan(self.values) & ~self.missing & ~self.placeholders)


class Tasks(NamedTuple):
    starts: Floats
    ends: Floats
    sources: dict[str, Source]
    """By role: what gives the start, and then what gives the end, if anything does."""


def tasks_of(
    start: Times | None, end: Times | None, durations: Amounts | None, options: Options
) -> Tasks:
    if start is not None and end is not None:
        check_units(start, end.moment.name, end.unit)
        check_units(end, start.moment.name, start.unit)
        if durations is not None:
            check_durations(start, end, durations, options)
        return Tasks(start.values, end.values, {"start": _source(start), "end": _source(end)})
    times = start or end
    assert times is not None
    if durations is None:
        return Tasks(times.values, times.values, {"start": _source(times)})
    unit = duration_unit(durations, times, options)
    form = durations.form(unit)
    if unit is None and times.unit is not None:
        form += ", taken as seconds; see --duration-unit"
    column = durations.column
    lasting = durations.seconds(unit)
    source = Source(
        column.name, form, unit, column, lasting, column.missing, durations.placeholders
    )
    if start is None:
        sources = {"duration": source, "end": _source(times)}
        return Tasks(times.values - lasting, times.values, sources)
    return Tasks(
        times.values, times.values + lasting, {"start": _source(times), "duration": source}
    )


def open_rows(tasks: Tasks, rows: Rows, names: list[str]) -> tuple[Array, Array]:
    """The rows that may have started before the recording, and that may have outlasted it."""
    if len(tasks.sources) == 1:
        return np.zeros(len(rows.lines), bool), np.zeros(len(rows.lines), bool)
    before, after = tasks.sources.values()
    open_start = before.missing.copy()
    # Slurm gives a start to all that ran; and what was submitted on the record never started.
    if job_places(names) and "End" in names:
        open_start[:] = False
    for place in START.places(names):
        column = rows.columns.get(place)
        if column is not None and column is not before.column and column.kind is before.column.kind:
            open_start &= column.missing
    open_end = after.missing | after.placeholders
    # A row is open only if closing it gives both of its times.
    is_whole = (open_start | ~np.isnan(tasks.starts)) & (open_end | ~np.isnan(tasks.ends))
    return open_start & is_whole, open_end & is_whole


def closed(tasks: Tasks, open_start: Array, open_end: Array, times: Times) -> Tasks:
    """The tasks with the open ones running from or to the edges of the recording."""
    opening = np.nanmin(np.fmin(tasks.starts, tasks.ends))
    closing = np.nanmax(np.fmax(tasks.starts, tasks.ends))
    is_count = times.origin is None and times.moment.time.kind is Kind.NUMBERS
    if is_count and 0 < opening < closing / 10:  # the clock began with the recording
        opening = 0
    starts = np.where(open_start, opening, tasks.starts)
    return Tasks(starts, np.where(open_end, closing, tasks.ends), tasks.sources)


def _source(times: Times) -> Source:
    moment = times.moment
    missing = moment.time.missing
    placeholders = np.broadcast_to(times.placeholders, missing.shape)
    return Source(
        moment.name, times.form, times.unit, moment.time, times.values, missing, placeholders
    )
