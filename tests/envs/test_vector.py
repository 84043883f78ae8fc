import copy

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor

import lb_gym
from lb_gym import InputError
from lb_gym.sb3 import UtilityLBVecEnv

ID = "UtilityLB-v0"


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"scenario": "tiers", "action": "class", "observation": "histogram", "reward": "expected"},
        {"scenario": "streaming", "n": 7, "reward": "regret", "start": "empty"},
        {"service": "pareto:shape=1.5", "action": "class"},
        {"arrivals": "sinusoidal:amplitude=1,period=9", "observe_load": True},
        {"trace": lb_gym.example_trace(), "observe_load": True, "action": "class"},
    ],
)
@pytest.mark.slow_unless("arguments4")
def test_vector_and_single_environments_agree(arguments):
    # So many environments get shorter blocks of tape than one does.
    native = gym.make_vec(ID, 700, max_episode_steps=300, **arguments)
    singles = gym.make_vec(ID, 3, "sync", max_episode_steps=300, **arguments)
    assert isinstance(native, lb_gym.UtilityLBVectorEnv)
    assert np.array_equal(native.reset(seed=11)[0][:3], singles.reset(seed=11)[0])
    for actions in np.random.default_rng(0).integers(native.single_action_space.n, size=(650, 700)):
        (*ours, info), (*theirs, their_info) = native.step(actions), singles.step(actions[:3])
        for mine, other in zip([*ours, info["dt"]], [*theirs, their_info["dt"]], strict=True):
            assert np.array_equal(mine[:3], other)
    assert ours[0] in native.observation_space


def test_results_share_no_memory_and_copies_keep_the_state():
    envs, actions = gym.make_vec(ID, 4), np.arange(4)
    envs.reset(seed=0)
    *first, info = envs.step(actions)
    twin = copy.deepcopy(envs)
    *second, later = envs.step(actions)
    for old, new in zip([*first, *info.values()], [*second, *later.values()], strict=True):
        assert not np.shares_memory(old, new)
    assert np.array_equal(twin.step(actions)[1], second[1])


def test_gymnasium_vector_wrappers_work():
    envs = gym.make_vec(ID, 4, max_episode_steps=5)
    assert envs.metadata["autoreset_mode"] is gym.vector.AutoresetMode.NEXT_STEP
    wrappers = gym.wrappers.vector
    envs = wrappers.RecordEpisodeStatistics(
        wrappers.NormalizeReward(wrappers.NormalizeObservation(envs))
    )
    envs.reset(seed=0)
    infos = [envs.step([0, 1, 2, 3])[4] for _ in range(11)]
    assert [info["episode"]["l"].tolist() for info in infos if "episode" in info] == [[5] * 4] * 2


@pytest.mark.slow
def test_worker_processes_find_the_environment_by_its_module():
    workers = gym.make_vec(f"lb_gym:{ID}", 2, "async", vector_kwargs={"context": "spawn"})
    try:
        assert np.array_equal(workers.reset(seed=4)[0], gym.make_vec(ID, 2).reset(seed=4)[0])
        assert lb_gym.agents.make("jlmu", workers).predict(np.zeros((2, 4)))[0].min() >= 2
    finally:
        workers.close()


@pytest.mark.parametrize("actions", [[0, 4], [-1, 0], [0], [0.0, 1.0]])
def test_bad_actions_change_no_environment(actions):
    envs, twin = gym.make_vec(ID, 2), gym.make_vec(ID, 2)
    envs.reset(seed=0)
    twin.reset(seed=0)
    with pytest.raises(InputError, match="action"):
        envs.step(actions)
    assert np.array_equal(envs.step([1, 2])[1], twin.step([1, 2])[1])


def test_too_large_a_batch_is_refused():
    with pytest.raises(InputError, match="past the limit"):
        gym.make_vec(ID, 1024, n=1_000_000)


def test_the_adapter_resets_within_the_step():
    envs = UtilityLBVecEnv(3, start="empty", n=40, max_episode_steps=4)
    envs.reset()
    steps = [envs.step(np.zeros(3, int)) for _ in range(8)]
    assert [dones.all() for _, _, dones, _ in steps] == [False, False, False, True] * 2
    observations, rewards, _, infos = steps[3]
    assert not observations.any()
    assert all(info["TimeLimit.truncated"] and info["terminal_observation"][0] for info in infos)
    assert "terminal_observation" not in steps[4][3][0]
    assert not np.shares_memory(rewards, steps[4][1])


def test_the_adapter_hashes_seeds():
    def gaps(seed):
        envs = UtilityLBVecEnv(8)
        envs.seed(seed)
        envs.reset()
        return {info["dt"] for info in envs.step(np.zeros(8, int))[3]}

    assert gaps(0) == gaps(0)
    assert len(gaps(0) | gaps(1)) == 16


@pytest.mark.slow
def test_stable_baselines_helpers_take_the_environment_and_agents():
    for envs in (make_vec_env(ID, 2, seed=0), VecMonitor(UtilityLBVecEnv(2))):
        envs.seed(0)
        returns, lengths = evaluate_policy(
            lb_gym.agents.make("slta", envs), envs, 8, return_episode_rewards=True
        )
        assert lengths == [500] * 8
        assert abs(np.mean(returns) - 125 * 0.415385) < 5 * np.std(returns, ddof=1) / np.sqrt(8)


@pytest.mark.parametrize(
    "arguments", [{}, {"service": "gamma:cv=2", "reports": "periodic:interval=1"}]
)
def test_threads_change_no_trajectory(arguments):
    alone, shared = (
        gym.make_vec(ID, 11, threads=k, max_episode_steps=70, **arguments) for k in (1, 3)
    )
    assert np.array_equal(alone.reset(seed=2)[0], shared.reset(seed=2)[0])
    for step, actions in enumerate(np.random.default_rng(0).integers(4, size=(160, 11))):
        if step == 30:
            alone.np_random, shared.np_random = (np.random.default_rng(1) for _ in range(2))
            with pytest.raises(InputError, match="out of range"):
                shared.step(np.arange(11))
        if step == 100:
            shared = copy.deepcopy(shared)
        (*ours, info), (*theirs, their_info) = shared.step(actions), alone.step(actions)
        np.testing.assert_equal([ours, info], [theirs, their_info])
    assert np.array_equal(alone.occupancy, shared.occupancy)
