"""Choosing a trace's columns, first by their names and then by their contents."""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

from lb_gym._checks import InputError
from lb_gym._readers.columns.column import Column, Kind
from lb_gym._readers.columns.names import (
    DURATION,
    END,
    START,
    UNIT_WORDS,
    Role,
    key,
    named_place,
    named_places,
    two_named,
    unit_of,
    words_of,
)
from lb_gym._readers.formats.table import CellTable, Rows, Search, first_rows, has_values
from lb_gym._readers.recording import Options, shown
from lb_gym._readers.times.times_of_day import Moment, is_calendar, with_day

ROLES = (START, END, DURATION)
PAIR_THEM = (
    'they must be paired into rows with a start and an end; see "Joins and leaves" on the '
    "manual's page about traces."
)
_LENGTHS = (Kind.NUMBERS, Kind.CLOCKS, Kind.SPANS)
_MINUTES_IN_A_DAY = 1440
_UNIX_TIME = 9e8


def trace_search(options: Options) -> Search:
    if all(role.name in options.asked for role in ROLES):
        raise InputError("With a start column, give an end column or a duration column, not both.")
    parts = [part for role in ROLES for part in options.asked.get(role.name, "").split("+")]
    positions = [int(part) for part in parts if part.strip().isdecimal()]
    fit = functools.partial(_share_named, options)
    return Search(fit, functools.partial(_share_named, Options()), positions, "--start-column")


def asked_places(names: Sequence[str], role: Role, options: Options) -> list[int]:
    """The column that the user named: one place, or for "Date+Time" two."""
    wanted = options.asked.get(role.name)
    if wanted is None:
        return []
    return [named_place(names, part, role.flag) for part in _parts(names, wanted, role)]


def candidate_places(names: Sequence[str], role: Role, options: Options) -> list[int]:
    """The places that might have the role, the likeliest first."""
    if asked := asked_places(names, role, options):
        return asked[-1:]
    taken = {place for other in ROLES for place in asked_places(names, other, options)}
    if role is not DURATION:
        taken.update(DURATION.places(names))
    return [place for place in role.places(names) if place not in taken]


def _parts(names: Sequence[str], wanted: str, role: Role) -> list[str]:
    if role is DURATION or wanted in names:
        return [wanted]
    return [part.strip() for part in wanted.split("+", 1)]


def _share_named(options: Options, row: list[str]) -> float:
    roles = 0
    places: set[int] = set()
    for role in ROLES:
        if (wanted := options.asked.get(role.name)) is None:
            fitting = role.places(row)
        else:
            name = _parts(row, wanted, role)[-1]
            fitting = [] if name.isdecimal() and name not in row else named_places(row, name)
            if not fitting:
                return 0
        roles += bool(fitting)
        places.update(fitting)
    return min(roles, len(places), 2) / 2


def places_to_load(table: CellTable, options: Options) -> list[int]:
    """The columns to load: those that may be chosen, and any that may complete them."""
    names = table.names
    starts = candidate_places(names, START, options)
    places = set[int]()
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


def without_headers(rows: Rows, names: list[str], options: Options) -> Rows:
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


class Choice(NamedTuple):
    """The chosen columns: two of the three, a start alone, or all, with the duration as a check."""

    start: Moment | None
    end: Moment | None
    duration: Column | None


def choose(names: list[str], rows: Rows, options: Options, need_durations: bool) -> Choice:
    starts = _suitable(START, names, rows, options)
    ends = _suitable(END, names, rows, options)
    durations = _suitable(DURATION, names, rows, options)
    if options.duration_column is not None and options.end_column is not None:
        starts = []
    elif options.duration_column is not None and starts:
        ends = []
    if options.start_column is None and ends and ends[0].kind is Kind.CLOCKS:
        starts = [start for start in starts if start.kind is not Kind.DAYS]
    start = _best(START, starts, names)
    if options.end_column is None and start is not None:
        ends = [end for end in ends if _can_follow(start, end)] or ([] if durations else ends)
    end = _best(END, ends, names)
    if start is not None and end is not None:
        durations = [column for column in durations if _can_check(column, end, options)][:1]
    duration = _best(DURATION, durations, names)

    if start is None and (end is None or duration is None):
        raise _not_found([START] if end is None else [START, DURATION], names, rows, options)
    if end is None and duration is None:
        unread = _unsuitable([END, DURATION], names, rows, options)
        if need_durations or any(column.kind is Kind.TEXT for column in unread):
            raise _not_found([END, DURATION], names, rows, options)
    first = None if start is None else _moment(START, start, None, names, rows, options)
    last = None if end is None else _moment(END, end, first, names, rows, options)
    return Choice(first, last, duration)


def _suitable(role: Role, names: list[str], rows: Rows, options: Options) -> list[Column]:
    kinds = _LENGTHS if role is DURATION else (*_LENGTHS, Kind.DATES, Kind.DAYS)
    columns = [rows.columns[place] for place in candidate_places(names, role, options)]
    if role.name in options.asked:
        if columns[0].kind not in kinds:
            raise InputError(f"{_contents(role, columns[0])} Check {role.flag}.")
        return columns
    for column in columns[:1]:
        is_usual = not (role.is_hinted(column.name) or role.is_vague(column.name))
        if is_usual and column.kind is Kind.TEXT and has_values(column.sample[:1].to_list()):
            raise InputError(f"{_contents(role, column)} Correct it, or pass {role.flag}.")
    columns = [column for column in columns if column.kind in kinds]
    if role is DURATION:
        return [column for column in columns if not _is_bare_latency(column)]
    if any(column.kind is Kind.DATES for column in columns):
        columns = [column for column in columns if not _is_below(column, _MINUTES_IN_A_DAY)]
    # Small numbers under a name such as connect_time are more likely a delay than a time.
    firm = [c for c in columns if not (role.is_hinted(c.name) and _is_below(c, _UNIX_TIME))]
    has_usual_start = any(not START.is_hinted(names[place]) for place in START.places(names))
    return firm if firm or (role is END and has_usual_start) else columns


def _is_bare_latency(column: Column) -> bool:
    """Whether it is a latency without a unit, which is as likely in milliseconds as in seconds."""
    is_latency = not {"latency", "response"}.isdisjoint(words_of(column.name))
    return is_latency and column.kind is Kind.NUMBERS and unit_of(column.name) is None


def _best(role: Role, columns: list[Column], names: list[str]) -> Column | None:
    if len(columns) > 1 and columns[0].kind is Kind.DAYS:
        stem = words_of(columns[0].name)[0]
        finer = [
            column
            for column in columns
            if column.kind is Kind.CLOCKS
            or (column.kind is Kind.DATES and stem in words_of(column.name))
        ]
        columns = finer or columns
    if len(columns) < 2:
        return next(iter(columns), None)
    best, *others = columns
    if any(other.name == best.name for other in others):
        raise two_named(
            names, [at for at, name in enumerate(names) if name == best.name], role.flag
        )
    for rival in others if role.is_hinted(best.name) else ():
        if rival.kind is not Kind.DAYS and not rival.cells.equals(best.cells):
            raise InputError(
                f"Two columns could be the {role.name}: {best.quote()}, and {rival.quote()}. "
                f"Choose one with {role.flag}."
            )
    return best


def _is_below(column: Column, bound: float) -> bool:
    return column.kind is Kind.NUMBERS and column.magnitudes.max() <= bound


def _can_follow(start: Column, end: Column) -> bool:
    return (start.kind is Kind.NUMBERS) == (end.kind is Kind.NUMBERS)


def _can_check(duration: Column, end: Column, options: Options) -> bool:
    """Whether the column is surely a duration: `length` may count bytes, and `run` runs."""
    if options.end_column is not None:
        return False
    is_sure = DURATION.claims(duration.name) and key(duration.name) not in ("run", "service")
    return is_sure or END.is_hinted(end.name)


def _moment(
    role: Role, time: Column, start: Moment | None, names: list[str], rows: Rows, options: Options
) -> Moment:
    asked = asked_places(names, role, options)
    if len(asked) == 2:
        return Moment(time, rows.columns[asked[0]])
    if options.dates == "ignore":
        return Moment(time)
    return with_day(role, time, start, list(rows.columns.values()))


def _unsuitable(roles: list[Role], names: list[str], rows: Rows, options: Options) -> list[Column]:
    places = [place for role in roles for place in candidate_places(names, role, options)]
    columns = [rows.columns[place] for place in places]
    return [c for c in columns if c.kind is Kind.EMPTY or has_values(c.sample[:1].to_list())]


def _contents(role: Role, column: Column) -> str:
    if column.kind is Kind.EMPTY:
        return f"The {role.name} column {column.name!r} is empty."
    return f"The {role.name} column holds {column.kind.value}: {column.quote()}."


def _not_found(roles: list[Role], names: list[str], rows: Rows, options: Options) -> InputError:
    flags = " or ".join(role.flag for role in roles)
    sentences = [
        f"Found no {' or '.join(role.name for role in roles)} column among {shown(names)}."
    ]
    for role in roles:
        sentences += [_contents(role, c) for c in _unsuitable([role], names, rows, options)[:1]]
    sentences.append(
        f"Pass {flags} with a name, or with a number counted from 1 if there is no header."
    )
    if re.search(r"\d\d/[A-Z][a-z]{2}/\d{4}:", str(names)):
        sentences.append("If this is a log of NGINX, pass its log_format as --log-format.")
    if END in roles:
        sentences.append("For arrivals alone, pass --service to draw durations.")
        sentences.append(f"If a task's start and end are on different rows, {PAIR_THEM}")
    return InputError(" ".join(sentences))
