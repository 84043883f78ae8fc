"""What commands say about a user's trace and load tests, on standard error."""

import sys
import warnings

from lb_gym._model.measured import Measured
from lb_gym._model.system import System
from lb_gym._model.trace_summary import describe_trace
from lb_gym._text import printable

_FAR = 3
"""The ratio of loads from which a scenario's utilities no longer set policies apart."""


def report_trace(system: System, scenario: System, is_built_in: bool, is_load_set: bool) -> None:
    """Say what was read, and whether it suits the scenario that `system` was made from."""
    assert system.trace is not None
    first, *others = describe_trace(system.trace)
    _say(f"Read {first}:")
    for line in others:
        _say(f"  {line}")
    if is_built_in:
        _say(
            f"The utilities are those of the built-in scenario {scenario.name!r}, not your pools'. "
            "To give your own, pass --scenario FILE.toml with classes such as "
            'utility = { kind = "measured", file = "load-test.csv" }.'
        )
    if not is_load_set and not 1 / _FAR < system.rho / scenario.rho < _FAR:
        pools = round(system.trace.mean_tasks / scenario.rho)
        resize = f"--n {pools} to match the trace, or " if pools >= len(system.classes) else ""
        warnings.warn(
            f"The trace gives each of the {system.n:,} pools a load of {system.rho:.3g}, but the "
            f"scenario is made for {scenario.rho:.3g}. So far from that, policies tend to tie. "
            f"Pass {resize}--rho {scenario.rho:g} to scale the durations.",
            stacklevel=1,
        )


def report_fits(system: System) -> None:
    for name, pool_class in zip(system.class_names, system.classes, strict=True):
        if isinstance(utility := pool_class.utility, Measured):
            _say(
                f"Fitted {name!r} to {len(utility.tasks):,} points: misfit {utility.misfit:.3g} "
                f"({utility.relative_misfit:.1%} of their range). Beyond {max(utility.tasks):g} "
                f"tasks, each is taken to add {utility.last_slope:.3g}."
            )


def _say(line: str) -> None:
    print(printable(line), file=sys.stderr)
