"""One page for an engineer: the load, the utilities, the policies, and a verdict."""

import math
from pathlib import Path

import numpy as np

from lb_gym import Evaluation, System, record_trajectory
from lb_gym._evaluation.results import table_of
from lb_gym._model.measured import Measured
from lb_gym._model.system import ranking
from lb_gym._model.trace_loading import describe_trace
from lb_gym._text import COLOURS, Table, plot_text
from lb_gym._types import Floats
from lb_gym.train._reports.figures import agent_style, draw_gains, new_figure
from lb_gym.train._reports.page import Section, write_report
from lb_gym.train._reports.verdict import verdict

_CLASSES_DRAWN = 6
_BINS = 400


def write_advice(folder: Path, evaluation: Evaluation) -> Path:
    sections = [
        Section("verdict", "Verdict", [verdict(evaluation)]),
        _policies(evaluation),
        _load(evaluation),
        _utilities(evaluation),
        _occupancies(evaluation),
    ]
    return write_report(folder, f"Load balancing on {evaluation.system.name}", sections)


def _policies(evaluation: Evaluation) -> Section:
    figure, ((axes,),) = new_figure(size=(8, 1.2 + 0.4 * len(evaluation.results)))
    draw_gains(axes, evaluation)
    text = (
        "All policies meet the same tasks. JLMU, which sends each task where it adds the most "
        "utility now, is the zero. No policy can pass the dashed line."
    )
    table = table_of(evaluation)
    return Section("policies", "The policies", [text], figure, evaluation.rows(), table=table)


def _load(evaluation: Evaluation) -> Section:
    system = evaluation.system
    figure, ((axes,),) = new_figure(size=(8, 2.8))
    unit = ""
    length = 1.0
    if (trace := system.trace) is None:
        measured = (evaluation.warmup or 0) + (evaluation.horizon or math.inf)
        times = np.linspace(0, min(max(20 / system.mu, 3 * system.arrivals.cycle), measured), _BINS)
        tasks = record_trajectory(system, "random", times, start="equilibrium").tasks * system.n
        paragraphs = ["One simulated path."]
    else:
        edges = np.linspace(0, trace.span, _BINS + 1)
        times = (edges[1:] + edges[:-1]) / 2
        work = _time_since(trace.starts, edges) - _time_since(np.sort(trace.ends), edges)
        tasks = np.diff(work) / np.diff(edges)
        paragraphs = [
            "; ".join(describe_trace(trace))
            + f". The curve has the means of {_BINS} equal periods."
        ]
        if trace.reading is not None and trace.reading.unit:
            units = ((" (days)", 86400), (" (hours)", 3600), (" (minutes)", 60), (" (seconds)", 1))
            unit, length = next((u for u in units if trace.span >= 3 * u[1]), units[-1])
    axes.fill_between(times / length, tasks, color=COLOURS[0], alpha=0.3, lw=0)
    axes.plot(times / length, tasks, color=COLOURS[0], lw=1)
    axes.set(xlabel=f"time{unit}", ylabel="running tasks", ylim=(0, None))
    axes.margins(x=0)
    return Section("load", "The load", paragraphs, figure)


def _time_since(moments: Floats, edges: Floats) -> Floats:
    """At each edge, the sum of the times since the moments before it."""
    count = np.searchsorted(moments, edges)
    return np.asarray(count * edges - np.r_[0, np.cumsum(moments)][count])


def _utilities(evaluation: Evaluation) -> Section:
    system = evaluation.system
    figure, ((axes,),) = new_figure(size=(8, 3.4))
    measured = [c.utility for c in system.classes if isinstance(c.utility, Measured)]
    busiest = max(max(result.loads) for result in evaluation.results)
    reach = math.ceil(max(1.5 * busiest + 3, *(max(utility.tasks) for utility in measured), 0))
    reach = min(reach, 1_000_000)
    paragraphs = ["What a pool yields in a unit of time." + " Dots are measured." * bool(measured)]
    for index, pool_class in enumerate(system.classes[:_CLASSES_DRAWN]):
        name = system.class_names[index]
        label = plot_text(f"{name} ({pool_class.pools} pools)")
        axes.plot(ranking(system).utility(reach + 1)[index], color=COLOURS[index], label=label)
        if isinstance(utility := pool_class.utility, Measured):
            axes.plot(utility.tasks, utility.values, "o", color=COLOURS[index], ms=3, alpha=0.6)
            fit = f"{name}: the fit is off by {utility.relative_misfit:.1%} of the points' range."
            paragraphs.append(f"{fit} {utility.warning or ''}")
    axes.set(xlabel="tasks in the pool", ylabel="utility")
    axes.locator_params("x", integer=True)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return Section("utilities", "The utilities", paragraphs + _omitted(system), figure)


def _occupancies(evaluation: Evaluation) -> Section:
    system = evaluation.system
    results = evaluation.results
    drawn = min(len(system.classes), _CLASSES_DRAWN)
    columns = min(drawn, 3)
    figure, grid = new_figure(-(-drawn // columns), columns, size=(8 / columns, 3.2), sharey=True)
    names = [result.agent for result in results]
    best = max(results, key=lambda result: result.gain).agent
    chosen = (
        names if len(names) <= 4 else list(dict.fromkeys([names[0], best, *{"jlmu"} & {*names}]))
    )
    lines = {}
    for index, axes in enumerate(grid.flat):
        axes.set_visible(index < drawn)
        for name in chosen if index < drawn else ():
            if (shares := evaluation[name].occupancy[index]) is not None:
                seen = np.flatnonzero(np.array(shares) > 1e-3 * max(shares))
                tasks = np.arange(seen[0], seen[-1] + 1)
                style = agent_style(name, names) | {"color": COLOURS[chosen.index(name)], "lw": 1}
                (lines[name],) = axes.plot(tasks, 100 * np.array(shares)[tasks], **style)
            axes.set(title=plot_text(system.class_names[index]), xlabel="tasks in a pool")
            axes.locator_params("x", integer=True)
    grid[0, 0].set(ylabel="share of the time (%)", ylim=(0, None))
    if lines:
        figure.legend(
            handles=list(lines.values()), loc="outside upper center", ncols=4, frameon=False
        )
    rows = [
        {"agent": result.agent, "class": name, "tasks": tasks, "share": share}
        for result in results
        for name, shares in zip(system.class_names, result.occupancy, strict=True)
        for tasks, share in enumerate(shares or ())
    ]
    loads = [(result.agent, *(f"{load:.2f}" for load in result.loads)) for result in results]
    table = Table(("agent", *system.class_names), loads, "Mean tasks in a pool")
    text = "How full the pools of each class are."
    return Section(
        "occupancy", "The occupancies", [text, *_omitted(system)], figure, rows, table=table
    )


def _omitted(system: System) -> list[str]:
    return [f"The first {_CLASSES_DRAWN} classes are drawn."] * (
        len(system.classes) > _CLASSES_DRAWN
    )
