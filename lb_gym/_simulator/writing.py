"""How a kernel writes the parts of an observation that follow the pools or their histogram."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from lb_gym._jit import inline
from lb_gym._simulator.pools import Pools
from lb_gym._simulator.rule import Arrival
from lb_gym._types import Array

Writer: TypeAlias = Callable[[Array, Any, Any, Pools, Any, Arrival], None]
"""`write(out, at, numbers, pools, row, arrival)` fills a part, which begins at `out[at]`.

`numbers` are the part's own constants, which must always have the same types. The dispatcher sees
that `row` of the `pools`. A writer may read their occupancy, but their order is not always kept.
"""
Layout: TypeAlias = tuple[tuple[int, Any], ...]
"""For each writer, where its part begins in an observation, and its numbers."""


@inline
def _nothing(out: Array, at: Any, layout: Any, pools: Pools, row: Any, arrival: Arrival) -> None:
    pass


@functools.cache
def joined(writers: tuple[Writer, ...]) -> Writer:
    """One writer for all these parts. Its numbers are their `Layout`."""
    if not writers:
        return _nothing
    earlier, last, index = joined(writers[:-1]), writers[-1], len(writers) - 1

    @inline
    def write(out: Array, at: Any, layout: Any, pools: Pools, row: Any, arrival: Arrival) -> None:
        earlier(out, at, layout, pools, row, arrival)
        start, numbers = layout[index]
        last(out, np.uint64(at + start), numbers, pools, row, arrival)

    return write


def variant_of(writers: tuple[Writer, ...]) -> str:
    """A name for the machine code that holds these writers."""
    return "".join(writer.__name__ for writer in writers)
