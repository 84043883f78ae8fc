"""Weighted least connections, with ties to the lower class."""

from lb_gym._types import Floats
from lb_gym.agents._parametric.index import IndexRule, WeightedRule


class LeastConn(WeightedRule, IndexRule):
    """The smallest tasks / weight."""

    def parameters(self, levels: int) -> Floats:
        return self.lowest_ratio(levels, extra=0)
