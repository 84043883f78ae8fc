import gymnasium as gym
import numpy as np
import pytest
import reference
from common import stepped_utility
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from strategies import systems

import lb_gym
from lb_gym import InputError, make_system
from lb_gym.agents import make
from lb_gym.agents._whittle import Whittle

ID = "UtilityLB-v0"


@pytest.mark.parametrize(("name", "n"), reference.EXACT)
@pytest.mark.slow
def test_stepping_gives_the_reference_values(name, n):
    for agent, value in list(reference.EXACT[name, n].items())[2:]:
        utility, error = stepped_utility(agent, scenario=name, n=n)
        assert abs(utility - value) < 4 * error, agent


@pytest.mark.parametrize("observation", ["pools", "histogram"])
@pytest.mark.parametrize("agent", ["jlmu", "whittle", "optimal", "jsq"])
@pytest.mark.slow_unless("whittle-histogram")
def test_class_actions_give_the_reference_values(agent, observation):
    utility, error = stepped_utility(
        agent, scenario="tiers", action="class", observation=observation
    )
    assert abs(utility - reference.EXACT["tiers", 4][agent]) < 4 * error


@pytest.mark.parametrize("start", ["empty", "equilibrium"])
@pytest.mark.parametrize(("name", "n"), [("tiers", 4), ("streaming", 10), ("mixed", 9)])
def test_slta_follows_its_plain_statement_step_for_step(name, n, start):
    env = gym.make(ID, scenario=name, n=n, start=start)
    agent, (observation, _) = make("slta", env, seed=0), env.reset(seed=0)
    plain = reference.Slta(reference.UTILITIES[name], env.system.pools, observation)
    changes, quantiles, rng = set(), [], np.random.default_rng(0)
    for _ in range(4000):
        before, candidates = plain.r, plain.candidates(observation)
        action, (memory,) = agent.predict(observation)
        assert action in candidates
        assert memory[0, 0] == plain.r
        changes.add(plain.r - before)
        quantiles.append((candidates.index(action) + rng.random()) / len(candidates))
        observation = env.step(action)[0]
    assert changes == {-1, 0, 1}
    assert stats.kstest(quantiles, "uniform").pvalue > 1e-4


def test_slta_finds_the_optimal_r():
    path = lb_gym.record_trajectory(make_system("streaming", n=1000), "slta", np.arange(30))
    assert path.r[0] == 1
    assert set(path.r[10:]) == {8 + 12}


@pytest.mark.slow
def test_state_can_be_passed_dropped_or_reset():
    agent, empty = make("round-robin", gym.make(ID)), np.zeros(4)
    _, state = agent.predict(empty)
    assert [agent.predict(empty)[0] for _ in range(4)] == [1, 2, 3, 0]
    assert agent.predict(empty)[0] == agent.predict(empty, state)[0] == 1
    assert agent.predict(empty, episode_start=np.array([True]))[0] == 0
    agent.reset()
    assert agent.predict(empty)[0] == 0


@given(systems(pools=3), st.data())
@pytest.mark.slow
def test_greedy_rules_take_the_best_ranked_slot(system, data):
    occupancy = data.draw(st.lists(st.integers(0, 6), min_size=system.n, max_size=system.n))
    slots = [(c, x + 1) for c, x in zip(reference.classes_of(system.pools), occupancy, strict=True)]
    best = min(slots, key=reference.ranked_slots([c.utility for c in system.classes], 9).index)
    env = gym.make(ID, scenario=system)
    for agent in (make("jlmu", env), make("power-of-d", env, d=system.n)):
        assert slots[agent.predict(occupancy)[0]] == best


@given(
    st.lists(st.lists(st.integers(0, 5), min_size=3, max_size=3), min_size=2, max_size=2),
    st.lists(st.integers(0, 4), min_size=4, max_size=4),
)
@pytest.mark.slow
def test_an_index_table_takes_its_largest_entry(table, occupancy):
    entries = [table[pool // 2][min(tasks, 2)] for pool, tasks in enumerate(occupancy)]
    assert entries[make(table, gym.make(ID)).predict(occupancy)[0]] == max(entries)


@pytest.mark.slow
def test_power_of_two_samples_pairs_uniformly():
    agent = make("power-of-2", gym.make(ID, scenario="streaming", n=4), seed=0)
    actions = agent.predict(np.tile([1, 2, 20, 30], (6000, 1)))[0]
    counts = np.bincount(actions, minlength=4)
    assert counts[3] == 0
    assert stats.chisquare(counts[:3], [3000, 2000, 1000]).pvalue > 1e-4


def test_whittle_index_is_utility_gained_per_task_carried():
    def carried(cap, f):
        law = stats.poisson.pmf(np.arange(cap + 1), 8)
        return law @ [f(x) for x in range(cap + 1)] / law.sum()

    table = Whittle(make_system("tiers")).parameters(12)
    for row, utility in zip(table, reference.UTILITIES["tiers"], strict=True):
        gains, tasks = (np.diff([carried(k, f) for k in range(13)]) for f in (utility, float))
        assert row == pytest.approx(gains / tasks, abs=1e-9)
    assert np.isfinite(Whittle(make_system("streaming", n=10**6)).parameters(5000)).all()


@pytest.mark.parametrize(
    ("agent", "arguments", "message"),
    [
        ("slta", {"action": "class"}, 'needs action="pool" and observation="pools"'),
        ("jlmu", {"observation": "histogram"}, 'needs observation="pools", or action="class"'),
        ("pretrained", {}, "action='class', observation='histogram'"),
        ("pretrained", {"n": 6}, "hedge with n = 4"),
        ("optimal", {"service": "deterministic"}, "exponential durations"),
        ("jlum", {}, "Did you mean 'jlmu'"),
        ([[1, 2]], {}, "one row of numbers for each of the 2 classes"),
    ],
)
def test_an_agent_says_what_it_needs(agent, arguments, message):
    with pytest.raises(InputError, match=message):
        make(agent, gym.make(ID, **arguments))


@pytest.mark.parametrize(
    "observation", [[0, 0, 0], [0, 0, 0, -1], [0, 0, 0, np.nan], [0, 0, 0, 1e9]]
)
def test_a_wrong_observation_is_refused(observation):
    with pytest.raises(InputError, match="observation"):
        make("jlmu", gym.make(ID)).predict(observation)


def test_agents_see_through_wrappers():
    env = gym.wrappers.RecordEpisodeStatistics(gym.make(ID, max_episode_steps=9))
    assert make("jlmu", env).predict([0, 0, 1, 0])[0] == 3
