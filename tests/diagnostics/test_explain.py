"""The costs of a policy's decisions add up to its distance from the optimum."""

import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st
from strategies import systems

import lb_gym
from lb_gym import InputError, evaluate, explain, make_system

SMALL = reference.EXACT["tiers", 4]
MEDIUM = make_system("tiers", n=16)
MEDIUM_OPTIMUM = 1.541213


def total(found):
    return sum(row["cost"] for row in found.rows())


@given(systems(classes=2).filter(lambda system: system.n <= 3), st.integers(0, 99))
@pytest.mark.slow
def test_the_costs_add_up_to_the_exact_gap_for_jlmu_and_a_network(system, seed):
    env = gym.make("UtilityLB-v0", scenario=system, action="class", observation="histogram")
    network = torch.nn.Linear(env.observation_space.shape[0], len(system.classes))
    weights = np.random.default_rng(seed).normal(size=network.weight.shape)
    network.weight.data, network.bias.data = torch.tensor(weights).float(), network.bias.data * 0
    for policy in ("jlmu", network):
        known = evaluate(env, [policy], exact=True)
        found = explain(env, policy)
        assert (found.arrivals, found.against) == (None, "optimum")
        assert total(found) == pytest.approx(known.optimal - known[0].utility, abs=2e-6)
        assert found.gap == pytest.approx(total(found))


def test_a_row_says_what_is_chosen_how_often_and_what_is_better():
    """JLMU takes a linear pool when both capped ones are busy: Erlang's loss formula."""
    found = explain("hedge", "jlmu")
    known = reference.EXACT["hedge", 4]
    assert found.rows() == [
        {
            "state": "capped 1",
            "action": "linear",
            "best_action": "capped",
            "share_of_arrivals": pytest.approx(8 / 13),
            "share_of_loss": 1,
            "cost": pytest.approx(known["optimal"] - known["jlmu"], abs=2e-6),
        }
    ]
    assert "61.54%" in str(pickle.loads(pickle.dumps(found)))
    assert explain("hedge", "optimal").rows() == []


@pytest.mark.parametrize("name", ["slta", "jsq", "random"])
@pytest.mark.slow
def test_policies_that_pick_pools_or_draw_are_simulated(name):
    found = explain("tiers", name, arrivals=200_000)
    assert (
        abs(total(found) - (SMALL["optimal"] - SMALL[name])) < 2.2 * found.ci95 < 0.04 * found.gap
    )
    assert found.arrivals == pytest.approx(200_000, rel=0.02)
    assert sum(row["share_of_loss"] for row in found.rows()) == pytest.approx(1)


@pytest.mark.slow
def test_a_policy_is_explained_by_the_actions_that_come_out_of_its_wrappers():
    def to_the_last_class(observation):
        return 0

    env = gym.make("UtilityLB-Tiny-v0")
    flipped = gym.wrappers.TransformAction(env, lambda action: 1 - action, env.action_space)
    found = explain(flipped, to_the_last_class, arrivals=20_000)
    known = evaluate(env, [lambda _: 1], exact=True)
    assert abs(found.gap - (known.optimal - known[0].utility)) < 2.2 * found.ci95
    assert {row["action"] for row in found.rows()} == {"capped"}


def test_on_medium_the_costs_add_up_within_two_percent():
    greedy = explain(MEDIUM, "jlmu")
    assert (greedy.against, greedy.ceiling) == ("optimum", pytest.approx(MEDIUM_OPTIMUM, abs=2e-6))
    known = evaluate(MEDIUM, ["jlmu", "whittle"], exact=True, optimum=False)
    assert total(greedy) == pytest.approx(MEDIUM_OPTIMUM - known[0].utility, rel=1e-3)

    env = gym.make("UtilityLB-Medium-v0")
    agent = lb_gym.agents.make("jlmu", env)

    class Foreign:
        batched = True
        predict = staticmethod(agent.predict)

    simulated = explain(env, Foreign())
    assert simulated.arrivals > 600_000
    assert total(simulated) == pytest.approx(MEDIUM_OPTIMUM - known[0].utility, rel=0.02)


@pytest.mark.slow
def test_what_the_bound_evens_out_has_a_row_of_its_own():
    found = explain(MEDIUM, "random", arrivals=60_000)
    assert abs(total(found) - (MEDIUM_OPTIMUM - SMALL["random"])) < 2.2 * found.ci95 < 0.02
    (uneven,) = (row for row in found.rows() if row["action"] is None)
    assert 0 < uneven["share_of_loss"] < 1
    assert len(str(found).splitlines()) < 22


@pytest.mark.slow
def test_on_large_the_costs_are_against_the_bound(monkeypatch):
    monkeypatch.setattr(
        "lb_gym._diagnostics.explaining.advantages_of",
        lambda system: lb_gym._theory.values.advantages.Advantages(system, 2e9),
    )
    found = explain("UtilityLB-Large-v0", "jlmu", arrivals=100_000)
    assert found.against == "tight bound"
    assert "against the tight bound" in str(found)
    assert abs(found.ceiling - total(found) - 1.5195) < 2.2 * found.ci95 + 2e-4


@pytest.mark.parametrize(
    ("system", "reason"),
    [
        ("UtilityLB-Wave-v0", "sinusoidal"),
        ("UtilityLB-Stale-v0", "fresh state"),
        (make_system("streaming", n=5000), "too large"),
    ],
)
def test_other_systems_are_refused(system, reason):
    with pytest.raises(InputError, match=reason):
        explain(system, "jlmu")


def test_the_command_prints_the_table_and_draws_it(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = (
        "evaluate",
        "--scenario",
        "tiers",
        "--agents",
        "jlmu",
        "whittle",
        "--exact",
        "--explain",
    )
    assert str(explain("tiers", "whittle")) in cli(*flags)
    found = cli(*flags, "--json")
    assert [each["gap"] for each in found["explanations"]] == pytest.approx(
        [0.058708, 0.005087], abs=1e-6
    )
    assert Path(found["figure"]).read_bytes().startswith(b"\x89PNG")
    assert len(list(tmp_path.glob("results/*.png"))) == 2
    assert "lognormal" in cli(*flags, "--service", "lognormal:cv=2", status=2)
