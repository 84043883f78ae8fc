"""How fast JLMU and SLTA approach the bounds as n grows, beside the laws 1/n and 1/sqrt(n)."""

import math
from typing import Any

import numpy as np

from lb_gym import System, evaluate, make_system
from lb_gym._files import Rows
from lb_gym._model.system import ranking
from lb_gym._pages.figures import BOUND_STYLES, nested_style, new_figure, pools_axis
from lb_gym._pages.page import Section
from lb_gym._text import estimate
from lb_gym._theory.asymptotics.bounds import regret_limit
from lb_gym._types import Floats

SIZES = (2, 4, 10, 32, 100, 316, 1000, 3162, 10_000)
SETTINGS = (("hedge", 1), ("hedge", 0.5), ("streaming", 9.75), ("streaming", 10))
AGENTS = ("jlmu", "slta")
REPLICATIONS = 20
_LINEAR_BELOW = 1e-6
_FITTED_SIZES = 3
_LAW_STYLE = {"color": "black", "lw": 1, "label": "the 1/n law", "zorder": 1}
_AT_CAPACITY_STYLE = _LAW_STYLE | {"ls": "-.", "label": "the 1/\N{SQUARE ROOT}n law"}


def convergence(seed: int) -> Section:
    figure, panels = new_figure(2, len(SETTINGS), size=(3.0, 3.2), sharex=True)
    rows: list[dict[str, Any]] = []
    findings = []
    for (distance_axes, regret_axes), (name, rho) in zip(panels.T, SETTINGS, strict=True):
        measured = [row for n in SIZES for row in _measure(name, rho, n, seed)]
        by_agent = {agent: [row for row in measured if row["agent"] == agent] for agent in AGENTS}
        _draw_distances(distance_axes, by_agent)
        _draw_regrets(regret_axes, by_agent)
        distance_axes.set_title(f"{name}, rho = {rho:g}")
        findings.append(_finding(by_agent["jlmu"]))
        rows += [row for agent in AGENTS for row in by_agent[agent]]
    panels[0, 0].set_ylabel("distance below the fluid bound")
    panels[1, 0].set_ylabel("n times the regret")
    handles = {
        line.get_label(): line
        for axes in panels.flat
        for line in axes.get_legend_handles_labels()[0]
    }
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=5)
    introduction = (
        "Above: the distance to the fluid bound, on a scale that is linear next to zero. The "
        "finite bound's own distance is a part that no policy can remove. Below: the rest, which "
        "is the regret, times n. By the 1/n law, JLMU's tends to a constant, because departures "
        "keep opening holes in slots that should be full, and arrivals fill them one at a time. "
        "If the load just fills the good slots, arrivals hardly keep up with the holes, and the "
        "regret falls only as 1/\N{SQUARE ROOT}n. "
        f"Bars are 95% intervals from {REPLICATIONS} runs."
    )
    paragraphs = [introduction, " ".join(findings)]
    title = "The distance to the bound"
    return Section("convergence", title, paragraphs, figure, rows, show_rows=False)


def _measure(name: str, rho: float, n: int, seed: int) -> list[dict[str, Any]]:
    system = make_system(name, n=n, rho=rho)
    evaluation = evaluate(system, AGENTS, replications=REPLICATIONS, seed=seed, optimum=False)
    assert evaluation.fluid_bound is not None
    assert evaluation.finite_bound is not None
    return [
        {
            "scenario": name,
            "rho": rho,
            "n": n,
            "agent": result.agent,
            "distance": result.below_fluid_bound,
            "ci95": result.ci95,
            "finite_bound_distance": max(evaluation.fluid_bound - evaluation.finite_bound, 0.0),
            "regret": result.regret,
            "limit_of_n_times_regret": regret_limit(system) if result.agent == "jlmu" else None,
            "limit_of_root_n_times_regret": _limit_at_capacity(system)
            if result.agent == "jlmu"
            else None,
        }
        for result in evaluation.results
    ]


def _limit_at_capacity(system: System) -> float | None:
    """The limit of sqrt(n) times JLMU's regret on `hedge`, if the load just fills its capped pools.

    Those pools are an Erlang loss system. With L tasks on average it leaves sqrt(2 L / pi) of them
    idle (Jagerman, 1974), where the best placement leaves half as many.
    """
    if system.name != "hedge" or system.n * system.rho != system.pools[1]:
        return None
    linear, capped = ranking(system).worth(1)[:, 0]
    return float(capped - linear) * math.sqrt(system.rho / (2 * math.pi))


def _column(rows: Rows, name: str) -> Floats:
    return np.array([row[name] for row in rows], float)


def _draw_distances(axes: Any, by_agent: dict[str, list[dict[str, Any]]]) -> None:
    for agent, rows in by_agent.items():
        axes.errorbar(SIZES, _column(rows, "distance"), _column(rows, "ci95"), **_points(agent))
    unavoidable = _column(by_agent["jlmu"], "finite_bound_distance")
    axes.plot(SIZES, unavoidable, label="finite bound", **BOUND_STYLES["finite bound"])
    if (limit := by_agent["jlmu"][-1]["limit_of_n_times_regret"]) is not None:
        axes.plot(SIZES, limit / np.array(SIZES), **_LAW_STYLE)
    axes.set_yscale("symlog", linthresh=_LINEAR_BELOW, linscale=0.6)
    axes.set_ylim(-_LINEAR_BELOW / 2, 1)


def _draw_regrets(axes: Any, by_agent: dict[str, list[dict[str, Any]]]) -> None:
    for agent, rows in by_agent.items():
        scaled_regret = _column(rows, "regret") * SIZES
        axes.errorbar(SIZES, scaled_regret, _column(rows, "ci95") * SIZES, **_points(agent))
    if (limit := by_agent["jlmu"][-1]["limit_of_root_n_times_regret"]) is not None:
        sizes = np.geomspace(SIZES[0], SIZES[-1])
        axes.plot(sizes, limit * np.sqrt(sizes), **_AT_CAPACITY_STYLE)
    elif (limit := by_agent["jlmu"][-1]["limit_of_n_times_regret"]) is None:
        axes.text(0.05, 0.95, "the 1/n law does not hold", va="top", transform=axes.transAxes)
    else:
        axes.axhline(limit, **_LAW_STYLE)
    top = 1.08 * axes.get_ylim()[1]
    axes.set_ylim(-0.03 * top, top)
    pools_axis(axes, (2, 10, 100, 1000, 10_000))


def _points(agent: str) -> dict[str, Any]:
    return nested_style(agent) | {"elinewidth": 1}


def _finding(greedy_rows: Rows) -> str:
    largest = greedy_rows[-1]
    n = largest["n"]
    limit = largest["limit_of_n_times_regret"]
    if (at_capacity := largest["limit_of_root_n_times_regret"]) is not None:
        scaled_regret = estimate(math.sqrt(n) * largest["regret"], math.sqrt(n) * largest["ci95"])
        return (
            f"With rho = {largest['rho']:g}, which is its capacity, \N{SQUARE ROOT}n times the "
            f"regret is {scaled_regret} there, and the law gives {at_capacity:.3g}."
        )
    scaled_regret = estimate(n * largest["regret"], n * largest["ci95"])
    measurement = (
        f"On {largest['scenario']} with rho = {largest['rho']:g}, n times JLMU's regret is "
        f"{scaled_regret} at n = {n:,}"
    )
    if limit is not None:
        return f"{measurement}, and the law gives {limit:.3g}."
    fitted = greedy_rows[-_FITTED_SIZES:]
    power = np.polyfit(np.log(_column(fitted, "n")), np.log(_column(fitted, "distance")), 1)[0]
    unavoidable = largest["finite_bound_distance"] / largest["distance"]
    return (
        f"{measurement}. There the load exactly fills some slots and the next is worth less, so "
        f"the 1/n law does not hold: from n = {fitted[0]['n']:,} on, the distance falls as n to "
        f"the power {power:.2f}, and at n = {n:,} the finite bound accounts for {unavoidable:.0%} "
        "of it."
    )
