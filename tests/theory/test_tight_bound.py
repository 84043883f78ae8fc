import itertools
import math

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from strategies import systems

import lb_gym
from lb_gym import InputError, PoolClass, System, evaluate, make_system, solve, tight_bound
from lb_gym._theory.chains.states import StateSpace
from lb_gym._theory.optimum.tightening import Budget, Tightening


def is_curved(system):
    return not StateSpace(system).collapsed.all()


def series(system):
    return Tightening(StateSpace(system), Budget(lambda fraction: None, work=1e12))


def bound_with(system, width):
    problem = series(system)
    assert problem.begin(width)
    assert problem.settle(1e-8)
    return problem.bound


@given(systems(classes=2, pools=4).filter(is_curved))
@pytest.mark.slow
def test_the_bound_falls_with_the_width_to_the_optimum(system):
    """The optimum here is the exact value of a real policy, which owes nothing to free moves."""
    optimum = evaluate(system, ["optimal"], exact=True)[0].utility
    bounds = [lb_gym.finite_bound(system), *(bound_with(system, w) for w in (1, 2, 3, 99))]
    assert (np.diff(bounds) < 1e-7).all()
    assert bounds[-1] == pytest.approx(optimum, abs=1e-6)
    assert tight_bound(system) == pytest.approx(optimum, abs=1e-6)


@given(systems(classes=2, pools=2).filter(is_curved))
@pytest.mark.slow
def test_every_round_of_tightening_is_a_bound(system):
    problem, optimum = series(system), reference.gifted_optimum(system, width=99, most=22)
    bounds = [problem.bound for _ in problem.rounds()]
    assert min(bounds) >= optimum - 1e-6
    assert problem.bound == pytest.approx(optimum, abs=1e-3)


@given(systems(classes=2, pools=3).filter(is_curved), st.integers(1, 2))
@pytest.mark.slow
def test_the_bound_for_a_width_is_the_plain_optimum_with_free_moves(system, width):
    expected = reference.gifted_optimum(system, width)
    assert bound_with(system, width) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("n", "value"), [(4, 1.47242), (8, 1.53138), (16, 1.56320), (32, 1.58015)])
def test_even_classes_give_the_reference_bound(n, value):
    assert bound_with(make_system("tiers", n=n), 1) == pytest.approx(value, abs=2e-5)


def test_one_even_class_earns_the_finite_bound():
    system = System([PoolClass(3, math.sqrt)], 2)
    assert bound_with(system, 1) == pytest.approx(lb_gym.finite_bound(system), abs=1e-7)


def test_solve_reaches_further_where_the_ends_meet():
    found = evaluate(make_system("tiers", n=16), ["optimal"])
    assert found.optimal == pytest.approx(1.541214, abs=2e-6)
    assert reference.agrees(found[0], 1.541214)


@pytest.mark.slow
def test_a_system_whose_ends_do_not_meet_is_refused_with_its_bound(monkeypatch):
    monkeypatch.setattr("lb_gym._theory.limits.BRACKETING_WORK", 3e9)
    with pytest.raises(InputError, match=r"too large to solve. The optimum is at most 9\.10"):
        solve(make_system("streaming", n=8))


def test_it_always_answers_and_refuses_other_workloads():
    for system, seconds in itertools.product([make_system("streaming", n=5000)], [1e-9, 45]):
        assert tight_bound(system, seconds) == lb_gym.finite_bound(system)
    assert tight_bound(make_system("tiers", n=32), 1e-9) == pytest.approx(1.5988, abs=1e-4)
    needs = {
        "exponential": {"service": "deterministic"},
        "Poisson": {"trace": lb_gym.example_trace()},
    }
    for need, workload in needs.items():
        with pytest.raises(InputError, match=f"tight bound needs {need}"):
            tight_bound(make_system(**workload))


def test_linear_utilities_alone_and_huge_tables_need_no_work():
    system = System([PoolClass(500, "linear:slope=-1"), PoolClass(700, "linear:slope=-0.5")], 3)
    assert (solve(system).optimal, tight_bound(system)) == pytest.approx((-1.5, -1.5))
    system = System([PoolClass(1, "log:resources=300")] * 1000, 100)
    assert tight_bound(system) == pytest.approx(100 * math.log(3), rel=1e-4)


def test_tables_that_would_fill_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr("lb_gym._model.ranking._MAX_ENTRIES", 1_000_000)
    with pytest.raises(InputError, match="Classes times occupancy levels"):
        lb_gym.finite_bound(System([PoolClass(1, "capped:cap=2")] * 1000, 1000))


def test_evaluate_says_how_far_from_optimal_at_most():
    found = evaluate(make_system("tiers", n=32), ["jlmu"])
    assert found.optimal is None
    assert 1.56092 - 2e-5 < found.tight_bound < 1.562
    assert 1.56092 - 1.5595 - 2e-4 < found[0].below_tight_bound < 1.562 - 1.5595 + 2e-4
    assert "<0.1" in str(found)


def test_the_command_gives_the_bound_and_the_marginal_slot(cli):
    assert cli("bound", "--tight", "--json")["tight_bound"] == pytest.approx(0.463559, abs=1e-6)
    for rho, rank, task in ((9.75, 20, 12), (10, 21, 13)):
        found = cli("bound", "--scenario", "streaming", "--rho", rho, "--json")
        slots = reference.ranked_slots(reference.UTILITIES["streaming"])
        assert (
            (found["r_star"], found["marginal_slot"]["task"])
            == (rank, task)
            == (rank, slots[rank - 1][1])
        )
        assert [row["threshold"] for row in found["assignment"]] == [8, task - 1]
