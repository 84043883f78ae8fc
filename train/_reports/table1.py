"""Table 1 of the paper, beside our own runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lb_gym import finite_bound, fluid_bound, make_system
from lb_gym._evaluation.plan import make_plan
from lb_gym._evaluation.results import half_width
from lb_gym._evaluation.simulation import Paths, simulate_rule
from lb_gym._jit import cores
from lb_gym._pages.figures import BOUND_STYLES, nested_style, new_figure
from lb_gym._pages.page import Section
from lb_gym._text import TextTable, estimate
from lb_gym._types import Floats
from lb_gym.agents._jlmu import Jlmu
from lb_gym.agents._slta import Slta

SIZES = range(50, 501, 50)
LOADS = (9.75, 10.0)
LENGTH = 180
WARMUP = 5
RUNS = 60
RULES = {"jlmu": Jlmu, "slta": Slta}
# Goldsztajn, Borst and van Leeuwaarden, Table 1: one figure for each of SIZES.
PAPER = {
    (9.75, "bound"): "9.1752 9.1746 9.1738 9.1743 9.1735 9.1738 9.1742 9.1734 9.1737 9.1726",
    (9.75, "jlmu"): "9.1652 9.1699 9.1706 9.1723 9.1720 9.1727 9.1734 9.1728 9.1732 9.1721",
    (9.75, "slta"): "9.1649 9.1698 9.1705 9.1723 9.1720 9.1726 9.1734 9.1728 9.1731 9.1721",
    (10.0, "bound"): "9.1594 9.1627 9.1633 9.1634 9.1639 9.1613 9.1619 9.1632 9.1630 9.1632",
    (10.0, "jlmu"): "9.1433 9.1499 9.1534 9.1556 9.1572 9.1548 9.1563 9.1578 9.1576 9.1583",
    (10.0, "slta"): "9.1439 9.1498 9.1534 9.1555 9.1572 9.1547 9.1562 9.1578 9.1576 9.1583",
}
PAPER_DECIMALS = 4


@dataclass(frozen=True)
class _Cell:
    """One n and rho, with the runs of both policies on the same tasks."""

    n: int
    rho: float
    finite_bound: float
    paths: dict[str, Paths]

    def paper(self, column: str) -> float:
        return float(PAPER[self.rho, column].split()[SIZES.index(self.n)])

    def ours(self, agent: str) -> float:
        return self.finite_bound - float(self.paths[agent].regret.mean())

    def time_averages(self, agent: str) -> Floats:
        return self.paths[agent].best - self.paths[agent].regret

    @property
    def paper_lead(self) -> float:
        """JLMU's lead over SLTA in the paper."""
        return round(self.paper("jlmu") - self.paper("slta"), PAPER_DECIMALS)

    @property
    def leads(self) -> Floats:
        """JLMU's lead over SLTA in each of our runs."""
        return self.paths["slta"].regret - self.paths["jlmu"].regret

    @property
    def lead(self) -> float:
        return float(self.leads.mean())

    @property
    def lead_ci95(self) -> float:
        interval = half_width(self.leads)
        assert interval is not None
        return interval


def table1(seed: int) -> Section:
    by_load = {rho: [_simulate(n, rho, seed) for n in SIZES] for rho in LOADS}
    settings = [setting for rho in LOADS for setting in by_load[rho]]
    rows = [_row(setting, agent) for rho in LOADS for agent in RULES for setting in by_load[rho]]
    return Section(
        "table1",
        "Table 1: JLMU and SLTA on streaming",
        [*_about_noise(rows), _about_leads(settings)],
        _figure(by_load),
        rows,
        table=_table(settings),
    )


def _simulate(n: int, rho: float, seed: int) -> _Cell:
    system = make_system("streaming", n=n, rho=rho)
    plan = make_plan(system, LENGTH, WARMUP, RUNS, seed)
    paths = {
        agent: simulate_rule(system, rule(system), plan, cores(), lambda _: None)
        for agent, rule in RULES.items()
    }
    return _Cell(n, rho, finite_bound(system), paths)


def _row(setting: _Cell, agent: str) -> dict[str, Any]:
    averages = setting.time_averages(agent)
    mean = float(averages.mean())
    spread = float(averages.std(ddof=1))
    return {
        "n": setting.n,
        "rho": setting.rho,
        "agent": agent,
        "paper": setting.paper(agent),
        "ours": setting.ours(agent),
        "ci95": half_width(setting.paths[agent].regret),
        "mean_of_runs": mean,
        "sd_of_a_run": spread,
        "deviations": (setting.paper(agent) - mean) / spread,
        "finite_bound": setting.finite_bound,
        "paper_bound_at_mean_load": setting.paper("bound"),
        "paper_jlmu_minus_slta": setting.paper_lead,
        "jlmu_minus_slta": setting.lead,
        "jlmu_minus_slta_ci95": setting.lead_ci95,
    }


def _about_noise(rows: list[dict[str, Any]]) -> list[str]:
    spreads = [row["sd_of_a_run"] for row in rows]
    worst = max(abs(row["deviations"]) for row in rows)
    above_finite = sum(row["paper"] > row["finite_bound"] for row in rows)
    below_run_bound = sum(row["paper"] < row["paper_bound_at_mean_load"] for row in rows)
    return [
        f"Each of the paper's {len(rows)} utilities is the time average of one run of length "
        f"{LENGTH}. We made {RUNS} such runs for each. Their standard deviation is "
        f"{min(spreads):.4f} to {max(spreads):.4f}, and the paper's figures lie within "
        f"{worst:.1f} standard deviations of their mean.",
        "Nearly all of that noise comes from the total number of tasks, which no policy "
        "controls. The paper gave both policies the same tasks, so its JLMU and SLTA figures "
        f"err together, and {above_finite} of them exceed the finite bound, which no long-run mean "
        "can. A single run is held only by u*(⟨s⟩), the fluid bound at that run's mean load, and "
        f"{below_run_bound} of the {len(rows)} lie below it. Our figures remove this noise: they "
        "are the finite bound minus the mean regret of the runs.",
    ]


def _about_leads(settings: list[_Cell]) -> str:
    ahead = sum(setting.lead > setting.lead_ci95 for setting in settings)
    leads = [setting.lead for setting in settings]
    sentences = [
        f"On the same tasks, JLMU minus SLTA is {min(leads):.6f} to {max(leads):.6f}, and JLMU is "
        f"ahead by more than the 95% interval in {ahead} of the {len(settings)} settings."
    ]
    sentences += [
        _about_opposite_sign(setting)
        for setting in settings
        if setting.lead * setting.paper_lead < 0 and abs(setting.lead) > setting.lead_ci95
    ]
    return " ".join(sentences)


def _about_opposite_sign(setting: _Cell) -> str:
    deviations = abs(setting.paper_lead - setting.lead) / setting.leads.std(ddof=1)
    agreeing = np.count_nonzero(setting.leads * setting.paper_lead > 0)
    return (
        f"At rho = {setting.rho:g}, n = {setting.n} the sign differs from the paper's: it has "
        f"{setting.paper_lead:+.{PAPER_DECIMALS}f}, and we measure "
        f"{estimate(setting.lead, setting.lead_ci95, '+')}. The paper's difference is "
        f"{deviations:.0f} standard deviations of a run's difference from ours, and {agreeing} of "
        f"our {RUNS} runs have its sign."
    )


def _table(settings: list[_Cell]) -> TextTable:
    rows = [_cells(setting) for setting in settings]
    return TextTable(
        list(rows[0]),
        [list(row.values()) for row in rows],
        notes=[
            "The paper's figures are on the left and ours on the right, with 95% intervals. "
            "Δ is JLMU minus SLTA on the same tasks."
        ],
    )


def _cells(setting: _Cell) -> dict[str, str]:
    ours = {
        f"our {agent.upper()}": estimate(setting.ours(agent), half_width(paths.regret))
        for agent, paths in setting.paths.items()
    }
    return {
        "rho": f"{setting.rho:g}",
        "n": str(setting.n),
        "u*(⟨s⟩)": f"{setting.paper('bound'):.{PAPER_DECIMALS}f}",
        **{agent.upper(): f"{setting.paper(agent):.{PAPER_DECIMALS}f}" for agent in RULES},
        "Δ": f"{setting.paper_lead:+z.{PAPER_DECIMALS}f}",
        **ours,
        "our Δ": estimate(setting.lead, setting.lead_ci95, "+"),
    }


def _figure(by_load: dict[float, list[_Cell]]) -> Figure:
    figure, (utility_panels, lead_panels) = new_figure(
        2, len(by_load), size=(5.2, 3.7), sharex=True, height_ratios=(3, 2)
    )
    for column, settings in enumerate(by_load.values()):
        _draw_utilities(utility_panels[column], settings)
        _draw_leads(lead_panels[column], settings)
    lead_panels[1].sharey(lead_panels[0])
    lead_panels[1].autoscale(axis="y")
    utility_panels[0].set_ylabel("overall utility")
    lead_panels[0].set_ylabel("JLMU minus SLTA")
    lead_panels[0].legend(loc="lower right")
    handles, labels = utility_panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4)
    return figure


def _draw_utilities(axes: Any, settings: list[_Cell]) -> None:
    rho = settings[0].rho
    for agent, line in zip(RULES, ({"lw": 5, "alpha": 0.4}, {"lw": 1.4}), strict=True):
        style = nested_style(agent)
        ours = [setting.ours(agent) for setting in settings]
        paper = [setting.paper(agent) for setting in settings]
        axes.plot(SIZES, ours, color=style["color"], label=f"{agent}: ours", **line)
        axes.plot(SIZES, paper, **style | {"label": f"{agent}: the paper", "zorder": 3})
    greedy = np.array([setting.ours("jlmu") for setting in settings])
    noise = 2 * np.array([setting.time_averages("jlmu").std(ddof=1) for setting in settings])
    axes.fill_between(SIZES, greedy - noise, greedy + noise, color="0.9", label="2 sd of one run")
    run_bounds = [setting.paper("bound") for setting in settings]
    axes.plot(SIZES, run_bounds, "+", color="black", label=r"$u^*(\langle s \rangle)$: the paper")
    finite = [setting.finite_bound for setting in settings]
    axes.plot(SIZES, finite, label="finite bound", **BOUND_STYLES["finite bound"])
    fluid = fluid_bound(make_system("streaming", rho=rho))
    axes.axhline(fluid, label="fluid bound", **BOUND_STYLES["fluid bound"])
    axes.set_title(f"streaming, rho = {rho:g}")


def _draw_leads(axes: Any, settings: list[_Cell]) -> None:
    leads = np.array([setting.lead for setting in settings])
    noise = 2 * np.array([setting.leads.std(ddof=1) for setting in settings])
    paper = [setting.paper_lead for setting in settings]
    rounding = 10.0**-PAPER_DECIMALS
    axes.axhline(0, color="0.6", lw=0.8)
    axes.fill_between(SIZES, leads - noise, leads + noise, color="0.9")
    axes.plot(SIZES, leads, color="black", label="ours")
    style = {"fmt": "D", "ms": 4, "color": "0.4", "elinewidth": 0.8}
    axes.errorbar(SIZES, paper, rounding, label="the paper, with its rounding", **style)
    axes.set(xlabel="pools, n", xticks=SIZES)
