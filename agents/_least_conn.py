"""Weighted least connections, as NGINX's least_conn and IPVS's wlc."""

from lb_gym._types import Floats
from lb_gym.agents._plumbing.index import IndexRule, WeightedRule


class LeastConn(WeightedRule, IndexRule):
    """The smallest tasks / weight."""

    def parameters(self, levels: int) -> Floats:
        return self.lowest_ratio(levels, extra=0)
