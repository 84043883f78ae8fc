"""What one policy gains over another on the same tasks, and who among the tasks pays for it."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from lb_gym._advice.doubts import untested_utility
from lb_gym._evaluation.results import Evaluation, Result, half_width
from lb_gym._evaluation.suite import evaluate
from lb_gym._model.system import System, ranking
from lb_gym._text import estimate, percent_of
from lb_gym.agents._tuned import TunedPolicy

WORTH_A_CHANGE = 0.1
"""The least gain, in percent, that is worth a change of rule."""


class Lead(NamedTuple):
    """What an agent earns above another, the `base`, and the half-width of its 95% interval."""

    result: Result
    base: Result
    gain: float
    error: float | None

    @property
    def is_sure(self) -> bool:
        """Whether the gain is larger than its interval, and worth a change."""
        return self.gain > max(math.inf if self.error is None else self.error, self._slight)

    @property
    def is_surely_slight(self) -> bool:
        """Whether even the top of the interval is hardly worth a change."""
        return self.error is not None and self.gain + self.error <= 2 * self._slight

    @property
    def _slight(self) -> float:
        return WORTH_A_CHANGE / 100 * abs(self.base.utility)

    def with_flat_curves(self, system: System) -> "Lead":
        """The lead if no server yields more past the end of its load test."""
        lost = untested_utility(system, self.result) - untested_utility(system, self.base)
        return self._replace(gain=self.gain - lost)

    def holds(self, system: System) -> bool:
        """Whether the gain is sure, even if no server yields more than it was tested to."""
        return self.is_sure and self.with_flat_curves(system).is_sure

    def percents(self) -> tuple[float | None, float | None]:
        """The gain and its half-width, in percent of the base's utility."""
        return percent_of(self.gain, self.base.utility), percent_of(self.error, self.base.utility)

    def in_percent(self, sign: str = "") -> str:
        percent, error = self.percents()
        if percent is None:
            return estimate(self.gain, self.error, sign)
        return estimate(percent, error, sign, most=2) + "%"

    def in_all(self, system: System, sign: str = "") -> str:
        """The gain of all servers together, in the scenario's unit."""
        error = None if self.error is None else system.n * self.error
        return f"{estimate(system.n * self.gain, error, sign)} {system.unit}".rstrip()


def lead_of(evaluation: Evaluation, result: Result, base: Result, compared: int = 1) -> Lead:
    """The interval is widened by Bonferroni's rule, so that `compared` of them hold together."""
    samples = len(result.gain_by_stretch) or evaluation.replications
    error = None
    if result.gain_by_stretch:
        error = half_width(np.subtract(result.gain_by_stretch, base.gain_by_stretch))
    elif result.gain_ci95 is not None and base.gain_ci95 is not None:
        error = result.gain_ci95 + base.gain_ci95
    if error and samples:
        error *= float(stdtrit(samples - 1, 1 - 0.025 / compared) / stdtrit(samples - 1, 0.975))
    return Lead(result, base, result.gain - base.gain, error)


def leads_over_first(evaluation: Evaluation) -> list[Lead]:
    """A lead for each agent over the first, beginning with the first's own."""
    first, *others = evaluation.results
    compared = max(len({result.gain for result in others} - {first.gain}), 1)
    leads = [lead_of(evaluation, result, first, compared) for result in others]
    return [Lead(first, first, 0.0, 0.0), *leads]


def over_its_own_jlmu(evaluation: Evaluation) -> Evaluation:
    """The evaluation with all gains taken over its row `jlmu`, which is not quite that policy."""
    greedy = evaluation["jlmu"]

    def rebased(result: Result) -> Result:
        gain, errors = result.gain - greedy.gain, (result.gain_ci95, greedy.gain_ci95)
        return dataclasses.replace(
            result,
            gain=gain,
            gain_ci95=None if None in errors else sum(filter(None, errors)) * (result != greedy),
            gain_percent=percent_of(gain, greedy.utility),
            gain_by_stretch=tuple(
                np.subtract(result.gain_by_stretch, greedy.gain_by_stretch).tolist()
            ),
            gap_closed=None,
        )

    return dataclasses.replace(evaluation, results=list(map(rebased, evaluation.results)))


def measure_tuned(
    system: System, policy: TunedPolicy, holdout: float | None, seed: int
) -> Evaluation:
    """Evaluate a tuned policy beside JLMU.

    Replications of a trace all play the same tasks. So on a hold-out, the interval of the gain
    comes from how the gain changes along the trace.
    """
    evaluation = evaluate(system, [policy, "jlmu"], seed=seed, holdout=holdout)
    if holdout is not None:
        tuned, greedy = evaluation.results
        error = lead_of(evaluation, tuned, greedy).error
        evaluation.results[0] = dataclasses.replace(tuned, gain_ci95=error)
    return evaluation


def per_task(system: System, result: Result) -> dict[str, float]:
    """What a running task gets at the median, and at the edge of the worst twentieth.

    The tasks of a pool share equally what it yields above an empty one. Each task counts for as
    long as it runs. The result is empty if no task ever ran.
    """
    amounts, weights = [], []
    for index, shares in enumerate(result.occupancy):
        if shares is None:  # exact evaluation leaves out a linear class, whose tasks fare alike
            shares = (0.0, result.loads[index])
        tasks = np.arange(1, len(shares))
        utility = ranking(system).utility(len(tasks) + 1)[index]
        amounts.append((utility[1:] - utility[0]) / tasks)
        weights.append(system.pools[index] * tasks * np.array(shares[1:]))
    amount, weight = np.concatenate(amounts), np.concatenate(weights)
    if not weight.any():
        return {}
    median, worst = np.quantile(amount, [0.5, 0.05], weights=weight, method="inverted_cdf")
    return {"median": float(median), "worst_twentieth": float(worst)}
