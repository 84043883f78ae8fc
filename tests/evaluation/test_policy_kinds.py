"""Functions, modules and users' files as agents; and how results read."""

import io
import random
import re
import sys

import gymnasium as gym
import numba
import numpy as np
import pandas as pd
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lb_gym
from lb_gym import InputError, PoolClass, System, _progress, evaluate, make_system
from lb_gym._text import estimate

ID = "UtilityLB-v0"
HEDGE = reference.EXACT["hedge", 4]


def greedy(observation):
    return 2 + np.argmin(observation[2:4]) if min(observation[2], observation[3]) == 0 else 0


compiled_greedy = numba.njit(greedy)


class Greedy(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.dropout = torch.nn.Dropout(0.9)

    def forward(self, observations):
        return self.dropout(
            torch.tensor([0.5, 0.5, 1, 1]) - observations * torch.tensor([0, 0, 1, 1])
        )


@pytest.mark.slow
def test_every_kind_of_policy_gives_the_same_score():
    module = Greedy()
    found = evaluate(
        "hedge", [greedy, compiled_greedy, module, "jlmu"], horizon=100, replications=3
    )
    assert [result.agent for result in found.results] == ["greedy", "greedy", "Greedy", "jlmu"]
    assert [result.gain for result in found.results] == pytest.approx([0] * 4, abs=1e-12)
    assert module.training


@pytest.mark.parametrize(
    "arguments",
    [
        {"observation": "histogram", "action": "class"},
        {"arrivals": "sinusoidal:amplitude=0.9,period=5", "observe_load": True},
        {"trace": lb_gym.example_trace(), "observe_load": True},
        {"reports": "periodic:interval=0.4,dispatchers=3", "observe_load": True},
    ],
)
@pytest.mark.slow
def test_a_compiled_function_sees_what_the_environment_shows(arguments):
    def policy(observation):
        return int(np.sum(100 * observation.astype(np.float64) * np.arange(len(observation)))) % 2

    found = evaluate(
        gym.make(ID, **arguments),
        [policy, numba.njit(policy)],
        horizon=300,
        replications=1,
        optimum=False,
    )
    assert found[0].utility == pytest.approx(found[1].utility, abs=1e-12)
    assert found[0].occupancy[1] == pytest.approx(found[1].occupancy[1], abs=1e-12)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (numba.njit(lambda observation: 4), "action 4 is out of range"),
        (numba.njit(lambda observation: -1), "action -1 is out of range"),
        (numba.njit(lambda observation: 0.5), "return an integer"),
        (numba.njit(lambda observation: observation.nonsense), "numba cannot compile"),
        (torch.nn.Linear(4, 3), "Expected 4 scores"),
        (object(), "not a name"),
    ],
)
@pytest.mark.slow_unless("not")
def test_a_wrong_policy_is_told_why(policy, message):
    with pytest.raises(InputError, match=message):
        evaluate("hedge", [policy], horizon=5)


def test_a_function_is_not_mistaken_for_a_table():
    with pytest.raises(InputError, match="evaluate also takes functions"):
        lb_gym.agents.make(greedy, gym.make(ID))


@pytest.mark.parametrize("scores", [[0.25] * 4, [-3.0] * 4])
def test_stochastic_policies_draw_their_actions_repeatably(scores):
    module = torch.nn.Linear(4, 4)
    module.load_state_dict({"weight": torch.zeros(4, 4), "bias": torch.tensor(scores)})
    state = torch.get_rng_state()
    first, second = (evaluate("hedge", module, horizon=300, deterministic=False) for _ in range(2))
    assert first == second
    assert reference.agrees(first[0], HEDGE["random"])
    assert evaluate("hedge", module, horizon=30)[0].utility < 0.1
    assert torch.equal(state, torch.get_rng_state())


def test_a_run_can_draw_its_actions_as_its_model_does(trained):
    env = gym.make(ID, action="class", observation="histogram")
    found = evaluate(
        env, [trained, lb_gym.train.load_model(trained)], horizon=200, deterministic=False
    )
    assert abs(found[0].gain - found[1].gain) < 2 * np.hypot(found[0].gain_ci95, found[1].gain_ci95)
    assert found[0].gain != evaluate(env, [trained], horizon=200)[0].gain


@pytest.mark.parametrize("workload", [{}, {"reports": "periodic:interval=0.2"}])
@pytest.mark.slow_unless("workload0")
def test_a_compiled_network_decides_as_numpy_does(workload):
    env = gym.make(ID, scenario="tiers", n=8, action="class", observation="histogram", **workload)
    agent = lb_gym.agents.make("pretrained", env)
    found = evaluate(env, ["pretrained", lambda x: agent.predict(x)[0]], horizon=20, optimum=False)
    # Under reports the two draw among tied pools with streams of their own.
    slack = 2 * np.hypot(found[0].ci95, found[1].ci95) if workload else 1e-12
    assert abs(found[0].utility - found[1].utility) < slack


@pytest.mark.slow
def test_users_code_and_options_on_the_command_line(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_rules.py").write_text(
        "def capped(x):\n    return 1\nclass Capped:\n    def predict(self, x): return 1, None"
    )
    agents = ["my_rules.py:capped", "my_rules:Capped:action=class", "slta:beta=0.1,r=3"]
    found = cli("evaluate", "--n", 2, "--horizon", 50, "--agents", *agents, "--json")
    for result in found["results"][:2]:
        assert reference.agrees(lb_gym.Result(**result), (1 - np.exp(-2)) / 2)
    swept = cli(
        "sweep",
        "--n",
        2,
        "--horizon",
        50,
        "--agents",
        *agents,
        "--workers",
        1,
        "--out",
        "out",
        "--json",
    )
    assert [row["utility"] for row in swept["results"]] == [r["utility"] for r in found["results"]]
    assert "Did you mean 'capped'" in cli("evaluate", "--agents", "my_rules.py:caped", status=2)
    assert "Did you mean 'beta'" in cli("evaluate", "--agents", "slta:bta=1", status=2)
    assert "no file" in cli("evaluate", "--agents", "none.py:f", status=2)


def test_slta_starts_from_a_given_r_and_comes_down():
    path = lb_gym.record_trajectory(make_system("streaming", n=500), "slta:r=40", np.arange(20))
    assert (path.r[0], path.r[-1]) == (40, 20)


@pytest.mark.slow
def test_jlmu_can_draw_among_tied_pools():
    env, occupancy = gym.make(ID, n=8), np.tile([0, 0, 0, 0, 0, 1, 0, 0], (3000, 1))
    assert len(set(lb_gym.agents.make("jlmu", env).predict(occupancy)[0])) == 1
    counts = np.bincount(
        lb_gym.agents.make("jlmu", env, seed=0, ties="random").predict(occupancy)[0]
    )
    assert counts[[4, 6, 7]].sum() == 3000
    assert stats.chisquare(counts[[4, 6, 7]]).pvalue > 1e-4
    assert reference.agrees(
        evaluate("tiers", "jlmu:ties=random")[0], reference.EXACT["tiers", 4]["jlmu"]
    )


def test_too_few_losses_give_no_interval():
    with pytest.warns(UserWarning, match="Too few losses"):
        found = evaluate(make_system(n=64, rho=0.16), ["jlmu", "random"], optimum=False)
    assert found["jlmu"].ci95 is None
    assert found["random"].ci95 > 0
    assert "Too few losses" in str(found)


@pytest.mark.parametrize("rho", [12, 20])
@pytest.mark.slow_unless("12")
def test_a_chain_that_mixes_slowly_is_not_passed_as_converged(rho):
    class Fuller:
        batched = True

        def predict(self, observations):
            return observations.reshape(len(observations), 2, -1).sum(axis=2).argmax(axis=1), None

    env = gym.make(
        ID, scenario="streaming", n=2, rho=rho, action="class", observation="histogram", levels=70
    )
    with pytest.raises(InputError, match="mixes too slowly"):
        evaluate(env, [Fuller()], exact=True, optimum=False)


def test_exact_evaluation_has_a_limit_on_its_work(monkeypatch):
    monkeypatch.setattr("lb_gym._theory.limits.CHAIN_WORK", 1e8)
    with pytest.raises(InputError, match="too large for exact"):
        evaluate(make_system("streaming", n=8), ["jlmu"], exact=True, optimum=False)


def test_the_plan_allows_for_the_arrival_factors():
    system = make_system(arrivals="piecewise:times=[0,1],factors=[50,150],period=2")
    found = evaluate(system, ["jlmu"], replications=1)
    assert abs(found[0].events - 200_000) < 4 * 2 * np.sqrt(100_000)
    with pytest.raises(InputError, match="past the limit"):
        evaluate(system, horizon=1e10)


def test_an_evaluation_prints_as_a_table_and_gives_rows():
    system = System(
        [PoolClass(2, "linear:slope=0.05"), PoolClass(2, "capped:cap=1")], 1, name="<b>"
    )
    found = evaluate(system, {"<i>\x1b": "whittle", "jlmu": "jlmu"})
    assert re.search(r"<i>\\x1b +0\.463\d+ ±0\.000\d+ +\+11\.\d+ ±0\.\d+%", repr(found))
    assert not re.search("<[bi]>", found._repr_html_())
    frame = pd.DataFrame(found.rows())
    assert frame["gain_percent"][0] == pytest.approx(
        100 * (HEDGE["whittle"] / HEDGE["jlmu"] - 1), abs=0.1
    )


@given(st.floats(-100, 100), st.floats(2e-6, 50))
def test_estimates_round_to_their_intervals(value, half_width):
    shown, width = estimate(value, half_width).split(" ±")
    assert half_width * (1 - 1e-6) <= float(width) <= 1.5 * half_width
    assert abs(float(shown) - value) <= half_width / 4 * (1 + 1e-6)
    assert len(width.replace(".", "").lstrip("0")) <= 2


@pytest.mark.parametrize("place", ["terminal", "notebook", "file"])
def test_a_long_evaluation_shows_progress_to_a_person(monkeypatch, place):
    errors = io.StringIO()
    errors.isatty = lambda: place == "terminal"
    monkeypatch.setattr(sys, "stderr", errors)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0)
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", object())
    evaluate("hedge", "jsq", horizon=10)
    assert ("jsq" in errors.getvalue()) == (place != "file")


@numba.njit
def drawing(observation):
    return np.random.randint(2) + 2 * random.randint(0, 1)  # noqa: NPY002


@pytest.mark.slow
def test_the_seed_fixes_what_a_numba_policy_draws():
    def regrets(**settings):
        agents = [drawing, lambda observation: drawing(observation)]
        found = evaluate("hedge", agents, horizon=300, optimum=False, **settings)
        assert reference.agrees(found[0], reference.EXACT["hedge", 4]["random"])
        return [result.regret for result in found.results]

    assert regrets(threads=1) == regrets(threads=2) != regrets(seed=1)
    first, second = (lb_gym.record_trajectory("hedge", drawing, [9, 20, 30]) for _ in "12")
    assert np.array_equal(first.occupancy, second.occupancy)


def test_a_random_policy_is_not_evaluated_exactly():
    env = gym.make("UtilityLB-v0", action="class", observation="histogram")
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match="actions are random"):
        evaluate(env, [lambda _: rng.integers(2)], exact=True)
