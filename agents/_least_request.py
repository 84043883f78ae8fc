"""The less loaded of two sampled pools, by weight."""

from lb_gym._types import Floats
from lb_gym.agents._parametric.index import WeightedRule
from lb_gym.agents._power_of_d import PowerOfD, among_open_tier


class LeastRequest(WeightedRule, PowerOfD):
    """Of two different pools drawn uniformly, the one with the smaller tasks / weight."""

    choose_within_limits = staticmethod(among_open_tier)

    def table(self, levels: int) -> Floats:
        return self.lowest_ratio(levels, extra=0)
