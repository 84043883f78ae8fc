"""Whether to change the rule that is in use, in plain words."""

from lb_gym import Evaluation, Result
from lb_gym._evaluation.results import from_optimal
from lb_gym._text import estimate, percent_of, rounded_up

BALANCERS_RULES = ("least-conn", "sed", "weighted-random", "first-fit", "least-request")
_WORTH_A_CHANGE = 0.1
"""The least gain, in percent, that is worth a change of rule."""


def verdict(evaluation: Evaluation) -> str:
    """The first agent stands for the rule that is in use."""
    present, *others = evaluation.results
    sentences = [_comparison(present, others)]
    offered = [r for r in others if r.agent in BALANCERS_RULES and _worth_it(r, present)]
    if offered and (easy := _best(offered)) is not _best(others):
        sentences.append(
            f"Of the rules that load balancers offer, {easy.agent} gains {_lead(easy, present)}."
        )
    if evaluation.system.trace is not None:
        sentences.append("That holds for these recorded tasks; other days will differ.")
    if (percent := percent_of(from_optimal(evaluation, present), present.utility)) is not None:
        sentences.append(f"No policy could gain more than {rounded_up(percent)}.")
    return " ".join([*sentences, "The first of the agents is taken for your present rule."])


def _comparison(present: Result, others: list[Result]) -> str:
    if not others:
        return f"Only your present rule, {present.agent}, was tried."
    best = _best(others)
    gain = best.gain - present.gain
    error = _error(best, present)
    slight = _slight(present)
    if error is not None and gain <= slight and gain + error <= 2 * slight:
        return (
            f"Your present rule, {present.agent}, is as good as any that was tried: none gains "
            f"{_WORTH_A_CHANGE:g}% over it."
        )
    if error is None or gain <= error:
        return f"The run is too short to tell {best.agent} from your present rule, {present.agent}."
    return (
        f"{best.agent} earns {_lead(best, present)} more than your present rule, {present.agent}."
    )


def _slight(present: Result) -> float:
    return _WORTH_A_CHANGE / 100 * abs(present.utility)


def _worth_it(result: Result, present: Result) -> bool:
    error = _error(result, present)
    return error is not None and result.gain - present.gain > max(error, _slight(present))


def _best(results: list[Result]) -> Result:
    return max(results, key=lambda result: result.gain)


def _error(first: Result, second: Result) -> float | None:
    """The half-width of the difference between two agents' gains, at worst."""
    if first.gain_ci95 is None or second.gain_ci95 is None:
        return None
    return first.gain_ci95 + second.gain_ci95


def _lead(result: Result, present: Result) -> str:
    gain = result.gain - present.gain
    error = _error(result, present)
    percent = percent_of(gain, present.utility)
    if percent is None:
        return estimate(gain, error)
    return estimate(percent, percent_of(error, present.utility), most=2) + "%"
