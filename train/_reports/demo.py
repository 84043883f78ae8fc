"""The report of the demo."""

import dataclasses
from pathlib import Path

import numpy as np

from lb_gym._evaluation.results import Evaluation
from lb_gym._text import plot_text
from lb_gym.agents._plumbing.saved import read_run
from lb_gym.train._learning.folder import read_checkpoint
from lb_gym.train._reports.figures import BOUND_STYLES, agent_style, new_figure
from lb_gym.train._reports.page import Section, write_report


def write_demo_report(folder: Path, run: Path, evaluation: Evaluation) -> Path:
    figure, ((left, right),) = new_figure(1, 2)
    names = [result.agent for result in evaluation.results]
    for row, result in enumerate(evaluation.results):
        left.errorbar(
            result.utility,
            row,
            xerr=result.ci95,
            **agent_style(result.agent) | {"label": None, "ms": 8},
        )
    left.set_yticks(range(len(names)), names)
    left.set(
        xlabel="overall utility", title=plot_text(evaluation.system), ylim=(len(names) - 0.5, -1)
    )
    left.grid(axis="y", color="0.9")
    for name, bound in zip(
        BOUND_STYLES, (evaluation.finite_bound, evaluation.fluid_bound), strict=True
    ):
        if bound is not None:
            left.axvline(bound, label=name, **BOUND_STYLES[name])
            left.legend(loc="upper left", ncols=2, framealpha=1)

    curve = np.array(read_checkpoint(read_run(run)).curve)
    right.plot(curve[:, 0] / 1000, curve[:, 2], **agent_style("ppo"))
    for result in evaluation.results:
        if result.agent in ("jlmu", "optimal"):
            style = agent_style(result.agent) | {"marker": None, "lw": 1}
            right.axhline(result.utility, **style)
    right.set(xlabel="thousands of training steps", ylabel="overall utility", title="Learning")
    right.legend(loc="center right")

    text = (
        "JLMU sends each task where it adds the most utility now. A conservative policy gives "
        "some of that up, to keep valuable pools from running empty. No policy passes the finite "
        "bound; the fluid bound is what JLMU and SLTA approach as n grows. All agents meet the "
        "same tasks, and ci95 is the half-width of a 95% interval."
    )
    rows = [dataclasses.asdict(result) for result in evaluation.results]
    section = Section("comparison", "A trained agent beside the baselines", [text], figure, rows)
    return write_report(folder, "lb-gym demo", [section])
