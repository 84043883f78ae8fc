"""Recognising the log of a known program, and reading its fields as a table."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import polars as pl

from lb_gym._checks import InputError
from lb_gym._readers.columns.names import END, START, key, unit_of
from lb_gym._readers.formats.lines import FIELD, JsonLines, Lines, unwrapped
from lb_gym._readers.formats.table import CellTable, Header, Search
from lb_gym._readers.programs.known import PROGRAMS, SIGNS
from lb_gym._readers.programs.nginx import program_of
from lb_gym._readers.programs.program import OPTIONAL, Program
from lb_gym._readers.recording import FIELDS, Options, conditions

_LINES_TRIED = 2000
_PREFIX = '^[^"\t,;|]*?'
"""What may stand before a pattern on its line. A table that quotes a log has more."""
_ROWS_BACK = 500
_OTHER_ROWS = "are about something else. To read another kind of row, name it with --where"


class Matched(Lines):
    """A text log, whose columns are the groups of a program's pattern."""

    def __init__(self, path: Path, program: Program, examples: list[str]) -> None:
        super().__init__(path, Header(re.findall(r"\(\?<(\w+)>", program.pattern), 0, None, ()))
        self.program = program.adapt(program, examples) if program.adapt else program
        self._fewest = min((len(re.findall(FIELD, line)) for line in examples[:-1]), default=0)

    def _split(self, lines: pl.DataFrame, places: Sequence[int]) -> pl.DataFrame:
        names = {str(at): self.names[at] for at in places}
        unwanted = "|".join(set(self.names) - set(names.values()))
        pattern = re.sub(rf"\(\?<({unwanted})>", "(?:", self.program.pattern)
        groups = pl.col("text").str.extract_groups(pattern)
        found = lines.lazy().select("line", groups).collect(engine="streaming").unnest("text")
        fault = pl.when(pl.nth(1).is_null()).then(pl.lit("not a request, or cut off"))
        return found.select("line", fault=fault, **names)

    def is_cut_off(self, text: str) -> bool:
        has_open_quote = len(re.findall(r'(?<!\\)"', text)) % 2 > 0
        return has_open_quote or len(re.findall(FIELD, text)) < self._fewest


def open_text_log(
    options: Options, search: Search, path: Path, head: list[str]
) -> CellTable | None:
    """The log that these first lines are from, bare or in the wrapping of what collected it."""
    if options.log_format is not None and options.asked:
        raise InputError("--log-format says what the fields are, so name no columns with it.")
    lines = pl.Series(head[:_LINES_TRIED]).str.strip_suffix("\n")
    log = _matched(options, path, lines) or _as_json(path, pl.Series(head))
    inner = lines if search.positions else unwrapped(lines)
    # JSON may hold the tasks in keys of its own, beside a message.
    if inner.equals(lines) or (log and (search.fit(log.names) == 1 or recognised(log, options))):
        return log
    if within := _matched(options, path, inner) or _as_json(path, inner):
        within.is_wrapped = True
    return within or log


def _matched(options: Options, path: Path, lines: pl.Series) -> Lines | None:
    """The first entry that fits and finds durations in a known unit, or else the last that fits."""
    log = None
    programs = PROGRAMS if options.log_format is None else [program_of(str(options.log_format))]
    for program in (each for each in programs if each.pattern and not options.asked):
        if examples := lines.filter(lines.str.contains(_PREFIX + program.pattern)).to_list():
            log = Matched(path, program, examples)
            if log.program.unit or options.duration_unit:
                break
    return log


def _as_json(path: Path, lines: pl.Series) -> Lines | None:
    """A log in JSON may have lines of something else, even at its top."""
    is_json = 2 * lines.str.contains(r'^\{\s*"').sum() > len(lines)
    return JsonLines(path, lines.to_list()) if is_json else None


class Log(CellTable):
    """A known program's log. Its columns are the `FIELDS`, and then any that --where may name."""

    def __init__(
        self, table: CellTable, program: Program, places: dict[str, int], options: Options
    ) -> None:
        self.program = program
        self.table = table
        self.delimiter = table.delimiter
        self._places = places
        self.times = [field for field in FIELDS[:2] if field in places]
        """Which of "start" and "end" its rows are stamped with."""
        self._remarks: Counter[str] = Counter()
        self.names = list(FIELDS)
        for at, field in enumerate(FIELDS):
            name = table.names[places[field]] if field in places else field
            # NGINX's `msec` counts seconds, so its name must not be read for a unit.
            is_time = at < 2 and (unit_of(name) or (program.pattern and len(self.times) == 1))
            self.names[at] = "time" if is_time else name
        cells = {field: pl.col(field) for field in places if field in ("server", "backend")}
        cells |= {name: pl.col(str(at)) for at, name in enumerate(table.names)}
        cells |= program.derived
        others = {name: cell for name, cell in cells.items() if name not in self.names}
        self.names += others
        self._cells = [*map(pl.col, FIELDS), *others.values()]
        named = {key(name) for name in conditions(options.where)}
        free = {field for field, place in places.items() if key(table.names[place]) in named}
        self._is_task = [rule for field, rule in program.is_task.items() if field not in free]
        if isinstance(table, Lines):
            table.is_utf8 = True

    def blocks(self, places: Sequence[int]) -> Iterator[pl.DataFrame]:
        self._remarks.clear()
        fields = {field: pl.lit(None, pl.String) for field in (*FIELDS, *OPTIONAL, "remark")}
        fields |= {field: pl.col(str(place)) for field, place in self._places.items()}
        cells = {str(place): self._cells[place] for place in places}
        named = {int(x) for cell in cells.values() for x in cell.meta.root_names() if x.isdecimal()}
        before = None
        for block in _one_ahead(self.table.blocks(sorted({0, *self._places.values(), *named}))):
            # A row's meaning may depend on those above it, so each block is led by a few of them.
            led = block if before is None else pl.concat([before, block])
            rows = (
                led.lazy()
                .with_columns(pl.col("fault").cast(pl.String), **fields)
                .with_columns(
                    pl.col("server").cast(pl.String),
                    pl.col(self.program.keys.keys() - set(FIELDS))
                    .cast(pl.String)
                    .str.strip_chars(),
                )
            )
            is_kept = pl.all_horizontal(True, *self._is_task) | pl.col("fault").is_not_null()
            rows = self.program.refine(rows.filter(is_kept))
            tasks = rows.select("line", "fault", "remark", **cells).collect(engine="streaming")
            if before is not None:
                tasks = tasks.filter(pl.col("line") > before["line"][-1])
            before = led.tail(_ROWS_BACK) if len(led) and "thread" in self._places else None
            self._remarks[_OTHER_ROWS] += len(block) - len(tasks)
            self._remarks.update(tasks["remark"].filter(tasks["fault"].is_null()).drop_nulls())
            yield tasks.drop("remark")

    def notes(self) -> list[str]:
        marks = " and its ".join(self.times)
        remarks = [f"{count:,} rows {remark}." for remark, count in self._remarks.items() if count]
        return [f"It is a log of {self.program.name}, which stamps a task's {marks}.", *remarks]


def _one_ahead(blocks: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """The same blocks, each read on another thread while the one before is being used."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, blocks, None)
        while (block := coming.result()) is not None:
            coming = pool.submit(next, blocks, None)
            yield block


def recognised(table: CellTable, options: Options) -> Log | None:
    """The table as a known program's log, unless the user has named other columns than its own."""
    if isinstance(table, Matched):
        places = {x: at for at, x in enumerate(table.names) if x not in table.program.spare}
        return Log(table, table.program, places, options)
    asked = options.asked
    times = {at for at, name in enumerate(table.names) if key(name) in START.usual + END.usual}
    for program in PROGRAMS:
        found = {field: _places_of(keys, table.names) for field, keys in program.keys.items()}
        places = {field: each[0] for field, each in found.items() if each}
        if not places or program.keys.keys() - places.keys() - set(OPTIONAL):
            continue
        has_other_times = program.may_differ and not times <= {*places.values()}
        if has_other_times or ({*FIELDS[:3]} <= places.keys() and {*asked} - {"server"}):
            continue
        if (server := asked.get("server")) in table.names:
            places["server"] = table.names.index(str(server))
        own = {field: key(table.names[place]) for field, place in places.items()}
        if all(own.get(field) == key(name) for field, name in asked.items()):
            log = Log(table, program, places, options)
            if _has_durations(log):
                return log
    return None


def resembled(names: list[str]) -> str | None:
    """The program that has such columns, though the table may not fit its entry."""
    return next((name for name, signs in SIGNS.items() if _places_of(signs, names)), None)


def _places_of(keys: str, names: list[str]) -> list[int]:
    names = [re.sub(r"(?i)^#?Fields:? ", "", name) for name in names]  # as in the W3C's format
    return [at for x in keys.split() for at, name in enumerate(names) if re.fullmatch(x, name)]


def _has_durations(log: Log) -> bool:
    """Whether some row is a request that has one, since another file may use the same names."""
    for block in log.blocks([FIELDS.index("duration")]):
        if len(durations := block[:, -1].drop_nulls().cast(pl.String)):
            return bool(durations.str.contains(r"^ *[0-9.,]+([eE][-+]?[0-9]+|[a-zµμ].*)?$").any())
    return False
