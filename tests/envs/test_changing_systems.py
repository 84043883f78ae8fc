"""What an environment says when its systems outgrow it, are refused, or have just been replaced."""

import gymnasium as gym
import numpy as np
import pytest

import lb_gym
from lb_gym import InputError, PoolClass, System, make_system
from lb_gym.sb3 import UtilityLBVecEnv

ANY = "UtilityLB-Any-v0"
BY_CLASS = {"action": "class", "observation": "histogram"}


@pytest.mark.parametrize("agent", ["jlmu", "general"])
@pytest.mark.parametrize("interface", [{}, BY_CLASS | {"levels": 10}])
def test_an_agent_that_would_know_too_few_worths_is_refused(agent, interface):
    env = gym.make("UtilityLB-v0", systems=["mixed"], observe_system=True, **interface)
    with pytest.raises(InputError, match="more levels"):
        lb_gym.agents.make(agent, env)
    with pytest.warns(UserWarning, match="shows 10 worths"):
        env.reset(seed=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_with_the_default_levels_it_chooses_as_on_that_system_alone():
    envs = [
        gym.make("UtilityLB-v0", observe_system=True, **BY_CLASS, **system)
        for system in ({"systems": ["mixed"]}, {"scenario": "mixed"})
    ]
    mixed, alone = (lb_gym.agents.make("jlmu", env) for env in envs)
    observation = envs[0].reset(seed=0)[0]
    for _ in range(300):
        action = mixed.predict(observation)[0]
        assert action == alone.predict(observation)[0]
        observation = envs[0].step(action)[0]


@pytest.mark.parametrize(
    ("given", "lacking"),
    [({"max_episode_steps": 9}, "levels"), ({"levels": 60}, "max_episode_steps")],
)
def test_a_later_system_that_outgrows_the_defaults_gets_a_warning(given, lacking):
    loads = iter([1, 30])
    env = gym.make(
        "UtilityLB-v0", systems=lambda _: make_system(rho=next(loads)), **BY_CLASS, **given
    )
    with pytest.warns(UserWarning, match=f"Pass {lacking}") as caught:
        env.reset(seed=0)
    assert len(caught) == 1


def test_last_system_is_that_of_the_episode_that_ended_whoever_resets():
    adapter = UtilityLBVecEnv.from_task(ANY, 2, max_episode_steps=2)
    envs, env = gym.make_vec(ANY, 2, max_episode_steps=2), gym.make(ANY, max_episode_steps=2)
    for each in (adapter, envs, env):
        each.reset()
    assert (*adapter.get_attr("last_system"), *envs.last_system, env.unwrapped.last_system) == (
        None,
    ) * 5
    played = adapter.get_attr("system"), envs.system, env.unwrapped.system
    for _ in range(2):
        adapter.step(np.zeros(2, int)), envs.step([0, 0]), env.step(0)
    for _ in ("at the end", "in the next episode"):
        assert (
            adapter.get_attr("last_system"),
            envs.last_system,
            env.unwrapped.last_system,
        ) == played
        envs.step([0, 0]), env.reset()
    assert adapter.get_attr("system") != played[0]


@pytest.mark.parametrize("fault", ["worths", "size"])
def test_an_episode_goes_on_after_a_refused_system(fault):
    envs, twin = (gym.make_vec(ANY, 4096 if fault == "size" else 1) for _ in "12")
    envs.reset(seed=0), twin.reset(seed=0)
    system = System([PoolClass(1, "linear:slope=1e35")] * 3, 1)
    with pytest.raises(InputError):
        envs.reset(
            options={"system": system if fault == "worths" else make_system("tiers", n=10**6)}
        )
    actions = np.zeros(envs.num_envs, int)
    assert np.array_equal(envs.step(actions)[0], twin.step(actions)[0])


def test_a_chosen_system_that_the_environments_n_overrules_gets_a_warning():
    env = gym.make("UtilityLB-v0", systems=["tiers"], n=8, **BY_CLASS)
    with pytest.warns(UserWarning, match="made with n, .* in the place of .*n = 64"):
        env.reset(options={"system": make_system("tiers", n=64)})
