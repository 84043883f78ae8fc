"""The agents of an evaluation, side by side in percent."""

from typing import Any

from lb_gym._evaluation.results import Evaluation, ceiling_of
from lb_gym._tables import percent_of
from lb_gym._text import plot_text
from lb_gym.train._reports.figures import BOUND_STYLES, agent_style


def greedy_utility(evaluation: Evaluation) -> float:
    return evaluation[0].utility - evaluation[0].gain


def scale_of_gains(evaluation: Evaluation) -> tuple[float, str]:
    """The factor that turns a gain into percent, and "%"; or 1 if JLMU earns nothing."""
    greedy = greedy_utility(evaluation)
    room = ceiling_of(evaluation)[1] - greedy
    return (1.0, "utility") if percent_of(room, greedy) is None else (100 / abs(greedy), "%")


def draw_gains(axes: Any, evaluation: Evaluation) -> None:
    """With 95% intervals, and the lowest known ceiling."""
    greedy = greedy_utility(evaluation)
    scale, unit = scale_of_gains(evaluation)
    names = [result.agent for result in evaluation.results]
    for row, result in enumerate(evaluation.results):
        style = agent_style(result.agent, names) | {"label": None, "ms": 6, "capsize": 3}
        axes.errorbar(scale * result.gain, row, xerr=scale * (result.gain_ci95 or 0), **style)
        text = f"{scale * result.gain:+z.2f}%" if unit == "%" else f"{result.gain:+z.3g}"
        axes.annotate(
            text,
            (scale * result.gain, row),
            (0, 6),
            textcoords="offset points",
            ha="center",
            fontsize=8,
            bbox={"color": "white", "pad": 0.5},
        )
    name, ceiling = ceiling_of(evaluation)
    axes.axvline(scale * (ceiling - greedy), label=name, **BOUND_STYLES["finite bound"])
    axes.axvline(0, color="0.75", lw=1, zorder=0)
    axes.set_yticks(range(len(names)), [plot_text(name[-40:]) for name in names])
    axes.set(xlabel=f"gain over JLMU ({unit})", ylim=(len(names) - 0.4, -0.8))
    axes.margins(x=0.1)
    axes.grid(axis="y", color="0.92")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
