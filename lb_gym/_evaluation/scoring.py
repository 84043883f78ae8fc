"""Scores on the registered tasks: 0 for JLMU, and 1 for the best known policy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from lb_gym._checks import InputError, located, one_of
from lb_gym._envs.options import Interface, read_options
from lb_gym._evaluation.plan import make_plan
from lb_gym._evaluation.policies import as_policy
from lb_gym._evaluation.results import half_width
from lb_gym._evaluation.simulation import simulate_rule
from lb_gym._evaluation.suite import labelled_agents, paths_of
from lb_gym._evaluation.wrappers import Stack, set_aside, take_apart
from lb_gym._jit import cores
from lb_gym._progress import Report, reporting
from lb_gym._seeds import derive_seeds
from lb_gym._tables import Table, estimate, gain_in_percent
from lb_gym._tasks import TASKS
from lb_gym._theory.bounds import finite_bound
from lb_gym._types import Floats
from lb_gym.agents._jlmu import Jlmu

_SEED = int(derive_seeds(0, "score")[0])
"""Training and its validation derive their seeds for other purposes, so they never meet this."""


@dataclass(frozen=True)
class Score:
    task: str
    agent: str
    score: float
    ci95: float
    """The half-width of the score's 95% interval."""
    utility: float
    utility_ci95: float
    gain: float
    """Utility above JLMU's."""
    gain_ci95: float


@dataclass(frozen=True, repr=False)
class Scores:
    """A score for each task and agent. Index it by position; it prints as a table."""

    results: list[Score]

    def __getitem__(self, position: int) -> Score:
        return self.results[position]

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def rows(self) -> list[dict[str, Any]]:
        return [dict(vars(result)) for result in self.results]

    def _table(self) -> Table:
        rows = [
            (
                r.task,
                r.agent,
                estimate(r.score, r.ci95, most=3),
                estimate(r.utility, r.utility_ci95),
                gain_in_percent(r.utility, r.gain, r.gain_ci95),
            )
            for r in self.results
        ]
        note = "JLMU scores 0, and the best known policy 1. Intervals are at 95%."
        return Table(("task", "agent", "score", "utility", "gain over jlmu"), rows, notes=[note])


def score(
    agents: Any, tasks: Any = None, *, deterministic: bool = True, progress: Report | None = None
) -> Scores:
    """Score policies on the registered tasks, always on the same simulated arrivals.

    Args:
        agents: One policy or several, of any kind that `evaluate` takes.
        tasks: An id from `TASKS`, or an environment made from one with any wrappers; or a list of
            those. By default, all the tasks.
        deterministic: As for `evaluate`, like `progress`.
    """
    tasks = list(TASKS) if tasks is None else tasks
    listed = tasks if isinstance(tasks, Sequence) and not isinstance(tasks, str) else [tasks]
    if not listed:
        raise InputError("Name at least one task.")
    settings = [_setting(task) for task in listed]
    agents = labelled_agents(agents)
    with reporting(progress) as report:
        return Scores(
            [
                row
                for setting in settings
                for row in _scores(agents, *setting, deterministic, report)
            ]
        )


def _setting(task: Any) -> tuple[Interface, Stack | None]:
    stack = take_apart(task)
    name = one_of("task", task if stack is None else stack.options.interface.system.name, TASKS)
    interface = read_options(name, TASKS[name].arguments).interface
    if stack is not None and stack.options.interface != interface:
        raise InputError(f"This environment is not {name}: its arguments differ. Use evaluate.")
    return interface, stack


def _scores(
    agents: list[tuple[str, Any]],
    interface: Interface,
    stack: Stack | None,
    deterministic: bool,
    report: Report,
) -> Iterator[Score]:
    system = interface.system
    task = system.name
    plan = make_plan(system, seed=_SEED)
    with set_aside(stack), located(task):
        policies = [
            (name, as_policy(agent, interface, stack, deterministic)) for name, agent in agents
        ]
        best = as_policy(TASKS[task].best_known, interface)
        greedy = simulate_rule(
            system, Jlmu(system), plan, cores(), partial(report, f"{task}, jlmu")
        )
        regrets = [
            paths_of(
                policy, greedy, system, plan, cores(), partial(report, f"{task}, {name}")
            ).regret
            for name, policy in [("best known", best), *policies]
        ]
    gap = greedy.regret - regrets[0]
    ceiling = finite_bound(system) if system.stationary else greedy.best
    for (name, _), regret in zip(policies, regrets[1:], strict=True):
        gain = greedy.regret - regret
        ratio = float(gain.mean() / gap.mean())
        error = half_width((gain - ratio * gap) / gap.mean()) or 0.0
        yield Score(task, name, ratio, error, *_mean(ceiling - regret), *_mean(gain))


def _mean(samples: Floats) -> tuple[float, float]:
    return float(samples.mean()), half_width(samples) or 0.0
