"""The rule by which dispatchers share out a report's free slots."""

import pickle
import tomllib

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lb_gym
from lb_gym import InputError, evaluate, make_system
from lb_gym._simulator.running import Run
from lb_gym.agents._deal import Deal

STALE = "UtilityLB-Stale-v0"


def reporting(interval, dispatchers, scenario="tiers", n=16, **workload):
    reports = f"periodic:interval={interval},dispatchers={dispatchers}"
    return make_system(scenario, n=n, reports=reports, **workload)


@pytest.mark.parametrize(
    ("system", "utility"),
    [
        (reporting(0.1, 16), 1.4711),
        (reporting(1, 1), 1.4402),
        (reporting(1, 4), 1.4146),
        (reporting(5, 4), 1.3706),
        (reporting(1, 16, "streaming", 50), 8.9803),
    ],
    ids=str,
)
@pytest.mark.slow
def test_it_earns_what_an_independent_trial_did(system, utility):
    found = evaluate(system, ["deal"], optimum=False, replications=10)[0]
    assert abs(found.utility - utility) < 0.0005 + 2.2 * found.ci95


def plain_offers(system, report, rounds):
    """For each round and turn, every pool's mean worth, given the pools that are sent in."""
    interval, dispatchers = system.reports.interval, system.reports.dispatchers
    mean = system.n * system.rho * interval / dispatchers
    tasks = np.arange(40.0)
    worth = np.array([c.utility(tasks + 1) - c.utility(tasks) for c in system.classes])
    worth = np.repeat(worth, system.pools, axis=0)
    laws, now = np.eye(40)[report], 0
    for number in range(1, rounds + 1):
        gap = stats.gamma(number, scale=interval / mean)
        chance, time = gap.cdf(interval), gap.expect(ub=interval, conditional=True)
        laws = laws @ stats.binom.pmf(tasks, tasks[:, None], np.exp(now - time))
        now = time
        for _ in range(dispatchers):
            pool = yield (laws * worth).sum(axis=1)
            laws[pool] += chance * (np.r_[0, laws[pool, :-1]] - laws[pool])
    yield None


@given(st.lists(st.integers(0, 5), min_size=8, max_size=8), st.integers(2, 4))
@pytest.mark.slow
def test_each_turn_gets_a_pool_with_the_best_mean_worth(report, dispatchers):
    system = reporting(0.6, dispatchers, n=8)
    env = gym.make("UtilityLB-v0", scenario=system, observe_dispatcher=True)
    agent, views = lb_gym.agents.make("deal", env), np.tile(report, (dispatchers, 1))
    dealing = plain_offers(system, report, 3)
    offers = next(dealing)
    for sent in range(3):
        for own in range(dispatchers)[:: -1 if sent % 2 else 1]:
            pool = agent.predict([*views[own], 0.1, *np.eye(dispatchers)[own], sent])[0]
            assert offers[pool] > offers.max() - 1e-5
            views[own, pool] += 1
            offers = dealing.send(pool)


@pytest.mark.parametrize("workload", [{}, {"arrivals": "bursts:factors=[0.4,2],dwell=[4,2]"}])
@pytest.mark.slow
def test_separate_copies_that_see_only_their_own_turns_earn_what_the_compiled_rule_does(workload):
    """On the same tasks the two agree exactly, since the rule draws nothing."""
    system = reporting(0.5, 5, **workload)
    team = lb_gym.multiagent.env(system, observe_dispatcher=True, max_episode_steps=-1)
    single = gym.make("UtilityLB-v0", scenario=system, observe_dispatcher=True)
    copies = {name: lb_gym.agents.make("deal", single) for name in team.possible_agents}
    team.reset(seed=3)
    for name in team.agent_iter(4000):
        team.step(copies[name].predict(team.observe(name))[0])
    single.reset(seed=3)
    time = sum(single.step(0)[4]["dt"] for _ in range(4000))

    key = np.random.default_rng(3).bit_generator.random_raw()
    run = Run(system, copies[name].rule, key, 0, "equilibrium")
    run.advance(time)
    earned = team.infos[team.agent_selection]["regret"]
    assert earned == pytest.approx(run.totals().regret / (system.n * time), rel=1e-9)


@pytest.mark.slow
def test_with_fresh_state_it_is_jlmu():
    found = evaluate("tiers", ["deal", "jlmu", "tuned:deal=true", "tuned"], exact=True)
    assert found[0].utility == pytest.approx(found[1].utility)
    assert found[2].utility == found[3].utility


@pytest.mark.parametrize(
    "workload",
    [
        {"service": "lognormal:cv=2"},
        {"arrivals": "sinusoidal:amplitude=0.8,period=10"},
        {"arrivals": "piecewise:times=[0,2],factors=[3,0.2],period=8"},
        {"trace": lb_gym.example_trace(), "rho": 2},
    ],
    ids=lambda workload: next(iter(workload)),
)
@pytest.mark.slow
def test_it_beats_drawing_at_random_under_every_workload(workload):
    plain = make_system("tiers", n=16, **workload)
    system = reporting(0.5 / plain.mu, 8, **workload)
    settings = {"horizon": 400 / system.mu, "replications": 6, "optimum": False}
    deal, forecast = evaluate(system, ["deal", "forecast"], **settings).results
    assert deal.gain - forecast.gain > deal.gain_ci95 + forecast.gain_ci95


@pytest.mark.parametrize(("interval", "dispatchers", "n"), [(1e9, 2, 4), (1e-5, 3, 4), (1, 50, 3)])
@pytest.mark.slow
def test_extreme_reports_leave_it_no_worse_than_random_dispatch(interval, dispatchers, n):
    system = reporting(interval, dispatchers, n=n)
    deal, random = evaluate(system, ["deal", "random"], horizon=3000, replications=4).results
    assert deal.utility > random.utility - random.ci95 - deal.ci95


def test_predict_needs_to_know_its_turn_and_a_bonus_a_row_for_each_class():
    with pytest.raises(InputError, match="observe_dispatcher=True"):
        lb_gym.agents.make("deal", gym.make(STALE))
    with pytest.raises(InputError, match="each of the 3 classes"):
        evaluate(STALE, ["deal:bonus=[[1]]"])


@pytest.mark.slow
def test_tuned_it_beats_the_best_known_policy_and_is_kept_in_a_file(cli, tmp_path):
    path = tmp_path / "deal.toml"
    found = cli("tune", "--scenario", STALE, "--deal", "--out", path, "--json")
    assert "in a capped pool, add to the worth" in found["policy"]
    assert tomllib.loads(path.read_text())["format_version"] == 2
    (result,) = lb_gym.score(path, STALE)
    assert result.score >= 1.10
    assert result.deviations == []
    path.write_text(f"order = []\n{path.read_text()}")
    with pytest.raises(InputError, match="not both"):
        evaluate(STALE, [path])


def test_a_tuned_deal_survives_a_pickle():
    system = reporting(1, 4)
    policy = lb_gym.TunedPolicy(system, Deal(system, [[0], [0.1, -0.25], [1]]))
    assert "-0.25 from task 2 on" in str(pickle.loads(pickle.dumps(policy)))
