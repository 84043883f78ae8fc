"""One page for an engineer: what to do, how sure that is, and the evidence."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from lb_gym._advice import evidence, rules
from lb_gym._advice.doubts import Doubt
from lb_gym._advice.gains import Lead, per_task
from lb_gym._advice.limits import TOLERABLE, refusals_in_words
from lb_gym._advice.verdict import ONLY_NEAR, Verdict, as_exported
from lb_gym._evaluation.results import weights_in_words
from lb_gym._export.steps import step_in_words
from lb_gym._model.measured import Measured
from lb_gym._model.system import System
from lb_gym._pages.figures import draw_gains, new_figure
from lb_gym._pages.page import Section, write_report
from lb_gym._text import MISSING, TextTable, percent_of, rounded_up
from lb_gym.agents._tuning.order import Step

_NEAR_IN_HAPROXY = {
    "first-fit": "balance first",
    "weighted-random": "balance random(1)",
    "least-request": "balance random(2)",
    "random": "balance random(1)",
    "round-robin": "balance roundrobin",
    "jsq": "balance leastconn",
}
_FILES_OF_GAINS = ("policies.png", "policies.csv", "occupancy.png", "occupancy.csv")


class Case(NamedTuple):
    """What the page needs beside the evaluation."""

    system: System
    """The system with its whole log."""
    flags: list[str]
    """The flags that give a command that system."""
    doubts_about_log: list[Doubt]
    misfit: str
    exportable: list[str]
    """The labels of the agents that `export` can write."""
    policy: str | None
    """The text of the advised policy's file, if it is one of those."""
    steps: list[tuple[int, int]]
    """That policy's steps."""
    weights: Sequence[int] = ()
    """The weights that take over after those steps, if any do."""
    spreading: Sequence[str] = ()
    """The labels of the agents whose exports reach the end of a load test."""
    room: Sequence[dict[str, Any]] = ()
    """The rows of the table of room to grow."""


def write_advice(policy_file: Path, verdict: Verdict, case: Case) -> Path:
    """Write the page into the folder of the policy file."""
    folder = policy_file.parent
    background = [
        evidence.load(verdict.evaluation, case.system),
        evidence.utilities(verdict.evaluation),
    ]
    if verdict.fits:
        sections = [
            _what_to_do(verdict, case),
            *_the_change(verdict, case, policy_file),
            _how_sure(verdict, case),
            *_room_to_grow(case),
            _assumptions(verdict),
            _all_rules(verdict, case),
            *background,
            evidence.occupancies(verdict),
        ]
    else:
        sections = [_misfit(verdict), _assumptions(verdict), *background]
    return write_report(folder, f"Load balancing on {case.system.name}", sections, _FILES_OF_GAINS)


def _misfit(verdict: Verdict) -> Section:
    paragraphs = [
        "Keep your present rule. This page shows no gains, because they might never come.",
        *_doubts(verdict),
    ]
    title = verdict.finding.partition(":")[0]
    return Section("verdict", title, paragraphs, alert=verdict.finding)


def _doubts(verdict: Verdict) -> list[str]:
    return [f"Doubt ({doubt['kind']}): {doubt['text']}" for doubt in verdict.doubts]


def _what_to_do(verdict: Verdict, case: Case) -> Section:
    action = "Keep your present rule."
    if verdict.advised is not None:
        name = verdict.advised.result.agent
        if case.steps:
            steps = [Step(*step) for step in case.steps]
            words = rules.rule_in_words(case.system, steps, case.weights)
            action = f"Change to the rule that this page calls {name}. {words}"
        elif meaning := rules.meaning_of(name, case.system):
            action = f"Change to {name}: {meaning}."
        else:
            action = f"Change to {name}."
    alert = ""
    if verdict.doubts:
        kinds = ", ".join(dict.fromkeys(doubt["kind"] for doubt in verdict.doubts))
        alert = f"There is reason for doubt ({kinds}). Read “How sure that is” before you act."
    paragraphs = [action, " ".join([verdict.finding, *verdict.alternatives(case.exportable)])]
    paragraphs += [*rules.knowledge_in_words(case.system), *refusals_in_words(case.system)]
    return Section("verdict", "What to do", paragraphs, table=_headline(verdict), alert=alert)


def _headline(verdict: Verdict) -> TextTable:
    system = verdict.evaluation.system
    present = verdict.present
    rows = [(f"Present rule ({present.agent})", _amount(system.n * present.utility), "", "")]
    if (lead := verdict.advised) is not None:
        total = _amount(system.n * lead.result.utility)
        gains = lead.in_all(system, "+"), lead.in_percent("+")
        rows.append((f"Advised rule ({lead.result.agent})", total, *gains))
    notes = []
    if (room := verdict.room()) is not None:
        percent = percent_of(room, present.utility)
        rows.append(
            (
                "Ceiling",
                _amount(system.n * (present.utility + room)),
                f"at most +{_amount(system.n * room)} {system.unit}",
                MISSING if percent is None else f"at most +{rounded_up(percent)}",
            )
        )
        notes.append(
            "On these tasks no rule can pass the ceiling, and it may be that none can reach it."
        )
    headings = ("", f"mean {system.unit or 'yield'}, all servers", "gain", "in percent")
    return TextTable(headings, rows, notes=notes)


def _amount(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:z.4g}"


def _the_change(verdict: Verdict, case: Case, policy_file: Path) -> list[Section]:
    """The parts of "What to do" that only a change of rule has."""
    if verdict.advised is None:
        return []
    sections = []
    steps = [Step(*step) for step in case.steps]
    if rules.is_too_long_for_a_sentence(steps):
        rows = [(k, step_in_words(case.system, step)) for k, step in enumerate(steps, 1)]
        text = "A new task goes to the first of these entries that still has room."
        table = TextTable(("step", "send tasks to"), rows)
        sections.append(Section("rule", "The rule in full", [text], table=table, is_minor=True))
    sections += [_who_pays(verdict.advised, case.system), _deploy(verdict, case, policy_file)]
    return sections + ([_go_back()] if case.policy is not None else [])


def _who_pays(lead: Lead, system: System) -> Section:
    before, after = per_task(system, lead.base), per_task(system, lead.result)
    names = {"median": "at the median", "worst_twentieth": "in the worst twentieth"}
    rows = [(names[key], _amount(before[key]), _amount(after[key])) for key in before]
    worse = [names[key] for key in before if after[key] < before[key]]
    text = "A larger total need not help every task. "
    if worse:
        text += f"Here a task gets less than before {' and '.join(worse)}."
    else:
        text += "Here a task gets no less than before, at the median and in the worst twentieth."
    note = (
        "The tasks of a server share its yield equally. At a random moment, half of the running "
        "tasks get the median or less, and one in twenty gets the second figure or less."
    )
    headings = (f"{system.unit or 'yield'} for one task", "present rule", "advised rule")
    return Section(
        "tasks", "Who pays", [text], table=TextTable(headings, rows, notes=[note]), is_minor=True
    )


def _deploy(verdict: Verdict, case: Case, policy_file: Path) -> Section:
    assert verdict.advised is not None
    name = verdict.advised.result.agent
    system = case.system
    command = ""
    if name in rules.BUILT_INTO:
        paragraphs = [
            f"{rules.BUILT_INTO[name]} has this rule built in. Give it the weights under "
            "“All rules that were tried”. To go back, restore your present configuration."
        ]
    elif name in _NEAR_IN_HAPROXY:
        paragraphs = [
            f"lb-gym export cannot write {name}. HAProxy's {_NEAR_IN_HAPROXY[name]} comes near it, "
            "but is not quite the rule that was measured."
        ]
    elif case.policy is None:
        paragraphs = [
            f"lb-gym export cannot write {name}, so your own dispatcher would have to run it. For "
            "a rule that can be deployed, compare again with only such rules as --agents."
        ]
    else:
        target = "nginx" if rules.program_of(system) == "nginx" else "haproxy"
        flags = [
            *case.flags,
            "--agent",
            str(policy_file),
            "--to",
            target,
            "--out",
            f"new-{target}.cfg",
        ]
        command = shlex.join(["lb-gym", "export", *flags])
        paragraphs = [
            f"The rule is saved beside this page, as {policy_file.name}. The command below writes "
            f"it as a configuration for {rules.BUILT_INTO[target]}, whose comments say how to "
            "merge it into yours. Add --bind for the address to listen on, and --mode http if you "
            "balance HTTP."
        ]
        if target == "nginx":
            paragraphs.append(ONLY_NEAR)
        if any(isinstance(pool_class.utility, Measured) for pool_class in system.classes):
            paragraphs.append(
                "Nothing is known past the end of a load test, so there the configuration spreads "
                "tasks by the weights of the classes."
            )
        if not all(pool_class.servers for pool_class in system.classes):
            paragraphs.append(
                "First name the servers of each class in the scenario, as in "
                'servers = { gpu1 = "192.0.2.1:80" }, and leave out --n.'
            )
    return Section("deploy", "How to deploy it", paragraphs, command=command, is_minor=True)


def _go_back() -> Section:
    text = (
        "Keep a copy of your present configuration. To go back, put that copy in place and reload "
        "the load balancer. Running tasks stay where they are, and new ones follow the old rule."
    )
    check = (
        "To see whether the change paid, run lb-gym evaluate on a later log, and name your old "
        "rule before recorded, as in --agents haproxy recorded."
    )
    return Section("back", "How to go back", [text, check], is_minor=True)


def _how_sure(verdict: Verdict, case: Case) -> Section:
    evaluation = verdict.evaluation
    source = "from the spread between independent simulations"
    if evaluation.exact:
        source = "which is only rounding here, as the values are exact"
    elif stretches := len(verdict.present.gain_by_stretch):
        source = f"from how much the gain changes between {stretches} stretches of the log"
    paragraphs = [
        f"Each ± is a 95% interval, {source}. It allows for the number of rules compared. "
        "A change is advised only if its gain is larger than that.",
        *(_doubts(verdict) or ["No check raised a doubt."]),
    ]
    is_tuned = any(result.agent == "tuned" for result in evaluation.results)
    if is_tuned and case.system.trace is not None and case.system.trace is evaluation.system.trace:
        paragraphs.append(
            "If tuned was searched on these very tasks, they flatter it. Pass --holdout to "
            "measure it on other tasks."
        )
    return Section("doubts", "How sure that is", paragraphs)


def _room_to_grow(case: Case) -> list[Section]:
    if not case.room:
        return []
    text = (
        f"Your servers have {case.system.slots:,} slots in all. A task is turned away only if "
        "every one is taken, so no rule changes these figures."
    )
    if case.system.trace is not None:
        text += " More load means that each replayed task of the log lasts that much longer."
    if refusals_in_words(case.system):
        text += " The connections that were refused are not counted, so you will need more slots."
    rows = [
        (f"+{x['more_load']:.0%}", f"{x['turned_away']:.2%}", f"{x['slots']:,}") for x in case.room
    ]
    table = TextTable(("load", "turned away", f"slots that keep it to {TOLERABLE:.0%}"), rows)
    return [Section("room", "Room to grow", [text], table=table)]


def _assumptions(verdict: Verdict) -> Section:
    present = verdict.present.agent
    model = (
        "Tasks never wait and never slow down: a task lasts as long on a full server as on an "
        "empty one, as a stream or a game does, and unlike a web request. What a server yields "
        "depends only on how many tasks it has, by the curves below. A task never moves."
    )
    rule = f"Your present rule is taken to be {present}, the first of the agents."
    if present == "recorded":
        rule = "Your present rule is what the log recorded: each task goes where it went."
    traffic = "Tasks arrive at random."
    if verdict.evaluation.system.trace is not None:
        traffic = "Future traffic is like this log's."
    return Section("assumptions", "What the model assumes", [model, f"{rule} {traffic}"])


def _all_rules(verdict: Verdict, case: Case) -> Section:
    evaluation = verdict.evaluation
    figure, ((axes,),) = new_figure(size=(8, 1.2 + 0.4 * len(evaluation.results)))
    gains = [(lead.gain, lead.error) for lead in verdict.leads]
    draw_gains(axes, evaluation, gains, "your present rule")
    axes.get_legend().get_texts()[0].set_text("ceiling")
    text = "All rules meet the same tasks, and all percentages are from your present rule."
    cells = [
        (
            lead.result.agent,
            rules.meaning_of(lead.result.agent, case.system),
            _amount(evaluation.system.n * lead.result.utility),
            lead.in_percent("+") if place else "present rule",
            _deployment(lead.result.agent, case) if place else "in use",
        )
        for place, lead in enumerate(verdict.leads)
    ]
    headings = ("rule", "where a task goes", case.system.unit or "yield", "gain", "can be deployed")
    table = TextTable(headings, cells, notes=weights_in_words(evaluation))
    title = "All rules that were tried"
    paragraphs = [text, *as_exported(case.spreading)]
    return Section("policies", title, paragraphs, figure, evaluation.rows(), table=table)


def _deployment(agent: str, case: Case) -> str:
    if agent in rules.BUILT_INTO:
        return f"yes, built into {rules.BUILT_INTO[agent]}"
    if agent in _NEAR_IN_HAPROXY:
        return f"nearly, as HAProxy's {_NEAR_IN_HAPROXY[agent]}"
    return "yes, by lb-gym export" if agent in case.exportable else "not by lb-gym export"
