"""The look that all figures share, and the chart of agents side by side."""

import io
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from lb_gym._evaluation.results import Evaluation, ceiling_of
from lb_gym._text import COLOURS, percent_of, plot_text

_AGENTS = ("jlmu", "ppo", "whittle", "slta", "a2c", "dqn", "optimal")
_MARKERS = "os^vDPx"
BOUND_STYLES: dict[str, dict[str, Any]] = {
    "finite bound": {"color": "0.35", "ls": "--", "lw": 1.2},
    "fluid bound": {"color": "0.35", "ls": ":", "lw": 1.5},
}
_NESTING: dict[str, dict[str, Any]] = {
    "jlmu": {"ms": 9, "mfc": "none", "mew": 1.3},
    "slta": {"ms": 4},
}


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.2, 3.8), **shared: Any
) -> tuple[Figure, Any]:
    """A figure and its two-dimensional array of axes, each of about `size` inches."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), dpi=120, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **shared)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def agent_style(agent: str, others: Sequence[str] = ()) -> dict[str, Any]:
    """A colour and a marker, so that neither is needed alone. The commonest agents keep theirs."""
    if agent in _AGENTS:
        place = _AGENTS.index(agent)
    else:  # any other takes a colour that no agent in this figure has, while there is one
        free = [index for index, name in enumerate(_AGENTS) if name not in others]
        rank = [*(name for name in others if name not in _AGENTS), agent].index(agent)
        place = free[rank] if rank < len(free) else len(COLOURS) + rank - len(free)
    lap, index = divmod(place, len(COLOURS))
    marker = _MARKERS[(index + 3 * lap) % len(_MARKERS)]
    return {"color": COLOURS[index], "marker": marker, "label": plot_text(agent), "ms": 5}


def pools_axis(axes: Any, sizes: Sequence[int]) -> None:
    axes.set_xscale("log")
    axes.set_xticks(sizes, [f"{n:,}" for n in sizes])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel("pools, n")


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()


def nested_style(agent: str) -> dict[str, Any]:
    """A ring for JLMU, and for SLTA a mark that fits inside it."""
    return agent_style(agent) | _NESTING[agent] | {"ls": ""}


def greedy_utility(evaluation: Evaluation) -> float:
    return evaluation[0].utility - evaluation[0].gain


def scale_of_gains(evaluation: Evaluation, zero: float) -> tuple[float, str]:
    """The factor that turns a gain over `zero` into percent, and "%"; or 1 if that is nothing."""
    room = ceiling_of(evaluation)[1] - zero
    return (1.0, "utility") if percent_of(room, zero) is None else (100 / abs(zero), "%")


def draw_gains(
    axes: Any, evaluation: Evaluation, gains: Sequence[tuple[float, float | None]], over: str
) -> None:
    """Draw each agent's gain over some rule with its interval, and the lowest known ceiling."""
    zero = evaluation[0].utility - gains[0][0]
    scale, unit = scale_of_gains(evaluation, zero)
    names = [result.agent for result in evaluation.results]
    for row, (gain, error) in enumerate(gains):
        style = agent_style(names[row], names) | {"label": None, "ms": 6, "capsize": 3}
        axes.errorbar(scale * gain, row, xerr=scale * (error or 0), **style)
        axes.annotate(
            f"{scale * gain:+z.2f}%" if unit == "%" else f"{gain:+z.3g}",
            (scale * gain, row),
            (0, 6),
            textcoords="offset points",
            ha="center",
            fontsize=8,
            bbox={"color": "white", "pad": 0.5},
        )
    name, ceiling = ceiling_of(evaluation)
    axes.axvline(scale * (ceiling - zero), label=name, **BOUND_STYLES["finite bound"])
    axes.axvline(0, color="0.75", lw=1, zorder=0)
    axes.set_yticks(range(len(names)), [plot_text(name[-40:]) for name in names])
    axes.set(xlabel=f"gain over {over} ({unit})", ylim=(len(names) - 0.4, -0.8))
    axes.margins(x=0.1)
    axes.grid(axis="y", color="0.92")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
