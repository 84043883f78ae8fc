"""The rules that advice compares: which is in use, which can be deployed, and what each does."""

from typing import Any, cast

from lb_gym._checks import InputError
from lb_gym._export.steps import step_in_words, steps_of
from lb_gym._model.measured import Measured
from lb_gym._model.servers import both_name_servers
from lb_gym._model.system import System, class_shares, most_tasks, ranking
from lb_gym._simulator.rule import Rule
from lb_gym.agents._interface.registry import build, is_name
from lb_gym.agents._recorded import is_as_recorded, is_recorded, recorded_pools
from lb_gym.agents._tuning.order import (
    NO_LIMIT,
    Ranked,
    Step,
    joined_steps,
    order_of,
    without_covered_steps,
)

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
"""The agents that advice compares by default, and what each does."""
BUILT_INTO = {"haproxy": "HAProxy", "nginx": "NGINX", "envoy": "Envoy"}
_EXPORTED = ("jlmu", "whittle", "tuned", "least-conn", "sed")
_STEPS_IN_A_SENTENCE = 6
_MOST_TESTED_TASKS = 5_000
"""A policy file has up to a line for each task, so it follows a load test only this far."""

Labelled = list[tuple[str, Any]]


def program_of(system: System) -> str | None:
    """The agent that stands for the load balancer that wrote the log, if there is one."""
    reading = system.trace.reading if system.trace else None
    program = ((reading and reading.program) or "").lower()
    return next((agent for agent in BUILT_INTO if program.startswith(agent)), None)


def usual_agents(system: System) -> list[str]:
    """The `RULES`, beginning with that of the program that wrote the log."""
    return sorted(RULES, key=lambda agent: agent != program_of(system))


def knows_the_servers(system: System) -> bool:
    """Whether the log says where each task went, and the scenario names all those servers."""
    try:
        recorded_pools(system)
    except InputError:
        return False
    return True


def with_present_rule(agents: Labelled, system: System) -> Labelled:
    """The agents after `recorded`, if both the log and the scenario name their servers.

    A class that is resized loses its servers' names, and then the first agent stays first. Any
    other server that the scenario lacks is a mistake, which `recorded` will report.
    """
    if not (both_name_servers(system) and is_as_recorded(system)):
        return agents
    if system.pools != class_shares(system) and not knows_the_servers(system):
        return agents
    return [("recorded", "recorded"), *(pair for pair in agents if not is_recorded(pair[1]))]


def exportable_rule(agent: Any, system: System) -> Rule | None:
    """The agent's rule, if `export` can write it."""
    if is_name(agent):
        # Other named agents are not built, because some of them take long.
        is_exported = agent.partition(":")[0] in _EXPORTED and system.reports is None
        return cast(Rule, build(agent, system, {})) if is_exported else None
    try:
        return steps_of(agent, system).rule
    except InputError:
        return None


def peak_of(system: System) -> int:
    return most_tasks(system) if system.trace is None else system.trace.peak_tasks


def as_order(rule: Rule, system: System) -> Ranked:
    """An exportable rule as an order of filling, which a policy file can hold.

    A rule such as `whittle` or `sed` depends on the load that it was made for. Its order does not,
    and decides as the rule does up to twice the system's peak, and to the end of the load tests.
    """
    if isinstance(rule, Ranked):
        return rule
    measured = [(c.pools, c.utility) for c in system.classes if isinstance(c.utility, Measured)]
    tested = sum(pools * int(utility.last_tested) for pools, utility in measured)
    tasks = max(2 * peak_of(system) + 10 * system.n, min(tested, _MOST_TESTED_TASKS))
    table = rule.parameters(tasks // min(system.pools) + 2)
    return Ranked(rule.system, order_of(system, table, tasks))


def steps_in_full(rule: Ranked, system: System) -> list[Step]:
    """The steps that place the system's peak of tasks, with those that are left to JLMU."""
    peak = peak_of(system)
    far = 2 * peak + 10 * system.n
    greedy = order_of(system, ranking(system).worth(far // min(system.pools) + 2), far)
    *limited, last = joined_steps(without_covered_steps((*rule.order, *greedy)))
    placed: dict[int, int] = {}
    for count, step in enumerate(limited, 1):
        placed[step.pool_class] = step.tasks
        if sum(placed.values()) >= peak:
            return limited[:count]
    return [*limited, last._replace(tasks=NO_LIMIT)]


def is_too_long_for_a_sentence(steps: list[Step]) -> bool:
    return len(steps) > _STEPS_IN_A_SENTENCE


def rule_in_words(system: System, steps: list[Step]) -> str:
    told = ", then to ".join(step_in_words(system, step) for step in steps[:_STEPS_IN_A_SENTENCE])
    if is_too_long_for_a_sentence(steps):
        told += ", and so on"
    text = f"Send new tasks to {told}. Within a class, take the server with the fewest tasks."
    if steps[-1].tasks < NO_LIMIT and not is_too_long_for_a_sentence(steps):
        text += f" That covers the peak of {peak_of(system):,} tasks at once."
    return text
