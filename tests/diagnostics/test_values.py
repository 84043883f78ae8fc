"""Exact values, and starting from a chosen state."""

import itertools
import pickle
import random
import warnings

import gymnasium as gym
import numpy as np
import pytest
import reference
import torch
from gymnasium.wrappers import DelayObservation, FrameStackObservation
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize
from strategies import systems

import lb_gym
from lb_gym import InputError, PoolClass, System, make_system, values
from lb_gym.sb3 import UtilityLBVecEnv

SMALL = "UtilityLB-Small-v0"
STATES = [[0, 0, 0, 0], [1, 2, 2, 2], [0, 3, 2, 2], [2, 2, 1, 1]]
# These figures and the costs come from a separate program, by value iteration on the whole chain.
# Monte Carlo returns in the environment agree with their first row.
KNOWN = {
    ("optimal", "regret"): [
        [-0.281972, -0.166087, -0.144093],
        [-0.238338, -0.222915, -0.236266],
        [-0.222915, -0.213808, -0.223495],
        [-0.314911, -0.253046, -0.268790],
    ],
    ("jlmu", "expected"): [
        [-0.359134, -0.247310, -0.225317],
        [-0.357810, -0.338797, -0.357858],
        [-0.338797, -0.322768, -0.340764],
        [-0.413857, -0.360948, -0.376691],
    ],
    ("jlmu", "utility"): [
        [2.899675, 3.011499, 3.033493],
        [3.501614, 3.520626, 3.501566],
        [3.520626, 3.536656, 3.518659],
        [3.409423, 3.462333, 3.446589],
    ],
}
COSTS = [
    [0.157355, 0.021993, 0],
    [0.018829, 0, 0.014441],
    [0.011333, 0, 0.010434],
    [0.069008, 0, 0.015975],
]


@pytest.mark.parametrize(("policy", "reward"), KNOWN)
def test_small_has_the_reference_values(policy, reward):
    found = values(gym.make(SMALL, reward=reward), policy)
    assert found.q(STATES) == pytest.approx(np.array(KNOWN[policy, reward]), abs=1e-6)
    assert found.q(STATES[1]).tolist() == found.q(STATES)[1].tolist()
    assert pickle.loads(pickle.dumps(found)).v(STATES[2]) == found.v(STATES)[2]


@pytest.mark.parametrize("gamma", [1, 1 - 1e-7])
def test_without_a_discount_the_differences_are_the_reference_costs(gamma):
    found = values(SMALL, gamma=gamma)
    assert found.v(STATES)[:, None] - found.q(STATES) == pytest.approx(np.array(COSTS), abs=2e-6)


def plain_q(system, reward, gamma, greedy, most=17):
    """Value iteration on the tasks in each pool, which knows nothing of classes or symmetry."""
    utilities = [c.utility for c in system.classes]
    of_pool = [c.utility for c in system.classes for _ in range(c.pools)]
    pools, rate = range(system.n), system.n * system.rho * system.mu
    states = [x for x in itertools.product(range(most + 1), repeat=system.n) if sum(x) <= most]
    states.sort(key=sum)
    best = [reference.best_utility(utilities, system.pools, k) for k in range(most + 1)]

    def moved(x, pool, change):
        return x if sum(x) + change > most else (*x[:pool], x[pool] + change, *x[pool + 1 :])

    earned, options, leaving = {}, {}, {}
    for x in states:
        earned[x] = reference.overall_utility(utilities, system.pools, x)
        earned[x] -= best[sum(x)] * (reward != "utility")
        gains = [round(float(u(k + 1.0) - u(k + 0.0)), 9) for u, k in zip(of_pool, x, strict=True)]
        ranks = zip(gains, reference.classes_of(system.pools), x, pools, strict=True)
        first = min(ranks, key=lambda rank: (-rank[0], *rank[1:]))[-1]
        options[x] = [moved(x, pool, 1) for pool in ([first] if greedy else pools)]
        leaving[x] = [(system.mu * x[pool], moved(x, pool, -1)) for pool in pools if x[pool]]
    after = dict.fromkeys(states, 0.0)
    for _ in range(60):
        for x in states:
            total = earned[x] + rate * gamma * max(after[y] for y in options[x])
            total += sum(speed * after[y] for speed, y in leaving[x])
            after[x] = total / (rate + system.mu * sum(x))
    return {x: [after[moved(x, pool, 1)] for pool in pools] for x in states if sum(x) <= 4}


@settings(max_examples=16)
@given(
    systems().filter(lambda system: system.n <= 3),
    st.sampled_from(["utility", "regret", "expected"]),
    st.sampled_from([0.0, 0.5, 0.75]),
    st.sampled_from(["optimal", "jlmu"]),
)
@pytest.mark.slow
def test_values_are_those_of_plain_value_iteration(system, reward, gamma, policy):
    known = plain_q(system, reward, gamma, policy == "jlmu")
    found = values(gym.make("UtilityLB-v0", scenario=system, reward=reward), policy, gamma)
    assert found.q(list(known)) == pytest.approx(np.array([*known.values()]), abs=1e-5)


ODD = System(
    [
        PoolClass(1, "linear:slope=0.2"),
        PoolClass(2, "capped:cap=1"),
        PoolClass(1, "log:resources=4"),
    ],
    rho=0.8,
    mu=2.5,
)


def returns_after(envs, occupancy, action, agent, gamma):
    envs.reset(seed=0, options={"occupancy": occupancy})
    actions, total = np.full(envs.num_envs, action), 0
    for step in range(100):
        observations, rewards, *_ = envs.step(actions)
        total += gamma**step * rewards
        actions = agent.predict(observations)[0]
    return total


@pytest.mark.parametrize("reward", ["utility", "regret", "expected"])
@pytest.mark.slow_unless("regret")
def test_values_are_the_mean_returns_from_a_chosen_state(reward):
    envs = gym.make_vec("UtilityLB-v0", 4000, scenario=ODD, reward=reward)
    found, agent = values(envs, "whittle", 0.9), lb_gym.agents.make("whittle", envs)
    state = [2, 3, 0, 1]
    for action, value in enumerate(found.q(state)):
        returns = returns_after(envs, state, action, agent, 0.9)
        assert abs(returns.mean() - value) < 4 * stats.sem(returns) < 0.1 * abs(value)
    assert found.v(state) == found.q(state)[agent.predict(state)[0]]


@pytest.mark.slow
def test_a_networks_values_are_its_mean_returns(trained):
    envs = gym.make_vec("UtilityLB-Tiny-v0", 4000)
    model = lb_gym.train.load_model(trained)
    found, state = values(envs, model, 0.9), [1, 0, 2, 1]
    returns = returns_after(envs, state, 0, lb_gym.agents.make(trained, envs), 0.9)
    assert abs(returns.mean() - found.q(state)[0]) < 4 * stats.sem(returns)


def test_what_has_no_exact_values_is_refused_with_the_reason():
    refused = {
        "too large": ("UtilityLB-Large-v0", "tuned"),
        "sinusoidal": ("UtilityLB-Wave-v0",),
        "fresh state": ("UtilityLB-Stale-v0",),
        "deterministic policy": (SMALL, "slta"),
        "between 0 and 1": (SMALL, "jlmu", 1.5),
    }
    for reason, arguments in refused.items():
        with pytest.raises(InputError, match=reason):
            values(*arguments)
    for reason, state in {
        "4 pools": [1, 2],
        "whole": [0, 0, 0.5, 0],
        "31 running": [40] * 4,
    }.items():
        with pytest.raises(InputError, match=reason):
            values(SMALL).q(state)
    with pytest.warns(UserWarning, match="inside NormalizeReward"):
        values(gym.wrappers.NormalizeReward(gym.make(SMALL)))


def test_a_larger_system_lists_only_fairly_even_states():
    found = values(gym.make("UtilityLB-v0", n=16), gamma=0)
    even = [0] * 8 + [1] * 8
    # The task adds its slope until it leaves or the next one comes, at rates 1 and 16.
    assert found.q(even)[0] - found.q(even)[8] == pytest.approx(
        (0.05 / 17 - (1 / 17 - 1 / 18)) / 16
    )
    with pytest.raises(InputError, match="in one pool"):
        found.q([0] * 15 + [30])


@pytest.mark.parametrize(
    "workload",
    [{}, {"service": "pareto:shape=3"}, {"reports": "periodic:interval=1,dispatchers=2"}],
)
def test_each_copy_starts_from_its_occupancy_as_a_single_environment_does(workload):
    starts = np.array([[0, 0, 0, 0], [5, 0, 40, 1], [1, 2, 3, 4]])
    envs = gym.make_vec("UtilityLB-v0", 3, threads=2, **workload)
    assert envs.reset(seed=5, options={"occupancy": starts})[0][:, :4].tolist() == starts.tolist()
    rewards = [envs.step(np.full(3, step % 4))[1] for step in range(50)]
    for copy, start in enumerate(starts):
        env = gym.make("UtilityLB-v0", **workload)
        env.reset(seed=5 + copy, options={"occupancy": start.astype(np.float32)})
        assert [env.step(step % 4)[1] for step in range(50)] == [row[copy] for row in rewards]
    envs.reset(options={"occupancy": starts[2]})
    assert envs.occupancy.tolist() == [[1, 2, 3, 4]] * 3


def test_the_chosen_tasks_have_stationary_remaining_times():
    """Of tasks that last exactly 1, a share 1 - t is left at time t."""
    envs = gym.make_vec("UtilityLB-v0", 500, service="deterministic")
    envs.reset(seed=0, options={"occupancy": [0, 20, 0, 0]})
    envs.step(np.zeros(500, int))
    excess = envs.occupancy[:, 1] - 20 * np.maximum(1 - envs.time, 0)
    assert abs(excess.mean()) < 4 * stats.sem(excess)


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"occupancy": bad}
            for bad in ([1, 2], [0, 0, 0, -1], [0, 0, 0, 0.5], [True] * 4, "0000")
        ),
        *(
            {"occupancy": bad}
            for bad in ([0, 0, 0, np.nan], [10**30] * 4, [999] * 4, [[0] * 4] * 3)
        ),
        {"occupancy": [[0, 0, 0, 0], [0]]},
        {"occupancy": [0, 0, 0, 0], "start": "empty"},
    ],
)
def test_a_bad_state_is_refused_and_changes_nothing(options):
    for make in (lambda: gym.make("UtilityLB-v0"), lambda: gym.make_vec("UtilityLB-v0", 2)):
        env, twin = make(), make()
        env.reset(seed=0)
        twin.reset(seed=0)
        with pytest.raises(InputError, match="occupancy"):
            env.reset(seed=1, options=options)
        action = env.action_space.sample()
        assert np.array_equal(env.step(action)[1], twin.step(action)[1])
        assert np.array_equal(env.reset()[0], twin.reset()[0])


def test_stable_baselines_sets_an_occupancy_for_each_copy_and_a_trace_takes_none():
    envs = UtilityLBVecEnv(2)
    envs.set_options([{"occupancy": np.arange(4)}, {"occupancy": [1, 1, 1, 1]}])
    assert envs.reset().tolist() == [[0, 1, 2, 3], [1, 1, 1, 1]]
    env = gym.make("UtilityLB-v0", scenario=make_system(trace=lb_gym.example_trace()))
    with pytest.raises(InputError, match="takes no occupancy"):
        env.reset(options={"occupancy": [0, 0, 0, 0]})


@pytest.mark.slow
def test_a_sampled_model_under_its_normaliser_has_the_mean_returns_as_values():
    training = VecNormalize(UtilityLBVecEnv.from_task(SMALL, 8), norm_reward=False)
    model = PPO("MlpPolicy", training, n_steps=32, seed=0).learn(256)
    model.policy.action_net.weight.data *= 60  # so that its chances depend much on the state
    state, count = [1, 2, 0, 3], 3000
    with warnings.catch_warnings(action="error"):
        found = values(training, model, 0.9, deterministic=False)
    envs = gym.make_vec(SMALL, count)
    observations, returns = envs.reset(seed=0, options={"occupancy": state})[0], 0
    for step in range(90):
        observations, rewards, *_ = envs.step(
            model.predict(training.normalize_obs(observations))[0]
        )
        returns += 0.9**step * rewards
    assert abs(returns.mean() - found.v(state)) < 4 * stats.sem(returns) < 0.03 * -found.v(state)
    assert abs(values(training, model, 0.9).v(state) - found.v(state)) > 8 * stats.sem(returns)


def test_a_module_that_draws_by_fixed_chances_has_the_closed_form():
    """Each task stays in the linear class with chance 0.3, or else goes to one capped pool."""
    module = torch.nn.Linear(16, 2)
    module.weight.data[:], module.bias.data[:] = 0, torch.tensor([0.3, 0.7]).log()
    env = gym.make("UtilityLB-v0", n=2, action="class", observation="histogram", levels=8)
    gamma = 1 - 1e-7
    rate = values(env, module, gamma, deterministic=False).v([0, 0]) * 2 * (1 - gamma)
    assert rate == pytest.approx((0.05 * 0.6 + 1 - np.exp(-1.4)) / 2, rel=1e-5)


@pytest.mark.slow
def test_values_play_through_actions_and_masks_but_not_through_a_memory():
    class Swapped(gym.ActionWrapper):
        def action(self, action):
            return 1 - action

        def action_masks(self):
            return np.array([self.unwrapped.occupancy[2:].min() == 0, True])

    env, states = gym.make("UtilityLB-Tiny-v0"), [[0, 0, 0, 0], [1, 0, 2, 1]]
    with pytest.warns(UserWarning, match="inside Swapped"):
        found = values(Swapped(env), lambda _, action_masks: action_masks.argmax())
    assert found.v(states) == pytest.approx(values(env, "jlmu").v(states))
    for wrapped in (FrameStackObservation(env, 2), DelayObservation(env, 1)):
        with pytest.raises(InputError, match="depends on more than the histogram"):
            values(wrapped, lambda _: 0)
    with pytest.raises(InputError, match="chances of its actions are unknown"):
        values(env, lambda _: 0, deterministic=False)


def test_values_stay_those_of_the_policy_as_it_was_and_pickle_without_it():
    model = PPO("MlpPolicy", gym.make("UtilityLB-Tiny-v0"), n_steps=64, seed=0)
    model.policy.action_net.bias.data[:] = torch.tensor([0, 9])
    found = values("UtilityLB-Tiny-v0", model)
    model.policy.action_net.bias.data[:] = torch.tensor([9, 0])
    for each in (found, pickle.loads(pickle.dumps(found))):
        assert each.v([0, 0, 1, 1]) == each.q([0, 0, 1, 1])[1]


@pytest.mark.parametrize("source", ["own", "global", "fresh"])
@pytest.mark.slow_unless("global")
def test_a_policy_that_explores_once_in_a_thousand_is_not_called_exact(source):
    own, seeds = np.random.default_rng(0), itertools.count()
    draws = {"own": own.random, "global": random.random}
    draw = draws.get(source, lambda: random.Random(next(seeds)).random())

    def exploring(observation):
        return int(observation[9] < 1) ^ (draw() < 0.001)

    env = gym.make("UtilityLB-Tiny-v0")
    with pytest.raises(InputError, match="actions are random"):
        values(env, exploring)
    if source == "own":
        assert "Exact" not in str(lb_gym.explain(env, Batched(exploring)))


class Batched:
    batched = True

    def __init__(self, policy):
        self.policy = policy

    def predict(self, observations):
        """One coin decides for the whole batch."""
        is_flipped = self.policy(np.zeros(16)) == 0
        return (observations[:, 9] < 1).astype(int) ^ is_flipped


@pytest.mark.slow
def test_a_policy_whose_draws_change_nothing_is_still_evaluated_exactly():
    def greedy(observation):
        return int(observation[8] < 1) if random.random() >= 0 else 0

    with pytest.warns(UserWarning, match="taken to be deterministic"):
        found = values("UtilityLB-Tiny-v0", greedy)
    assert found.v([0] * 4) == pytest.approx(values("UtilityLB-Tiny-v0", "jlmu").v([0] * 4))
