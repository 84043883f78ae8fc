"""What every hand-written policy has in common."""

from typing import Any, ClassVar

from lb_gym._model.system import System
from lb_gym._simulator.running import Choose
from lb_gym._types import Array


class Rule:
    """A policy whose `choose` is compiled, both into the event loop and into `predict`."""

    choose: Choose
    picks_class: bool = True
    """It always takes a least loaded pool of some class, so it can give class actions."""
    looks: ClassVar[bool] = True
    """It reads the occupancies."""
    deterministic: ClassVar[bool] = False
    """Its choice follows from the state alone, so it can be evaluated exactly."""
    memory_size = 0

    def __init__(self, system: System) -> None:
        self.system = system

    def parameters(self, levels: int) -> Any:
        """What `choose` reads, valid for occupancies below `levels`."""
        return 0

    def levels_needed(self, memory: Array) -> int:
        """The levels that `choose` looks at with this memory, beyond those that pools are on."""
        return 0

    def ignored_classes(self, levels: int) -> Array | bool:
        """The classes whose occupancy, below `levels`, never changes the choice."""
        return False
