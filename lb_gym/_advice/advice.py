"""`advise`: from a system to a verdict, a page and a policy file."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from lb_gym._advice import rules
from lb_gym._advice.doubts import Doubt
from lb_gym._advice.fit import doubts_about_log, misfit
from lb_gym._advice.gains import over_its_own_jlmu, per_task
from lb_gym._advice.limits import refusals_in_words, room_to_grow
from lb_gym._advice.verdict import Verdict, judge
from lb_gym._checks import InputError, true_or_false
from lb_gym._evaluation.results import Evaluation
from lb_gym._evaluation.suite import evaluate, labelled_agents
from lb_gym._files import write_atomically
from lb_gym._model.scenarios import Scenario, make_system, split_system
from lb_gym._model.system import System
from lb_gym._releases import Stored
from lb_gym._text import printable
from lb_gym._types import PathLike
from lb_gym.agents._interface.registry import build, is_tuned
from lb_gym.agents._parametric.index import WeightedRule
from lb_gym.agents._recorded import split_for
from lb_gym.agents._tuned import TunedPolicy

POLICY_FILE = "advised.toml"
_NOT_IN_JSON = ("verdict", "evaluation")


@dataclass(frozen=True, repr=False)
class Advice(Stored):
    """What `advise` returns. It prints as the verdict.

    Attributes:
        advised: The label of the agent to change to, or None.
        doubts: A dict for each reason for doubt, with its `kind` and a `text` that says what would
            settle it.
        present: The label of the agent that stands for the rule in use.
        gain_percent: What the advised rule gains, in percent of the present rule's utility. Like
            `rule`, it is None if nothing is advised.
        gain_percent_ci95: The half-width of that gain's 95% interval.
        fits: Whether the model fits the log. If it does not, the evaluation's gains are not real.
        rule: The advised rule in words, if it is an order of filling, which `export` can write.
        per_task: For "present" and "advised", what a running task gets at the `median` and in the
            `worst_twentieth`. It is empty if nothing is advised.
        verdict: The finding in words.
        evaluation: The figures of all agents, with the present rule first.
        room_to_grow: If all servers have limits, a dict for 15%, 30% and 60% `more_load`, with the
            share that is then `turned_away`, and the `slots` that would keep that to 1%.

    Examples:
        >>> advice = lb_gym.advise("hedge", ["jlmu", "whittle"], exact=True)
        >>> advice.advised, advice.doubts, round(advice.gain_percent, 1)
        ('whittle', [], 11.6)
    """

    advised: str | None
    doubts: list[Doubt]
    present: str
    gain_percent: float | None
    gain_percent_ci95: float | None
    fits: bool
    rule: str | None
    per_task: dict[str, dict[str, float]]
    verdict: str
    evaluation: Evaluation
    _for_page: dict[str, Any]
    """The fields of the page's `Case`, as plain data and public classes, which pickles need."""
    room_to_grow: Sequence[dict[str, Any]] = ()

    def __str__(self) -> str:
        return printable(self.verdict)

    def __repr__(self) -> str:
        return f"<Advice: {self}>"

    def __getstate__(self) -> dict[str, Any]:
        return {k: x for k, x in super().__getstate__().items() if k != "_judged"}

    @cached_property
    def _judged(self) -> Verdict:
        """`advise` sets this. A pickle holds no private class, so its copy works it out anew."""
        return judge(self.evaluation, self._for_page["doubts_about_log"], self._for_page["misfit"])

    def to_dict(self) -> dict[str, Any]:
        """The advice as plain data.

        Returns:
            What `lb-gym evaluate --report --json` prints under `advice`.
        """
        names = (field.name for field in dataclasses.fields(self))
        return {k: getattr(self, k) for k in names if k[0] != "_" and k not in _NOT_IN_JSON}

    def save(self, folder: PathLike, *, flags: Sequence[str] | None = None) -> Path:
        """Write the page. If `rule` is not None, write it beside that, as `advised.toml`.

        Args:
            folder: Where the files go. Those of an earlier page are replaced.
            flags: The flags that give a command this system, for the commands that the page
                shows. By default, the page names the files as far as it knows them.

        Returns:
            The path of the page.

        Raises:
            InputError: If `folder` is a file.
        """
        from lb_gym._advice.page import Case, write_advice

        folder = Path(folder)
        check_folder(folder)
        case = Case(**self._for_page)
        file = folder / POLICY_FILE
        if case.policy is not None:
            write_atomically(file, case.policy)
        elif file.exists():  # it may be the rule in use, so it stays
            warnings.warn(f"{file} is from an earlier run, and not advised now.", stacklevel=2)
        if flags is not None:
            case = case._replace(flags=list(flags))
        return write_advice(file, self._judged, case._replace(room=self.room_to_grow))


def advise(
    system: Scenario,
    agents: Any = None,
    holdout: float | None = None,
    fixed_durations: bool = False,
    *,
    horizon: float | None = None,
    warmup: float | None = None,
    replications: int | None = None,
    seed: int = 0,
    exact: bool = False,
    threads: int | None = None,
) -> Advice:
    """Say whether another rule would beat the one in use, and how sure that is.

    The present rule is `recorded`, if both the log and the scenario name their servers, and
    otherwise the first agent. The advised rule is the best whose gain is larger than its interval,
    even if no server yields more past its load test. Nothing is advised if the model does not fit
    the log, as with web requests, which end sooner on a fast or quiet server.

    A rule that `export` can write is measured as it is written: past the end of a load test, it
    spreads tasks by weight.

    Args:
        system: A scenario's name, a TOML file or a `System`, usually with a log as its trace.
        agents: As for `evaluate`. By default, the rules of load balancers, JLMU and `tuned`.
        holdout: Measure on this last fraction of the trace alone. `tuned` searches on the rest.
        fixed_durations: Declares that a task lasts as long on any server, however busy. Advice is
            then given even if the log's tasks last longer at busy hours.
        horizon: As for `evaluate`.
        warmup: As for `evaluate`.
        replications: As for `evaluate`.
        seed: As for `evaluate`.
        exact: As for `evaluate`. The agents are then JLMU and Whittle's policy by default.
        threads: As for `evaluate`.

    Returns:
        The advice, with its doubts. Its `save` writes a page for engineers.

    Raises:
        InputError: If an agent does not fit the system, or the scenario lacks a server of the log.

    Examples:
        >>> files = lb_gym.example_trace().parent
        >>> log = files / "synthetic-haproxy.log"
        >>> system = lb_gym.make_system(files / "servers.toml", trace=log)
        >>> advice = lb_gym.advise(system, holdout=0.3)
        >>> advice.present, advice.advised
        ('recorded', 'tuned')
        >>> advice.save("advice").name
        'report.html'
    """
    true_or_false("fixed_durations", fixed_durations)
    scenario, system = system, make_system(system)
    if agents is None:
        agents = ["jlmu", "whittle"] if exact else rules.usual_agents(system)
    labelled = _with_tuning(
        rules.with_present_rule(labelled_agents(agents), system), system, holdout
    )
    labels, agents = map(list, zip(*labelled, strict=True))
    measured_on = system if holdout is None else split_for(agents, system, holdout)[1]
    exports = [None, *(rules.exported(agent, measured_on, system) for agent in agents[1:])]
    changed = {k: each for k, each in enumerate(exports) if each and each.steps.departs}
    played = [changed[k].steps.rule if k in changed else x for k, x in enumerate(agents)]
    evaluation = evaluate(
        system,
        dict(zip(labels, played, strict=True)) if len(set(labels)) == len(labels) else played,
        horizon=horizon,
        warmup=warmup,
        replications=replications,
        seed=seed,
        exact=exact,
        threads=threads,
        holdout=holdout,
    )
    for place, (policy, _) in changed.items():  # an order has neither the agent's label nor weights
        evaluation.results[place] = dataclasses.replace(evaluation[place], agent=labels[place])
        if isinstance(policy, WeightedRule):
            evaluation = dataclasses.replace(evaluation, weights=tuple(policy.weights.tolist()))
    of_log = doubts_about_log(system, agents[0], holdout, fixed_durations)
    for_page = {
        "system": system,
        "flags": _flags_of(scenario, system),
        "doubts_about_log": of_log,
        "misfit": misfit(of_log, fixed_durations),
        "exportable": [label for label, each in zip(labels, exports, strict=True) if each],
        "spreading": [labels[place] for place in changed],
    }
    return _advice_from(evaluation, exports, for_page)


def check_folder(folder: Path) -> None:
    if folder.is_file():
        raise InputError(f"{folder} is a file, not a folder.")


def _with_tuning(agents: rules.Labelled, system: System, holdout: float | None) -> rules.Labelled:
    """Run the search for `tuned` here, so that the policy that is measured can also be saved."""

    def tune(name: str) -> TunedPolicy:
        earlier = system if holdout is None else split_system(system, holdout)[0]
        rule: Any = build(name, earlier, {})
        return TunedPolicy(earlier, rule)

    return [(label, tune(agent) if is_tuned(agent) else agent) for label, agent in agents]


def _flags_of(scenario: Scenario, system: System) -> list[str]:
    flags = [
        "--scenario",
        str(scenario) if isinstance(scenario, str | os.PathLike) else "YOUR-SCENARIO.toml",
    ]
    if system.trace is not None:
        source = system.trace.reading.source if system.trace.reading else ""
        flags += ["--trace", source if os.path.isfile(source) else "YOUR-LOG"]  # noqa: PTH113
    return flags


def _advice_from(
    evaluation: Evaluation, exports: list[rules.Exported | None], for_page: dict[str, Any]
) -> Advice:
    system = for_page["system"]
    verdict = judge(evaluation, for_page["doubts_about_log"], for_page["misfit"])
    if "jlmu" in for_page["spreading"]:
        verdict = dataclasses.replace(verdict, evaluation=over_its_own_jlmu(evaluation))
    words = verdict.in_words(for_page["exportable"], for_page["spreading"])
    best = verdict.advised
    export = next((x for x, lead in zip(exports, verdict.leads, strict=True) if lead is best), None)
    steps, weights = rules.steps_to_tell(export.steps.rule, system) if export else ([], ())
    of_rule = {"steps": [tuple(step) for step in steps], "weights": weights}
    percent, error = best.percents() if best else (None, None)
    compared = {"present": best.base, "advised": best.result} if best else {}
    advice = Advice(
        advised=best.result.agent if best else None,
        doubts=verdict.doubts,
        present=verdict.present.agent,
        gain_percent=percent,
        gain_percent_ci95=error,
        fits=verdict.fits,
        rule=rules.rule_in_words(system, steps, weights) if steps else None,
        per_task={name: per_task(system, result) for name, result in compared.items()},
        verdict=" ".join([words, *rules.knowledge_in_words(system), *refusals_in_words(system)]),
        evaluation=verdict.evaluation,
        room_to_grow=room_to_grow(system),
        _for_page=for_page | of_rule | {"policy": export.as_file() if export else None},
    )
    vars(advice)["_judged"] = verdict
    return advice
