"""Noticing a file that has one entry for a join and another for a leave, and so no tasks."""

import contextlib
import re
from collections.abc import Iterator

from lb_gym._checks import InputError
from lb_gym._readers.columns.choice import trace_search
from lb_gym._readers.columns.names import words_of
from lb_gym._readers.formats.lines import Lines
from lb_gym._readers.formats.table import CellTable, first_rows
from lb_gym._readers.formats.text import open_text
from lb_gym._readers.programs.log import Matched
from lb_gym._readers.recording import Options

PAIRING = (
    "It seems to have one entry for a join and another for a leave. Joins and leaves must be "
    'paired into rows with a start and an end; see "Joins and leaves" on the manual\'s page '
    "about traces."
)
_JOINS = "join(ed)?|connect(ed)?|log(ged)?.?[io]n|start(ed)?|begin|enter(ed)?|open(ed)?"
_LEAVES = (
    "leave|left|disconnect(ed)?|log(ged)?.?o(ut|ff)|stop(ped)?|end(ed)?|quit|exit(ed)?|closed?"
)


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
        if may_be_events and (_has_lines_of_events(table) or has_column_of_events(table)):
            raise InputError(
                f"Found no tasks. {PAIRING} If each row has both times, name their two columns."
            ) from None
        raise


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
