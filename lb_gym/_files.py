"""Reading text as people save it, and writing files atomically."""

import codecs
import io
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lb_gym._checks import InputError
from lb_gym._types import Array

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {b"PK\x03\x04": "a zip archive or a workbook", b"\x1f\x8b": "gzip", b"PAR1": "Parquet"}


def open_text(path: Path, most_bytes: int) -> io.TextIOWrapper:
    """Open a user's file in the encoding that its first megabyte shows."""
    try:
        size = path.stat().st_size
        if size > most_bytes:
            raise InputError(f"The file has {size:,} bytes, past the limit of {most_bytes:,}.")
        stream = io.BufferedReader(io.FileIO(path), buffer_size=1 << 20)
    except OSError as error:
        raise InputError(f"Cannot read the file: {error.strerror}.") from None
    head = stream.peek()
    for mark, kind in _NOT_TEXT.items():
        if head.startswith(mark):
            stream.close()
            raise InputError(f"The file is {kind}. Unpack it or save it as plain text.")
    return io.TextIOWrapper(stream, _encoding(head), errors="replace")


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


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
    finally:
        draft.unlink(missing_ok=True)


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


def check_version(what: object, found: object, newest: int) -> None:
    if found not in range(1, newest + 1):
        raise InputError(
            f"{what} has format version {found!r}, and this lb-gym reads up to {newest}. "
            "If a later release wrote it, upgrade lb-gym."
        )


def write_arrays(path: Path, arrays: Mapping[str, Array]) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    write_atomically(path, buffer.getvalue())


def read_arrays(path: Path) -> dict[str, Array]:
    """Read an .npz file, without unpickling anything."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            return {name: archive[name] for name in archive.files}
    except FileNotFoundError:
        raise InputError(f"{path} is missing.") from None
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is damaged: it is not an archive of plain arrays.") from None
