"""From flags to systems and settings, with what commands say of a user's files."""

import sys
import tomllib
import warnings
from pathlib import Path
from typing import Any

from lb_gym._checks import InputError, located, one_of
from lb_gym._model.measured import Measured
from lb_gym._model.scenarios import SCENARIOS, Scenario, make_system
from lb_gym._model.system import System
from lb_gym._model.trace_loading import describe_trace, read_trace
from lb_gym._readers.formats.text import read_toml
from lb_gym._specs import table
from lb_gym._text import printable
from lb_gym.agents._plumbing.registry import is_name
from lb_gym.agents._plumbing.saved import read_run
from lb_gym.train._cli.flags import OneSystem, Overrides, Sweep, Workload
from lb_gym.train._learning.defaults import SETTINGS
from lb_gym.train._learning.folder import read_system

_TRACE_FLAGS = (
    "start_column",
    "end_column",
    "duration_column",
    "dates",
    "decimal",
    "time_unit",
    "duration_unit",
    "sheet",
    "keep_open",
)
_FAR = 3
"""The ratio of loads from which a scenario's utilities no longer set policies apart."""


def system_of(flags: Workload, default: Scenario = "hedge") -> System:
    reading = {name: getattr(flags, name) for name in _TRACE_FLAGS if getattr(flags, name)}
    trace = None
    if flags.trace is not None:
        trace = read_trace(flags.trace, need_durations=flags.service is None, **reading)
    elif reading:
        raise InputError(f"--{next(iter(reading)).replace('_', '-')} needs --trace.")
    n, rho = (flags.n, flags.rho) if isinstance(flags, OneSystem) else (None, None)
    scenario = default if flags.scenario is None else flags.scenario
    base = make_system(scenario)
    system = make_system(
        base,
        n=n,
        rho=rho,
        service=flags.service,
        arrivals=flags.arrivals,
        trace=trace,
        reports=flags.reports,
    )
    if trace is not None:
        is_load_set = rho is not None if isinstance(flags, OneSystem) else _sweeps_load(flags)
        report_trace(system, base, scenario in SCENARIOS, is_load_set)
    report_fits(system)
    return system


def _sweeps_load(flags: Workload) -> bool:
    return isinstance(flags, Sweep) and bool(flags.n or flags.rho)


def system_of_first_run(agents: tuple[str, ...]) -> Scenario:
    for agent in agents:
        if not is_name(agent) and Path(agent).is_dir():
            return read_system(read_run(Path(agent)))
    return "hedge"


def settings_of(flags: Overrides) -> dict[str, Any]:
    """Training settings from the file, and over them those from flags."""
    settings: dict[str, Any] = {}
    if flags.config is not None:
        with located(flags.config):
            for key, value in read_toml(flags.config).items():
                settings[one_of("setting", key.replace("-", "_"), SETTINGS)] = value
    sb3 = table("sb3", settings.pop("sb3", {}))
    for item in flags.sb3:
        try:
            sb3 |= tomllib.loads(item.replace("=True", "=true").replace("=False", "=false"))
        except tomllib.TOMLDecodeError:
            raise InputError(f"--sb3 takes name=value, such as n_epochs=8, not {item!r}.") from None
    given = {name: getattr(flags, name, None) for name in SETTINGS} | {"sb3": sb3 or None}
    return settings | {name: value for name, value in given.items() if value is not None}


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
