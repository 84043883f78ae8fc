"""Join the Largest Marginal Utility: the paper's greedy policy."""

from lb_gym._model.system import ranking
from lb_gym._types import Floats
from lb_gym.agents._plumbing.index import IndexRule


class Jlmu(IndexRule):
    """A pool whose next slot ranks best."""

    def parameters(self, levels: int) -> Floats:
        return ranking(self.system).worth(levels)
