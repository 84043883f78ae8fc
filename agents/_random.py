"""Random dispatch."""

from typing import Any

from lb_gym._jit import inline
from lb_gym._simulator.draws import below
from lb_gym._simulator.pools import Pools
from lb_gym._simulator.rule import Arrival, BlindRule
from lb_gym._types import Array


@inline
def _random(parameters: int, pools: Pools, arrival: Arrival, memory: Array, stream: Array) -> Any:
    return below(stream, len(pools.class_of))


class Random(BlindRule):
    """A pool drawn uniformly."""

    choose = staticmethod(_random)
