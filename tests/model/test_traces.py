import gymnasium as gym
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st

import lb_gym
from lb_gym import InputError, Trace, evaluate, make_system

ID = "UtilityLB-v0"


def test_a_small_trace_gives_the_utility_worked_out_on_paper():
    # JLMU with one linear and one capped pool:
    #   0..4  capped
    #   1..3  linear, as the capped pool is busy
    #   4..4  capped, which the first task has just left; it takes no time
    #   4..6  capped, which is free again
    #   5..8  linear
    # The capped pool is busy for 6 units, and the linear one carries 5. At best the capped pool
    # is busy for all 8, and the linear one carries 3.
    system = make_system(n=2, trace=Trace([4, 0, 5, 4, 1], [6, 4, 8, 4, 3]))
    found = evaluate(system, ["jlmu"])
    assert found[0].utility == pytest.approx((6 + 0.05 * 5) / 2 / 8)
    assert found.path_bound == pytest.approx((8 + 0.05 * 3) / 2 / 8)
    assert (found[0].events, found[0].ci95) == (10 * found.replications, 0)

    env = gym.make(ID, scenario=system)
    env.reset(seed=0)
    steps = [env.step(action) for action in (1, 0, 1, 1, 0)]
    assert [step[1] for step in steps] == pytest.approx([0.5, 1.55, 0, 0.5, 0.575])
    assert [step[4]["dt"] for step in steps] == [1, 3, 0, 1, 3]
    assert [step[3] for step in steps] == [False] * 4 + [True]
    with pytest.raises(gym.error.ResetNeeded, match="trace"):
        env.step(0)


@given(st.integers(0, 999), st.sampled_from([1, 5, 255, 256, 257, 900]))
@pytest.mark.slow
def test_replay_agrees_with_a_plain_count_under_many_ties(seed, count):
    rng = np.random.default_rng(seed)
    starts = np.r_[0, rng.integers(60, size=count - 1)]
    ends = starts + np.r_[1, rng.integers(4, size=count - 1)]
    tasks = sorted(zip(starts, ends, strict=True))
    expected = []
    for time in range(ends.max()):
        pools = [k % 4 for k, (start, end) in enumerate(tasks) if start <= time < end]
        occupancy = np.bincount(pools, minlength=4)
        expected.append(
            reference.overall_utility(reference.UTILITIES["tiers"], (1, 2, 1), occupancy)
        )
    found = evaluate(
        make_system("tiers", trace=Trace(starts, ends)), ["round-robin"], replications=1
    )
    assert found[0].utility == pytest.approx(np.mean(expected))
    assert found[0].events == 2 * count


def test_rounding_does_not_break_a_tie():
    system = make_system(n=2, trace=Trace([0.1, 0.3], [0.1 + 0.2, 0.5]))
    assert evaluate(system, ["jlmu"])[0].utility == pytest.approx(0.5)


@pytest.mark.parametrize("rho", [0.1, 3, 100])
def test_durations_are_scaled_to_the_load(rho):
    system = make_system(
        lb_gym.System([lb_gym.PoolClass(4, float)], 1), trace=lb_gym.example_trace(), rho=rho
    )
    assert system.rho == rho
    assert evaluate(system, ["random"], replications=1)[0].utility == pytest.approx(rho)


def test_windows_begin_anywhere_with_the_tasks_that_run_there():
    starts = np.arange(3000.0)
    ends = starts + np.where(starts % 500 == 0, 1400.5, 2.5)
    trace = Trace(starts**2, ends**2)  # the gap to the next task tells which one this is
    envs = gym.make_vec(ID, 60, trace=trace, max_episode_steps=10)
    running = envs.reset(seed=0)[0].sum(axis=1)
    first = (envs.step(np.zeros(60, int))[4]["dt"] - 1) / 2
    assert len(set(first)) > 50
    assert running.tolist() == [np.sum((starts < k) & (ends > k)) for k in first]


def test_a_holdout_shares_nothing_with_the_rest():
    first, last = Trace([0, 1, 2, 6], [9, 2, 3, 8]).split(0.25)
    assert (first.starts.tolist(), first.ends.tolist(), first.span) == ([0, 1, 2], [6, 2, 3], 6)
    assert (last.starts.tolist(), last.ends.tolist()) == ([0], [2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Trace([0, 2], [1, 1]), "Task 1 of the trace starts at 2.0 and ends at 1.0"),
        (lambda: Trace([], []), "one or more"),
        (lambda: Trace([1], [1]), "takes no time"),
        (lambda: make_system(trace=Trace([0, 1], [0, 1])), "zero duration"),
        (lambda: make_system(trace=Trace([0], [1]), rho=5), "No scaling"),
        (lambda: make_system(trace=Trace([0], [1]), service="deterministic"), "cannot go with"),
        (lambda: Trace([0, 1], [1, 2]).split(0.01), "empty"),
    ],
)
def test_bad_traces_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
