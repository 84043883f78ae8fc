"""What commands print. No text is ever read as markup."""

import json
from typing import Any

from lb_gym._text import Table, printable


def print_json(content: dict[str, Any]) -> None:
    print(json.dumps(content, indent=2, allow_nan=False))


def say(text: str) -> None:
    print(printable(text))


def print_table(table: Table) -> None:
    print(table.text())
