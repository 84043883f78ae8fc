"""Opening text as people save it."""

import codecs
import io
from pathlib import Path

from lb_gym._checks import InputError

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
