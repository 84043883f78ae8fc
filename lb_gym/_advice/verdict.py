"""Whether to change the rule that is in use, and how sure that is."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from lb_gym._advice import doubts
from lb_gym._advice.doubts import Doubt
from lb_gym._evaluation.results import Evaluation, Result, from_optimal, half_width
from lb_gym._model.servers import both_name_servers
from lb_gym._model.system import System
from lb_gym._text import estimate, percent_of, rounded_up
from lb_gym.agents._recorded import is_as_recorded

RULES = {
    "least-conn": "fewest tasks for its weight",
    "sed": "fewest tasks for its weight, counting the new one",
    "weighted-random": "at random, by weight",
    "first-fit": "fill each server to its weight, in turn",
    "least-request": "the better of two drawn at random",
    "jlmu": "where the task adds the most right now",
    "tuned": "an order of filling, searched for this load",
    "haproxy": "HAProxy's leastconn",
    "nginx": "NGINX's least_conn",
    "envoy": "Envoy's least_request",
}
"""The agents that a report compares by default, and what each does."""
_EXPORTED = ("jlmu", "whittle", "tuned", "least-conn", "sed")
_WORTH_A_CHANGE = 0.1
"""The least gain, in percent, that is worth a change of rule."""


def usual_agents(system: System) -> tuple[str, ...]:
    """The `RULES`, beginning with that of the program that wrote the log."""
    reading = system.trace.reading if system.trace else None
    program = ((reading and reading.program) or "").lower()
    return tuple(sorted(RULES, key=lambda agent: not program.startswith(agent)))


def with_present_rule(agents: tuple[str, ...], system: System) -> tuple[str, ...]:
    """The agents after `recorded`, if both the log and the scenario name their servers."""
    if both_name_servers(system) and is_as_recorded(system):
        return ("recorded", *(agent for agent in agents if agent != "recorded"))
    return agents


class Lead(NamedTuple):
    """What an agent earns above the present rule, and the half-width of the interval of that."""

    result: Result
    gain: float
    error: float | None


@dataclass(frozen=True)
class Verdict:
    evaluation: Evaluation
    leads: list[Lead]
    """One for each agent. The first is the present rule's own."""
    advised: Lead | None
    finding: str
    doubts: list[Doubt]

    @property
    def present(self) -> Result:
        return self.evaluation[0]

    def __str__(self) -> str:
        sentences = [self.finding, *self.alternatives()]
        if self.evaluation.system.trace is not None:
            sentences.append("That holds for these recorded tasks; other days will differ.")
        if self.present.agent != "recorded":
            sentences.append("The first of the agents is taken for your present rule.")
        return " ".join(sentences)

    def alternatives(self) -> list[str]:
        """What easier changes gain, and the most that any could."""
        sentences = []
        kinds: dict[str, Callable[[str], bool]] = {
            "lb-gym export writes": self.can_export,
            "load balancers offer": _is_on_offer,
        }
        for kind, includes in kinds.items():
            if self.advised is None or includes(self.advised.result.agent):
                continue
            sure = [x for x in self.leads[1:] if includes(x.result.agent) and self.holds(x)]
            if best := max(sure, key=lambda lead: lead.gain, default=None):
                gain = in_percent(best, self.present)
                sentences.append(f"Of the rules that {kind}, {best.result.agent} gains {gain}.")
        room = percent_of(from_optimal(self.evaluation, self.present), self.present.utility)
        if room is not None:
            sentences.append(f"No policy could gain more than {rounded_up(room)}.")
        return sentences

    def can_export(self, agent: str) -> bool:
        return agent in _EXPORTED and self.evaluation.system.reports is None

    def holds(self, lead: Lead) -> bool:
        """Whether a gain is worth a change, even if no server yields more than it was tested to."""
        flat = _with_flat_curves(self.evaluation, lead)
        return _is_sure(lead, self.present) and _is_sure(flat, self.present)

    def to_dict(self) -> dict[str, Any]:
        advised = self.advised
        whole = self.present.utility
        return {
            "advised": advised and advised.result.agent,
            "doubts": [doubt._asdict() for doubt in self.doubts],
            "present": self.present.agent,
            "gain_percent": advised and percent_of(advised.gain, whole),
            "gain_percent_ci95": advised and percent_of(advised.error, whole),
        }


def judge(evaluation: Evaluation, system: System, holdout: float | None) -> Verdict:
    """The first agent stands for the rule that is in use. `system` has the whole trace."""
    present = evaluation[0]
    leads = _leads(evaluation)
    of_trace = doubts.about_the_trace(system, holdout)
    if len(leads) == 1:
        finding = f"Only your present rule, {present.agent}, was tried."
        return Verdict(evaluation, leads, None, finding, of_trace)
    best = max(leads[1:], key=lambda lead: (_is_sure(lead, present), lead.gain))
    name = best.result.agent
    advised = None
    found = []
    outcome = ""
    if _is_sure(best, present):
        finding = (
            f"{name} earns {in_percent(best, present)} more than your present rule, "
            f"{present.agent}."
        )
        flat = _with_flat_curves(evaluation, best)
        outcome = f" If servers yield no more from there, the gain is {in_percent(flat, present)}."
        if _is_sure(flat, present):
            advised = best
        else:
            finding = (
                f"Nothing is advised: {name} seems to beat your present rule, {present.agent}, "
                "but only at loads that your servers were not tested to."
            )
    elif best.error is not None and best.gain + best.error <= 2 * _slight(present):
        finding = (
            f"Your present rule, {present.agent}, is as good as any that was tried: none gains "
            f"{_WORTH_A_CHANGE:g}% over it."
        )
    else:
        finding = f"The run is too short to tell {name} from your present rule, {present.agent}."
        remedy = "use a longer log" if system.trace else "raise --horizon or --replications"
        text = (
            f"The best other rule, {name}, differs by {in_percent(best, present)}, which may be "
            f"chance. To settle it, {remedy}: four times as much halves the interval."
        )
        found.append(Doubt("noise", text))
    is_lost = _is_sure(best, present) and advised is None
    found += doubts.extrapolation(evaluation, [present, best.result], outcome, is_lost)
    return Verdict(evaluation, leads, advised, finding, found + of_trace)


def _is_on_offer(agent: str) -> bool:
    return agent in ("haproxy", "nginx", "envoy")


def _leads(evaluation: Evaluation) -> list[Lead]:
    """The intervals are widened by Bonferroni's rule, so that all hold together at 95%."""
    present, *others = evaluation.results
    compared = max(len({result.gain for result in others} - {present.gain}), 1)
    leads = [Lead(present, 0.0, 0.0)]
    for result in others:
        samples = len(result.gain_by_stretch) or evaluation.replications
        error = None
        if result.gain_by_stretch:
            error = half_width(np.subtract(result.gain_by_stretch, present.gain_by_stretch))
        elif result.gain_ci95 is not None and present.gain_ci95 is not None:
            error = result.gain_ci95 + present.gain_ci95
        if error and samples:
            error *= float(stdtrit(samples - 1, 1 - 0.025 / compared) / stdtrit(samples - 1, 0.975))
        leads.append(Lead(result, result.gain - present.gain, error))
    return leads


def _with_flat_curves(evaluation: Evaluation, lead: Lead) -> Lead:
    own, presents = (
        doubts.untested_utility(evaluation.system, r) for r in (lead.result, evaluation[0])
    )
    return lead._replace(gain=lead.gain - own + presents)


def _slight(present: Result) -> float:
    return _WORTH_A_CHANGE / 100 * abs(present.utility)


def _is_sure(lead: Lead, present: Result) -> bool:
    return lead.gain > max(math.inf if lead.error is None else lead.error, _slight(present))


def in_percent(lead: Lead, present: Result, sign: str = "") -> str:
    percent = percent_of(lead.gain, present.utility)
    if percent is None:
        return estimate(lead.gain, lead.error, sign)
    return estimate(percent, percent_of(lead.error, present.utility), sign, most=2) + "%"
