"""A self-contained HTML report, with its tables and figures as files beside it."""

import base64
import html
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from lb_gym._files import write_atomically
from lb_gym.train._reports.figures import png
from lb_gym.train._reports.tables import Rows, write_csv

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .6rem; text-align: right; border-bottom: 1px solid #ddd }
div { overflow-x: auto }
"""


@dataclass
class Section:
    name: str
    """The stem of its files."""
    title: str
    paragraphs: list[str]
    figure: Figure | None = None
    rows: Rows = field(default_factory=list)
    show_rows: bool = True
    """Whether the page shows the rows, which the CSV file always holds."""


def write_report(folder: Path, title: str, sections: list[Section]) -> Path:
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{_tag('title', title)}<style>{_STYLE}</style>{_tag('h1', title)}",
    ]
    for section in sections:
        parts += [_tag("h2", section.title), *(_tag("p", text) for text in section.paragraphs)]
        if section.figure is not None:
            image = png(section.figure)
            write_atomically(folder / f"{section.name}.png", image)
            source = f"data:image/png;base64,{base64.b64encode(image).decode()}"
            parts.append(f'<img alt="{html.escape(section.title)}" src="{source}">')
        if section.rows:
            write_csv(folder / f"{section.name}.csv", section.rows)
            if section.show_rows:
                parts.append(_table(section.rows))
    write_atomically(folder / "report.html", "\n".join(parts) + "\n</html>\n")
    return folder / "report.html"


def _tag(name: str, value: Any) -> str:
    text = "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
    return f"<{name}>{html.escape(text)}</{name}>"


def _table(rows: Rows) -> str:
    lines = ["".join(_tag("th", name.replace("_", " ")) for name in rows[0])]
    lines += ["".join(_tag("td", value) for value in row.values()) for row in rows]
    return "<div><table>" + "\n".join(f"<tr>{line}</tr>" for line in lines) + "</table></div>"
