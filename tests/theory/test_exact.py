import gymnasium as gym
import numpy as np
import pytest
import reference
from hypothesis import given
from strategies import systems

import lb_gym
from lb_gym import InputError, PoolClass, System, evaluate, make_system, solve
from lb_gym._theory.chains.states import StateSpace


@pytest.mark.parametrize(("name", "n"), reference.EXACT)
def test_exact_values_match_the_reference(name, n):
    system, known = make_system(name, n=n), reference.EXACT[name, n]
    solution = solve(system)
    assert solution.optimal == pytest.approx(known["optimal"], abs=1e-6)
    assert solution.convergence_error + solution.truncation_error < 1e-6
    assert solution.states <= StateSpace(system).size()
    agents = [agent for agent in ("optimal", "whittle", "jlmu") if agent in known]
    for result in evaluate(system, agents, exact=True).results:
        assert result.utility == pytest.approx(known[result.agent], abs=1e-6)
        assert result.ci95 < 1e-6


@pytest.mark.parametrize(
    "system",
    [
        make_system("hedge", n=2),
        make_system("hedge", n=3, rho=0.6),
        make_system("tiers", n=3, rho=0.7),
        System([PoolClass(2, "table:values=[1,3,3.5,3]"), PoolClass(1, "log:resources=2")], 0.7),
    ],
    ids=str,
)
@pytest.mark.slow_unless("0.7")
def test_the_optimum_matches_a_linear_program(system):
    assert solve(system).optimal == pytest.approx(reference.linear_program(system), abs=1e-6)


@given(systems())
def test_jlmu_optimum_and_bounds_are_in_order(system):
    found = evaluate(system, ["jlmu", "optimal"], exact=True)
    chain = [found[0].utility, found.optimal, found.finite_bound, found.fluid_bound]
    assert (np.diff(chain) > -1e-7).all()
    assert found[1].utility == pytest.approx(found.optimal, abs=1e-7)


@given(systems(classes=1, pools=5))
def test_jlmu_is_optimal_for_a_single_class(system):
    found = evaluate(system, ["jlmu"], exact=True)
    assert found[0].utility == pytest.approx(found.optimal, abs=1e-7)
    assert found[0].gap_closed is None


@pytest.mark.parametrize("n", [16, 64])
def test_jlmu_on_hedge_is_an_erlang_loss_system(n):
    (result,) = evaluate(make_system(n=n), ["jlmu"], exact=True, optimum=False).results
    assert result.utility == pytest.approx(reference.hedge_under_jlmu(n, 1), abs=1e-7)


def test_tables_and_users_policies_are_evaluated_exactly():
    class Capped:
        def predict(self, observation):
            return 1, None

    env = gym.make("UtilityLB-v0", n=2, action="class", observation="histogram")
    for result in evaluate(env, [Capped(), [[0], [1]]], exact=True).results:
        assert result.utility == pytest.approx((1 - np.exp(-2)) / 2, abs=1e-8)


def test_a_network_has_the_same_value_exactly_and_simulated(trained):
    exact = evaluate("hedge", [trained], exact=True)[0]
    assert reference.agrees(evaluate("hedge", [trained], horizon=5000)[0], exact.utility)
    assert exact.gap_closed == pytest.approx((exact.utility - 0.415385) / 0.048174, abs=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(make_system("streaming", n=500)), "too large to solve.*lb-gym bound"),
        (lambda: solve(make_system("hedge", n=10**6)), "too large to solve"),
        (lambda: solve(make_system(service="deterministic")), "exponential durations"),
        (lambda: evaluate("streaming", ["jlmu"], exact=True), "too large for exact"),
        (lambda: evaluate("hedge", ["slta"], exact=True), "'slta' is not one"),
        (
            lambda: evaluate(make_system(trace=lb_gym.example_trace()), exact=True),
            "a recorded trace",
        ),
    ],
)
def test_what_cannot_be_solved_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
