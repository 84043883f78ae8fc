"""Pools as an observation."""

import numpy as np

from lb_gym._jit import inline
from lb_gym._simulator.machine import LANES, share_lanes
from lb_gym._simulator.pools import Pools
from lb_gym._types import Array


@inline
def write_observations(
    pools: Pools, rows: Array, levels: int, out: Array, at: int, width: int
) -> None:
    """For each of the rows, a histogram with that many levels, or with none the occupancies.

    The first goes to `out[at]`, and each further one `width` places on.
    """
    if not levels:
        for k, row in enumerate(rows):
            for pool in range(len(pools.class_of)):
                out[np.uint64(at + k * width + pool)] = np.int32(pools.occupancy[row, pool])
        return
    classes, depth = pools.boundary.shape[1:]
    for index in range(classes):
        stop = pools.first[index + 1]
        size = np.float32(np.int32(stop - pools.first[index]))
        for level in range(0, levels, LANES if levels >= LANES else 1):
            if levels < LANES:
                for k, row in enumerate(rows):
                    filled = np.int32(stop - pools.boundary[row, index, level + 1])
                    out[np.uint64(at + k * width + level)] = np.float32(filled) / size
            else:
                first = min(level, levels - LANES)
                for k, row in enumerate(rows):
                    start = np.int64(row) * (classes * depth) + (index * depth + first + 1)
                    share_lanes(pools.boundary, start, stop, size, out, at + first + k * width)
        at += levels
