"""A policy as a plain order of steps, which is what a configuration can hold."""

from typing import Any, NamedTuple

from lb_gym._checks import InputError
from lb_gym._model.system import System, most_tasks, ranking
from lb_gym._simulator.rule import Rule
from lb_gym.agents._forecast import Forecast
from lb_gym.agents._plumbing.agent import RuleAgent
from lb_gym.agents._plumbing.index import IndexRule
from lb_gym.agents._plumbing.network import Network
from lb_gym.agents._plumbing.registry import build, is_code, label
from lb_gym.agents._plumbing.saved import same_pools
from lb_gym.agents._tuning.order import (
    NO_LIMIT,
    Order,
    Ranked,
    joined_steps,
    order_of,
    without_covered_steps,
)
from lb_gym.agents._tuning.policy_file import in_words, steps_in_words

MAX_STEPS = 10_000
_FEW_STEPS = 100
_AMPLE_TASKS = 20_000
_STEPS_TOLD = 6
_STALE = "it is for stale reports, while a load balancer counts its own connections"


class Steps(NamedTuple):
    rule: Rule
    order: Order
    capacity: int
    """With up to this many tasks running, the order decides just as the rule does."""
    words: str


def steps_of(agent: Any, system: System) -> Steps:
    """The order reaches to twice the peak load, and further while it stays short."""
    rule = _rule(agent, system)
    peak = most_tasks(system) if system.trace is None else system.trace.peak_tasks
    capacity = 2 * peak + 10 * system.n
    order = _unrolled(rule, system, capacity)
    while 2 * capacity <= _AMPLE_TASKS and len(order) < _FEW_STEPS:
        capacity *= 2
        order = _unrolled(rule, system, capacity)
    if len(order) > MAX_STEPS:
        raise InputError(f"The policy has {len(order):,} steps, past the limit of {MAX_STEPS:,}.")
    if isinstance(rule, Ranked):
        words = in_words(rule)
    elif len(order) == 1:
        words = f"always {system.class_names[order[0].pool_class]}"
    else:
        told = steps_in_words(system, order[:_STEPS_TOLD])
        words = "fill " + "; ".join(told + ["and so on"] * (len(order) > _STEPS_TOLD))
    return Steps(rule, order, capacity, words)


def _unrolled(rule: Rule, system: System, capacity: int) -> Order:
    """Enough steps to hold `capacity` tasks, of which the last has no limit."""
    levels = capacity // min(system.pools) + 2
    if isinstance(rule, Ranked):
        steps = (*rule.order, *order_of(system, ranking(system).worth(levels), capacity))
    else:
        steps = order_of(system, rule.parameters(levels), capacity)
    *limited, last = joined_steps(without_covered_steps(steps))
    return (*limited, last._replace(tasks=NO_LIMIT))


def _rule(agent: Any, system: System) -> Rule:
    """The agent's rule, or the reason why no configuration can express it."""
    rule: Any = None
    if system.reports is not None:
        reason = _STALE
    elif isinstance(agent, RuleAgent) and not same_pools(agent.rule.system, system):
        reason = "it was made for another system"
    elif isinstance(agent, RuleAgent):
        rule = agent.rule
    elif is_code(agent) or callable(agent) or hasattr(agent, "predict"):
        reason = "it is code or a network, and a configuration holds only an order of filling"
    else:
        rule = build(agent, system, {})
    if isinstance(rule, Ranked) or (isinstance(rule, IndexRule) and rule.picks_class):
        return rule
    if isinstance(rule, Forecast):
        reason = _STALE
    elif isinstance(rule, Network):
        reason = "it is a network, and a configuration holds only an order of filling"
    elif rule is not None:
        reason = "it does not fill the servers in a fixed order"
    raise InputError(
        f"{label(agent)} cannot be exported: {reason}. jlmu, whittle, tuned and the file of a "
        "tuned policy can be, with fresh state."
    )
