"""The best policy that a search of a few seconds finds for a system."""

from typing import Any

from lb_gym._checks import InputError
from lb_gym._model.system import System
from lb_gym._simulator.rule import Rule
from lb_gym._types import Array
from lb_gym.agents._tuning.search import tune


class Tuned(Rule):
    """An order of the slots. Under reports it may be a `forecast` rule, unless that is False."""

    def __init__(self, system: System, forecast: bool = True) -> None:
        super().__init__(system)
        if not isinstance(forecast, bool):
            raise InputError(f"forecast must be true or false, not {forecast!r}.")
        self.rule = tune(system, forecast)
        self.choose = self.rule.choose
        self.choose_in_view = self.rule.choose_in_view
        self.picks_class = self.rule.picks_class
        self.deterministic = self.rule.deterministic

    def parameters(self, levels: int) -> Any:
        return self.rule.parameters(levels)

    def ignored_classes(self, levels: int) -> Array | bool:
        return self.rule.ignored_classes(levels)
