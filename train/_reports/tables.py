"""Tables as CSV."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lb_gym._files import write_atomically

Rows = Sequence[Mapping[str, Any]]


def write_csv(path: Path, rows: Rows, columns: Sequence[str] = ()) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(
        text,
        columns or list(dict.fromkeys(name for row in rows for name in row)),
        lineterminator="\n",
    )
    writer.writeheader()
    writer.writerows({name: _as_text(value) for name, value in row.items()} for row in rows)
    write_atomically(path, text.getvalue())


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
