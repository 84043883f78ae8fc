"""What an evaluation reports, and the statistics behind it."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from lb_gym._model.system import System
from lb_gym._types import Floats


@dataclass(frozen=True)
class Result:
    """One agent's figures. A half-width is None with a single replication."""

    agent: str
    utility: float
    """The long-run overall utility."""
    ci95: float | None
    """The half-width of its 95% interval; for an exact value, the numerical error."""
    regret: float
    """The time average of best(S(t)) - utility(t)."""
    events: int
    """Arrivals and departures measured, over all replications."""
    gain: float
    """Utility above that of JLMU on the same tasks."""
    gain_ci95: float | None
    below_finite_bound: float | None
    below_fluid_bound: float | None
    gap_closed: float | None
    """The gain as a share of the optimal policy's, if that is known and not zero."""


@dataclass(frozen=True)
class Evaluation:
    """The results, in the order of the agents, and what to hold them against.

    Index it by position or by an agent's name.
    """

    system: System
    results: list[Result]
    fluid_bound: float | None
    """None under changing load or a trace, like `finite_bound`."""
    finite_bound: float | None
    path_bound: float | None
    """The time average of best(S(t)) over the simulated paths. None for exact values."""
    optimal: float | None
    """The exact optimum, where that is cheap to find."""
    exact: bool
    horizon: float | None
    warmup: float | None
    replications: int | None
    seed: int | None

    def __getitem__(self, agent: int | str) -> Result:
        if isinstance(agent, int):
            return self.results[agent]
        return {result.agent: result for result in self.results}[agent]

    def to_dict(self) -> dict[str, Any]:
        """The evaluation as plain data, as `lb-gym evaluate --json` prints it."""
        fields: dict[str, Any] = vars(self) | {
            "results": [dataclasses.asdict(result) for result in self.results]
        }
        return summary(fields.pop("system")) | fields


def summary(system: System) -> dict[str, Any]:
    """The keys with which JSON output says what system it is about."""
    about: dict[str, Any] = {"scenario": system.name, "n": system.n, "rho": system.rho}
    if (trace := system.trace) is not None:
        about["trace"] = {
            "tasks": len(trace),
            "skipped": sum(len(lines) for lines in trace.skipped.values()),
            "skipped_lines": {reason: lines.tolist() for reason, lines in trace.skipped.items()},
            "mean_duration": trace.mean_duration,
            "duration_scale": trace.duration_scale,
            "span": trace.span,
            "mean_tasks": trace.mean_tasks,
        }
    return about


def half_width(samples: Floats) -> float | None:
    """Of Student's 95% interval for the mean."""
    count = len(samples)
    if count < 2:
        return None
    spread = np.std(samples - samples[0], ddof=1)
    return float(stdtrit(count - 1, 0.975) * spread / math.sqrt(count))
