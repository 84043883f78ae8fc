"""Reading TOML: scenarios and settings."""

import tomllib
import warnings
from pathlib import Path
from typing import Any

from lb_gym._checks import InputError
from lb_gym._readers.text import open_text
from lb_gym._specs import table

_MAX_BYTES = 20_000_000


def read_toml(path: Path) -> dict[str, Any]:
    with open_text(path, _MAX_BYTES) as stream:
        text = stream.read().replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")
        if stream.encoding == "cp1252":
            message = f"{path} is not UTF-8. Names in it are read as Windows-1252."
            warnings.warn(message, stacklevel=1)
    try:
        return table("The file", tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"This is not valid TOML: {error}. "
            'Numbers take a decimal point, and text takes straight quotes (").'
        ) from None
