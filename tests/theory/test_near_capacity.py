"""What greed costs on hedge, from few pools to many, at loads around its capacity of 0.5."""

import math

import pytest
import reference

from lb_gym import evaluate, finite_bound, make_system, solve


@pytest.mark.parametrize("rho", [0.3, 0.5, 0.6, 1])
@pytest.mark.parametrize("n", [2, 16, 256, 4096])
def test_simulated_jlmu_earns_what_erlangs_formula_gives(n, rho):
    system = make_system("hedge", n=n, rho=rho)
    regret = finite_bound(system) - reference.hedge_under_jlmu(n, rho)
    (found,) = evaluate(system, ["jlmu"], horizon=50_000 / n + 20, optimum=False).results
    # Twice the half-width is four standard errors. Far below capacity nothing is ever lost.
    assert found.regret == pytest.approx(regret, abs=2 * (found.ci95 or 0) + 1e-6)


@pytest.mark.parametrize(
    ("n", "rho", "greedy", "best"),
    [
        (2, 0.6, 0.289091, 0.349404),
        (16, 0.5, 0.388104, 0.409999),
        (64, 0.5, 0.438899, 0.449155),
        (64, 0.7, 0.483315, 0.488975),
        pytest.param(256, 0.5, 0.468025, 0.472919, marks=pytest.mark.slow),
        pytest.param(1024, 0.5, 0.483638, 0.486021, marks=pytest.mark.slow),
    ],
)
def test_the_optimum_is_that_of_the_reference_table(n, rho, greedy, best):
    assert reference.hedge_under_jlmu(n, rho) == pytest.approx(greedy, abs=1e-6)
    assert solve(make_system("hedge", n=n, rho=rho)).optimal == pytest.approx(best, abs=1.5e-6)


def test_at_capacity_the_regret_falls_as_the_root_of_n():
    n = 2**18
    regret = finite_bound(make_system("hedge", n=n, rho=0.5)) - reference.hedge_under_jlmu(n, 0.5)
    assert math.sqrt(n) * regret == pytest.approx(0.95 / (2 * math.sqrt(math.pi)), rel=0.005)


@pytest.mark.slow
def test_a_bound_that_was_cut_short_says_so_and_one_that_was_not_does_not(cli):
    large = ("--scenario", "hedge", "--rho", 0.5, "--n", 1024)
    printed = " ".join(cli("evaluate", *large, "--agents", "jlmu", "--horizon", 20).split())
    assert "cut short" in printed
    assert "lb-gym bound --tight" in printed
    assert "cut short" in cli("bound", *large, "--tight", "--seconds", 0.01)
    assert "cut short" not in cli("bound", "--scenario", "hedge", "--tight")
