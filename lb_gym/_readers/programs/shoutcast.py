"""SHOUTcast may write a row for each song that a listener hears. A task is the whole visit."""

import numpy as np
import polars as pl

from lb_gym._types import Array, Floats

NEXT_SONG = "the next song of a listener, joined to the row before"


def whole_visits(
    starts: Floats, ends: Floats, listeners: pl.Series, songs: pl.Series
) -> tuple[Floats, Array]:
    """The ends with each visit's first row lasting to its last, and which rows continue one.

    A row continues a visit if it begins, to within the log's second, where another song ended.
    """
    longer = ends.copy()
    continues = np.zeros(len(starts), bool)
    listener_of, song_of = listeners.to_list(), songs.to_list()
    ended: dict[tuple[str, int], list[tuple[int, str]]] = {}
    for row in np.lexsort((ends, starts)).tolist():
        if not starts[row] <= ends[row]:
            continue
        first, listener, song = row, listener_of[row], song_of[row]
        for gap in (0, -1, 1):
            visits = ended.get((listener, round(starts[row]) + gap), [])
            if earlier := next((visit for visit in visits if visit[1] != song), None):
                visits.remove(earlier)
                first = earlier[0]
                longer[first], continues[row] = max(longer[first], ends[row]), True
                break
        ended.setdefault((listener, round(ends[row])), []).append((first, song))
    return longer, continues
