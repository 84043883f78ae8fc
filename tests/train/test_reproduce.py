import csv
import html
import math
import re
from types import SimpleNamespace

import numpy as np
import pytest

from lb_gym import PoolClass, System, evaluate, make_system
from lb_gym._theory.asymptotics.bounds import regret_limit
from lb_gym.train._reports import convergence, table1


@pytest.fixture
def reproduce(cli, tmp_path):
    """Run one part, check that its report is self-contained, and give its rows and its page."""

    def run(part):
        cli("reproduce", part, "--out", tmp_path)
        written = {path.name for path in tmp_path.iterdir()}
        assert written == {"report.html", f"{part}.csv", f"{part}.png"}
        page = (tmp_path / "report.html").read_text(encoding="utf-8")
        assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"]
        lines = (tmp_path / f"{part}.csv").read_text().splitlines()
        rows = [{name: parsed(cell) for name, cell in row.items()} for row in csv.DictReader(lines)]
        return SimpleNamespace(rows=rows, page=html.unescape(page))

    return run


def parsed(cell):
    try:
        return float(cell)
    except ValueError:
        return cell or None


def where(rows, **wanted):
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]


def column(rows, name):
    return np.array([row[name] for row in rows])


@pytest.mark.slow
def test_the_papers_table_lies_within_the_noise_of_our_runs(reproduce, monkeypatch):
    monkeypatch.setattr(table1, "RUNS", 20)
    report = reproduce("table1")
    assert len(report.rows) == 40
    assert max(abs(row["deviations"]) for row in report.rows) < 3.5
    assert all(row["paper"] < row["paper_bound_at_mean_load"] for row in report.rows)
    assert all(row["jlmu_minus_slta"] > row["jlmu_minus_slta_ci95"] for row in report.rows)

    greedy, learner = where(report.rows, n=50, rho=10)
    assert (greedy["ours"], learner["ours"]) == pytest.approx((9.14355, 9.14334), abs=1e-4)
    assert greedy["jlmu_minus_slta"] == pytest.approx(greedy["ours"] - learner["ours"])
    assert greedy["jlmu_minus_slta"] == pytest.approx(0.00021, abs=5e-5)
    assert greedy["paper_jlmu_minus_slta"] == -0.0006
    assert re.findall(r"At (.{,20}) the sign differs", report.page) == ["rho = 10, n = 50"]
    papers_cells = "<td>50</td><td>9.1594</td><td>9.1433</td><td>9.1439</td><td>-0.0006</td>"
    assert re.search(papers_cells + r"<td>9\.143\d{1,2} ±0\.0+\d{1,2}</td>", report.page)


@pytest.mark.slow
def test_the_counterexample_has_the_closed_form_of_jlmu(reproduce):
    rows = reproduce("counterexample").rows
    for row in rows:
        lost = 2 * row["rho"] / (1 + 2 * row["rho"])
        closed_form = row["rho"] * (1 - lost + row["epsilon"] * lost)
        assert row["jlmu"] == pytest.approx(closed_form, abs=1e-7)
        assert row["optimal"] > max(row["jlmu"], row["conservative"]) - 1e-7
        papers_bound = row["sufficient_below_epsilon"] * row["rho"] + lost / 2
        assert papers_bound == pytest.approx(row["conservative"])
    proven = column(rows, "epsilon") < column(rows, "sufficient_below_epsilon")
    wins = column(rows, "conservative") > column(rows, "jlmu")
    assert wins[proven].all()
    assert 0 < proven.sum() < wins.sum()


def test_the_classes_of_mixed_fill_in_turns(reproduce):
    report = reproduce("assignments")
    assert len(report.rows) > 50
    turns = "class 2 up to rho = 1.25, class 3 up to rho = 6.25, class 2 up to rho = 7.5"
    assert f"{turns}, then class 1" in report.page


@pytest.mark.slow
def test_the_band_of_paths_closes_on_the_fluid_model(reproduce):
    report = reproduce("fluid")
    assert len(report.rows) > 50
    widths = []
    for n in (100, 1000, 10_000):
        rows = where(report.rows, n=n, level=12)
        low, high, limit = (column(rows, name) for name in ("band_low", "band_high", "fluid"))
        assert np.mean((low - 2e-3 <= limit) & (limit <= high + 2e-3)) > 0.9
        widths.append(np.mean(high - low))
    assert widths[0] > widths[1] > 2 * widths[2] > 0


def test_slta_settles_when_predicted_from_both_sides(reproduce):
    report = reproduce("slta")
    assert len(report.rows) > 50
    predicted = math.log(9.75 / 0.25)
    assert report.page.count(f"The prediction is {predicted:.2f}.") == 2
    for start, first_rank in (("empty", 1), ("overload", 40)):
        rows = where(report.rows, n=10_000, start=start)
        assert (rows[0]["r"], rows[0]["optimal_r"]) == (first_rank, 20)
        last_miss = max(row["time"] for row in rows if row["r"] != 20)
        assert last_miss == pytest.approx(predicted, abs=0.6)
        assert f"from time {last_miss + rows[1]['time']:.2f} on" in report.page
    wave = where(report.rows, arrivals="sinusoidal")
    assert np.abs(column(wave, "r") - column(wave, "optimal_r")).max() <= 2


@pytest.mark.slow
def test_convergence_follows_the_law_where_it_holds(reproduce, monkeypatch):
    monkeypatch.setattr(convergence, "REPLICATIONS", 10)
    report = reproduce("convergence")
    assert len(report.rows) > 50
    for row in report.rows:
        assert row["distance"] == pytest.approx(row["finite_bound_distance"] + row["regret"])
    hedge, full, fractional, integral = where(report.rows, n=10_000, agent="jlmu")
    for row in (hedge, fractional):
        assert row["n"] * row["regret"] == pytest.approx(row["limit_of_n_times_regret"], rel=0.06)
    assert full["limit_of_root_n_times_regret"] == pytest.approx(0.95 / (2 * np.pi**0.5))
    assert 100 * full["regret"] == pytest.approx(
        full["limit_of_root_n_times_regret"], abs=200 * full["ci95"]
    )
    assert integral["limit_of_n_times_regret"] is None
    power = float(re.search(r"to the power (\S+),", report.page)[1])
    assert power == pytest.approx(-0.5, abs=0.03)


@pytest.mark.parametrize(
    ("scenario", "limit"), [("hedge", 0.95), ("tiers", 1.511), ("streaming", 0.0774)]
)
@pytest.mark.parametrize("n", [4, 4096])
def test_the_law_has_the_reference_limits(scenario, limit, n):
    assert regret_limit(make_system(scenario, n=n)) == pytest.approx(limit, rel=7e-4)


@pytest.mark.parametrize(("scenario", "rho"), [("tiers", 2), ("hedge", 0.8), ("mixed", 3)])
def test_the_law_agrees_with_a_simulation(scenario, rho):
    system = make_system(scenario, n=4096, rho=rho)
    (greedy,) = evaluate(system, "jlmu", replications=10, seed=1, optimum=False).results
    assert system.n * greedy.regret == pytest.approx(regret_limit(system), rel=0.03)


@pytest.mark.parametrize(
    ("scenario", "changes"),
    [
        ("streaming", {"rho": 10}),
        ("hedge", {"rho": 0.5}),
        ("hedge", {"service": "deterministic"}),
        ("hedge", {"arrivals": "sinusoidal:amplitude=0.5,period=9"}),
        ("hedge", {"reports": "periodic:interval=0.1"}),
    ],
)
def test_there_is_no_limit_where_the_law_does_not_hold(scenario, changes):
    assert regret_limit(make_system(scenario, **changes)) is None


def test_the_limit_is_zero_if_no_hole_costs_anything():
    assert regret_limit(make_system("hedge", rho=0.25)) == 0
    assert regret_limit(System([PoolClass(4, "linear:slope=0.1")], 3)) == 0
