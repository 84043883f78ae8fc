"""Reading measurements: a sample of durations, and the points of a load test."""

import functools
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import polars as pl

from lb_gym._checks import InputError, located
from lb_gym._readers.columns.column import Column, Kind
from lb_gym._readers.columns.names import (
    DURATION,
    Role,
    key,
    named_place,
    named_places,
    two_named,
    unit_of,
)
from lb_gym._readers.columns.parsing import read_numbers
from lb_gym._readers.formats.detection import open_table
from lb_gym._readers.formats.table import Rows, Search, Table, first_rows, read_rows
from lb_gym._readers.programs import locust
from lb_gym._readers.recording import MAX_TRACE_TASKS, describe_skipped, shown
from lb_gym._readers.times.amounts import read_amounts
from lb_gym._readers.times.dates import decimal_mark
from lb_gym._types import Array, Floats

_TASKS = Role(
    "tasks",
    ["tasks"],
    [
        "task",
        "tasks",
        "concurrency",
        "occupancy",
        "users",
        "vus",
        "threads",
        "connections",
        "clients",
        "sessions",
        "streams",
    ],
    ["x", "n"],
)
_VALUES = Role(
    "values",
    ["values", "value", "utility"],
    ["utility", "throughput", "goodput", "rps", "qps", "tps"],
    ["y", "u"],
)
_Wanted = Mapping[str, tuple[Role, str | None]]
"""For each key that names a column, its role and the name given."""


def read_durations(path: Path, column: str | None, decimal: str | None) -> Floats:
    wanted = {"column": (DURATION, column)}
    with located(path), open_table(path, _search(wanted), None, MAX_TRACE_TASKS) as table:
        (chosen,), rows, mark = _read(table, wanted, decimal)
        durations = read_amounts(chosen, mark).seconds(unit_of(chosen.name))
        _require_every_row("a duration, zero or more", chosen, ~(durations >= 0), rows)
        return durations


def read_points(
    path: Path, tasks_column: str | None, values_column: str | None, decimal: str | None
) -> tuple[Floats, Floats, list[str]]:
    """The number of tasks and the utility of each point, and any warnings."""
    wanted = {"tasks_column": (_TASKS, tasks_column), "values_column": (_VALUES, values_column)}
    with located(path), open_table(path, _search(wanted), None, MAX_TRACE_TASKS) as table:
        if set(map(key, locust.COLUMNS)) <= set(map(key, table.names)):
            return _locust_points(table, tasks_column, values_column, decimal)
        columns, rows, mark = _read(table, wanted, decimal)
        tasks, values = (read_numbers(column.cells, mark) for column in columns)
        _require_every_row("a number of tasks", columns[0], ~(tasks >= 0), rows)
        _require_every_row("a value", columns[1], np.isnan(values), rows)
        return tasks, values, []


def _locust_points(
    table: Table, tasks_column: str | None, values_column: str | None, decimal: str | None
) -> tuple[Floats, Floats, list[str]]:
    """Only the rows for all endpoints together count, and failures are no throughput."""
    names = (tasks_column or locust.USERS, values_column or locust.REQUESTS, locust.FAILURES)
    *places, label = (named_place(table.names, name, "the key") for name in (*names, locust.NAME))
    rows = read_rows(table, sorted({*places, label}), MAX_TRACE_TASKS)
    is_total = rows.columns[label].cells.cast(pl.String).str.contains("(?i)^aggregated")
    if not is_total.any():
        raise InputError(f"No row of Locust's history has the {locust.NAME} 'Aggregated'.")
    totals = rows.without("an endpoint", ~is_total.fill_null(False).to_numpy())
    columns = [totals.columns[place] for place in places]
    mark = decimal_mark(columns, decimal, table.delimiter, "decimal =")
    users, values, failures = numbers = [read_numbers(column.cells, mark) for column in columns]
    for column, read in zip(columns, numbers, strict=True):
        _require_every_row("a number", column, np.isnan(read) & (users != 0), rows)
    if key(columns[1].name) == key(locust.REQUESTS):
        values = np.maximum(values - failures, 0)
    return locust.held_points(users, values)


def _search(wanted: _Wanted) -> Search:
    usual = {option: (role, None) for option, (role, _) in wanted.items()}
    positions = [int(name) for _, name in wanted.values() if name and name.isdecimal()]
    flag = f"the key {next(iter(wanted))!r}"
    return Search(functools.partial(_fit, wanted), functools.partial(_fit, usual), positions, flag)


def _read(table: Table, wanted: _Wanted, decimal: str | None) -> tuple[list[Column], Rows, str]:
    top = first_rows(table)
    places = [_place(option, *wanted[option], table.names, top) for option in wanted]
    if len(set(places)) < len(places):
        raise InputError(f"{' and '.join(wanted)} must name two different columns.")
    rows = read_rows(table, places, MAX_TRACE_TASKS)
    columns = [rows.columns[place] for place in places]
    return columns, rows, decimal_mark(columns, decimal, table.delimiter, "decimal =")


def _fit(wanted: _Wanted, row: list[str]) -> float:
    places = [
        role.places(row) if name is None else named_places(row, name)
        for role, name in wanted.values()
    ]
    return min(sum(map(bool, places)), len(set().union(*places))) / len(wanted)


def _place(option: str, role: Role, name: str | None, names: list[str], top: Rows) -> int:
    if name is not None:
        return named_place(names, name, f"{option} =")
    fitting = role.places(names)
    places = [place for place in fitting if top.columns[place].kind is not Kind.TEXT] or fitting
    if not places:
        raise InputError(
            f"Found no {role.name} column among {shown(names)}. "
            f"Give the key {option!r} a name, or a number counted from 1 if there is no header."
        )
    best, *others = (names[place] for place in places)
    if best in others:
        raise two_named(names, places, f"{option} =")
    if others and role.is_hinted(best) and role.is_hinted(others[0]):
        raise InputError(
            f"Both {best!r} and {others[0]!r} could be the {role.name}. "
            f"Choose one with the key {option!r}."
        )
    return places[0]


def _require_every_row(what: str, column: Column, wrong: Array, rows: Rows) -> None:
    problems = [f"{column.quote(row)}." for row in np.flatnonzero(wrong)[:1]]
    if problems := problems + describe_skipped(rows.left_out):
        raise InputError(" ".join([f"Every row needs {what}:", *problems]))
