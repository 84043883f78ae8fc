"""Join the Largest Marginal Utility: the paper's greedy policy."""

from lb_gym._checks import one_of
from lb_gym._model.system import System, ranking
from lb_gym._types import Floats
from lb_gym.agents._parametric.index import IndexRule


class Jlmu(IndexRule):
    """A pool whose next slot ranks best. Of several, the `first` in order or a `random` one."""

    needs_only_worths = True

    def __init__(self, system: System, ties: str = "first") -> None:
        super().__init__(system)
        self.random_ties = one_of("ties", ties, ("first", "random")) == "random"

    def parameters(self, levels: int) -> Floats:
        return ranking(self.system).worth(levels)
