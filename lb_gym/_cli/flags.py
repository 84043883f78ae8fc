"""The flags of each command. A field that is a dataclass shows in the help as a group."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import tyro

from lb_gym._cli.terminal import remark
from lb_gym._readers.recording import Options
from lb_gym._tasks import TASKS
from lb_gym.agents._plumbing.names import NAMES
from lb_gym.train._learning.settings import Auto, Settings

_TASKS = f"Of {', '.join(TASKS)}. Default: the one that a run was trained on, or all."
_AGENTS = (
    f"{', '.join(NAMES)}, with options as in slta:beta=0.1; the file of a tuned policy; the folder "
    "of a run, which without --scenario gives the system; or file.py:name or module:name, which "
    "runs that code."
)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    scenario: Auto[str] = None
    """hedge (default), tiers, streaming, capacities, mixed, a task's id, or a TOML file."""


@dataclass(frozen=True, kw_only=True)
class OneSystem(Scenario):
    n: Auto[int] = None
    """The number of pools."""
    rho: Auto[float] = None
    """The load per pool. A trace's durations are scaled to it."""


@dataclass(frozen=True, kw_only=True)
class Grid(Scenario):
    n: tuple[int, ...] = ()
    """Numbers of pools."""
    rho: tuple[float, ...] = ()
    """Loads per pool."""


@dataclass(frozen=True, kw_only=True)
class Workload:
    service: Auto[str] = None
    """Durations, such as deterministic or lognormal:cv=2."""
    arrivals: Auto[str] = None
    """Changing load, such as sinusoidal:amplitude=0.5,period=24."""
    reports: Auto[str] = None
    """Stale state, such as periodic:interval=0.1,dispatchers=4. Default: fresh state."""
    trace: Auto[tuple[Path, ...]] = None
    """Recorded tasks, in one or more files: a load balancer's log, or a table such as CSV."""


@dataclass(frozen=True, kw_only=True)
class Output:
    json: bool = False
    """Print one JSON object; progress goes to standard error."""


@dataclass(frozen=True, kw_only=True)
class OnASystem:
    """The groups of flags that most commands share."""

    system: OneSystem
    """The pools, and their load."""
    workload: Workload
    """The tasks, and what dispatchers know."""
    trace: Options
    """How to read --trace, if it needs telling."""
    output: Output
    """What is printed."""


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
class Demo(OnASystem):
    """Train PPO, compare it with the baselines and the bounds, and write a report."""

    out: Auto[Path] = None
    """The folder for the run and the report. Default: a new one in results/."""
    steps: Auto[int] = None
    """Training steps."""
    seed: int = 0


@dataclass(frozen=True, kw_only=True)
class Bound(OnASystem):
    """Show the upper bounds, the optimal assignment and SLTA's thresholds."""

    tight: bool = False
    """Also find the tight bound, which nears the optimum as time allows."""
    seconds: Auto[float] = None
    """About the longest that may take. Default: 45."""


@dataclass(frozen=True, kw_only=True)
class Evaluate(Simulation, OnASystem):
    """Measure agents on the same tasks, with 95% intervals."""

    agents: Annotated[Auto[tuple[str, ...]], tyro.conf.arg(help=_AGENTS)] = None
    explain: bool = False
    """Also say which decisions cost each agent the most, and draw that in results/."""
    exact: bool = False
    """Solve each agent's Markov chain instead of simulating it."""
    holdout: Auto[float] = None
    """Use only this last fraction of the trace."""
    threads: Auto[int] = None
    """Replications at once. Default: one on each core."""
    report: Auto[Path] = None
    """A folder for a page of advice. Your present rule is the log's own, or the first agent."""
    fixed_durations: bool = False
    """Declare that a task lasts as long on any server, though the log's are longer when busy."""
    seed: int = 0


@dataclass(frozen=True, kw_only=True)
class Score:
    """Score agents on the registered tasks: 0 is JLMU, and 1 the best known policy."""

    agents: tuple[str, ...] = ("slta", "whittle")
    """As for evaluate; file.py:name and module:name run that code."""
    tasks: Annotated[tuple[str, ...], tyro.conf.arg(help=_TASKS)] = ()
    sample: bool = False
    """Have networks draw their actions, instead of taking the likeliest."""
    quick: bool = False
    """Take a rougher score in a fraction of the time."""
    method: Auto[str] = None
    """A name for the agents as training seeds of one method, which get intervals together."""
    output: Output
    """What is printed."""


@dataclass(frozen=True, kw_only=True)
class Solve(OnASystem):
    """Find the exact optimum of a system that is not too large."""


@dataclass(frozen=True, kw_only=True)
class Tune(OnASystem):
    """Find a near-optimal policy in seconds, and say what it gains."""

    out: Auto[Path] = None
    """A TOML file for the policy, which --agents reads."""
    overwrite: bool = False
    """Replace that file."""
    holdout: Auto[float] = None
    """The last fraction of a trace, on which the gain is measured. Default: 0.3."""
    deal: bool = False
    """Under --reports, also tune the rule deal, by which dispatchers share out the free slots."""
    seed: int = 0
    """For that measurement. The search always gives the same policy."""


@dataclass(frozen=True, kw_only=True)
class Export(OnASystem):
    """Write a policy as a configuration for HAProxy or NGINX."""

    out: Path
    """The file for the configuration."""
    agent: str = "tuned"
    """jlmu, whittle, tuned, or the file of a tuned policy."""
    to: str = "haproxy"
    """haproxy, which runs the policy exactly; or nginx, which gets the best that it can express."""
    bind: str = "127.0.0.1:8080"
    """The address and the port to listen on."""
    mode: str = "tcp"
    """tcp, where a task is a connection; or http, where it is a request."""
    overwrite: bool = False
    """Replace that file."""


@dataclass(frozen=True, kw_only=True)
class Train(Overrides, Settings, OnASystem):
    """Train an agent with PPO, DQN, A2C or evolution strategies."""

    out: Path
    """The folder of the run."""
    resume: bool = False
    """Go on from the last checkpoint in that folder."""
    overwrite: bool = False
    """Replace the run in that folder."""


@dataclass(frozen=True, kw_only=True)
class Sweep(Overrides, Simulation, OnASystem):
    """Run a grid of experiments, on all cores or on a Dask cluster."""

    out: Path
    """The folder of the sweep. A sweep that is there goes on."""
    system: Grid  # type: ignore[assignment]
    """The pools, and their loads."""
    agents: tuple[str, ...] = ("jlmu", "slta", "whittle")
    """As for evaluate, and ppo, dqn, a2c or es to train one in each cell."""
    seeds: Annotated[tuple[int, ...], tyro.conf.arg(aliases=["--seed"])] = (0,)
    """Each fixes the tasks of a cell, and a learner's training."""
    steps: Auto[int] = None
    """Training steps for each learner."""
    reward: Auto[str] = None
    """The reward that learners train on."""
    warm_start: Auto[str] = None
    """What learners first imitate: jlmu, whittle, tuned or none."""
    holdout: Auto[float] = None
    """Train on the first part of the trace, and evaluate all agents on this last fraction."""
    workers: Auto[int] = None
    """Processes on this machine. Default: one for each core."""
    scheduler: Auto[str] = None
    """The address of a Dask scheduler to use instead."""


@dataclass(frozen=True, kw_only=True)
class Reproduce:
    """Compute the paper's table, figures and counterexample."""

    what: tyro.conf.Positional[str] = "all"
    """all, table1, assignments, counterexample, fluid, slta or convergence."""
    out: Path = Path("results/paper")
    """The folder for the report and its files."""
    seed: int = 0
    output: Output
    """What is printed."""


COMMANDS: dict[str, type] = {
    command.__name__.lower(): command
    for command in (Demo, Bound, Evaluate, Score, Solve, Tune, Export, Train, Sweep, Reproduce)
}


def of_the_system(flags: OnASystem) -> list[str]:
    """The arguments that give another command the same system."""
    arguments = []
    for name, value in (vars(flags.system) | vars(flags.workload) | vars(flags.trace)).items():
        flag = f"--{name.replace('_', '-')}"
        if value is True:
            arguments.append(flag)
        elif value:
            arguments += [flag, *map(str, value if isinstance(value, tuple) else [value])]
    return arguments


def parse(command: str, arguments: Sequence[str]) -> Any:
    style = (tyro.conf.FlagCreatePairsOff, tyro.conf.DisallowNone, tyro.conf.OmitArgPrefixes)
    arguments = _with_one_where(arguments)
    for flag in ("--trace", "--agents"):
        if [word.partition("=")[0] for word in arguments].count(flag) > 1:
            remark(f"Warning: Only the last {flag} counts. To give several, list them after one.")
    return tyro.cli(COMMANDS[command], prog=f"lb-gym {command}", args=arguments, config=style)


def _with_one_where(arguments: Sequence[str]) -> list[str]:
    """Gather the conditions of every --where, since the parser would keep only the last."""
    others: list[str] = []
    conditions: list[str] = []
    follows = False
    for word in arguments:
        flag, _, value = word.partition("=")
        if word.startswith("--"):
            follows = flag == "--where"
        if not follows:
            others.append(word)
        elif word != "--where":
            conditions.append(value if flag == "--where" else word)
    return [*others, "--where", *conditions] if conditions else list(arguments)
