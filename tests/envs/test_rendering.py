import copy
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_env_for_sb3

from lb_gym import PoolClass, System

ID = "UtilityLB-v0"


@pytest.mark.parametrize("mode", ["ansi", "rgb_array", "human"])
def test_checkers_pass_while_rendering(mode, monkeypatch):
    env = gym.make(ID, render_mode=mode)
    monkeypatch.setitem(env.metadata, "render_fps", 1000)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env)
        check_env_for_sb3(env, skip_render_check=False)


@pytest.mark.parametrize("n", [4, 1000])
def test_text_is_short_and_counts_every_pool(n):
    env = gym.make(ID, scenario="streaming", n=n, render_mode="ansi")
    env.reset(seed=0)
    for _ in range(300):
        env.step(0)
    lines = env.render().splitlines()
    rows = [line.rstrip(")").split()[-3::2] for line in lines if "(optimal" in line]
    assert np.array(rows, int).sum(axis=0).tolist() == [n, n]
    assert f"tasks {env.occupancy.sum()} " in lines[0]
    assert len(lines) < 24
    assert max(map(len, lines)) < 80


def test_frames_follow_the_state_and_names_stay_text():
    system = System([PoolClass(2, float, "$\\frac$ \x1b[2J")], rho=3)
    env, text = (gym.make(ID, scenario=system, render_mode=mode) for mode in ("rgb_array", "ansi"))
    env.reset(seed=0)
    text.reset(seed=0)
    first, twin = env.render(), copy.deepcopy(env)
    env.step(0)
    assert (first.shape, first.dtype) == ((360, 640, 3), np.uint8)
    assert np.array_equal(first, twin.render())
    assert not np.array_equal(first, env.render())
    assert "\x1b" not in text.render()


@pytest.mark.slow
def test_record_video_writes_a_film(tmp_path):
    env = gym.make(ID, render_mode="rgb_array", max_episode_steps=5)
    env = gym.wrappers.RecordVideo(env, str(tmp_path / "video"))
    env.reset(seed=0)
    while not env.step(0)[3]:
        pass
    env.close()
    (film,) = (tmp_path / "video").glob("*.mp4")
    assert film.stat().st_size > 1000


def test_the_vector_environment_gives_a_frame_for_each_copy():
    envs = gym.make_vec(ID, 3, render_mode="rgb_array")
    envs.reset(seed=0)
    assert [frame.shape for frame in envs.render()] == [(360, 640, 3)] * 3
