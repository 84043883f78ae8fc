"""Noticing a file that has one entry for a join and another for a leave, and so no tasks."""

import contextlib
import re
from collections.abc import Iterator

from lb_gym._checks import InputError
from lb_gym._readers.columns.choice import PAIR_THEM, trace_search
from lb_gym._readers.columns.column import Kind
from lb_gym._readers.columns.names import END, unit_of, words_of
from lb_gym._readers.formats.lines import Lines
from lb_gym._readers.formats.table import CellTable, first_rows, has_values
from lb_gym._readers.formats.text import open_text
from lb_gym._readers.programs.log import Matched
from lb_gym._readers.recording import Options

PAIRING = f"It seems to have one entry for a join and another for a leave. If so, {PAIR_THEM}"
_JOINS = "join(ed)?|connect(ed)?|log(ged)?.?[io]n|start(ed)?|begin|enter(ed)?|open(ed)?"
_LEAVES = (
    "leave|left|disconnect(ed)?|log(ged)?.?o(ut|ff)|stop(ped)?|end(ed)?|quit|exit(ed)?|closed?"
)
_LENGTH = re.compile("(?i)play|watch|listen|view|spent|length|duration")


@contextlib.contextmanager
def naming_events(table: CellTable, options: Options) -> Iterator[None]:
    """Replace an error about a file of events, which no choice of columns would mend."""
    try:
        yield
    except InputError:
        has_times = len(options.asked) > 1 or trace_search(Options()).fit(table.names) == 1
        may_be_events = not (
            has_times or options.where or options.log_format or isinstance(table, Matched)
        )
        if not may_be_events or _has_whole_tasks(table):
            raise
        if _has_lines_of_events(table) or has_column_of_events(table):
            raise InputError(
                f"Found no tasks. {PAIRING} If each row is a whole task, name two of its start, "
                "end and duration, with --start-column, --end-column or --duration-column."
            ) from None
        raise


def _has_whole_tasks(table: CellTable) -> bool:
    """Whether a column of ends or of lengths shows that "Join" and "Leave" are only text."""
    if has_values(table.names):
        return False
    try:
        columns = first_rows(table).columns
    except InputError:
        return False
    ends = [at for at in END.places(table.names) if not END.is_hinted(table.names[at])]
    return any(columns[at].kind is not Kind.TEXT for at in ends) or any(
        column.kind is Kind.NUMBERS and unit_of(column.name) and _LENGTH.search(column.name)
        for column in columns.values()
    )


def has_column_of_events(table: CellTable) -> bool:
    try:
        columns = first_rows(table).columns.values()
    except InputError:
        return False
    cells = ([" ".join(words_of(cell)) for cell in column.sample] for column in columns)
    return any(_are_events(texts, 0.5) for texts in cells)


def _has_lines_of_events(table: CellTable) -> bool:
    """Such a log may have many other lines, or many lines for each event."""
    if not isinstance(table, Lines):
        return False
    with open_text(table.path) as stream:
        return _are_events(stream.read(1 << 18).splitlines(), 0.01)


def _are_events(texts: list[str], least_share: float) -> bool:
    """Whether enough texts tell of a join or a leave. A word after a slash is part of a URL."""
    joins, leaves = (
        {k for k, text in enumerate(texts) if re.search(rf"(?i)(?<![a-z/])({words})\b", text)}
        for words in (_JOINS, _LEAVES)
    )
    rarer, commoner = sorted((len(joins - leaves), len(leaves - joins)))
    return rarer > commoner / 5 and rarer + commoner >= max(least_share * len(texts), 3)
