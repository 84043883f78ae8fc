"""Finding columns in a CSV or TSV file, wherever its header is and whatever separates them."""

import csv
import io
import operator
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from lb_gym._checks import InputError, unknown
from lb_gym._readers.text import open_text

MAX_BYTES = 4_000_000_000
_DELIMITERS = ",;\t|"
_HEADER_LINES = 100
_CHUNK_ROWS = 50_000
_TOTALS = frozenset(
    spell(word)
    for word in ("total", "totals", "grand total", "sum")
    for spell in (str.lower, str.title, str.upper)
)

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNIT_WORDS = {
    "ns": "ns nanos nanoseconds",
    "us": "us μs micros microseconds",
    "ms": "ms msec millis milliseconds",
    "s": "s sec secs second seconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
    "d": "d day days",
}


class Wanted(NamedTuple):
    """A column to look for."""

    role: str
    names: Sequence[str]
    """In order of preference. Letter case, punctuation and a unit at the end do not matter."""
    flag: str


class Column(NamedTuple):
    role: str
    name: str
    place: int
    unit: str | None


class Layout(NamedTuple):
    delimiter: str
    header_line: int
    width: int
    columns: list[Column]


class Chunk(NamedTuple):
    lines: list[int]
    rows: list[tuple[str, ...]]
    """The cells of the columns that were asked for."""
    left_out: list[tuple[str, int]]
    """Rows whose cells would mislead, each as a reason and a line."""

    def cells(self, column: int) -> list[str]:
        return [row[column].strip() for row in self.rows]


def find_layout(path: Path, needs: Sequence[Sequence[Wanted]]) -> Layout:
    """Find the first row that has, for each of the `needs`, one of its columns."""
    with open_text(path, MAX_BYTES) as stream:
        head = io.StringIO(stream.read(1 << 17)).readlines()[:_HEADER_LINES]
    likeliest: tuple[tuple[int, int], list[str], Sequence[Wanted]] = ((-1, 0), [], ())
    for number, line in enumerate(head, 1):
        for delimiter in sorted(_DELIMITERS, key=line.count, reverse=True):
            row = [cell.strip() for cell in next(_reader([line], delimiter, strict=False), [])]
            found = [_match(row, alternatives) for alternatives in needs]
            columns = [column for column in found if column]
            if len({column.place for column in columns}) == len(needs):
                return Layout(delimiter, number, len(row), columns)
            names = [cell for cell in row if cell]
            if (len(columns), len(names)) > likeliest[0] and names:
                missing = needs[found.index(None) if None in found else -1]
                likeliest = ((len(columns), len(names)), names, missing)
    _, names, missing = likeliest
    if not names:
        raise InputError("The file is empty.")
    if len(missing[0].names) == 1:
        raise unknown("column", missing[0].names[0], [name[:40] for name in names[:40]])
    raise InputError(
        f"Found no {' or '.join(each.role for each in missing)} column among "
        f"{[name[:40] for name in names[:40]]}. The file needs a header row; "
        f"name the column with {' or '.join(each.flag for each in missing)}."
    )


def read_chunks(path: Path, layout: Layout, most_lines: int) -> Iterator[Chunk]:
    """The cells of the columns, some rows at a time. Blank rows are passed over."""
    _check_length(path, most_lines)
    # The extra place makes it give a tuple even for one column.
    pick = operator.itemgetter(*(each.place for each in layout.columns), 0)
    width = layout.width
    with open_text(path, MAX_BYTES) as stream:
        for _ in range(layout.header_line):
            stream.readline()
        reader = _reader(stream, layout.delimiter, strict=True)
        chunk = Chunk([], [], [])
        line = layout.header_line + 1
        try:
            for row in reader:
                first = row[0].strip(" \x1a") if row else ""
                if len(row) > width and "".join(row[width:]).strip():
                    chunk.left_out.append(("more fields than the header", line))
                elif first in _TOTALS:
                    chunk.left_out.append(("a row of totals", line))
                elif first or "".join(row).strip().strip("\x1a"):
                    if len(row) < width:
                        row += [""] * (width - len(row))
                    chunk.lines.append(line)
                    chunk.rows.append(pick(row))
                    if len(chunk.lines) == _CHUNK_ROWS:
                        yield chunk
                        chunk = Chunk([], [], [])
                line = layout.header_line + reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"Line {line} is not valid CSV ({error}); check its quotes.") from None
        yield chunk


def _reader(lines: Sequence[str] | io.TextIOWrapper, delimiter: str, strict: bool) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _check_length(path: Path, most_lines: int) -> None:
    lines = 0
    with open_text(path, MAX_BYTES) as stream:
        while block := stream.read(1 << 22):
            lines += block.count("\n")
            if lines > most_lines + _HEADER_LINES:
                raise InputError(f"The file is past the limit of {most_lines:,} rows.")


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _match(row: list[str], alternatives: Sequence[Wanted]) -> Column | None:
    spelled: dict[str, tuple[int, str | None]] = {}
    for place, name in reversed(list(enumerate(row))):
        words = _words(name)
        last = words[-1] if len(words) > 1 else ""
        unit = next((unit for unit, forms in _UNIT_WORDS.items() if last in forms.split()), None)
        if unit or last == "utc":
            spelled.setdefault("".join(words[:-1]), (place, unit))
        spelled["".join(words)] = (place, unit)
    for wanted in alternatives:
        for name in wanted.names:
            key = "".join(_words(name))
            if key and key in spelled:
                place, unit = spelled[key]
                if row.count(row[place]) > 1:
                    raise InputError(f"Two columns are named {row[place]!r}. Rename one.")
                return Column(wanted.role, row[place], place, unit)
    return None
