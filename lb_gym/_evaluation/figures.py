"""From paths, or from a Markov chain, to the figures of one agent."""

import math
from typing import Any

import numpy as np

from lb_gym._evaluation.plan import Plan
from lb_gym._evaluation.policies import Policy
from lb_gym._evaluation.results import half_width
from lb_gym._evaluation.simulation import Paths
from lb_gym._model.system import System
from lb_gym._simulator.rule import Rule
from lb_gym._theory.bounds import finite_bound
from lb_gym._theory.exact import ExactValue
from lb_gym._types import Floats

_ENOUGH_LOSSES = 10
"""Fewer replications with a loss, among others without, make Student's interval far too short."""


def simulated(
    system: System, plan: Plan, policy: Policy, paths: Paths, greedy: Paths
) -> dict[str, Any]:
    utility = paths.utility(system)
    gain = greedy.regret - paths.regret
    rounding = 1e-12 * np.abs(greedy.best).max()
    unsure = system.stationary and _rare(paths.regret, rounding)
    greedy_unsure = system.stationary and _rare(greedy.regret, rounding)
    differs = np.abs(gain).max() > rounding
    gain_unsure = system.trace is None and _rare(gain, rounding) and (differs or greedy_unsure)
    return {
        "utility": float(utility.mean()),
        "ci95": None if unsure else half_width(utility),
        "regret": float(paths.regret.mean()),
        "gain": float(gain.mean()),
        "gain_ci95": None if gain_unsure and paths is not greedy else half_width(gain),
        "events": greedy.events,
        "messages": _messages(system, plan, policy, paths),
        "bits": _bits(system, policy, paths.filled.shape[1]),
        "loads": tuple(paths.filled.sum(axis=1).tolist()),
        "occupancy": tuple(map(_distribution, paths.filled)),
    }


def solved(system: System, policy: Policy, value: ExactValue, greedy: ExactValue) -> dict[str, Any]:
    return {
        "utility": value.utility,
        "ci95": value.error,
        "regret": max(finite_bound(system) - value.utility, 0.0),
        "gain": value.utility - greedy.utility,
        "gain_ci95": value.error + greedy.error,
        "events": 0,
        "messages": float(_protocol(system, policy).messages(1, 1, 0)),
        "loads": tuple(value.loads.tolist()),
        "occupancy": tuple(None if row is None else _distribution(row) for row in value.filled),
    }


def _rare(samples: Floats, rounding: float) -> bool:
    return bool(np.sum(np.abs(samples) > rounding) < min(_ENOUGH_LOSSES, len(samples)))


def _protocol(system: System, policy: Policy) -> Rule:
    """A policy that is not one of our rules is taken to need the whole state."""
    return policy.known_rule or Rule(system)


def _messages(system: System, plan: Plan, policy: Policy, paths: Paths) -> float | None:
    rule = _protocol(system, policy)
    if not paths.arrivals:
        return None
    if (reports := system.reports) is not None:
        rounds = math.ceil(plan.end / reports.interval) - math.ceil(plan.warmup / reports.interval)
        sent = rule.looks * system.n * reports.dispatchers * rounds * plan.replications
        return sent / paths.arrivals
    if policy.rule is None and rule.looks and rule.memory_size:
        return None  # only the event loop tells it of departures
    departures = paths.events - paths.arrivals
    return rule.messages(paths.arrivals, departures, paths.messages) / paths.arrivals


def _bits(system: System, policy: Policy, highest: int) -> int:
    rule = _protocol(system, policy)
    if rule.bits is None or (rule.looks and system.reports is not None):
        return highest.bit_length()
    return rule.bits


def _distribution(filled: Floats) -> tuple[float, ...]:
    shares = np.maximum(-np.diff(np.r_[1, filled, 0]), 0)
    return tuple(np.trim_zeros(shares, "b").tolist())
