"""What `explain` returns: a policy's loss by kind of decision, as a table, a figure and words."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lb_gym._model.system import System, ranking
from lb_gym._releases import Stored
from lb_gym._text import COLOURS, TextTable, estimate, percent_of, plot_text

UNEVEN = "pools that are more uneven than the bound allows"
"""The state of the one row that is no decision."""
_SHARES = ("share_of_arrivals", "share_of_loss")
_COLUMNS = ("state", "action", "best_action", *_SHARES, "cost")
_ROWS_SHOWN = 12
_SHARE_SHOWN = 0.002


@dataclass(frozen=True, repr=False)
class Explanation(Stored):
    """A policy's distance from the optimum, split among its decisions. It prints as a table.

    Attributes:
        system: The system that it played.
        agent: The policy's label.
        gap: How far its long-run utility is below `ceiling`. The costs in `rows` add up to this.
        ci95: The half-width of the gap's 95% interval, or for an exact gap the numerical error.
        ceiling: The optimum, or else the tight bound.
        against: "optimum" or "tight bound", whichever the ceiling is.
        arrivals: How many decisions were simulated, or None if the gap is exact.

    Examples:
        >>> row = lb_gym.explain("hedge", "jlmu").rows()[0]
        >>> row["state"], row["action"], row["best_action"]
        ('capped 1', 'linear', 'capped')
    """

    system: System
    agent: str
    gap: float
    ci95: float
    ceiling: float
    against: str
    arrivals: int | None
    _rows: list[dict[str, Any]] = field(repr=False)

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()

    def rows(self) -> list[dict[str, Any]]:
        """Every kind of decision that loses something, the costliest first.

        Returns:
            A dict for each, with `state`, `action`, `best_action`, `share_of_arrivals`,
            `share_of_loss`, and `cost`, its part of the gap. A state gives the tasks in the least
            loaded pool of each class that is not linear.
        """
        return [{name: row[name] for name in _COLUMNS} for row in self._rows]

    def figure(self) -> Any:
        """Draw the costliest decisions' shares of the loss, beside their shares of the arrivals.

        Returns:
            A matplotlib figure, which `savefig` writes to a file.
        """
        return figure_of([self])

    def to_dict(self) -> dict[str, Any]:
        """The explanation as plain data.

        Returns:
            What `lb-gym evaluate --explain --json` prints for each agent.
        """
        names = ("agent", "gap", "ci95", "ceiling", "against", "arrivals")
        return {name: getattr(self, name) for name in names} | {"rows": self.rows()}

    def _table(self) -> TextTable:
        shown, rest = _shown_and_rest(self)
        if rest:
            shares = {k: sum(row[k] or 0 for row in rest) for k in _SHARES}
            shown.append({"state": "all others", "action": "", "best_action": ""} | shares)
        cells = [
            [row["state"], row["action"], row["best_action"], *(_share(row[k]) for k in _SHARES)]
            for row in shown
        ]
        notes = [
            "A state gives the tasks in the least loaded pool of each class that is not linear."
        ]
        if self.against != "optimum":
            notes.append(
                "The optimum is unknown here, so costs are against the tight bound above it."
            )
        notes.append("Exact." if self.arrivals is None else f"From {self.arrivals:,} decisions.")
        headings = ("state", "action", "best action", "share of arrivals", "share of loss")
        return TextTable(headings, cells, f"{self.agent} {distance_in_words(self)}.", notes)


def _share(value: float | None) -> str | None:
    if value is None:
        return None
    return "<0.01%" if 0 < value < 5e-5 else f"{value:z.2%}"


def _shown_and_rest(found: Explanation) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    rows = found.rows()
    count = sum(row["share_of_loss"] >= _SHARE_SHOWN for row in rows[:_ROWS_SHOWN])
    return rows[:count], rows[count:]


def distance_in_words(found: Explanation) -> str:
    gap = estimate(found.gap, found.ci95)
    if found.arrivals is None:
        gap = np.format_float_positional(found.gap, precision=3, fractional=False, trim="-")
    if abs(found.gap) + (found.ci95 or 0) < 1e-12 * abs(found.ceiling):  # that is only rounding
        gap = "0"
    percent = percent_of(found.gap, found.ceiling)
    share = "" if percent is None else f" ({_share(percent / 100)})"
    return f"is {gap}{share} below the {found.against}"


def costliest_in_words(found: Explanation) -> str:
    """A sentence on the pair of slots that loses the most, over all states. It may be empty."""
    shares: dict[tuple[Any, Any], float] = defaultdict(float)
    for row in found._rows:
        if row["action"] is not None:
            shares[row["slot"], row["best_slot"]] += row["share_of_loss"]
    if not shares or found.gap < 5e-5 * abs(found.ceiling):
        return ""
    slots = max(shares, key=shares.__getitem__)
    taken, best = (slot_in_words(found.system, *slot) for slot in slots)
    share = f"{shares[slots]:.0%}"
    return f"It loses {share} of that where it gives {taken}, when it is better to give {best}."


def slot_in_words(system: System, index: int, number: int | None) -> str:
    """A slot by its class and its task's number, which for a linear class is None."""
    worth = ranking(system).worth(number or 1)[index, -1]
    task = "the task" if number is None else f"its task number {number}"
    return f"a {system.class_names[index]} pool {task}, worth {worth:.3g} for now"


def figure_of(explanations: Sequence[Explanation]) -> Any:
    """A panel for each policy, one above the other."""
    from lb_gym._pages.figures import new_figure

    shown = [_shown_and_rest(found)[0] for found in explanations]
    heights = [1.2 + 0.36 * max(len(rows), 1) for rows in shown]
    size = (8.0, sum(heights) / len(heights))
    figure, grid = new_figure(len(shown), 1, size, height_ratios=heights)
    for axes, found, rows in zip(grid.flat, explanations, shown, strict=True):
        for shift, key, colour in zip((0.2, -0.2), _SHARES, COLOURS, strict=False):
            places = [place + shift for place in range(len(rows))]
            widths = [100 * (row[key] or 0) for row in rows]
            axes.barh(places, widths, 0.38, color=colour, label=key.replace("_", " "))
        labels = [
            f"{row['state']}: {row['action']}, not {row['best_action']}"
            if row["action"]
            else UNEVEN
            for row in rows
        ]
        axes.set_yticks(range(len(rows)), [plot_text(text[-70:]) for text in labels], fontsize=9)
        axes.set(xlabel="%", xlim=(0, None if rows else 100), ylim=(max(len(rows), 1) - 0.4, -0.6))
        title = plot_text(f"{found.agent[-30:]} {distance_in_words(found)}")
        axes.set_title(title, fontsize=10, loc="right")
        if rows:
            axes.legend(frameon=False, fontsize=9, loc="best", reverse=True)
        else:
            axes.text(50, 0, "No decision loses anything.", ha="center", va="center")
    return figure
