"""Pools as an observation."""

from typing import Any

import numpy as np

from lb_gym._jit import inline
from lb_gym._simulator.pools import Pools
from lb_gym._types import Array


@inline
def write_observation(pools: Pools, row: Any, levels: int, out: Array, at: int) -> None:
    """From `out[at]` on, write a histogram with that many levels, or with none the occupancies."""
    if not levels:
        for pool in range(len(pools.class_of)):
            out[np.uint64(at + pool)] = np.int32(pools.occupancy[row, pool])
        return
    for index in range(len(pools.first) - 1):
        stop = pools.first[index + 1]
        size = np.float32(stop - pools.first[index])
        for level in range(levels):
            filled = np.int32(stop - pools.boundary[row, index, level + 1])
            out[np.uint64(at + level)] = np.float32(filled) / size
        at += levels
