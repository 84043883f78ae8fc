"""The page of a sweep."""

from pathlib import Path
from typing import Any

import numpy as np

from lb_gym._files import Rows
from lb_gym._pages.figures import BOUND_STYLES, agent_style, new_figure, pools_axis
from lb_gym._pages.page import Section, write_report
from lb_gym._text import TextTable, estimate, gain_in_percent, plot_text


def write_sweep_report(folder: Path, name: str, rows: Rows, problems: Rows) -> Path:
    sections = []
    for stale in ("problems.csv", *(() if rows else ("results.csv", "results.png"))):
        (folder / stale).unlink(missing_ok=True)
    if rows:
        across, within = ("rho", "n") if len({row["n"] for row in rows}) == 1 else ("n", "rho")
        # A trace played as recorded has another rho at each n, yet is one experiment.
        single = len({row[across] for row in rows}) == len({(r["n"], r["rho"]) for r in rows})
        values = [None] if single else sorted({row[within] for row in rows})
        figure, grid = new_figure(len(values), 2)
        for (left, right), value in zip(grid, values, strict=True):
            chosen = [row for row in rows if value in (None, row[within])]
            draw(left, right, chosen, across)
            left.set_title(plot_text(name if value is None else f"{name}, {within} = {value:g}"))
        text = (
            "Lines join the medians over seeds, and each marker is one seed. Agents with the same "
            "seed meet the same tasks. Intervals are at 95%."
        )
        sections.append(
            Section("results", "Results", [text], figure, rows, table=sweep_table(rows))
        )
    if problems:
        text = "These cells have no result. Running the sweep again tries the failed ones again."
        sections.append(Section("problems", "Failed and skipped cells", [text], None, problems))
    return write_report(folder, f"Sweep of {name}", sections)


def sweep_table(rows: Rows, title: str = "") -> TextTable:
    cells = [
        (
            row["agent"],
            row["n"],
            row["rho"],
            row["seed"],
            estimate(row["utility"], row["ci95"]),
            gain_in_percent(row["utility"], row["gain"], row["gain_ci95"]),
        )
        for row in rows
    ]
    return TextTable(("agent", "n", "rho", "seed", "utility", "gain over jlmu"), cells, title)


def draw(utility_axes: Any, gain_axes: Any, rows: Rows, across: str = "n") -> None:
    """Utility with the bounds, and the gain over JLMU in percent."""
    agents = list(dict.fromkeys(row["agent"] for row in rows))
    for agent in agents:
        agent_rows = [row for row in rows if row["agent"] == agent]
        x, utility, gain = np.array(
            [(row[across], row["utility"], row["gain"]) for row in agent_rows]
        ).T
        greedy = np.abs(utility - gain)
        percent = np.divide(100 * gain, greedy, out=np.zeros(len(x)), where=greedy > 0)
        style = agent_style(agent, agents)
        places = np.unique(x)
        for axes, y in ((utility_axes, utility), (gain_axes, percent)):
            axes.plot(places, [np.median(y[x == at]) for at in places], color=style["color"], lw=1)
            axes.plot(x, y, ls="", fillstyle="none", **style | {"ms": 7})
    for name, style in BOUND_STYLES.items():
        bounds = {row[across]: row[name.replace(" ", "_")] for row in rows}
        if None not in bounds.values():
            utility_axes.plot(*zip(*sorted(bounds.items()), strict=True), label=name, **style)
    for axes, label in ((utility_axes, "overall utility"), (gain_axes, "gain over JLMU (%)")):
        axes.set(xlabel="load per pool, rho", ylabel=label)
        if across == "n":
            pools_axis(axes, sorted({row["n"] for row in rows}))
    utility_axes.legend(fontsize=9)
