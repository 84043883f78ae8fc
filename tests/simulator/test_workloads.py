import math

import gymnasium as gym
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import lb_gym
from lb_gym import InputError, evaluate, make_system, record_trajectory
from lb_gym._simulator.draws import logarithm

SURVIVAL = {
    "exponential": stats.expon.sf,
    "deterministic": lambda x: 1.0 * (x < 1),
    "lognormal:cv=2": stats.lognorm(math.sqrt(math.log(5)), scale=5**-0.5).sf,
    "gamma:cv=2": stats.gamma(0.25, scale=4).sf,
    "pareto:shape=2.5": stats.pareto(2.5, scale=0.6).sf,
    "empirical:values=[0,1,1,2,6]": lambda x: np.mean(np.greater.outer([0, 0.5, 0.5, 1, 3], x), 0),
}


def integral(function, end):
    grid = np.linspace(0, end, 100_001)
    return integrate.trapezoid(function(grid), grid)


@given(st.floats(2.0**-33, 1))
def test_the_logarithm_has_single_precision_and_is_never_zero(x):
    assert float(logarithm(x)) == pytest.approx(math.log(x), rel=2e-7, abs=1e-7)
    assert logarithm(x) < 0


def test_gaps_between_arrivals_are_exponential_and_independent():
    envs = gym.make_vec("UtilityLB-v0", 400, scenario=lb_gym.System(make_system().classes, 3, 0.5))
    envs.reset(seed=0)
    gaps = np.array([envs.step(np.zeros(400, int))[4]["dt"] for _ in range(500)])
    assert stats.kstest(gaps.ravel() * 4 * 3 * 0.5, "expon").pvalue > 1e-4
    for first, second in ((gaps[1:], gaps[:-1]), (gaps[:, 1:], gaps[:, :-1])):
        assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 4 / np.sqrt(first.size)


@pytest.mark.parametrize("service", reference.SERVICES)
@pytest.mark.slow_unless("pareto:shape=2.5")
def test_closed_forms_hold_for_every_duration(service):
    found = evaluate(make_system(n=16, service=service), ["jlmu", "random"], optimum=False)
    assert reference.agrees(found["jlmu"], reference.hedge_under_jlmu(16, 1))
    assert reference.agrees(found["random"], (0.05 + 1 - math.exp(-1)) / 2)
    (capped,) = evaluate(make_system(n=2, service=service), [[[0], [1]]]).results
    assert reference.agrees(capped, (1 - math.exp(-2)) / 2)


@pytest.mark.parametrize("service", SURVIVAL)
@pytest.mark.slow
def test_the_equilibrium_start_is_stationary(service):
    system = make_system(n=200_000, service=service)
    path = record_trajectory(system, "random", [0, 0.3, 0.8, 2], start="equilibrium")
    assert np.abs(path.tasks - 1).max() < 4 / np.sqrt(system.n)


@pytest.mark.parametrize("service", SURVIVAL)
@pytest.mark.parametrize(
    ("arrivals", "factor"),
    [
        (
            "sinusoidal:amplitude=0.8,period=3,phase=1",
            lambda t: 1 + 0.8 * np.sin(2 * np.pi * t / 3 + 1),
        ),
        ("piecewise:times=[0,1,2],factors=[2,0,1]", lambda t: 2 * (t < 1) + (t >= 2)),
        ("piecewise:times=[0,1],factors=[0,2],period=1.5", lambda t: 2 * (t % 1.5 >= 1)),
    ],
    ids=["wave", "steps", "periodic"],
)
@pytest.mark.slow_unless("deterministic")
def test_the_number_of_tasks_follows_the_mt_g_infinity_formula(service, arrivals, factor):
    system, times = make_system(n=40_000, service=service, arrivals=arrivals), [1.2, 1.9, 2.8, 4.4]
    for time, tasks in zip(times, record_trajectory(system, "jlmu", times).tasks, strict=True):
        mean = integral(lambda age, t=time: factor(t - age) * SURVIVAL[service](age), time)
        assert abs(tasks - mean) < 4 * np.sqrt(mean / system.n) + 1e-4


@pytest.mark.slow
def test_bursts_have_the_mean_and_variance_of_a_modulated_process():
    arrivals = "bursts:factors=[0.5,3],dwell=[4,1]"
    envs = gym.make_vec("UtilityLB-v0", 3000, arrivals=arrivals, observe_load=True, start="empty")
    envs.reset(seed=0)
    counts, loads = np.zeros(3000), set()
    while envs.time.min() < 5:
        observations = envs.step(np.zeros(3000, int))[0]
        counts += envs.time < 5
        loads |= set(observations[:, -1].tolist())
    assert loads == {0.5, 3}
    switching, spread = 1 / 4 + 1, 0.8 * 0.2 * (4 * 2.5) ** 2
    variance = 20 + 2 * spread / switching * (5 - (1 - np.exp(-5 * switching)) / switching)
    assert abs(counts.mean() - 20) < 4 * np.sqrt(variance / 3000)
    assert abs(counts.var() - variance) < 4 * stats.sem((counts - 20) ** 2)


def test_the_observed_load_is_the_current_one():
    env = gym.make(
        "UtilityLB-v0", rho=2, arrivals="sinusoidal:amplitude=0.5,period=7", observe_load=True
    )
    env.reset(seed=0)
    for _ in range(800):
        load = env.step(0)[0][-1]
        assert load == pytest.approx(2 + math.sin(2 * math.pi * env.time / 7), abs=1e-6)


def test_changing_load_gives_the_path_bound_and_no_other():
    system = make_system(arrivals="sinusoidal:amplitude=0.9,period=20")
    found = evaluate(system, ["random"])
    assert (found.fluid_bound, found.finite_bound, found.optimal) == (None, None, None)
    assert found[0].utility == pytest.approx(found.path_bound - found[0].regret)
    swing = 0.9 / math.hypot(1, 2 * math.pi / 20)
    busy = integral(lambda turn: 1 - np.exp(-1 - swing * np.sin(2 * np.pi * turn)), 1)
    assert reference.agrees(found[0], (0.05 + busy) / 2)
    with pytest.raises(InputError, match="constant rate"):
        lb_gym.finite_bound(system)
