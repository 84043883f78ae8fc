"""The flags of each command."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import tyro

from lb_gym.agents._plumbing.names import NAMES
from lb_gym.train._learning.settings import Auto, Settings

_AGENTS = (
    f"{', '.join(NAMES)}, or folders of training runs. "
    "Without --scenario, the first such run gives the system."
)


@dataclass(frozen=True, kw_only=True)
class Output:
    json: bool = False
    """Print one JSON object; progress goes to standard error."""


@dataclass(frozen=True, kw_only=True)
class Workload(Output):
    scenario: Auto[str] = None
    """hedge (default), tiers, streaming, capacities, mixed, or a TOML file."""
    service: Auto[str] = None
    """Durations, such as deterministic or lognormal:cv=2."""
    arrivals: Auto[str] = None
    """Changing load, such as sinusoidal:amplitude=0.5,period=24."""
    trace: Auto[Path] = None
    """A CSV or TSV file of recorded tasks."""
    start_column: Auto[str] = None
    """The trace's column of start times, if its name is unusual."""
    end_column: Auto[str] = None
    """Likewise, of end times."""
    duration_column: Auto[str] = None
    """Likewise, of durations."""
    dates: Auto[str] = None
    """day-first or month-first, for a trace that does not show which."""
    decimal: Auto[str] = None
    """point or comma, for a trace that does not show which."""
    time_unit: Auto[str] = None
    """The unit of the trace's numbers: ns, us, ms, s, min, h or d."""


@dataclass(frozen=True, kw_only=True)
class OneSystem(Workload):
    n: Auto[int] = None
    """The number of pools."""
    rho: Auto[float] = None
    """The load per pool. A trace's durations are scaled to it."""


@dataclass(frozen=True, kw_only=True)
class Simulation:
    horizon: Auto[float] = None
    """Model time measured in each replication. Default: about 100,000 arrivals."""
    warmup: Auto[float] = None
    """Model time before that."""
    replications: Auto[int] = None
    """Independent runs. Default: 20, or 5 on a trace."""


@dataclass(frozen=True, kw_only=True)
class Overrides:
    config: Auto[Path] = None
    """A TOML file of training settings, named as the flags of train. Flags win."""
    sb3: tuple[str, ...] = ()
    """Further arguments for the algorithm, such as n_epochs=8 ent_coef=0.01."""


@dataclass(frozen=True, kw_only=True)
class Demo(OneSystem):
    """Train PPO, compare it with the baselines and the bounds, and write a report."""

    out: Auto[Path] = None
    """The folder for the run and the report. Default: a new one in results/."""
    steps: Auto[int] = None
    """Training steps."""
    seed: int = 0


@dataclass(frozen=True, kw_only=True)
class Bound(OneSystem):
    """Show both upper bounds and the optimal assignment."""


@dataclass(frozen=True, kw_only=True)
class Evaluate(Simulation, OneSystem):
    """Measure agents on the same tasks, with 95% intervals."""

    agents: Annotated[Auto[tuple[str, ...]], tyro.conf.arg(help=_AGENTS)] = None
    exact: bool = False
    """Solve each agent's Markov chain instead of simulating it."""
    holdout: Auto[float] = None
    """Use only this last fraction of the trace."""
    threads: Auto[int] = None
    """Replications at once. Default: one on each core."""
    seed: int = 0


@dataclass(frozen=True, kw_only=True)
class Solve(OneSystem):
    """Find the exact optimum of a small system."""


@dataclass(frozen=True, kw_only=True)
class Train(Overrides, Settings, OneSystem):
    """Train an agent with PPO, DQN or A2C."""

    out: Path
    """The folder of the run."""
    resume: bool = False
    """Go on from the last checkpoint in that folder."""
    overwrite: bool = False
    """Replace the run in that folder."""


@dataclass(frozen=True, kw_only=True)
class Sweep(Overrides, Simulation, Workload):
    """Run a grid of experiments, on all cores or on a Dask cluster."""

    out: Path
    """The folder of the sweep. A sweep that is there goes on."""
    n: tuple[int, ...] = ()
    """Numbers of pools."""
    rho: tuple[float, ...] = ()
    """Loads per pool."""
    agents: tuple[str, ...] = ("jlmu", "slta", "whittle")
    """As for evaluate, and ppo, dqn or a2c to train one in each cell."""
    seeds: Annotated[tuple[int, ...], tyro.conf.arg(aliases=["--seed"])] = (0,)
    """Each fixes the tasks of a cell, and a learner's training."""
    steps: Auto[int] = None
    """Training steps for each learner."""
    reward: Auto[str] = None
    """The reward that learners train on."""
    holdout: Auto[float] = None
    """Train on the first part of the trace, and evaluate all agents on this last fraction."""
    workers: Auto[int] = None
    """Processes on this machine. Default: one for each core."""
    scheduler: Auto[str] = None
    """The address of a Dask scheduler to use instead."""


@dataclass(frozen=True, kw_only=True)
class Reproduce(Output):
    """Compute the paper's table, figures and counterexample."""

    what: tyro.conf.Positional[str] = "all"
    """all, table1, assignments, counterexample, fluid, slta or convergence."""
    out: Path = Path("results/paper")
    """The folder for the report and its files."""
    seed: int = 0


COMMANDS: dict[str, type[Output]] = {
    command.__name__.lower(): command
    for command in (Demo, Bound, Evaluate, Solve, Train, Sweep, Reproduce)
}
