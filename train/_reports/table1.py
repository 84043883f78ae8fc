"""Table 1 of the paper, beside our own runs."""

from typing import Any

import numpy as np

from lb_gym._evaluation.plan import cores, make_plan
from lb_gym._evaluation.results import half_width
from lb_gym._evaluation.simulation import simulate_rule
from lb_gym._model.scenarios import make_system
from lb_gym._theory.bounds import finite_bound, fluid_bound
from lb_gym.agents._jlmu import Jlmu
from lb_gym.agents._slta import Slta
from lb_gym.train._reports.figures import BOUND_STYLES, agent_style, new_figure
from lb_gym.train._reports.page import Section

SIZES = range(50, 501, 50)
LENGTH = 180
RUNS = 60
# Goldsztajn, Borst and van Leeuwaarden, Table 1: one figure for each of SIZES.
PAPER = {
    (9.75, "jlmu"): "9.1652 9.1699 9.1706 9.1723 9.1720 9.1727 9.1734 9.1728 9.1732 9.1721",
    (9.75, "slta"): "9.1649 9.1698 9.1705 9.1723 9.1720 9.1726 9.1734 9.1728 9.1731 9.1721",
    (10.0, "jlmu"): "9.1433 9.1499 9.1534 9.1556 9.1572 9.1548 9.1563 9.1578 9.1576 9.1583",
    (10.0, "slta"): "9.1439 9.1498 9.1534 9.1555 9.1572 9.1547 9.1562 9.1578 9.1576 9.1583",
}


def table1(seed: int) -> Section:
    cells = [
        _cell(n, rho, agent, float(figure), seed)
        for (rho, agent), figures in PAPER.items()
        for n, figure in zip(SIZES, figures.split(), strict=True)
    ]
    figure, (panels,) = new_figure(1, 2)
    for axes, rho in zip(panels, (9.75, 10.0), strict=True):
        for agent, shift in (("jlmu", -5), ("slta", 5)):
            rows = [row for row in cells if (row["rho"], row["agent"]) == (rho, agent)]
            paper, ours, spread, bound = (
                [row[key] for row in rows]
                for key in ("paper", "ours", "sd_of_a_run", "finite_bound")
            )
            x = np.array(SIZES) + shift
            style = agent_style(agent)
            style["label"] = f"{agent}: ours, and 2 sd of a run"
            axes.errorbar(x, ours, 2 * np.array(spread), lw=1, **style | {"marker": None})
            axes.plot(x, paper, ls="", **style | {"label": f"{agent}: the paper"})
        axes.plot(SIZES, bound, label="finite bound", **BOUND_STYLES["finite bound"])
        fluid = fluid_bound(make_system("streaming", rho=rho))
        axes.axhline(fluid, label="fluid bound", **BOUND_STYLES["fluid bound"])
        axes.set(xlabel="pools, n", ylabel="overall utility", title=f"streaming, rho = {rho:g}")
        axes.legend(loc="lower right", fontsize=8)
    spreads = [float(row["sd_of_a_run"]) for row in cells]
    worst = max(abs(float(row["deviations"])) for row in cells)
    above = sum(float(row["paper"]) > float(row["finite_bound"]) for row in cells)
    paragraphs = [
        f"Each of the paper's {len(cells)} figures is the time average of one run of length "
        f"{LENGTH}. We made {RUNS} such runs for each. Their standard deviation is "
        f"{min(spreads):.4f} to {max(spreads):.4f}, and the paper's figures lie within "
        f"{worst:.1f} standard deviations of their mean.",
        "Nearly all of that noise comes from the total number of tasks, which no policy "
        "controls. The paper gave both policies the same tasks, so its JLMU and SLTA figures "
        f"err together, and {above} of them exceed the finite bound, which no long-run mean can. "
        "The column 'ours' removes this noise: it is the finite bound minus the mean regret of "
        "the same runs, with ci95 as the half-width of its 95% interval.",
    ]
    return Section("table1", "Table 1: JLMU and SLTA on streaming", paragraphs, figure, cells)


def _cell(n: int, rho: float, agent: str, paper: float, seed: int) -> dict[str, Any]:
    system = make_system("streaming", n=n, rho=rho)
    rule = Jlmu(system) if agent == "jlmu" else Slta(system)
    plan = make_plan(system, LENGTH, 5, RUNS, seed)
    paths = simulate_rule(system, rule, plan, cores(), lambda _: None)
    plain = paths.best - paths.regret
    bound = finite_bound(system)
    spread = float(plain.std(ddof=1))
    return {
        "n": n,
        "rho": rho,
        "agent": agent,
        "paper": paper,
        "ours": bound - float(paths.regret.mean()),
        "ci95": half_width(paths.regret),
        "mean_of_runs": float(plain.mean()),
        "sd_of_a_run": spread,
        "deviations": (paper - float(plain.mean())) / spread,
        "finite_bound": bound,
    }
