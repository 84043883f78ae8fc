"""Round-robin dispatch."""

from typing import Any

from lb_gym._jit import inline
from lb_gym._simulator.pools import Pools
from lb_gym._types import Array
from lb_gym.agents._plumbing.rule import Rule


@inline
def _round_robin(parameters: int, pools: Pools, memory: Array, stream: Array) -> Any:
    pool = memory[0]
    memory[0] = pool + 1 if pool + 1 < len(pools.class_of) else 0
    return pool


class RoundRobin(Rule):
    """Each pool in turn."""

    choose = staticmethod(_round_robin)
    picks_class = False
    looks = False
    memory_size = 1
