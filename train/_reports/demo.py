"""The report of the demo."""

from pathlib import Path

import numpy as np

from lb_gym._evaluation.results import Evaluation, table_of
from lb_gym.agents._plumbing.saved import read_run
from lb_gym.train._learning.folder import read_checkpoint
from lb_gym.train._reports.comparison import draw_gains, greedy_utility, scale_of_gains
from lb_gym.train._reports.figures import BOUND_STYLES, agent_style, new_figure
from lb_gym.train._reports.page import Section, write_report


def write_demo_report(folder: Path, run: Path, evaluation: Evaluation, learned: str) -> Path:
    figure, ((left, right),) = new_figure(1, 2)
    draw_gains(left, evaluation)
    greedy = greedy_utility(evaluation)
    scale = scale_of_gains(evaluation)[0]
    steps, _, _, _, gain, error = np.array(read_checkpoint(read_run(run)).curve).T
    right.errorbar(steps / 1000, scale * gain, scale * error, **agent_style("ppo"))
    right.axhline(0, **agent_style("jlmu") | {"marker": None, "lw": 1})
    if evaluation.optimal is not None:
        best = scale * (evaluation.optimal - greedy)
        right.axhline(best, label="optimum", **BOUND_STYLES["finite bound"])
    right.set(xlabel="thousands of training steps", ylabel=left.get_xlabel())
    right.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize=9)

    text = (
        "JLMU sends each task where it adds the most utility now. A conservative policy gives "
        "some of that up, to keep valuable pools from running empty. All agents meet the same "
        "tasks. Bars are 95% intervals, most of them smaller than their markers."
    )
    title = "A trained agent beside the baselines"
    rows = evaluation.rows()
    section = Section(
        "comparison", title, [text, learned], figure, rows, table=table_of(evaluation)
    )
    return write_report(folder, "lb-gym demo", [section])
