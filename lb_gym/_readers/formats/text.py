"""Opening text as people save it: in any encoding, compressed or not. TOML is read here too."""

import bz2
import codecs
import gzip
import io
import lzma
import tomllib
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lb_gym._checks import InputError
from lb_gym._specs import table

MAX_BYTES = 4_000_000_000
_MAX_TOML_BYTES = 20_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
ZIP = b"PK\x03\x04"
PARQUET = b"PAR1"
_NOT_TEXT = {
    ZIP: "a zip archive or a workbook",
    PARQUET: "Parquet",
    b"\xd0\xcf\x11\xe0": "an old or encrypted workbook",
    b"\x28\xb5\x2f\xfd": "Zstandard",
}
_UNPACKERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b\x08": gzip.GzipFile,
    b"BZh": bz2.BZ2File,
    b"\xfd7z": lzma.LZMAFile,
}


class _Limited(io.RawIOBase):
    """A stream that stops with an error once it has given too many bytes."""

    def __init__(self, stream: io.BufferedIOBase, most_bytes: int | None) -> None:
        self._stream = stream
        self._most_bytes = most_bytes
        self._bytes = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count = self._stream.readinto(buffer)
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"The file is damaged: {error}.") from None
        self._bytes += count
        check_unpacked(self._bytes, self._most_bytes)
        return count

    def close(self) -> None:
        self._stream.close()
        super().close()


def check_unpacked(size: int, most_bytes: int | None = None) -> None:
    most_bytes = most_bytes or MAX_BYTES
    if size > most_bytes:
        raise InputError(f"Unpacked, the file is past the limit of {most_bytes:,} bytes.")


def signature(path: Path, most_bytes: int | None = None) -> bytes:
    """The first four bytes of a file that is within the limit."""
    most_bytes = most_bytes or MAX_BYTES
    try:
        size = path.stat().st_size
        if size > most_bytes:
            raise InputError(f"The file has {size:,} bytes, past the limit of {most_bytes:,}.")
        if not (path.is_file() or path.is_dir()):
            return b""
        with path.open("rb") as stream:
            return stream.read(4)
    except OSError as error:
        raise InputError(f"Cannot read the file: {error.strerror}.") from None


def open_text(path: Path, most_bytes: int | None = None) -> io.TextIOWrapper:
    """Open a user's file, compressed or not, in the encoding that its first megabyte shows."""
    unpack = _UNPACKERS.get(signature(path, most_bytes)[:3], io.FileIO)
    stream = io.BufferedReader(_Limited(unpack(path), most_bytes), buffer_size=1 << 20)
    try:
        head = stream.peek()
        if kind := _NOT_TEXT.get(head[:4]):
            raise InputError(f"The file is {kind}. Unpack it or save it as plain text.")
    except InputError:
        stream.close()
        raise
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


def read_toml(path: Path) -> dict[str, Any]:
    with open_text(path, _MAX_TOML_BYTES) as stream:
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
