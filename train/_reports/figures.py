"""The look that all figures share."""

import io
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from lb_gym._text import COLOURS, plot_text

_AGENTS = ("jlmu", "ppo", "whittle", "slta", "dqn", "a2c", "optimal")
_MARKERS = "os^vDPx"
BOUND_STYLES: dict[str, dict[str, Any]] = {
    "finite bound": {"color": "0.35", "ls": "--", "lw": 1.2},
    "fluid bound": {"color": "0.35", "ls": ":", "lw": 1.5},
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
    """The same colour and marker for an agent in every figure, so that neither is needed alone."""
    order = [*_AGENTS, *(name for name in others if name not in _AGENTS), agent]
    lap, index = divmod(order.index(agent), len(COLOURS))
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
