"""Scores on the registered tasks: 0 for JLMU, and 1 for the best known policy."""

import dataclasses
import math
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lb_gym._checks import InputError, located, one_of
from lb_gym._envs.options import Interface, interface_of_task
from lb_gym._evaluation.plan import make_plan
from lb_gym._evaluation.policies import Policy, as_policy
from lb_gym._evaluation.results import mean_and_half_width
from lb_gym._evaluation.simulation import Paths, simulate_rule
from lb_gym._evaluation.suite import labelled_agents, paths_of
from lb_gym._evaluation.wrappers import Stack, set_aside, take_apart
from lb_gym._jit import cores
from lb_gym._progress import Report, reporting
from lb_gym._releases import VERSION, Stored
from lb_gym._seeds import derive_seeds
from lb_gym._tasks import TASKS
from lb_gym._text import Table, estimate, gain_in_percent, number
from lb_gym._types import Floats
from lb_gym.agents._jlmu import Jlmu
from lb_gym.agents._plumbing.registry import is_name, label
from lb_gym.agents._plumbing.saved import read_run
from lb_gym.agents._plumbing.slot_scores import SlotScores

_SEED = int(derive_seeds(0, "score")[0])
"""Training and its validation derive their seeds for other purposes, so they never meet this."""


@dataclass(frozen=True)
class Score(Stored):
    """One policy's score on one task, with the terms on which it was taken.

    Attributes:
        task: The task's id.
        agent: The policy's label.
        score: Its gain over JLMU, divided by that of the task's best known policy.
        ci95: The half-width of the score's 95% interval. It leaves out the variance of training.
        utility: The long-run overall utility.
        utility_ci95: The half-width of that one's interval.
        gain: The utility above JLMU's.
        gain_ci95: The half-width of the gain's interval.
        sampled: Whether policies that can were told to draw their actions.
        deviations: The ways in which it saw or did more than the task allows. Empty if none.
        wrappers: The class names of the wrappers that it played through.
        version: The version of lb-gym that scored it.
        method: The method whose training seed it is, if it was given as one.
        algo: For a run's folder, its algorithm. Like the next three, it is None otherwise.
        steps: The steps that the run was trained for.
        seed: The run's seed.
        warm_start: What the run first imitated.

    Examples:
        >>> found = lb_gym.score("jlmu", "UtilityLB-Tiny-v0")[0]
        >>> found.score, found.sampled, found.deviations
        (0.0, False, [])
    """

    task: str
    agent: str
    score: float
    ci95: float
    utility: float
    utility_ci95: float
    gain: float
    gain_ci95: float
    sampled: bool | None = None
    deviations: list[str] = field(default_factory=list)
    wrappers: list[str] = field(default_factory=list)
    version: str | None = None
    method: str | None = None
    algo: str | None = None
    steps: int | None = None
    seed: int | None = None
    warm_start: str | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        unknown = ["unknown: it was scored before version 0.3.0"]
        super().__setstate__({"deviations": unknown, "wrappers": []} | state)


@dataclass(frozen=True, repr=False)
class Scores(Stored):
    """A score for each task and agent. Index it by position; it prints as a table.

    Attributes:
        results: The scores, task by task.
        summary: For each method with several seeds, its mean on each task and its interquartile
            mean over them. A row has `method`, `task`, `statistic`, `seeds`, `score`, and the ends
            `low` and `high` of a 95% bootstrap interval over the seeds.

    Examples:
        >>> scores = lb_gym.score({"mine": ["jlmu", "optimal"]}, "UtilityLB-Tiny-v0")
        >>> scores.summary[0]["score"]
        0.5
    """

    results: list[Score]
    summary: list[dict[str, Any]] = field(default_factory=list)

    def __getitem__(self, position: int) -> Score:
        return self.results[position]

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self._tables()))

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"summary": []} | state)

    def rows(self) -> list[dict[str, Any]]:
        """The scores as a flat table, for `pandas.DataFrame` or `csv.DictWriter`.

        Returns:
            A dict for each `Score`.
        """
        return [dataclasses.asdict(result) for result in self.results]

    def _tables(self) -> list[Table]:
        headings = ("task", "agent", "score", "utility", "gain over jlmu", "sampled", "deviations")
        rows = [
            (
                r.task,
                r.agent,
                estimate(r.score, r.ci95, most=3),
                estimate(r.utility, r.utility_ci95),
                gain_in_percent(r.utility, r.gain, r.gain_ci95),
                {True: "yes", False: "no", None: None}[r.sampled],
                "; ".join(r.deviations) or "none",
            )
            for r in self.results
        ]
        note = "JLMU scores 0, and the best known policy 1. Intervals are at 95%, for one policy."
        tables = [Table(headings, rows, notes=[note])]
        if self.summary:
            headings = ("method", "task", "statistic", "seeds", "score", "low", "high")
            cells = [
                [row[name] for name in headings[:4]]
                + [number(row[name], "z.3f") for name in headings[4:]]
                for row in self.summary
            ]
            note = "Bootstrap intervals at 95%, over the seeds. With under ten they are too short."
            tables.append(Table(headings, cells, notes=[note]))
        return tables


class _Entry(NamedTuple):
    """A policy to score."""

    name: str
    agent: Any
    method: str | None = None
    task: str | None = None
    """The only task that it counts for, if its method has other policies for other tasks."""


def score(
    agents: Any, tasks: Any = None, *, deterministic: bool = True, progress: Report | None = None
) -> Scores:
    """Score policies on the registered tasks, always on the same simulated arrivals.

    Args:
        agents: One policy or several, of any kind that `evaluate` takes. In a dict, a list of
            policies stands for the training seeds of one method, and a dict from tasks' ids gives
            such a list for each task. A run's folder among seeds counts for its own task.
        tasks: An id from `TASKS`, or an environment made from one with any wrappers; or a list of
            those. By default, the tasks that seeds are given for, or else all.
        deterministic: If False, networks and modules draw their actions, and `predict` is told to.
        progress: As for `evaluate`.

    Returns:
        A `Score` for each task and policy, and a summary of each method.

    Raises:
        InputError: If a task is unknown, a policy does not fit it, or a method has one seed.

    Examples:
        >>> round(lb_gym.score("whittle", "UtilityLB-Tiny-v0")[0].score, 2)
        1.0
    """
    if not isinstance(deterministic, bool):
        raise InputError(f"deterministic must be True or False, not {deterministic!r}.")
    entries = [entry for pair in labelled_agents(agents) for entry in _entries(*pair)]
    if tasks is None:
        tasks = [task for task in TASKS if any(entry.task == task for entry in entries)] or [*TASKS]
    listed = tasks if isinstance(tasks, Sequence) and not isinstance(tasks, str) else [tasks]
    if not listed:
        raise InputError("Name at least one task.")
    settings = [_setting(task) for task in listed]
    by_task = [_entries_for(interface.system.name, entries) for interface, _ in settings]
    results: list[Score] = []
    with reporting(progress) as report:
        for entrants, (interface, stack) in zip(by_task, settings, strict=True):
            results += _scores(entrants, interface, stack, deterministic, report)
    return Scores(results, _summary(results))


def task_of(agent: Any) -> str | None:
    """The task that a run's folder was trained on. None for any other agent."""
    name = read_run(Path(agent)).interface.system.name if _is_run(agent) else None
    return name if name in TASKS else None


def _is_run(agent: Any) -> bool:
    return isinstance(agent, str | os.PathLike) and not is_name(agent) and Path(agent).is_dir()


def _training(agent: Any) -> dict[str, Any]:
    """What a run's folder says of how it was trained."""
    if not _is_run(agent):
        return {}
    manifest = read_run(Path(agent)).manifest
    settings = {name: manifest["settings"].get(name) for name in ("algo", "seed", "warm_start")}
    return settings | {"steps": (manifest.get("progress") or {}).get("steps")}


def _entries(name: str, agent: Any) -> list[_Entry]:
    """The agent alone, or its seeds if it is a method."""
    if isinstance(agent, Mapping):
        pairs = [(one_of("task", task, TASKS), s) for task in agent for s in _seeds(agent[task])]
    elif _is_list_of_policies(agent):
        pairs = [(task_of(seed), seed) for seed in agent]  # type: ignore[misc]
    else:
        return [_Entry(name, agent)]
    if len({task is None for task, _ in pairs}) > 1:
        raise InputError(f"Of the seeds of {name}, only some were trained on a registered task.")
    return [
        _Entry(str(seed) if _is_run(seed) else f"{name} {k}: {label(seed)}", seed, name, task)
        for k, (task, seed) in enumerate(pairs, 1)
    ]


def _is_list_of_policies(agent: Any) -> bool:
    """An index table is a list too, whose rows are lists of numbers."""
    if not (isinstance(agent, list | tuple) and agent):
        return False
    return not (isinstance(agent[0], list | tuple | np.ndarray) and np.isscalar(agent[0][0]))


def _seeds(agent: Any) -> Sequence[Any]:
    return agent if _is_list_of_policies(agent) else [agent]


def _entries_for(task: str, entries: list[_Entry]) -> list[_Entry]:
    """The entries that play a task, checked to give each method an honest interval."""
    entrants = [entry for entry in entries if entry.task in (None, task)]
    for method in dict.fromkeys(entry.method for entry in entries if entry.method is not None):
        runs = [_training(entry.agent) for entry in entrants if entry.method == method]
        if len(runs) < 2:
            raise InputError(f"{method} has {len(runs)} seed(s) for {task}, and needs two or more.")
        seeds = [run.pop("seed") for run in runs if run]
        if any(run != runs[0] for run in runs):
            warnings.warn(
                f"The runs of {method} on {task} differ in their algorithm, steps or warm start.",
                stacklevel=3,
            )
        elif len(set(seeds)) < len(seeds):
            raise InputError(f"Two runs of {method} on {task} have the same training seed.")
    return entrants


def _setting(task: Any) -> tuple[Interface, Stack | None]:
    stack = take_apart(task)
    name = one_of("task", task if stack is None else stack.options.interface.system.name, TASKS)
    interface = interface_of_task(name)
    if stack is not None and stack.options.interface != interface:
        raise InputError(f"This environment is not {name}: its arguments differ. Use evaluate.")
    return interface, stack


def _scores(
    entrants: list[_Entry],
    interface: Interface,
    stack: Stack | None,
    deterministic: bool,
    report: Report,
) -> Iterator[Score]:
    system = interface.system
    task = system.name
    plan = make_plan(system, seed=_SEED)

    def play(name: str, policy: Policy) -> Paths:
        return paths_of(policy, greedy, system, plan, cores(), partial(report, f"{task}, {name}"))

    with set_aside(stack), located(task):
        policies = [as_policy(entry.agent, interface, stack, deterministic) for entry in entrants]
        greedy = simulate_rule(
            system, Jlmu(system), plan, cores(), partial(report, f"{task}, jlmu")
        )
        gap = (
            greedy.regret - play("best known", as_policy(TASKS[task].best_known, interface)).regret
        )
        played = [
            play(entry.name, policy) for entry, policy in zip(entrants, policies, strict=True)
        ]
    for entry, policy, paths in zip(entrants, policies, played, strict=True):
        gain = greedy.regret - paths.regret
        ratio = float(gain.mean() / gap.mean())
        wrapped = policy.predictor and policy.predictor.stack
        yield Score(
            task,
            entry.name,
            ratio,
            mean_and_half_width((gain - ratio * gap) / gap.mean())[1],
            *mean_and_half_width(paths.utility(system)),
            *mean_and_half_width(gain),
            sampled=not deterministic,
            deviations=_deviations(policy, paths, interface),
            wrappers=wrapped.names if wrapped else [],
            version=VERSION,
            method=entry.method,
            **_training(entry.agent),
        )


def _deviations(policy: Policy, paths: Paths, task: Interface) -> list[str]:
    """The ways in which a policy saw more, or did more, than the task allows."""
    found = []
    seeing = policy.rule if isinstance(policy.rule, SlotScores) else policy.predictor
    if seeing is not None:
        given = seeing.interface.arguments()
        found = [
            f"{name}={given[name]!r}, where the task has {value!r}"
            for name, value in task.arguments().items()
            if given[name] != value and (name != "levels" or (given[name] and value))
        ]
    elif policy.rule is not None and task.action == "class" and not policy.rule.picks_class:
        found = ["it picks pools, where the task has class actions"]
    if paths.peeked:
        found.append("a wrapper reads the true state of the pools")
    return found


def _summary(results: list[Score]) -> list[dict[str, Any]]:
    """For each method, its mean on each task, and then its interquartile mean over them all."""
    by_method: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for result in results:
        if result.method is not None:
            by_method[result.method][result.task].append(result.score)
    rows = []
    for method, by_task in by_method.items():
        for task, scores in by_task.items():
            about = {"method": method, "task": task, "statistic": "mean"}
            rows.append(about | _bootstrap([scores], np.mean))
        if len(by_task) > 1:
            about = {"method": method, "task": "all", "statistic": "interquartile mean"}
            rows.append(about | _bootstrap(list(by_task.values()), _interquartile_mean))
    return rows


def _bootstrap(samples: list[list[float]], statistic: Callable[..., Any]) -> dict[str, Any]:
    """The statistic with its percentile interval, drawing the seeds of each task separately."""
    from scipy.stats import bootstrap

    arrays = [np.array(sample) for sample in samples]
    rng = np.random.default_rng(_SEED)
    low, high = bootstrap(arrays, statistic, method="percentile", rng=rng).confidence_interval
    value = float(statistic(*arrays, axis=-1))
    return {"seeds": min(map(len, arrays)), "score": value, "low": float(low), "high": float(high)}


def _interquartile_mean(*samples: Floats, axis: int) -> Any:
    """The mean of the middle half of all scores. Tasks weigh the same, whatever their seeds."""
    from scipy.stats import trim_mean

    size = math.lcm(*(sample.shape[axis] for sample in samples))
    repeated = [np.repeat(sample, size // sample.shape[axis], axis) for sample in samples]
    return trim_mean(np.concatenate(repeated, axis), 0.25, axis)
