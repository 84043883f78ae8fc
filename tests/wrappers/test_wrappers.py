"""A policy scores through the user's wrappers what it earns when they are stepped by hand."""

import copy
import csv
import random
import threading
import warnings

import gymnasium as gym
import numpy as np
import pytest
import reference
from common import stepped_utility
from gymnasium import wrappers
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnvWrapper, VecFrameStack, VecNormalize

import lb_gym
from lb_gym import InputError, evaluate
from lb_gym.sb3 import UtilityLBVecEnv

ID = "UtilityLB-v0"
# On a trace, stepping by hand meets the very tasks of the evaluation.
ARGUMENTS = {"scenario": "tiers", "n": 4, "trace": lb_gym.read_trace(lb_gym.example_trace())}


def single(**arguments):
    return gym.make(ID, **ARGUMENTS | arguments)


def scrambler(observation):
    """Any change to what it sees changes what it does."""
    parts = observation.values() if isinstance(observation, dict) else [observation]
    flat = np.concatenate([np.ravel(part) for part in parts]).astype(float)
    return int(7 * np.abs(flat) @ np.arange(1, len(flat) + 1)) % 4


class Batched:
    batched = True

    def predict(self, observations):
        if isinstance(observations, dict):
            observations = [
                dict(zip(observations, row, strict=True))
                for row in zip(*observations.values(), strict=True)
            ]
        return np.array([scrambler(row) for row in observations]), None


def by_hand(env, policy=scrambler):
    is_single = isinstance(env, gym.Env)
    is_sb3 = hasattr(env, "step_wait") and not isinstance(env, gym.vector.VectorEnv)
    observation = env.reset() if is_sb3 else env.reset(seed=0)[0]
    earned = 0.0
    for _ in range(len(ARGUMENTS["trace"])):
        action = policy(observation) if is_single else np.array([*map(policy, observation)])
        observation, reward, *_ = env.step(action)
        earned += np.ravel(reward)[0]
    return earned / ARGUMENTS["trace"].span


def scores(env, *policies):
    return [result.utility for result in evaluate(env, policies, replications=3).results]


class Mirrored(gym.ActionWrapper):
    def action(self, action):
        return 3 - action


class Doubled(lb_gym.UtilityLBEnv):
    def step(self, action):
        observation, *rest = super().step(action)
        return 2 * observation, *rest


class Negated(VecEnvWrapper):
    def reset(self):
        return self.venv.reset() - np.zeros((self.num_envs, 1))

    def step_wait(self):
        observations, *rest = self.venv.step_wait()
        return 3 - observations - np.zeros((self.num_envs, 1)), *rest


def as_dict(env):
    space = gym.spaces.Dict({"a": env.observation_space, "b": env.observation_space})
    return wrappers.TransformObservation(env, lambda x: {"a": x, "b": x * x}, space)


STACKS = {
    "transform": lambda: wrappers.TransformObservation(single(), np.sqrt, None),
    "dict": lambda: as_dict(single()),
    "action": lambda: Monitor(Mirrored(single())),
    "frames": lambda: wrappers.FrameStackObservation(Mirrored(single()), 3),
    "delay": lambda: wrappers.DelayObservation(single(), 2),
    "subclass": lambda: Doubled(**ARGUMENTS),
    "sync": lambda: gym.make_vec(ID, 2, "sync", wrappers=[Mirrored], **ARGUMENTS),
    "vector": lambda: wrappers.vector.TransformObservation(
        gym.make_vec(ID, 2, **ARGUMENTS), np.sqrt
    ),
    "sb3 frames": lambda: VecFrameStack(DummyVecEnv([lambda: Mirrored(single())]), 3),
    "sb3 own": lambda: Negated(UtilityLBVecEnv(2, **ARGUMENTS)),
}


@pytest.mark.parametrize("name", STACKS)
@pytest.mark.slow_unless("frames")
def test_the_score_is_that_of_stepping_by_hand(name):
    expected = by_hand(STACKS[name]())
    assert scores(STACKS[name](), scrambler, Batched()) == pytest.approx([expected] * 2, rel=1e-6)
    assert expected != pytest.approx(by_hand(single()), rel=1e-4)


@pytest.mark.parametrize("kind", ["sb3", "single", "vector"])
def test_statistics_are_frozen_and_the_environment_is_left_alone(kind):
    env = {
        "sb3": lambda: VecNormalize(DummyVecEnv([single]), norm_reward=False),
        "single": lambda: wrappers.NormalizeObservation(single()),
        "vector": lambda: wrappers.vector.NormalizeObservation(gym.make_vec(ID, 2, **ARGUMENTS)),
    }[kind]()
    action = {"sb3": np.array([1]), "single": 1, "vector": np.array([1, 2])}[kind]
    env.reset()
    for _ in range(50):
        env.step(action)
    statistics = copy.deepcopy(vars(env.obs_rms))
    found = scores(env, scrambler, Batched())
    assert all(np.array_equal(vars(env.obs_rms)[name], x) for name, x in statistics.items())
    time = env.get_attr("time")[0] if kind == "sb3" else np.ravel(env.unwrapped.time)[0]
    assert time == ARGUMENTS["trace"].starts[50]
    assert env.training if kind == "sb3" else env.update_running_mean
    setattr(env, "training" if kind == "sb3" else "update_running_mean", False)
    assert found == pytest.approx([by_hand(env)] * 2, rel=1e-6)


@pytest.mark.slow
def test_a_model_is_scored_under_its_normaliser_and_refused_without():
    env = VecNormalize(UtilityLBVecEnv(4, **ARGUMENTS), norm_reward=False)
    model = PPO("MlpPolicy", env, n_steps=64, seed=0).learn(256)
    found = scores(env, model)
    env.training = False
    assert found == pytest.approx(
        [by_hand(env, lambda x: model.predict(x, deterministic=True)[0])], rel=1e-6
    )
    with pytest.raises(InputError, match="trained under VecNormalize"):
        scores(single(), model)


class Masked(gym.Wrapper):
    def action_masks(self):
        return self.unwrapped.occupancy == self.unwrapped.occupancy.min()


@pytest.mark.slow
def test_masks_reach_the_policies_that_name_them():
    def last_allowed(observation, action_masks):
        return np.flatnonzero(action_masks)[-1]

    class Many:
        batched = True

        def predict(self, observations, action_masks=None):
            return [np.flatnonzero(row)[-1] for row in action_masks], None

    env = Masked(single())
    expected = by_hand(env, lambda observation: last_allowed(observation, env.action_masks()))
    for given in (env, VecNormalize(DummyVecEnv([lambda: Masked(single())]))):
        assert scores(given, last_allowed, Many()) == pytest.approx([expected] * 2)


@pytest.mark.slow
def test_wrapped_policies_meet_the_tasks_of_the_baselines():
    env = wrappers.TransformObservation(gym.make(ID, action="class"), np.negative, None)
    found = evaluate(env, [lambda x: int(x[2:].max() == 0), "jlmu"], horizon=100, replications=3)
    assert found[0].utility == pytest.approx(found[1].utility, abs=1e-12)
    assert found[0].loads == pytest.approx(found[1].loads)


@pytest.mark.slow
def test_a_built_in_agent_scores_what_it_earns_with_a_short_histogram():
    env = single(action="class", observation="histogram", levels=1)
    agent = lb_gym.agents.make("jlmu", env)
    found = scores(env, agent, "jlmu")
    assert found[0] == pytest.approx(by_hand(env, lambda x: agent.predict(x)[0]))
    assert found[0] < found[1]
    env = gym.make(ID, scenario="tiers", action="class", observation="histogram", levels=1)
    exact = evaluate(env, [lb_gym.agents.make("jlmu", env)], exact=True)[0]
    stepped, error = stepped_utility(
        "jlmu", scenario="tiers", action="class", observation="histogram", levels=1
    )
    assert abs(exact.utility - stepped) < 4 * error


def test_a_built_in_agent_plays_through_wrappers_that_it_can_read():
    env = wrappers.DelayObservation(single(), 2)
    agent = lb_gym.agents.make("jlmu", env)
    assert scores(env, agent) == pytest.approx([by_hand(env, lambda x: agent.predict(x)[0])])
    with pytest.warns(UserWarning, match="raw observations|No agent here"):
        assert scores(wrappers.NormalizeObservation(single()), agent) == scores(single(), agent)


class Scripted(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.script = (step for step in range(9))


class Counting(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(0, 500, (5,))
        self.steps = 0

    def observation(self, observation):
        self.steps += 1
        return np.append(observation, self.steps)


class TimeFeatureWrapper(gym.Wrapper):
    """It has the name of sb3-contrib's."""


class Stopping(gym.Wrapper):
    def step(self, action):
        observation, reward, _, *rest = self.env.step(action)
        return observation, reward, True, *rest


class Foreign:
    def __init__(self, env):
        self.unwrapped = env.unwrapped


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (wrappers.TimeAwareObservation, "TimeAwareObservation cannot be applied"),
        (TimeFeatureWrapper, "TimeFeatureWrapper cannot be applied"),
        (Scripted, "Scripted holds a generator that cannot be copied"),
        (Counting, "Counting cannot be applied: its observations leave its space"),
        (
            lambda env: wrappers.NormalizeObservation(Counting(env)),
            "Counting cannot be applied",
        ),
        (Stopping, "Stopping ends episodes"),
        (Foreign, "Foreign cannot be applied"),
        (
            lambda env: wrappers.TransformObservation(env, lambda _: env.unwrapped.occupancy, None),
            "reads your own environment",
        ),
    ],
)
def test_what_cannot_be_applied_is_refused_by_name(wrap, message):
    env = single()
    first = env.reset(seed=0)[0]
    with pytest.raises(InputError, match=message):
        scores(wrap(env), scrambler)
    assert np.array_equal(env.unwrapped.occupancy, first)


@pytest.mark.slow
def test_wrappers_in_other_processes_are_refused_and_watchers_are_not():
    settings = {"vector_kwargs": {"context": "spawn"}, "max_episode_steps": 9}
    for wrapper in (wrappers.RecordEpisodeStatistics, wrappers.NormalizeObservation):
        envs = gym.make_vec(f"lb_gym:{ID}", 1, "async", wrappers=[wrapper], **settings)
        try:
            if wrapper is wrappers.NormalizeObservation:
                with pytest.raises(InputError, match="NormalizeObservation cannot be applied"):
                    evaluate(envs, [scrambler], horizon=20)
            else:
                assert evaluate(envs, [scrambler], horizon=20) == evaluate(
                    "hedge", [scrambler], horizon=20
                )
        finally:
            envs.close()


def test_exact_evaluation_refuses_wrappers_that_matter():
    env = gym.make(ID, n=2, action="class", observation="histogram")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = evaluate(wrappers.NormalizeReward(Monitor(env)), [lambda _: 1], exact=True)
    assert found[0].utility == pytest.approx((1 - np.exp(-2)) / 2, abs=1e-7)
    with pytest.raises(InputError, match="cannot apply Mirrored"):
        evaluate(Mirrored(env), [lambda _: 1], exact=True)


def test_a_wrapper_that_declares_no_space_and_leaves_ours_gets_a_warning():
    env = wrappers.FrameStackObservation(
        wrappers.TransformObservation(single(), np.negative, None), 2
    )
    with pytest.warns(UserWarning, match="observations of TransformObservation leave"):
        assert scores(env, scrambler) == pytest.approx([by_hand(env)])


def test_open_files_and_locks_are_shared_with_the_copies(tmp_path):
    class Logged(Mirrored):
        def action(self, action):
            with self.tools["lock"]:
                self.writer.writerow([action])
            return super().action(action)

    env = Logged(single())
    with (tmp_path / "log.csv").open("w") as env.log:
        env.writer, env.tools = csv.writer(env.log), {"lock": threading.Lock()}
        assert scores(env, scrambler) == pytest.approx([by_hand(Mirrored(single()))])
        assert env.log.tell() > 0


class Outage(gym.ActionWrapper):
    """In half of the episodes, the capped class is off."""

    def __init__(self, env, coin):
        super().__init__(env)
        self.coin = coin
        self.episodes = 0

    def reset(self, **arguments):
        self.episodes += 1
        self.is_off = self.episodes % 2 if self.coin is None else self.coin.random() < 0.5
        return super().reset(**arguments)

    def action(self, action):
        return 0 if self.is_off else action


class OutageOfAll(gym.vector.VectorActionWrapper):
    def reset(self, **arguments):
        self.is_off = self.coin.random() < 0.5
        return super().reset(**arguments)

    def actions(self, actions):
        return 0 * actions if self.is_off else actions


def outage_of_all():
    envs = OutageOfAll(gym.make_vec(ID, 20, action="class"))
    envs.coin = np.random.default_rng(0)
    return envs


@pytest.mark.parametrize(
    "make",
    [
        lambda: Outage(gym.make(ID, action="class"), np.random.default_rng(0)),
        lambda: Outage(gym.make(ID, action="class"), np.random.RandomState(0)),
        lambda: Outage(gym.make(ID, action="class"), random.Random(0)),
        lambda: Outage(gym.make(ID, action="class"), None),
        outage_of_all,
    ],
)
@pytest.mark.slow
def test_a_wrapper_that_differs_between_episodes_gets_an_honest_interval(make):
    def greedy(observation):
        return int(observation[2:].min() == 0)

    found, again = (evaluate(make(), [greedy], horizon=60, optimum=False)[0] for _ in "12")
    assert found == again
    assert 0.06 < found.ci95 < 0.11
    assert reference.agrees(found, (0.05 + reference.EXACT["hedge", 4]["jlmu"]) / 2)


@pytest.mark.parametrize("with_env", [False, True])
@pytest.mark.slow
def test_a_loaded_model_that_lacks_its_normaliser_gets_a_warning(tmp_path, with_env):
    envs = UtilityLBVecEnv(4, **ARGUMENTS)
    normalised = VecNormalize(envs)
    PPO("MlpPolicy", normalised, n_steps=16, seed=0).learn(64).save(tmp_path / "scaled")
    PPO("MlpPolicy", envs, n_steps=16, seed=0).learn(64).save(tmp_path / "raw")
    scaled, raw = (PPO.load(tmp_path / x, envs if with_env else None) for x in ("scaled", "raw"))
    with pytest.warns(UserWarning, match="trained on normalised observations"):
        scores(single(), scaled)
    with warnings.catch_warnings(action="error"):
        scores(single(), raw)
        scores(normalised, scaled)
