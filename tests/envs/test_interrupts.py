"""Ctrl-C, wherever it lands."""

import contextlib
import copy
import signal
import subprocess
import sys
import time

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from hypothesis import given, settings
from hypothesis import strategies as st

import lb_gym
from lb_gym.sb3 import UtilityLBVecEnv

ID = "UtilityLB-v0"
ARGUMENTS = [
    {},
    {"action": "class", "observation": "histogram", "reward": "expected"},
    {"arrivals": "bursts:factors=[0.5,3],dwell=[4,1]", "observe_load": True},
    {"reports": "periodic:interval=0.3,dispatchers=2"},
]


def interrupted(call, line):
    """Whether KeyboardInterrupt was raised, before that many lines of ours had run."""

    def trace(frame, event, _):
        nonlocal line
        if not frame.f_globals.get("__name__", "").startswith("lb_gym"):
            return None
        line -= event == "line"
        if line == 0 and event == "line":
            raise KeyboardInterrupt
        return trace

    earlier = sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(earlier)
    return False


def future(env, action, steps=20):
    return [np.asarray(part).tolist() for _ in range(steps) for part in env.step(action)[:2]]


def check_every_line(env, action, call, lines):
    """The call must have happened wholly or not at all, unless a reset is asked for."""
    after = copy.deepcopy(env)
    call(after)
    allowed = [future(copy.deepcopy(env), action), future(after, action)]
    fresh = future(restarted(copy.deepcopy(env)), action)
    for line in lines:
        twin = copy.deepcopy(env)
        if not interrupted(lambda twin=twin: call(twin), line):
            return
        with contextlib.suppress(ResetNeeded):
            assert future(twin, action) in allowed, line
        assert future(restarted(twin), action) == fresh, line


def restarted(env):
    if isinstance(env, UtilityLBVecEnv):
        env.seed(5)
        env.reset()
    else:
        env.reset(seed=5)
    return env


# With episodes of 48 steps, step 48 loads a block or resets; the others are ordinary.
@settings(max_examples=40)
@given(
    st.sampled_from(["single", "vector", "threads", "sb3"]),
    st.sampled_from(ARGUMENTS),
    st.sampled_from([0, 1, 47, 48]),
    st.booleans(),
    st.integers(1, 5),
)
@pytest.mark.slow
def test_an_interrupted_environment_goes_on_or_asks_for_a_reset(
    kind, arguments, steps, resets, first
):
    arguments = arguments | {"max_episode_steps": 48}
    makers = {
        "single": lambda: lb_gym.UtilityLBEnv(**arguments),
        "vector": lambda: gym.make_vec(ID, 3, **arguments),
        "threads": lambda: gym.make_vec(ID, 3, threads=2, **arguments),
        "sb3": lambda: UtilityLBVecEnv(3, **arguments),
    }
    env, action = restarted(makers[kind]()), 0 if kind == "single" else np.zeros(3, int)
    future(env, action, steps)
    call = (lambda env: env.reset()) if resets else (lambda env: env.step(action))
    check_every_line(env, action, call, range(first, 600, 5))


@pytest.mark.parametrize("service", ["exponential", "deterministic"])
def test_tables_that_were_growing_are_whole_after_a_reset(service):
    env = lb_gym.UtilityLBEnv(
        "streaming", n=100, start="empty", max_episode_steps=48, service=service
    )
    future(restarted(env), 0, 48)
    check_every_line(env, 0, lambda env: env.step(0), range(1, 600))


def test_an_interrupted_agent_keeps_its_tables_in_step():
    env, crowded = gym.make(ID), [0, 0, 90, 80]
    for line in range(1, 200):
        agent = lb_gym.agents.make("jlmu", env)
        agent.predict([0, 0, 0, 0])
        interrupted(lambda agent=agent: agent.predict(crowded), line)
        assert agent.predict(crowded)[0] in (0, 1)


@pytest.mark.parametrize(
    "flags",
    [
        "evaluate --agents power-of-500 --n 20000 --rho 5",
        "evaluate --arrivals piecewise:times=[0,12],factors=[500,3000],period=24 --horizon 1e4",
        "bound --tight --scenario capacities --n 16 --seconds 1000",
    ],
)
@pytest.mark.slow
def test_ctrl_c_ends_a_long_command(flags):
    program = """if True:
        import signal, sys, lb_gym._evaluation.suite, lb_gym._cli
        signal.signal(signal.SIGINT, signal.default_int_handler)
        print(flush=True)
        sys.exit(lb_gym._cli.main())
    """
    command = [sys.executable, "-c", program, *flags.split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        time.sleep(2)
        process.send_signal(signal.SIGINT)
        errors = process.stderr.read()
    assert process.returncode == 130
    assert b"Interrupted" in errors
