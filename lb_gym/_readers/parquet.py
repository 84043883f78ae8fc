"""The sizes of a Parquet file's columns, from its footer.

Polars unpacks a whole page before anything can look at it, and does not say how large that is.
The footer is a struct in Thrift's compact encoding, whose fields have numbers.
"""

import io
from collections import Counter
from pathlib import Path
from typing import Any

from lb_gym._checks import InputError

_ROW_GROUPS, _COLUMNS, _ABOUT, _PATH, _UNPACKED_SIZE = 4, 1, 3, 3, 6
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)


def unpacked_sizes(path: Path) -> Counter[str]:
    """The bytes that each column takes once it is unpacked."""
    sizes: Counter[str] = Counter()
    try:
        with path.open("rb") as stream:
            stream.seek(-8, io.SEEK_END)
            length = int.from_bytes(stream.read(4), "little")
            stream.seek(-8 - length, io.SEEK_END)
            footer = _value(io.BytesIO(stream.read(length)), _STRUCT)
        for group in footer[_ROW_GROUPS]:
            for column in group[_COLUMNS]:
                sizes[column[_ABOUT][_PATH][0].decode()] += column[_ABOUT][_UNPACKED_SIZE]
    except (
        OSError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
    ):
        raise InputError("Cannot read the table: the Parquet file's footer is damaged.") from None
    return sizes


def _value(stream: io.BytesIO, kind: int) -> Any:
    if kind == _STRUCT:
        fields = {}
        number = 0
        while header := stream.read(1)[0]:
            step, kind = divmod(header, 16)
            number = number + step if step else _value(stream, _I16)
            fields[number] = kind == _TRUE if kind <= _FALSE else _value(stream, kind)
        return fields
    if kind in (_LIST, _SET):
        count, kind = divmod(stream.read(1)[0], 16)
        return [_value(stream, kind) for _ in range(_unsigned(stream) if count == 15 else count)]
    if kind in (_I16, _I32, _I64):
        folded = _unsigned(stream)
        return (folded >> 1) ^ -(folded & 1)
    if kind == _BINARY:
        return stream.read(_unsigned(stream))
    return stream.read({_TRUE: 1, _FALSE: 1, _BYTE: 1, _DOUBLE: 8}[kind])[0]


def _unsigned(stream: io.BytesIO) -> int:
    """A whole number in groups of seven bits, the lowest first."""
    number = 0
    for shift in range(0, 70, 7):
        byte = stream.read(1)[0]
        number |= (byte & 127) << shift
        if byte < 128:
            break
    return number
