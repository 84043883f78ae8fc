"""The evaluation suite: any agents, side by side, on the same tasks."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lb_gym._checks import InputError, located, whole
from lb_gym._envs.options import Interface, interface_of
from lb_gym._evaluation.plan import Plan, cores, make_plan, warn_of_a_lingering_start
from lb_gym._evaluation.policies import Policy, as_policy, exactly
from lb_gym._evaluation.results import Evaluation, Result, half_width
from lb_gym._evaluation.simulation import simulate_predictor, simulate_rule
from lb_gym._model.scenarios import make_system
from lb_gym._model.system import System, require_memoryless
from lb_gym._theory.bounds import finite_bound, fluid_bound
from lb_gym._theory.exact import ExactValue
from lb_gym._theory.solver import is_solvable
from lb_gym.agents._jlmu import Jlmu
from lb_gym.agents._optimal import Optimal
from lb_gym.agents._plumbing.registry import label
from lb_gym.agents._plumbing.rule import Rule

Report = Callable[[str, float], None]


class _Measured(NamedTuple):
    utility: float
    ci95: float | None
    regret: float
    gain: float
    gain_ci95: float | None


def evaluate(
    system: Any = "hedge",
    agents: Sequence[Any] | Mapping[str, Any] = ("jlmu", "slta", "whittle"),
    *,
    horizon: float | None = None,
    warmup: float | None = None,
    replications: int | None = None,
    seed: int = 0,
    exact: bool = False,
    optimum: bool = True,
    threads: int | None = None,
    progress: Report | None = None,
) -> Evaluation:
    """Measure the long-run utility of agents.

    Under Poisson arrivals at a constant rate, utility is estimated as the finite bound minus
    the mean regret, which has far less noise than the time average. Otherwise it is the time
    average.

    Args:
        system: A scenario's name, a TOML file, a `System`, or an environment. An object with
            `predict` gets the observations and actions of that environment, or the default ones.
        agents: Names, folders of training runs, index tables [class, tasks] and objects with
            `predict`; as a list, or as a dict from labels.
        horizon: Model time measured in each replication. By default, about 100,000 arrivals.
        warmup: Model time before that.
        replications: Independent runs; by default 20, or 5 on a trace.
        seed: Fixes the tasks, which are the same for every agent.
        exact: Solve each agent's Markov chain instead of simulating it.
        optimum: Also find the optimum, if that takes no more than a few seconds.
        threads: How many replications run at once; by default, one on each core.
        progress: Called with an agent's label and each further fraction of its work done.
    """
    interface = interface_of(system) or Interface(make_system(system))
    system = interface.system
    plan = make_plan(system, horizon, warmup, replications, seed)
    threads = cores() if threads is None else whole("threads", threads)
    if exact:
        require_memoryless(system, "Exact evaluation", "Evaluate by simulation instead.")
    policies = [(name, as_policy(agent, interface)) for name, agent in _labelled(agents)]
    report = progress or (lambda name, fraction: None)

    solved = (p for _, p in policies if isinstance(p, Optimal) and p.system == system)
    best = next(solved, None)
    if best is None and optimum and is_solvable(system, cheaply=True):
        best = Optimal(system)
    optimal = None if best is None else best.solution.optimal
    finite = finite_bound(system) if system.stationary else None
    fluid = fluid_bound(system) if system.stationary else None
    if exact:
        figures, greedy = _solved(system, policies, report)
        gap = _gap(optimal, greedy)
        path_bound = None
        events = 0
    else:
        gap = None if optimal is None else _gap(optimal, _exact_greedy(system))
        # The optimum's gain on the same tasks shares most of its noise with the agents' gains.
        extra = [("optimal", best)] if best and gap else []
        figures, path_bound, events = _simulated(system, [*policies, *extra], plan, threads, report)
        if extra:
            gain = figures.pop().gain
            gap = gain if gain > 0 else None
    results = [
        Result(
            agent=name,
            events=events,
            below_finite_bound=None if finite is None else finite - measured.utility,
            below_fluid_bound=None if fluid is None else fluid - measured.utility,
            gap_closed=None if gap is None else measured.gain / gap,
            **measured._asdict(),
        )
        for (name, _), measured in zip(policies, figures, strict=True)
    ]
    settings = dict.fromkeys(vars(plan)) if exact else vars(plan)
    return Evaluation(system, results, fluid, finite, path_bound, optimal, exact, **settings)


def _labelled(agents: Any) -> list[tuple[str, Any]]:
    if isinstance(agents, Mapping):
        labelled = [(str(name), agent) for name, agent in agents.items()]
    elif isinstance(agents, str | os.PathLike | np.ndarray) or hasattr(agents, "predict"):
        labelled = [(label(agents), agents)]
    else:
        labelled = [(label(agent), agent) for agent in agents]
    if not labelled:
        raise InputError("Name at least one agent to evaluate.")
    return labelled


def _simulated(
    system: System, policies: list[tuple[str, Policy]], plan: Plan, threads: int, report: Report
) -> tuple[list[_Measured], float, int]:
    warn_of_a_lingering_start(system, plan)
    greedy = simulate_rule(system, Jlmu(system), plan, threads, partial(report, "jlmu"))
    ceiling = finite_bound(system) if system.stationary else greedy.best
    regrets = {}
    figures = []
    for name, policy in policies:
        with located(name):
            if isinstance(policy, Jlmu):
                regret = greedy.regret
            elif isinstance(policy, Rule):
                if policy not in regrets:
                    paths = simulate_rule(system, policy, plan, threads, partial(report, name))
                    regrets[policy] = paths.regret
                regret = regrets[policy]
            else:
                regret = simulate_predictor(policy, plan, partial(report, name))
        utility = ceiling - regret
        gain = greedy.regret - regret
        figures.append(
            _Measured(
                utility=float(utility.mean()),
                ci95=half_width(utility),
                regret=float(regret.mean()),
                gain=float(gain.mean()),
                gain_ci95=half_width(gain),
            )
        )
    return figures, float(greedy.best.mean()), greedy.events


def _solved(
    system: System, policies: list[tuple[str, Policy]], report: Report
) -> tuple[list[_Measured], ExactValue]:
    """The figures, and the value of JLMU that the gains are measured from."""
    jobs = [exactly(name, policy, system) for name, policy in policies]
    greedy = _exact_greedy(system)
    ceiling = finite_bound(system)
    figures = []
    for (name, policy), job in zip(policies, jobs, strict=True):
        report(name, 0.0)
        with located(name):
            utility, error = greedy if isinstance(policy, Jlmu) else job()
        regret = max(ceiling - utility, 0.0)
        figures.append(
            _Measured(utility, error, regret, utility - greedy.utility, error + greedy.error)
        )
        report(name, 1.0)
    return figures, greedy


def _exact_greedy(system: System) -> ExactValue:
    return exactly("jlmu", Jlmu(system), system)()


def _gap(optimal: float | None, greedy: ExactValue) -> float | None:
    """How far JLMU is below the optimum, unless that is unknown or lost in numerical error."""
    if optimal is None:
        return None
    gap = optimal - greedy.utility
    return gap if gap > 100 * greedy.error + 1e-7 * abs(optimal) else None
