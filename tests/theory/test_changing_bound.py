"""The tight bound under a periodic load and under bursts."""

import math

import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from strategies import systems

import lb_gym
from lb_gym import InputError, System, evaluate, make_system, tight_bound
from lb_gym._theory.chains.states import StateSpace
from lb_gym._theory.optimum.tightening import Budget, Tightening

WAVE = "sinusoidal:amplitude=0.8,period=10"
BURSTS = "bursts:factors=[0.4,2],dwell=[4,2]"


@pytest.mark.parametrize(
    ("arrivals", "best", "bound", "regret"),
    [(WAVE, 1.415673, 1.329959, 0.08571), (BURSTS, 1.345510, 1.249889, 0.09562)],
)
def test_the_command_gives_the_reference_values(cli, arrivals, best, bound, regret):
    found = cli("bound", "--tight", "--scenario", "tiers", "--arrivals", arrivals, "--json")
    assert found["mean_best"] == pytest.approx(best, abs=1e-6)
    assert (found["tight_bound"], found["least_regret"]) == pytest.approx((bound, regret), abs=1e-5)


@pytest.mark.parametrize(
    ("arrivals", "even", "wider"), [(WAVE, 1.41154, 1.3991), (BURSTS, 1.32273, 1.3143)]
)
@pytest.mark.slow
def test_each_width_gives_the_reference_bound(arrivals, even, wider):
    space = StateSpace(make_system("tiers", n=16, arrivals=arrivals))
    for width, value in ((1, even), (2, wider)):
        problem = Tightening(space, Budget(lambda fraction: None, work=1e12))
        assert problem.begin(width)
        assert problem.settle(1e-5)
        assert problem.bound == pytest.approx(value, abs=3e-5)


@pytest.mark.parametrize(
    ("arrivals", "factor_at", "periods"),
    [
        ("sinusoidal:amplitude=1,period=2,phase=2", lambda t: 1 + math.sin(math.pi * t + 2), 6),
        ("sinusoidal:amplitude=1,period=0.1", lambda t: 1 + math.sin(20 * math.pi * t), 100),
        (
            "piecewise:times=[0,1,4],factors=[3,0,1],period=5",
            lambda t: (3, 0, 0, 0, 1, 1)[int(t)],
            3,
        ),
    ],
)
@pytest.mark.slow_unless("factors=[3")
def test_a_small_system_has_the_optimum_of_a_general_solver(arrivals, factor_at, periods):
    system = System(make_system(n=3).classes, 0.6, mu=2, arrivals=arrivals)
    optimum = reference.optimum_under(system, factor_at, periods, most=25)
    assert optimum - 1e-7 < tight_bound(system) < optimum + 5e-5


@pytest.mark.parametrize(
    "level", ["sinusoidal:amplitude=0,period=1e9", "bursts:factors=[1,1],dwell=[1,9]"]
)
def test_a_level_load_has_the_bound_of_a_constant_one(level):
    assert tight_bound(make_system("tiers", arrivals=level)) == tight_bound("tiers")


def test_a_faint_wave_has_nearly_that_bound():
    faint = make_system("tiers", arrivals="sinusoidal:amplitude=1e-4,period=3")
    assert tight_bound(faint) == pytest.approx(reference.EXACT["tiers", 4]["optimal"], abs=3e-6)


LOADS = [
    "sinusoidal:amplitude=0.9,period=4",
    "piecewise:times=[0,1],factors=[2,0],period=4",
    "bursts:factors=[0,1,3],dwell=[1,3,0.5]",
]


@settings(max_examples=20)
@given(systems(classes=2, pools=3), st.sampled_from(LOADS))
@pytest.mark.slow
def test_no_simulated_policy_passes_the_bound(system, arrivals):
    found = evaluate(
        make_system(system, arrivals=arrivals), ["jlmu", "whittle", "jsq"], horizon=2000
    )
    for result in found.results:
        assert result.utility < found.tight_bound + 2.2 * result.ci95 + 1e-9
        assert result.below_tight_bound > -2.2 * result.regret_ci95 - 1e-9


@pytest.mark.parametrize("arrivals", LOADS)
def test_the_looser_bound_is_the_mean_of_the_best_placement(arrivals):
    system = make_system("tiers", n=8, arrivals=arrivals)
    found = evaluate(system, ["jlmu"], horizon=4000, optimum=False)
    assert abs(tight_bound(system, 1e-9) - found.path_bound) < 2.2 * found[0].ci95


def test_a_period_too_long_to_step_through_gives_the_looser_bound(monkeypatch):
    monkeypatch.setattr(Tightening, "begin", None)
    system = make_system(
        "tiers", n=16, arrivals="piecewise:times=[0,1e8],factors=[0.5,2],period=4e8"
    )
    halves = [lb_gym.finite_bound(make_system("tiers", n=16, rho=rho)) for rho in (1, 4)]
    assert tight_bound(system) == pytest.approx(np.average(halves, weights=[1, 3]))


def test_evaluate_measures_the_distance_from_optimal_by_regret():
    system = make_system("tiers", arrivals=WAVE)
    found = evaluate(system, ["jlmu"])
    assert 0.08571 - 1e-4 < found.least_regret < 0.08571 + 1e-5
    assert found[0].regret_ci95 < found[0].ci95
    assert abs(found[0].below_tight_bound - (1.329959 - found[0].utility)) < 2.2 * found[0].ci95
    assert "from optimal" in str(found)
    assert evaluate(system, ["jlmu"], horizon=25).tight_bound is None


def test_a_load_that_never_repeats_is_refused():
    with pytest.raises(InputError, match="periodic, or come in bursts"):
        tight_bound(make_system(arrivals="piecewise:times=[0,5],factors=[1,2]"))


@pytest.mark.slow
def test_steps_in_time_are_shortened_until_their_error_is_small():
    classes = [lb_gym.PoolClass(1, "quadratic:a=2,b=0.13"), lb_gym.PoolClass(1, "capped:cap=1")]
    arrivals = "piecewise:times=[0,0.065],factors=[3.2,0],period=0.135"
    system = System(classes, 1, mu=0.34, arrivals=arrivals)
    optimum = reference.optimum_under(system, lambda t: 3.2 * (t < 0.065), 400, 28, 1e-12)
    assert optimum - 1e-6 < tight_bound(system) < optimum + 2e-5


@pytest.mark.parametrize(
    "arrivals",
    [
        "piecewise:times=[0,0.00005],factors=[2,0],period=0.0001",
        "bursts:factors=[2,0],dwell=[0.0005,0.0005]",
    ],
)
@pytest.mark.slow_unless("period=0.0001")
def test_a_load_that_flickers_takes_few_calls_and_has_the_bound_of_its_mean(arrivals, monkeypatch):
    calls = []
    spend = Budget.spend
    monkeypatch.setattr(Budget, "spend", lambda *given: calls.append(spend(*given)))
    found = evaluate(make_system(arrivals=arrivals), ["jlmu"], horizon=100)
    assert len(calls) < 10_000
    optimum = reference.EXACT["hedge", 4]["optimal"]
    assert optimum - 1e-4 < found.tight_bound < lb_gym.finite_bound("hedge") - 0.01


def test_bursts_are_timed_in_the_same_unit_as_durations():
    """With durations half as long, and bursts half as long too, nothing changes."""
    classes = make_system("tiers").classes
    system = System(classes, 2, mu=2, arrivals="bursts:factors=[0.4,2],dwell=[2,1]")
    assert tight_bound(system) == pytest.approx(1.249889, abs=1e-5)
    found = evaluate(system, ["jlmu"])
    assert found.least_regret == pytest.approx(0.09562, abs=1e-4)
    assert abs(found.path_bound - 1.345510) < 2.2 * found[0].ci95
