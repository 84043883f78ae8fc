"""Reading the tasks of a trace."""

import contextlib
import dataclasses
import functools

import numpy as np
import polars as pl

from lb_gym._checks import InputError, located, one_of
from lb_gym._readers.columns.choice import (
    ROLES,
    Choice,
    asked_places,
    candidate_places,
    choose,
    trace_search,
)
from lb_gym._readers.columns.column import Column, Kind
from lb_gym._readers.columns.names import (
    END,
    SECONDS,
    START,
    UNIT_WORDS,
    key,
    named_place,
    words_of,
)
from lb_gym._readers.columns.parsing import ORDERS
from lb_gym._readers.formats.detection import EmptyFileError, open_table
from lb_gym._readers.formats.lines import Lines, Spaced
from lb_gym._readers.formats.table import (
    Rows,
    Table,
    check_length,
    first_rows,
    has_values,
    read_rows,
)
from lb_gym._readers.joining import joined
from lb_gym._readers.programs.log import FIELDS, Log, open_text_log, recognised, resembled
from lb_gym._readers.programs.program import UNNAMED, UNSERVED
from lb_gym._readers.programs.slurm import job_places, without_steps
from lb_gym._readers.recording import (
    MAX_TRACE_TASKS,
    Options,
    Reading,
    Recording,
    describe_skipped,
    is_coarse,
    name_of,
)
from lb_gym._readers.tasks import account_for, closed, open_rows, tasks_of
from lb_gym._readers.times.ticks import has_whole_seconds, spread_over_a_second, tick_of
from lb_gym._readers.times.timeline import Times, read_times
from lb_gym._readers.times.times_of_day import (
    Moment,
    check_no_day_is_lost,
    is_calendar,
    unset_clocks,
)
from lb_gym._types import Array, Floats

_MAY_BE_ENDS = ("time", "ts", "timestamp")


def read_tasks(source: object, options: Options, need_durations: bool) -> Recording:
    """The tasks in a file or a DataFrame, or in a list of them."""
    sources = list(source) if isinstance(source, list | tuple) and source else [source]
    parts = []
    empty = []
    for each in sources:
        with located(name_of(each)):
            _check_options(options)
            try:
                parts.append(_read_one(each, options, need_durations))
            except EmptyFileError:
                empty.append(f"{name_of(each)}: the file is empty.")
                if len(empty) == len(sources):
                    raise
            check_length(sum(len(part.starts) for part in parts), MAX_TRACE_TASKS)
    recording = parts[0] if len(parts) == 1 else joined(parts, name_of(source))
    return recording._replace(warnings=recording.warnings + empty)


def _read_one(source: object, options: Options, need_durations: bool) -> Recording:
    search = trace_search(options)
    open_log = functools.partial(open_text_log, options, search)
    with open_table(source, search, options.sheet, MAX_TRACE_TASKS, open_log) as table:
        if log := recognised(table, options):
            return _from_log(name_of(source), log, options, need_durations)
        if options.log_format is not None:
            raise InputError("--log-format needs a text file.")
        if not (isinstance(table, Spaced) and table.keeps_whole):
            return _from_table(name_of(source), table, options, need_durations)
        split = None
        with (
            contextlib.suppress(InputError),
            open_table(source, search._replace(keeps_whole=False), None, MAX_TRACE_TASKS) as other,
        ):
            split = _from_table(name_of(source), other, options, need_durations)
        try:
            whole = _from_table(name_of(source), table, options, need_durations)
        except InputError:
            if split is None:
                raise
            return split
        return whole if split is None else _better_count(split, whole)


def _better_count(split: Recording, whole: Recording) -> Recording:
    """Columns may be counted at every space, or with quoted fields whole.

    Programs rely on the first count, so it stands unless it loses rows.
    """
    if len(split.starts) < len(whole.starts):
        return whole
    if not np.array_equal((split.starts, split.ends), (whole.starts, whole.ends)):
        split.warnings.append(
            f"{split.reading.source}: columns are counted at every space, within quotes and "
            "brackets too. Counting those fields whole gives other tasks, so check the numbers."
        )
    return split


def _from_table(name: str, table: Table, options: Options, need_durations: bool) -> Recording:
    """The tasks of a table from no known program, whose columns have to be chosen."""
    places = _places(table, options)
    server = None
    if options.server_column is not None:
        server = named_place(table.names, str(options.server_column), "--server-column")
        places = sorted({*places, server})
    rows = read_rows(table, places, MAX_TRACE_TASKS, options.where)
    for place in job_places(table.names):
        rows = without_steps(rows, place)
    rows = _without_headers(rows, table.names, options)
    if server is not None:
        rows = rows.without(UNSERVED, rows.columns[server].missing)
    choice = choose(table.names, rows, options, need_durations)
    if choice.start and choice.end and (unset := unset_clocks(choice.start, choice.end)).any():
        rows = rows.without("0:00:00 is a placeholder", unset)
        choice = choose(table.names, rows, options, need_durations)
    role, moment = (START, choice.start) if choice.start else (END, choice.end)
    if moment is not None and options.dates != "ignore":
        check_no_day_is_lost(role, moment, list(rows.columns.values()))
    recording = _recording(name, table, rows, choice, options, server)
    stamp = recording.reading.columns.get("start", "")
    doubts = []
    is_bare = START.is_vague(stamp) and words_of(stamp)[0] in _MAY_BE_ENDS
    if is_bare and choice.duration and not (choice.end or options.start_column):
        doubts.append(
            f"{stamp!r} is taken for each task's start, but many logs give the end. "
            f"Pass --end-column {stamp} if so, or else --start-column {stamp}."
        )
    if program := resembled(table.names):
        if program != "NGINX" and "taken as seconds" in recording.reading.forms.get("duration", ""):
            doubts.append("Its durations have no stated unit. Give that with --duration-unit.")
        if doubts:
            raise InputError(
                " ".join([f"This resembles a log of {program}, with other columns.", *doubts])
            )
    recording.warnings.extend(f"{name}: {doubt}" for doubt in doubts)
    return recording


def _from_log(name: str, log: Log, options: Options, need_durations: bool) -> Recording:
    """The tasks of a known program's log, whose entry says what each field is."""
    program = log.program
    directions = [log.names.index("direction")] if "direction" in program.derived else []
    rows = read_rows(log, [*range(len(FIELDS)), *directions], MAX_TRACE_TASKS, options.where)
    if any(rows.columns[at].cells.drop_nulls().n_unique() > 1 for at in directions):
        raise InputError(
            "This log has both the requests that a workload received and those that it sent, so a "
            "task may have two rows. Pass --where direction=inbound or --where direction=outbound."
        )
    if isinstance(log.table, Lines):
        rows = rows.without("cut off", rows.lines == log.table.cut_line)
    servers = rows.columns[FIELDS.index("server")].cells
    is_served = ~servers.str.contains(program.no_server).fill_null(True)
    is_named = is_served & (servers != UNNAMED)
    server = FIELDS.index("server") if is_named.any() else None
    if is_served.any():
        rows = rows.without(UNSERVED, ~(is_named if server else is_served).to_numpy())
    start, end = (Moment(rows.columns[at]) if FIELDS[at] in log.times else None for at in (0, 1))
    duration: Column | None = rows.columns[FIELDS.index("duration")]
    if duration is not None and duration.missing.all():
        duration = None
        if need_durations and not (start and end):
            raise InputError(
                f"This log of {program.name} has no durations that can be found. Add $request_time "
                "to its log_format, or pass --log-format; or pass --service to draw durations. "
                "If it is Icecast's, and each line ends with seconds, pass --duration-unit s."
            )
    if program.may_differ and duration and not (options.duration_unit or options.time_unit):
        _check_unit(program.name, program.unit, duration)
    unit = options.duration_unit or options.time_unit or program.unit
    options = dataclasses.replace(options, duration_unit=unit)
    recording = _recording(name, log, rows, Choice(start, end, duration), options, server)
    if isinstance(log.table, Lines) and log.table.garbled:
        (note,) = describe_skipped({"bytes that are not UTF-8": np.array(log.table.garbled)})
        recording.warnings.append(f"{name}: read past {note}")
    return recording


def _check_unit(program: str, unit: str, durations: Column) -> None:
    """Programs write seconds with a fraction, and smaller units without."""
    has_fraction = durations.sample.str.contains(r"[.,e]").any() or durations.cells.dtype.is_float()
    if durations.kind is Kind.NUMBERS and has_fraction != (unit == "s"):
        raise InputError(
            f"{durations.quote()}, which is not how {program} writes its usual unit, {unit}. "
            "Give the unit with --duration-unit, such as s, ms or ns."
        )


def _recording(
    name: str, table: Table, rows: Rows, choice: Choice, options: Options, server: int | None
) -> Recording:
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
    starts, ends = tasks.starts[usable], tasks.ends[usable]
    stamps = given[0].values[usable]
    tick = tick_of(stamps)
    program = None
    if isinstance(table, Log):
        program = table.program.name
        notes += table.notes()
        if has_whole_seconds(given[0]) and is_coarse(1, float(np.mean(ends - starts))):
            within = spread_over_a_second(stamps)
            starts, ends = starts + within, ends + within
            notes.append("Its clock has whole seconds, so each second's rows are spread over it.")
    sources = tasks.sources
    reading = Reading(
        source=name,
        columns={role: source.name for role, source in sources.items()},
        forms={role: source.form for role, source in sources.items()},
        unit="s" if any(source.unit for source in sources.values()) else None,
        first_time=_highest(given[0], -given[0].values, usable),
        last_time=_highest(given[-1], given[-1].values, usable),
        notes=tuple(notes),
        program=program,
        tick=tick,
    )
    servers = ((), None) if server is None else _numbered(rows.columns[server].cells.filter(usable))
    warnings = [f"{name}: {warning}" for warning in warnings]
    return Recording(starts, ends, skipped, warnings, reading, given[0].origin, *servers)


def _numbered(cells: pl.Series) -> tuple[tuple[str, ...], Array]:
    """The distinct names in order, and the place of each cell among them."""
    texts = cells.cast(pl.String)
    names = texts.unique().sort()
    return tuple(names), texts.cast(pl.Enum(names)).to_physical().to_numpy()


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
