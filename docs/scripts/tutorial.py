"""Run the tutorial's code, and draw its two figures: python docs/scripts/tutorial.py"""

import contextlib
import re
import tempfile
from pathlib import Path

from common import save

from lb_gym._pages.figures import agent_style, new_figure

if __name__ == "__main__":
    page = (Path(__file__).parents[1] / "tutorial.md").read_text("utf-8")
    names: dict = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in re.findall(r"^```python\n(.*?)^```", page, re.S | re.M):
            exec(block, names)
    steps, scores, errors = zip(*(point.values() for point in names["callback"].curve), strict=True)
    figure, ((axes,),) = new_figure(size=(5.6, 3.0))
    axes.errorbar([count / 1000 for count in steps], scores, errors, **agent_style("ppo"))
    for level, name in ((0, "JLMU"), (1, "the optimal policy")):
        axes.axhline(level, color="0.6", lw=1, zorder=0)
        axes.annotate(name, (0, level), (4, 3), textcoords="offset points", color="0.35")
    axes.set(xlabel="thousands of training steps", ylabel="score", xlim=(0, None))
    axes.margins(y=0.15)
    save(figure, "tutorial-curve")
    save(names["found"].figure(), "tutorial-losses")
