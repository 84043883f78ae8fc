"""Recognising the log of a known program, and reading its fields as a table."""

import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import polars as pl

from lb_gym._checks import InputError
from lb_gym._readers.columns.names import key, unit_of
from lb_gym._readers.formats.lines import FIELD, Delimited, JsonLines, Lines
from lb_gym._readers.formats.table import Header, Table
from lb_gym._readers.programs.known import OPTIONAL, PROGRAMS, Program
from lb_gym._readers.programs.nginx_format import program_of
from lb_gym._readers.recording import Options

FIELDS = ("start", "end", "duration", "server")
_LINES_TRIED = 2000
_PREFIX = '^[^"\t,;|]*?'
"""What syslog or a container may put before a line. A table that quotes a log has more."""


class Matched(Lines):
    """A text log, whose columns are the groups of a program's pattern."""

    def __init__(self, path: Path, program: Program, examples: Sequence[str]) -> None:
        super().__init__(path, Header(re.findall(r"\(\?<(\w+)>", program.pattern), 0, None, ()))
        self.program = program
        self._fewest = min((len(re.findall(FIELD, line)) for line in examples[:-1]), default=0)

    def _split(self, lines: pl.DataFrame, places: Sequence[int]) -> pl.DataFrame:
        groups = pl.col("text").str.extract_groups(self.program.pattern)
        found = lines.lazy().select("line", groups).collect(engine="streaming").unnest("text")
        fault = pl.when(pl.nth(1).is_null()).then(pl.lit("not a request, or cut off"))
        return found.select("line", fault=fault, **{str(at): pl.nth(at + 1) for at in places})

    def is_cut_off(self, text: str) -> bool:
        return len(re.findall(r'(?<!\\)"', text)) % 2 > 0 or (
            len(re.findall(FIELD, text)) < self._fewest
        )


def open_text_log(options: Options, path: Path, head: list[str]) -> Table | None:
    """The text log that these first lines are from, unless the user has named its columns."""
    lines = pl.Series([line.rstrip("\n") for line in head[:_LINES_TRIED]])
    if options.log_format is not None:
        program = program_of(str(options.log_format))
        if _asked(options):
            raise InputError("--log-format says what the fields are, so name no columns with it.")
        if not len(examples := lines.filter(lines.str.contains(program.pattern))):
            raise InputError(f"No line has the form of --log-format, as {lines[0][:200]!r} shows.")
        return Matched(path, program, examples.to_list())
    for program in PROGRAMS:
        if not program.pattern or _asked(options):
            continue
        if len(examples := lines.filter(lines.str.contains(_PREFIX + program.pattern))):
            return Matched(path, program, examples.to_list())
    # A log in JSON may open with a line of something else.
    if not head[0].startswith("{") and 2 * lines.str.contains(r'^\{\s*"').sum() > len(lines):
        return JsonLines(path, head)
    return None


class Log(Table):
    """A known program's log. Its columns are the `FIELDS`, in that order."""

    def __init__(self, table: Table, program: Program, places: dict[str, int]) -> None:
        self.program = program
        self.other_rows = 0
        """How many rows are about something else than a request."""
        self.table = table
        self.delimiter = table.delimiter
        self._places = places
        self.names = list(FIELDS)
        for at, field in enumerate(FIELDS):
            name = table.names[places[field]] if field in places else field
            # NGINX's `msec` counts seconds, so its name must not be read for a unit.
            is_time = at < 2 and (unit_of(name) or (program.pattern and len(self.times) == 1))
            self.names[at] = "time" if is_time else name
        if isinstance(table, Lines):
            table.is_utf8 = True

    def blocks(self, places: Sequence[int]) -> Iterator[pl.DataFrame]:
        self.other_rows = 0
        fields = {field: pl.lit(None, pl.String) for field in (*FIELDS, *OPTIONAL)}
        fields |= {field: pl.col(str(place)) for field, place in self._places.items()}
        for block in _one_ahead(self.table.blocks(sorted({0, *self._places.values()}))):
            rows = block.lazy().select("line", pl.col("fault").cast(pl.String), **fields)
            rows = rows.with_columns(
                pl.col("server").cast(pl.String),
                pl.col(self.program.keys.keys() - set(FIELDS)).cast(pl.String).str.strip_chars(),
            )
            if (is_task := self.program.is_task) is not None:
                rows = rows.filter(is_task | pl.col("fault").is_not_null())
            if self.program.refine is not None:
                rows = self.program.refine(rows)
            cells = {str(place): FIELDS[place] for place in places}
            tasks = rows.select("line", "fault", **cells).collect(engine="streaming")
            self.other_rows += len(block) - len(tasks)
            yield tasks

    @property
    def times(self) -> list[str]:
        """Which of "start" and "end" its rows are stamped with."""
        return [field for field in FIELDS[:2] if field in self._places]

    def notes(self) -> list[str]:
        marks = " and its ".join(self.times)
        others = [f"{self.other_rows:,} rows are about something else."] * (self.other_rows > 0)
        return [f"It is a log of {self.program.name}, which stamps a task's {marks}.", *others]

    def cut_line(self) -> int | None:
        """The number of the last line, if that has lost its end. Ask once all rows are read."""
        table = self.table
        if isinstance(table, Matched | Delimited) and table.unfinished:
            line, text = table.unfinished
            return line if table.is_cut_off(text) else None
        return None


def _one_ahead(blocks: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """The same blocks, each read on another thread while the one before is being used."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, blocks, None)
        while (block := coming.result()) is not None:
            coming = pool.submit(next, blocks, None)
            yield block


def recognised(table: Table, options: Options) -> Log | None:
    """The table as a known program's log, unless the user has named other columns than its own."""
    if isinstance(table, Matched):
        return Log(table, table.program, {name: at for at, name in enumerate(table.names)})
    for program in PROGRAMS:
        places = {}
        for field, keys in program.keys.items():
            if name := next((name for name in keys.split() if name in table.names), None):
                places[field] = table.names.index(name)
        if not places or program.keys.keys() - places.keys() - set(OPTIONAL):
            continue
        asked = _asked(options)
        if (server := asked.get("server")) in table.names:
            places["server"] = table.names.index(str(server))
        own = {field: key(table.names[place]) for field, place in places.items()}
        if all(own.get(field) == key(name) for field, name in asked.items()):
            log = Log(table, program, places)
            if _has_durations(log):
                return log
    return None


def _asked(options: Options) -> dict[str, str]:
    named = {field: getattr(options, f"{field}_column") for field in FIELDS}
    return {field: str(name) for field, name in named.items() if name is not None}


def _has_durations(log: Log) -> bool:
    """Whether some row is a request that has one, since another file may use the same names."""
    for block in log.blocks([FIELDS.index("duration")]):
        if len(durations := block[:, -1].drop_nulls().cast(pl.String)):
            return bool(durations.str.contains(r"^ *[0-9.,]+([eE][-+]?[0-9]+|[a-zµμ].*)?$").any())
    return False
