"""Scores on the benchmarks: 0 for JLMU, and 1 for the best known policy."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from lb_gym._checks import InputError, located, one_of, true_or_false
from lb_gym._envs.options import Interface, interface_of_task
from lb_gym._evaluation.plan import make_plan
from lb_gym._evaluation.policies import Policy, as_policy
from lb_gym._evaluation.simulation import Paths
from lb_gym._evaluation.suite import labelled_agents, paths_of
from lb_gym._jit import cores
from lb_gym._model.scenarios import make_system
from lb_gym._model.system import System
from lb_gym._progress import Report, reporting
from lb_gym._releases import VERSION
from lb_gym._scoring.baselines import baselines, full_figures, quick_figures, quick_plan
from lb_gym._scoring.scores import Score, Scores
from lb_gym._scoring.seeds import Entry, entries_by_task, entries_of, run_of, summarise, task_of
from lb_gym._seeds import derive_seeds
from lb_gym._tasks import TASKS
from lb_gym._wrappers.stack import Stack, set_aside, take_apart
from lb_gym.agents._parametric.slot_scores import SlotScores, draws_among_slots
from lb_gym.agents._pretrained import pretrained_run

_SEED = int(derive_seeds(0, "score")[0])
"""Training and its validation derive their seeds for other purposes, so they never meet this."""
_QUICK_SEED = int(derive_seeds(0, "quick score")[0])


def score(
    agents: Any,
    tasks: Any = None,
    *,
    deterministic: bool = True,
    quick: bool = False,
    progress: Report | None = None,
) -> Scores:
    """Score policies on the benchmarks, always on the same simulated arrivals.

    Args:
        agents: One policy or several, of any kind that `evaluate` takes. In a dict, a list of
            policies stands for the training seeds of one method, and a dict from benchmarks' ids
            gives such a list for each benchmark. A run's folder among seeds counts for the
            benchmark that it was trained on.
        tasks: An id from `TASKS`, or an environment made from one with any wrappers; or a list of
            those. By default, the benchmarks that seeds are given for; or the one that the first
            run was trained on; or else all.
        deterministic: If False, networks and modules draw their actions, and `predict` is told to.
        quick: Play many short replications at once. For a network that is over ten times as fast,
            and the interval, which is meant to cover the full score, is wider.
        progress: As for `evaluate`.

    Returns:
        A `Score` for each benchmark and policy, and a summary of each method.

    Raises:
        InputError: If a benchmark is unknown, a policy does not fit it, or a method has one seed or
            one policy as several.

    Examples:
        >>> round(lb_gym.score("whittle", "UtilityLB-Tiny-v0")[0].score, 2)
        1.0
    """
    true_or_false("deterministic", deterministic)
    true_or_false("quick", quick)
    entries = [entry for pair in labelled_agents(agents) for entry in entries_of(*pair)]
    tasks = _usual_tasks(entries) if tasks is None else tasks
    listed = tasks if isinstance(tasks, Sequence) and not isinstance(tasks, str) else [tasks]
    if not listed:
        raise InputError("Name at least one benchmark.")
    settings = [task_setting(task) for task in listed]
    by_task = entries_by_task([interface.system.name for interface, _ in settings], entries)
    scored: list[tuple[Entry, Score]] = []
    with reporting(progress) as report:
        for entrants, (interface, stack) in zip(by_task, settings, strict=True):
            scores = _scores(entrants, interface, stack, deterministic, quick, report)
            scored += zip(entrants, scores, strict=True)
    return Scores([result for _, result in scored], summarise(scored))


def _usual_tasks(entries: list[Entry]) -> list[str]:
    """The default benchmarks: those that seeds are given for, or the first run's, or else all."""
    given = [task for task in TASKS if any(entry.task == task for entry in entries)]
    named = [task for entry in entries if (task := task_of(entry.agent))]
    systems = [run.interface.system for entry in entries if (run := run_of(entry.agent))]
    equal = [task for system in systems for task in TASKS if make_system(task) == system]
    return given or named[:1] or equal[:1] or list(TASKS)


def _training(agent: Any, system: System) -> dict[str, Any]:
    """What a run's folder says of how it was trained."""
    is_shipped = isinstance(agent, str) and agent == "pretrained"
    if (run := pretrained_run(system) if is_shipped else run_of(agent)) is None:
        return {}
    terms = {name: run.manifest["settings"].get(name) for name in ("algo", "seed", "warm_start")}
    if run.is_evolved:
        terms["warm_start"] = "forecast" if draws_among_slots(run.interface) else "jlmu"
    return terms | {"steps": (run.manifest.get("progress") or {}).get("steps")}


def task_setting(task: Any) -> tuple[Interface, Stack | None]:
    stack = take_apart(task)
    name = one_of("task", task if stack is None else stack.options.interface.system.name, TASKS)
    interface = interface_of_task(name)
    if stack is not None:  # a dispatcher knows its own number and tasks, so it may be shown them
        shown = stack.options.interface.observe_dispatcher
        interface = dataclasses.replace(interface, observe_dispatcher=shown)
    if stack is not None and stack.options.interface != interface:
        raise InputError(f"This environment is not {name}: its arguments differ. Use evaluate.")
    return interface, stack


def _scores(
    entrants: list[Entry],
    interface: Interface,
    stack: Stack | None,
    deterministic: bool,
    quick: bool,
    report: Report,
) -> Iterator[Score]:
    system = interface.system
    task = system.name
    with set_aside(stack), located(task):
        policies = [as_policy(entry.agent, interface, stack, deterministic) for entry in entrants]
        full = baselines(task, make_plan(system, seed=_SEED))
        used = baselines(task, quick_plan(system, _QUICK_SEED)) if quick else full
        played = [
            paths_of(
                policy, used.greedy, system, used.plan, cores(), partial(report, f"{task}, {name}")
            )
            for (name, *_), policy in zip(entrants, policies, strict=True)
        ]
    for entry, policy, paths in zip(entrants, policies, played, strict=True):
        wrapped = policy.predictor and policy.predictor.stack
        figures = quick_figures(full, used, paths) if quick else full_figures(full, paths)
        yield Score(
            task,
            entry.name,
            **figures._asdict(),
            sampled=not deterministic,
            deviations=_deviations(policy, paths, interface),
            wrappers=wrapped.names if wrapped else [],
            version=VERSION,
            method=entry.method,
            quick=quick,
            trained_n=policy.trained_n,
            **_training(entry.agent, system),
        )


def _deviations(policy: Policy, paths: Paths, task: Interface) -> list[str]:
    """The ways in which a policy saw more, or did more, than the benchmark allows."""
    found = []
    seeing = policy.rule if isinstance(policy.rule, SlotScores) else policy.predictor
    if seeing is not None:
        given = seeing.interface.arguments()
        found = [
            f"{name}={given[name]!r}, where the task has {value!r}"
            for name, value in interface_of_task(task.system.name).arguments().items()
            if given[name] != value and (name != "levels" or (given[name] and value))
        ]
    elif policy.rule is not None and task.action == "class" and not policy.rule.picks_class:
        found = ["it picks pools, where the task has class actions"]
    if paths.peeked:
        found.append("a wrapper reads the true state of the pools")
    return [*found, *paths.leaks]
