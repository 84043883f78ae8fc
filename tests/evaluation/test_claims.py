"""A distance from optimal is claimed only where a run can vouch for it."""

import itertools
import re

import numpy as np
import pytest

import lb_gym
from lb_gym import evaluate, make_system
from lb_gym._evaluation.results import from_optimal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RARE = "bursts:factors=[0.02,1.5],dwell=[20000,1000]"


def claim(evaluation):
    """The printed distance of the first agent, in percent."""
    found = re.search(r"<([\d.]+)%", str(evaluation))
    return found and float(found[1])


def test_there_is_no_claim_without_an_interval(cli):
    found = evaluate(make_system("tiers", n=16), ["jlmu"], replications=1, horizon=20, seed=2)
    assert claim(found) is None
    assert found[0].below_tight_bound is None
    assert "One replication gives no interval" in str(found)


def test_the_claim_includes_the_interval():
    found = evaluate(make_system("tiers", n=16), ["jlmu"], horizon=30)
    reach = (found.tight_bound - found[0].utility + found[0].ci95) / found.tight_bound
    assert found[0].ci95 > 5e-4
    assert claim(found) == pytest.approx(100 * reach + 0.005, abs=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_there_is_no_claim_if_a_phase_is_hardly_met(seed):
    found = evaluate(make_system(arrivals=RARE), ["jlmu"], horizon=1000, seed=seed)
    assert claim(found) is None
    assert "each phase" in found.shortcoming


@pytest.mark.slow
def test_at_most_one_claim_in_twenty_is_false(monkeypatch):
    bounds = {}
    cheap = lb_gym._evaluation.suite.cheap_bound
    monkeypatch.setattr("lb_gym._evaluation.suite.is_solvable", lambda *_, **__: False)
    monkeypatch.setattr(
        "lb_gym._evaluation.suite.cheap_bound",
        lambda system: bounds.get(system) or bounds.setdefault(system, cheap(system)),
    )
    loads = [
        "constant",
        "bursts:factors=[0.4,2],dwell=[4,2]",
        "bursts:factors=[0.02,1.5],dwell=[200,10]",
        "bursts:factors=[0.5,4],dwell=[50,0.5]",
        "piecewise:times=[0,1],factors=[4,0.1],period=10",
    ]
    runs = [(2, 1), (2, 60), (3, 2000), (5, 20), (20, 0.5), (20, 10), (20, 300), (5, 4200)]
    claims = []
    for arrivals in loads:
        system = make_system(arrivals=arrivals)
        long = evaluate(system, ["jlmu"], horizon=400_000, replications=4)
        truth = long[0].regret - long.least_regret  # the bound is the optimum on so small a system
        for (replications, horizon), seed in itertools.product(runs, range(1, 21)):
            settings = {"replications": replications, "horizon": horizon, "seed": seed}
            found = evaluate(system, ["jlmu"], threads=1, **settings)
            if found.tight_bound and (distance := from_optimal(found, found[0])) is not None:
                claims.append(distance >= truth)
    assert len(claims) > 250
    assert np.mean(claims) >= 0.95


def many_phases(count):
    return {"kind": "bursts", "factors": [0.1, 1.9] * (count // 2), "dwell": [5] * count}


@pytest.mark.slow
def test_many_phases_have_the_mean_best_of_the_two_that_they_amount_to(cli):
    """Of 160 phases, the next has the other factor with chance 80 / 159."""
    system = make_system(arrivals=many_phases(160))
    lumped = f"bursts:factors=[0.1,1.9],dwell=[{5 * 159 / 80},{5 * 159 / 80}]"
    known = cli("bound", "--tight", "--arrivals", lumped, "--json")
    found = evaluate(system, ["whittle"], horizon=5000)
    assert found.least_regret + found.tight_bound == pytest.approx(known["mean_best"], abs=1e-8)
    assert found.least_regret <= known["least_regret"] + 1e-6 < found[0].regret


def test_an_unknown_mean_best_gives_no_least_regret(cli, monkeypatch):
    monkeypatch.setattr("lb_gym._theory.optimum.changing_load._LARGEST_CHAIN", 0)
    bursts = "bursts:factors=[0.1,1.9],dwell=[5,5]"
    found = evaluate(make_system(arrivals=bursts), ["whittle"], horizon=1000)
    assert (found.least_regret, found[0].below_tight_bound) == (None, None)
    distance = max(found.tight_bound - found[0].utility, 0) + found[0].ci95
    assert from_optimal(found, found[0]) == distance
    assert cli("bound", "--tight", "--arrivals", bursts, "--json")["least_regret"] is None
