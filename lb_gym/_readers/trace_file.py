"""Reading the tasks of a trace."""

import numpy as np

from lb_gym._checks import InputError, one_of
from lb_gym._readers.columns.choice import (
    ROLES,
    Choice,
    asked_places,
    candidate_places,
    choose,
    trace_search,
)
from lb_gym._readers.columns.column import Column, Kind
from lb_gym._readers.columns.names import END, SECONDS, START, UNIT_WORDS, key
from lb_gym._readers.columns.parsing import ORDERS
from lb_gym._readers.formats.detection import open_table
from lb_gym._readers.formats.table import Rows, Table, first_rows, has_values, read_rows
from lb_gym._readers.programs.slurm import job_places, without_steps
from lb_gym._readers.recording import MAX_TRACE_TASKS, Options, Reading, Recording, name_of
from lb_gym._readers.tasks import account_for, closed, open_rows, tasks_of
from lb_gym._readers.times.timeline import Times, read_times
from lb_gym._readers.times.times_of_day import check_no_day_is_lost, is_calendar
from lb_gym._types import Array, Floats


def read_tasks(source: object, options: Options, need_durations: bool) -> Recording:
    """The tasks in a file or a DataFrame."""
    _check_options(options)
    with open_table(source, trace_search(options), options.sheet, MAX_TRACE_TASKS) as table:
        rows = read_rows(table, _places(table, options), MAX_TRACE_TASKS)
        for place in job_places(table.names):
            rows = without_steps(rows, place)
        rows = _without_headers(rows, table.names, options)
        choice = choose(table.names, rows, options, need_durations)
        role, moment = (START, choice.start) if choice.start else (END, choice.end)
        if moment is not None and options.dates != "ignore":
            check_no_day_is_lost(role, moment, list(rows.columns.values()))
        return _recording(name_of(source), table, rows, choice, options)


def _recording(name: str, table: Table, rows: Rows, choice: Choice, options: Options) -> Recording:
    start, end, durations = read_times(choice, options, table.delimiter)
    given = [times for times in (start, end) if times is not None]
    tasks = tasks_of(start, end, durations, options)
    notes = [table.note] if table.note else []
    open_start, open_end = open_rows(tasks, rows, table.names)
    is_open = open_start | open_end
    if options.keep_open and is_open.any():
        tasks = closed(tasks, open_start, open_end, given[0])
        notes.append(f"{is_open.sum():,} open task(s) are cut at the edges of the recording.")
    usable, skipped, warnings = account_for(tasks, rows, is_open)
    sources = tasks.sources
    reading = Reading(
        source=name,
        columns={role: source.name for role, source in sources.items()},
        forms={role: source.form for role, source in sources.items()},
        unit="s" if any(source.unit for source in sources.values()) else None,
        first_time=_highest(given[0], -given[0].values, usable),
        last_time=_highest(given[-1], given[-1].values, usable),
        notes=tuple(notes),
    )
    return Recording(tasks.starts[usable], tasks.ends[usable], skipped, warnings, reading)


def _highest(times: Times, scores: Floats, usable: Array) -> str:
    return times.moment.text(int(np.where(usable & ~np.isnan(scores), scores, -np.inf).argmax()))


def _check_options(options: Options) -> None:
    if options.dates is not None:
        one_of("--dates", options.dates, (*ORDERS, "ignore"))
    for unit in (options.time_unit, options.duration_unit):
        if unit is not None:
            one_of("time unit", unit, SECONDS)


def _places(table: Table, options: Options) -> list[int]:
    """The columns to load: those that may be chosen, and any that may complete them."""
    names = table.names
    starts = candidate_places(names, START, options)
    places = set(job_places(names))
    for role in ROLES:
        places.update(candidate_places(names, role, options), asked_places(names, role, options))
    top = first_rows(table).columns
    if not (starts and top[starts[0]].kind is Kind.DATES):
        places.update(place for place, column in top.items() if _tells_time(column))
    return sorted(places)


def _tells_time(column: Column) -> bool:
    if is_calendar(column.name):
        return True
    may_be_time = column.sample.str.contains(r"\d:\d\d|\d[-/. ]\w+[-/., ]+\d|^\d{6,8}$|\d \d{4}")
    return may_be_time.any() and (column.is_dated or column.kind is Kind.CLOCKS)


def _without_headers(rows: Rows, names: list[str], options: Options) -> Rows:
    """Leave out copies of the header, as in files that were joined, and refuse other headers."""
    places = [place for role in ROLES for place in candidate_places(names, role, options)[:1]]
    for place in places:
        column = rows.columns[place]
        if not column.is_text or column.kind is Kind.TEXT:
            continue
        if UNIT_WORDS.get(key(column.text(0)), "s") != "s":
            raise InputError(
                f"{column.quote(0)}, like a row of units. Remove the row, and put the units in "
                "the columns' names or pass --time-unit and --duration-unit."
            )
        words = column.cells.filter(column.cells >= "A").unique().head(100).to_list()
        for word in words:
            if word != column.name and _is_heading(word):
                cell = column.quote((column.cells == word).arg_max())
                raise InputError(f"Another table seems to begin: {cell}. Keep one in the file.")
        if column.name in words:
            is_copy = (column.cells == column.name).fill_null(False).to_numpy()
            rows = rows.without("a copy of the header", is_copy)
    return rows


def _is_heading(word: str) -> bool:
    is_remark = word.lower().endswith("ed") or word.lower().startswith("no")  # "not started"
    is_name = any(role.rank(word) is not None for role in ROLES)
    return is_name and not is_remark and not has_values([word])
