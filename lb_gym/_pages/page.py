"""A self-contained HTML report, with its tables and figures as files beside it."""

import base64
import html
from dataclasses import dataclass, field
from pathlib import Path

from matplotlib.figure import Figure

from lb_gym._files import Rows, write_atomically, write_csv
from lb_gym._pages.figures import png
from lb_gym._text import Table, tag

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: 2px 9px; text-align: left; white-space: nowrap; border-bottom: 1px solid #ddd }
caption { text-align: left; padding: .3rem 0 }
div { overflow-x: auto }
div p { font-size: 14px; color: #555; margin: .3rem 0 }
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
    table: Table | None = None
    """The rows as the page shows them, rounded to their intervals."""


def write_report(folder: Path, title: str, sections: list[Section]) -> Path:
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{tag('title', title)}<style>{_STYLE}</style>{tag('h1', title)}",
    ]
    for section in sections:
        parts += [tag("h2", section.title), *(tag("p", text) for text in section.paragraphs)]
        if section.figure is not None:
            image = png(section.figure)
            write_atomically(folder / f"{section.name}.png", image)
            source = f"data:image/png;base64,{base64.b64encode(image).decode()}"
            parts.append(f'<img alt="{html.escape(section.title)}" src="{source}">')
        if section.rows:
            write_csv(folder / f"{section.name}.csv", section.rows)
            if section.show_rows:
                parts.append((section.table or _table(section)).html())
    write_atomically(folder / "report.html", "\n".join(parts) + "\n</html>\n")
    return folder / "report.html"


def _table(section: Section) -> Table:
    headings = [name.replace("_", " ") for name in section.rows[0]]
    return Table(headings, [list(row.values()) for row in section.rows])
