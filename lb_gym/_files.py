"""The files that the project writes: atomically, and with a format version."""

import contextlib
import csv
import io
import json
import lzma
import os
import sys
import tokenize
import uuid
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lb_gym._checks import InputError, check_version
from lb_gym._types import Array

DAMAGED_ARCHIVE = (
    OSError,
    ValueError,
    EOFError,
    TypeError,
    LookupError,
    RuntimeError,
    SyntaxError,
    MemoryError,
    lzma.LZMAError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)
"""What NumPy and zipfile raise, depending on which bit is wrong."""
Rows = Sequence[Mapping[str, Any]]


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write a file so that a reader, even after a crash, finds the old content or the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other commands out of a folder. The system drops the lock when its holder dies.

    A folder that is made for this, and stays empty, is removed again.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder.")
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as held:
        if sys.platform != "win32":
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            held.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"Another command is writing to {folder}. Wait, or choose another."
                ) from None
            except OSError:
                warnings.warn(
                    f"{folder} cannot be locked. Run one command at a time in it.", stacklevel=3
                )
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                for path in made:
                    path.rmdir()


def write_document(path: Path, kind: str, version: int, content: Mapping[str, Any]) -> None:
    """Write JSON that names its format and the version of that format."""
    document = {"format": kind, "format_version": version, **content}
    write_atomically(path, json.dumps(document, indent=2, allow_nan=False) + "\n")


def read_document(path: Path, kind: str, version: int) -> dict[str, Any]:
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{path} is damaged: it is not valid JSON ({error}).") from None
    if not isinstance(document, dict) or document.pop("format", None) != kind:
        raise InputError(f"{path} is damaged, or is not an {kind} file.")
    check_version(path, document.pop("format_version", None), version)
    return document


def write_arrays(path: Path, arrays: Mapping[str, Array]) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    write_atomically(path, buffer.getvalue())


def read_arrays(path: Path) -> dict[str, Array]:
    """Read an .npz file, without unpickling anything."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            if archive.zip.testzip():  # NumPy alone may stop reading before the checksum
                raise zipfile.BadZipFile
            return {name: archive[name] for name in archive.files}
    except FileNotFoundError:
        raise InputError(f"{path} is missing.") from None
    except DAMAGED_ARCHIVE:
        raise InputError(f"{path} is damaged: it is not an archive of plain arrays.") from None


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
