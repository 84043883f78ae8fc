"""What other libraries expect of an environment."""

import copy
import csv
import io
import os
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import reference
import torch
from gymnasium.envs.registration import EnvSpec
from scipy import stats
from stable_baselines3 import PPO

import lb_gym
from lb_gym import InputError, PoolClass, System, make_system
from lb_gym.sb3 import UtilityLBVecEnv

ID = "UtilityLB-v0"


def episode_length(env, most=4000):
    env.reset(seed=0)
    return next((step for step in range(1, most) if env.step(0)[3]), None)


def test_an_unknown_argument_is_also_pythons_own_error():
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as caught:
        gym.make(ID, frameskip=1)
    assert isinstance(caught.value, InputError)


def test_the_spec_states_the_limit_in_force():
    assert (
        gym.make(ID, n=8).spec.max_episode_steps
        == gym.make_vec(ID, n=8).spec.max_episode_steps
        == 900
    )
    assert gym.wrappers.TimeAwareObservation(gym.make(ID)).max_timesteps == 500
    endless = gym.make(ID, max_episode_steps=-1)
    assert episode_length(gym.make(endless.spec)) is None
    assert episode_length(gym.make(endless.spec, max_episode_steps=700)) == 700
    assert episode_length(gym.make(gym.make(ID).spec, max_episode_steps=700)) == 700


@pytest.mark.parametrize(
    ("factory", "length"),
    [
        (lambda: lb_gym.UtilityLBEnv(), 3000),
        (lambda: gym.wrappers.RecordEpisodeStatistics(gym.make(ID)), 3000),
        (lambda: lb_gym.UtilityLBEnv(max_episode_steps=60), 60),
    ],
)
def test_a_factory_gets_the_limit_that_it_was_registered_with(factory, length):
    env = gym.make(EnvSpec("Mine-v0", factory, max_episode_steps=3000))
    assert episode_length(env) == env.unwrapped.spec.max_episode_steps == length


@pytest.mark.parametrize(
    "arguments",
    [
        {"scenario": System([PoolClass(3, np.sqrt), PoolClass(1, "linear:slope=0.2")], 2), "n": 8},
        {"trace": lb_gym.example_trace(), "n": np.int64(6)},
        {"trace": lb_gym.Trace([0, 1, 3, 4, 5], [4, 2, 9, 6, 7]), "rho": 0.3},
        {"service": {"kind": "empirical", "values": np.arange(5.0)}},
        {"scenario": make_system(reports="periodic:interval=1,dispatchers=2")},
    ],
)
@pytest.mark.slow_unless("arguments0")
def test_the_spec_survives_json(arguments):
    env = gym.wrappers.RecordEpisodeStatistics(gym.make(ID, **arguments))
    twin = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert np.array_equal(env.reset(seed=1)[0], twin.reset(seed=1)[0])
    assert [env.step(k)[1] for k in range(4)] == pytest.approx([twin.step(k)[1] for k in range(4)])


def test_the_class_takes_its_arguments_as_one_dict():
    assert lb_gym.UtilityLBEnv({"n": 8, "scenario": "tiers"}).system == make_system("tiers", n=8)
    assert lb_gym.UtilityLBEnv({}).system.n == 4


def test_an_array_of_one_action_is_that_action():
    env, twin = gym.make(ID), gym.make(ID)
    env.reset(seed=0), twin.reset(seed=0)
    assert env.step(np.array([1]))[1] == twin.step(1)[1]
    with pytest.raises(InputError, match="not a single integer"):
        env.step(np.array([1.0]))


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_reset_takes_a_start_and_warns_of_other_options(make):
    env = make(ID, n=50)
    assert not env.reset(seed=0, options={"start": "empty"})[0].any()
    assert env.reset()[0].any()
    with pytest.warns(UserWarning, match="Did you mean 'start'"):
        env.reset(options={"strat": "empty"})
    with pytest.raises(InputError, match="Did you mean 'empty'"):
        env.reset(options={"start": "emty"})


@pytest.mark.parametrize("reward", ["utility", "regret", "expected"])
@pytest.mark.slow_unless("utility")
def test_the_last_info_holds_the_episodes_time_averages(reward):
    def play(kind):
        env = gym.make(ID, scenario="tiers", reward=kind, max_episode_steps=200)
        env.reset(seed=2)
        steps = [env.step(step % 4) for step in range(200)]
        return sum(step[1] for step in steps) / env.unwrapped.time, steps[-1][4]

    info = play(reward)[1]
    assert (info["utility"], -info["regret"]) == pytest.approx(
        (play("utility")[0], play("regret")[0])
    )


def test_vector_infos_hold_the_averages_and_the_adapter_logs_episodes():
    envs = gym.make_vec(ID, 3, max_episode_steps=9)
    envs.reset(seed=0)
    steps = [envs.step([0, 1, 2]) for _ in range(9)]
    assert steps[-1][4]["utility"] == pytest.approx(sum(step[1] for step in steps) / envs.time)
    assert steps[-1][4]["_regret"].all()

    adapter = UtilityLBVecEnv(3, max_episode_steps=9)
    adapter.reset()
    steps = [adapter.step(np.arange(3)) for _ in range(18)]
    returns = sum(step[1] for step in steps[9:])
    assert [info["episode"]["r"] for info in steps[-1][3]] == pytest.approx(returns)
    model = PPO("MlpPolicy", adapter, n_steps=16, batch_size=48).learn(48)
    assert [episode["l"] for episode in model.ep_info_buffer] == [9] * 3


def test_a_copy_without_a_seed_keeps_its_stream():
    native, singles = gym.make_vec(ID, 2, n=40), gym.make_vec(ID, 2, "sync", n=40)
    for seed in (3, None, [7, None], None, [None, 1], *[None] * 70):
        assert np.array_equal(native.reset(seed=seed)[0], singles.reset(seed=seed)[0])


def test_the_vector_form_answers_for_each_copy():
    envs = gym.make_vec(ID, 2, render_mode="ansi")
    envs.reset(seed=0)
    assert envs.autoreset_mode is gym.vector.AutoresetMode.NEXT_STEP
    assert (
        envs.get_attr("action_space") == envs.call("action_space") == (gym.spaces.Discrete(4),) * 2
    )
    assert envs.call("render") == envs.render()
    with pytest.raises(InputError, match="all copies at once"):
        envs.call("step", 0)


def test_each_copy_has_the_seed_that_gymnasiums_own_vector_environment_gives_it():
    ours, theirs = (
        gym.make_vec("UtilityLB-v0", 3, mode) for mode in ("vector_entry_point", "sync")
    )
    for envs in (ours, theirs):
        envs.reset(seed=7)
    assert ours.get_attr("np_random_seed") == theirs.get_attr("np_random_seed") == (7, 8, 9)


def test_the_adapter_gives_an_episode_all_that_a_monitor_would():
    envs = UtilityLBVecEnv(2, max_episode_steps=1)
    envs.reset()
    episode = envs.step(np.zeros(2, int))[3][0]["episode"]
    assert episode["l"] == 1
    assert episode["t"] >= 0


def test_the_adapter_keeps_the_contract_of_stable_baselines():
    envs = UtilityLBVecEnv(3, n=40)
    envs.reset()
    assert envs.get_attr("action_space", [0]) == [gym.spaces.Discrete(40)]
    with pytest.raises(InputError, match="rho is fixed"):
        envs.set_attr("rho", 3)
    envs.set_attr("note", "mine", indices=[1])
    assert envs.get_attr("note") == [None, "mine", None]
    assert [envs.has_attr(x) for x in ("reset", "action_masks", "no_such")] == [True, True, False]
    before = envs.get_attr("occupancy")
    with pytest.raises(InputError, match="reset together"):
        envs.env_method("reset", indices=[0])
    assert np.array_equal(envs.get_attr("occupancy"), before)
    assert [observation.shape for observation, _ in envs.env_method("reset")] == [(40,)] * 3
    envs.set_options({"start": "empty"})
    assert not envs.reset().any()
    assert envs.reset().any()


def new_future(env, seed, steps):
    twin = copy.deepcopy(env)
    twin.np_random = np.random.default_rng(seed)
    return [twin.step(0) for _ in range(steps)]


@pytest.mark.parametrize("workload", [{}, {"arrivals": "sinusoidal:amplitude=0,period=1"}])
def test_a_new_generator_draws_a_new_future_from_the_present_state(workload):
    env = gym.make(ID, n=20, **workload)
    env.reset(seed=0)
    tasks = [env.step(0)[0].sum() for _ in range(300)][-1] + 1
    assert new_future(env, 1, 3)[-1][1:] == new_future(env, 1, 3)[-1][1:]
    steps = [new_future(env, seed, 1)[0] for seed in range(300)]
    gaps = np.array([step[4]["dt"] for step in steps])
    assert stats.kstest(20 * gaps, "expon").pvalue > 1e-4
    surplus = np.array([step[0].sum() for step in steps]) - tasks * np.exp(-gaps)
    assert abs(surplus.mean()) < 4 * stats.sem(surplus)


def test_a_new_future_knows_how_long_each_task_has_run():
    env = gym.make(ID, n=20, service="deterministic")
    env.reset(seed=0)
    starts = [(env.time, env.step(0))[0] for _ in range(700)]
    now = env.time
    for observation, *_, info in new_future(env, 1, 60):
        starts.append(now)
        now += info["dt"]
        assert observation.sum() == np.sum(np.array(starts) > now - 1)


def test_a_new_generator_before_a_reset_and_on_a_trace():
    env, twin = gym.make(ID, n=40), gym.make(ID, n=40)
    env.reset(seed=1)
    env.np_random = np.random.default_rng(2)
    assert np.array_equal(env.reset()[0], twin.reset(seed=2)[0])
    assert env.step(0)[1] == twin.step(0)[1]
    env = gym.make(ID, trace=lb_gym.example_trace())
    env.reset()
    with pytest.warns(UserWarning, match="recorded future"):
        env.np_random = np.random.default_rng(2)


PROGRAM = """if True:
    import gymnasium as gym, lb_gym
    env = gym.make("UtilityLB-v0", max_episode_steps=99, action="class", observation="histogram")
    env.reset(seed=0)
    print(sum(env.step(step % 2)[1] for step in range(99)))
"""


def printed(program, **environment):
    command = [sys.executable, "-W", "error", "-c", program]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return [float(word) for word in done.stdout.split()]


@pytest.mark.slow
def test_it_runs_without_the_compiler():
    program = (
        PROGRAM
        + """
    agents = ["jlmu", "slta", "jsq", "power-of-2", "optimal", "pretrained"]
    found = lb_gym.evaluate("hedge", agents, horizon=20, replications=1)
    print(*(result.utility for result in found.results))
    """
    )
    assert printed(program, NUMBA_DISABLE_JIT="1") == pytest.approx(printed(program), rel=1e-6)


@pytest.mark.slow
def test_damaged_files_in_the_kernel_cache_are_compiled_again(tmp_path):
    program = "import lb_gym; print(lb_gym.UtilityLBEnv().reset(seed=0)[0].sum())"
    expected = printed(program, NUMBA_CACHE_DIR=str(tmp_path))
    first, *_, last = sorted(tmp_path.glob("kernels/*"))
    os.truncate(first, 100)
    os.truncate(last, 0)
    assert printed(program, NUMBA_CACHE_DIR=str(tmp_path)) == expected
    assert min(first.stat().st_size, last.stat().st_size) > 100


@pytest.mark.parametrize("reports", [None, "periodic:interval=0.5,dispatchers=2"])
def test_every_info_has_the_same_keys(reports):
    arguments = {"max_episode_steps": 3, "reports": reports}
    env, envs = gym.make(ID, **arguments), gym.make_vec(ID, 2, **arguments)
    infos = [env.reset(seed=0)[1], *(env.step(0)[4] for _ in range(3))]
    batches = [envs.reset(seed=0)[1], *(envs.step([0, 0])[4] for _ in range(4))]
    writer = csv.DictWriter(io.StringIO(), infos[0])
    writer.writerows(infos)
    assert torch.utils.data.default_collate(infos)["regret"].shape == (4,)
    assert {tuple(batch) for batch in batches} == {tuple(batches[0])}
    for info, batch in zip(infos, batches, strict=False):
        assert info == {name: values[0] for name, values in batch.items() if name[0] != "_"}


def test_each_info_holds_the_averages_so_far():
    env = gym.wrappers.TimeLimit(gym.make(ID, scenario="tiers", start="equilibrium"), 30)
    observation, info = env.reset(seed=2)
    at_first = reference.overall_utility(reference.UTILITIES["tiers"], (1, 2, 1), observation)
    assert (info["utility"], info["regret"]) == pytest.approx((at_first, 0))
    earned = time = 0
    for step in range(30):
        _, reward, _, truncated, info = env.step(step % 4)
        earned += reward
        time += info["dt"]
        assert info["utility"] == pytest.approx(earned / time)
    assert truncated


def test_the_render_mode_can_be_set():
    adapter, envs, env = UtilityLBVecEnv(2), gym.make_vec(ID, 2), gym.make(ID)
    for each in (adapter, envs, env):
        each.reset()
    adapter.set_attr("render_mode", "rgb_array")
    assert adapter.render().ndim == 3
    with pytest.warns(UserWarning, match="All copies share"):
        adapter.set_attr("render_mode", None, indices=[0])
    envs.set_attr("render_mode", "ansi")
    envs.set_attr("metadata", envs.metadata | {"render_fps": 3})
    env.unwrapped.render_mode = "ansi"
    assert envs.get_attr("render_mode") == ("ansi", "ansi")
    assert "optimal" in envs.render()[1]
    assert "optimal" in env.render()
    with pytest.raises(InputError, match="Did you mean 'ansi'"):
        envs.set_attr("render_mode", "ansii")


def test_another_autoreset_mode_is_pointed_to_the_sync_form():
    modes = gym.vector.AutoresetMode
    assert gym.make_vec(ID, 2, autoreset_mode=modes.NEXT_STEP).autoreset_mode is modes.NEXT_STEP
    with pytest.raises(InputError, match='vectorization_mode="sync"'):
        gym.make_vec(ID, 2, autoreset_mode=modes.SAME_STEP)
