"""JSON Lines: one object on each line. A nested key is named as in `timing.start`."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import polars as pl

from lb_gym._checks import InputError
from lb_gym._readers.delimited import Lines
from lb_gym._readers.header import Header


class JsonLines(Lines):
    def __init__(self, path: Path, head: list[str]) -> None:
        routes: dict[tuple[str, ...], None] = {}
        for line in head:
            with contextlib.suppress(ValueError, RecursionError):
                routes |= dict.fromkeys(_routes(json.loads(line), ()))
        self._routes = [route for route in routes if route and "'" not in "".join(route)]
        if not self._routes:
            raise InputError("The file is not JSON Lines, which has one whole object on each line.")
        super().__init__(path, Header([".".join(route) for route in self._routes], 0, None, ()))

    def _split(self, lines: pl.DataFrame, places: Sequence[int]) -> pl.DataFrame:
        text = pl.col("text")
        cells = {
            str(place): text.str.json_path_match("$" + "".join(f"['{key}']" for key in route))
            for place, route in enumerate(self._routes)
            if place in places
        }
        is_whole = text.str.json_path_match("$").is_not_null()
        return lines.select("line", fault=pl.when(~is_whole).then(pl.lit("not JSON")), **cells)


def _routes(value: object, route: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _routes(item, (*route, key))
    else:
        yield route
