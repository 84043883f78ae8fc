"""The trained agent for every system, which ships with the package."""

import functools

from lb_gym._files import read_arrays
from lb_gym._model.system import System
from lb_gym.agents._parametric.saved import WEIGHTS
from lb_gym.agents._parametric.slot_network import SlotNetwork
from lb_gym.agents._pretrained import PRETRAINED

_read_once = functools.cache(read_arrays)


class General(SlotNetwork):
    """What `lb-gym train --scenario UtilityLB-Any-v0 --algo es` learns with its default seed."""

    def __init__(self, system: System) -> None:
        super().__init__(system, _read_once(PRETRAINED / "general" / WEIGHTS))
