"""Stale reports, several dispatchers, and the count of messages."""

import math

import gymnasium as gym
import numpy as np
import pytest
import reference
from common import check_both, next_events
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from strategies import systems

import lb_gym
from lb_gym import InputError, evaluate, make_system
from lb_gym._evaluation.plan import make_plan
from lb_gym._simulator.running import Run
from lb_gym.agents import make
from lb_gym.agents._slta import Slta

ID = "UtilityLB-v0"


def reports(interval, dispatchers=1):
    return f"periodic:interval={interval},dispatchers={dispatchers}"


class PlainViews:
    """The model as the manual states it, fed with the environment's log of events."""

    def __init__(self, occupancy, interval, dispatchers):
        self.hosts = np.repeat(np.arange(len(occupancy)), occupancy).tolist()
        self.n, self.interval, self.number = len(occupancy), interval, 0
        self.views = np.tile(occupancy, (dispatchers, 1))

    def play(self, dispatcher, pool, departures, next_arrival):
        self.hosts.append(pool)
        self.views[dispatcher, pool] += 1
        for time, place in [*departures, (next_arrival, None)]:
            while (due := (self.number + 1) * self.interval) < time or (
                due == time and place is None
            ):
                self.number += 1
                self.views[:] = np.bincount(self.hosts, minlength=self.n)
            if place is not None:
                self.hosts[place] = self.hosts[-1]
                self.hosts.pop()


@given(
    systems(pools=3),
    st.sampled_from([0.0625, 0.5, 4.0]),
    st.integers(1, 4),
    st.sampled_from(["jlmu", "power-of-2"]),
    st.sampled_from(
        [
            {},
            {"service": "gamma:cv=2"},
            {"trace": lb_gym.Trace(np.arange(90) // 2 / 4, np.arange(90) // 2 / 4 + 1.5)},
        ]
    ),
)
def test_views_and_rules_follow_a_plain_statement(system, interval, dispatchers, name, workload):
    env = gym.make(ID, scenario=system, reports=reports(interval, dispatchers), **workload)
    agent, (observation, info) = make(name, env, seed=0), env.reset(seed=0)
    plain = PlainViews(env.occupancy, interval, dispatchers)
    utilities = [system.classes[c].utility for c in reference.classes_of(system.pools)]
    for _ in range(80):
        view = plain.views[info["dispatcher"]]
        assert observation[:-1].tolist() == view.tolist()
        assert observation[-1] == pytest.approx(env.time - plain.number * interval, abs=1e-6)
        assert observation in env.observation_space
        worths = [
            round(float(u(x + 1.0) - u(x + 0.0)), 9) for u, x in zip(utilities, view, strict=True)
        ]
        pool = agent.predict(observation)[0]
        assert worths[pool] >= sorted(worths)[-1 if name == "jlmu" else min(1, system.n - 1)]
        plain.play(info["dispatcher"], pool, *next_events(env))
        observation, *_, info = env.step(pool)
        assert env.occupancy.tolist() == np.bincount(plain.hosts, minlength=system.n).tolist()


# scenario, interval: JLMU with 1, 4 and 16 dispatchers; power-of-2 with 1 and 16.
TABLE = {
    ("streaming", 0.01): (9.158, 9.131, 9.074, 9.053, 9.051),
    ("streaming", 0.1): (9.129, 8.996, 8.207, 9.039, 9.021),
    ("streaming", 1): (9.007, 8.273, 6.236, 8.951, 8.704),
    ("tiers", 0.01): (1.523, 1.521, 1.520, 1.340, 1.340),
    ("tiers", 0.1): (1.474, 1.467, 1.437, 1.325, 1.326),
    ("tiers", 1): (1.096, 1.244, 0.974, 1.216, 1.235),
}


@pytest.mark.parametrize(("name", "interval"), TABLE)
@pytest.mark.slow
def test_reference_values(name, interval):
    """They have standard errors of up to 0.004."""
    cells = [("jlmu", 1), ("jlmu", 4), ("jlmu", 16), ("power-of-2", 1), ("power-of-2", 16)]
    for (agent, dispatchers), value in zip(cells, TABLE[name, interval], strict=True):
        system = make_system(
            name, n=16 if name == "tiers" else 50, reports=reports(interval, dispatchers)
        )
        (result,) = evaluate(
            system, [agent], horizon=4e4 / (system.n * system.rho), optimum=False
        ).results
        assert reference.agrees(result, value, slack=2 * 0.004), (agent, dispatchers, result)


@pytest.mark.slow
def test_tasks_and_their_dispatchers_do_not_depend_on_the_policy():
    paths = []
    for arguments in ({}, {"action": "class"}):
        env = gym.make(ID, reports=reports(0.3, 5), max_episode_steps=-1, **arguments)
        env.reset(seed=3)
        infos = (env.step(step % env.action_space.n)[4] for step in range(20_000))
        paths.append([(info["dt"], info["dispatcher"]) for info in infos])
    assert paths[0] == paths[1]
    fresh = gym.make(ID)
    fresh.reset(seed=3)
    assert [fresh.step(0)[4]["dt"] for _ in range(400)] == [dt for dt, _ in paths[0][:400]]
    senders = np.array([dispatcher for _, dispatcher in paths[0]])
    assert stats.chisquare(np.bincount(5 * senders[::2] + senders[1::2])).pvalue > 1e-4


@pytest.mark.slow
def test_short_intervals_tend_to_fresh_state():
    known = reference.EXACT["tiers", 4]["jlmu"]
    found = [
        evaluate(make_system("tiers", reports=reports(t, 4)), "jlmu", optimum=False)[0]
        for t in (1, 0.1, 1e-4)
    ]
    assert found[0].utility < found[1].utility < known
    assert reference.agrees(found[2], known)


@pytest.mark.slow
def test_ties_in_a_view_are_drawn_uniformly_also_for_class_actions():
    envs = gym.make_vec(ID, 4000, n=8, action="class", start="empty", reports=reports(9))
    envs.reset(seed=0)
    views = envs.step(np.ones(4000, int))[0][:, 4:8]
    assert stats.chisquare(views.sum(axis=0)).pvalue > 1e-4
    pools = make("jlmu", gym.make(ID, n=8, reports=reports(9)), seed=0).predict(
        np.zeros((4000, 9))
    )[0]
    assert stats.chisquare(np.bincount(pools)[4:]).pvalue > 1e-4
    env = gym.make(ID, scenario="tiers", reports=reports(9))
    for name in ("jlmu", "power-of-4"):  # a capped pool's first and second slot are worth the same
        pools = make(name, env, seed=0).predict(np.tile([0, 0, 1, 3, 0], (4000, 1)))[0]
        assert stats.chisquare(np.bincount(pools)[1:]).pvalue > 1e-4


@pytest.mark.parametrize(
    "arguments",
    [
        {"action": "class", "observation": "histogram", "reward": "expected"},
        {"arrivals": "sinusoidal:amplitude=1,period=9", "observe_load": True},
    ],
)
@pytest.mark.slow_unless("arguments1")
def test_both_environments_agree_and_pass_the_checkers(arguments):
    arguments = arguments | {"reports": reports(0.7, 3), "max_episode_steps": 150}
    check_both(gym.make(ID, **arguments).unwrapped)
    native, singles = gym.make_vec(ID, 300, **arguments), gym.make_vec(ID, 2, "sync", **arguments)
    assert np.array_equal(native.reset(seed=1)[0][:2], singles.reset(seed=1)[0])
    for actions in np.random.default_rng(0).integers(2, size=(320, 300)):
        ours, theirs = native.step(actions), singles.step(actions[:2])
        assert np.array_equal(ours[0][:2], theirs[0])
        assert np.array_equal(ours[4]["dispatcher"][:2], theirs[4]["dispatcher"])


@pytest.mark.slow
def test_a_view_may_grow_far_past_the_true_tasks():
    env = gym.make(ID, reports=reports(1e5), start="empty", action="pool", max_episode_steps=-1)
    env.reset(seed=0)
    for _ in range(40_000):
        observation = env.step(3)[0]
    assert observation[3] == 40_000
    assert observation in env.observation_space
    assert (
        evaluate(env, ["jlmu", "slta", "forecast"], optimum=False, replications=2)[0].utility < 0.1
    )


@pytest.mark.slow
def test_a_rule_has_a_memory_for_each_dispatcher():
    env = gym.make(ID, reports=reports(1, 3))
    agent, (observation, _) = make("round-robin", env), env.reset(seed=0)
    assert [agent.predict(observation, dispatcher=d)[0] for d in (0, 0, 2, 0, 2, 1)] == [
        0,
        1,
        0,
        2,
        1,
        0,
    ]
    with pytest.raises(InputError, match="dispatcher=info"):
        agent.predict(observation)
    turns = np.zeros(3, int)

    def in_turn(observation, dispatcher, episode_start):
        turns[:] *= not episode_start[0]
        turns[dispatcher] += 1
        return (turns[dispatcher] - 1) % 4

    found = evaluate(env, ["round-robin", in_turn], horizon=50, optimum=False)
    assert found[0].utility == pytest.approx(found[1].utility, abs=1e-12)


@pytest.mark.slow
def test_forecast_is_jlmu_with_fresh_state_and_does_not_herd():
    assert evaluate("tiers", ["forecast"], horizon=100)[0].gain == pytest.approx(0, abs=1e-12)
    for n in (50, 500):
        system = make_system("streaming", n=n, reports=reports(0.1, 16))
        (result,) = evaluate(system, ["forecast"], horizon=20, optimum=False).results
        assert result.utility - result.ci95 > 9.069


@pytest.mark.slow
def test_tuned_beats_the_reference_rules_by_a_percent():
    (result,) = evaluate(
        make_system("tiers", n=16, reports=reports(0.1, 16)), ["tuned"], optimum=False
    ).results
    assert result.utility - result.ci95 > 1.01 * 1.448


@pytest.mark.slow
def test_messages_have_their_closed_forms():
    agents = ["jlmu", "power-of-3", "random", "slta", "first-fit"]
    found = evaluate("tiers", agents, horizon=1000)
    assert found["jlmu"].messages == pytest.approx(1, abs=4 * math.sqrt(2 * 8 * 20) / 160_000)
    assert [found[name].messages for name in agents[1:3]] == [6, 0]
    assert [found[name].bits for name in agents[1:]][:3] == [0, 0, 2]
    assert found["jlmu"].bits == (max(map(len, found["jlmu"].occupancy)) - 1).bit_length()
    found = evaluate(
        make_system("tiers", reports=reports(0.25, 3)), agents, horizon=1000, optimum=False
    )
    expected = [3 / (0.25 * 2) * (name != "random") for name in agents]
    assert [r.messages for r in found.results] == pytest.approx(
        expected, rel=4 / math.sqrt(160_000)
    )


@pytest.mark.parametrize(("name", "n"), [("tiers", 4), ("streaming", 10), ("mixed", 9)])
def test_sltas_messages_match_a_log_of_its_tokens(name, n):
    system = make_system(name, n=n)
    plan = make_plan(system, horizon=1200 / (n * system.rho), warmup=0, replications=1)
    run = Run(system, Slta(system), plan.task_keys()[0], plan.policy_keys()[0], "equilibrium")
    slots, classes = (
        reference.ranked_slots(reference.UTILITIES[name]),
        reference.classes_of(system.pools),
    )

    def tokens(occupancy, r):
        limit = [sum(i == c for i, _ in slots[: r - 1]) for c in classes]
        return [
            (x < most, c == slots[r - 1][0] and x <= most)
            for c, x, most in zip(classes, occupancy, limit, strict=True)
        ]

    def changes(before, after):
        return sum(old != new for old, new in zip(before, after, strict=True))

    pools, times = (
        run.simulator.state.pools,
        run.simulator.state.tape.time[: run.simulator.block.events],
    )
    r = reference.Slta(reference.UTILITIES[name], system.pools, pools.occupancy[0]).r
    logged, moves = 0, 0
    for time in times[times < plan.end]:
        before = tokens(pools.occupancy[0], r)
        run.advance(np.nextafter(time, np.inf))
        between = tokens(pools.occupancy[0], r)
        logged += changes(before, between)
        if run.memory[0, 0] != r:
            r, moves = run.memory[0, 0], moves + 1
            logged += n + changes(between, tokens(pools.occupancy[0], r))
    (result,) = evaluate(
        system, ["slta"], horizon=plan.horizon, warmup=0, replications=1, optimum=False
    ).results
    assert moves > 20
    assert result.messages == logged / run.totals().arrivals


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: make_system(reports=reports(1, 1001)), "past the limit of 1,000"),
        (lambda: make_system(n=10**6, reports=reports(1, 100)), "too many dispatchers"),
        (lambda: make_system(reports=reports(1e-9)), "too short"),
        (lambda: make_system(n=10**5, reports=reports(1e-4, 4)), "too short"),
        (lambda: lb_gym.solve(make_system(reports=reports(1))), "needs fresh state"),
        (lambda: evaluate(make_system(reports=reports(1)), ["optimal"]), "needs fresh state"),
        (lambda: evaluate(make_system(reports=reports(1)), exact=True), "needs fresh state"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.slow
def test_files_flags_training_and_sweeps_take_reports(cli, tmp_path):
    text = 'rho = 1\nreports = { kind = "periodic", interval = 0.5, dispatchers = 2 }\n'
    (tmp_path / "s.toml").write_text(text + '[[classes]]\npools = 2\nutility = "capped:cap=1"')
    assert make_system(tmp_path / "s.toml", n=6).reports.dispatchers == 2
    flags = ["--agents", "ppo", "forecast", "--steps", 512, "--horizon", 50, "--workers", 1]
    found = cli("sweep", "--reports", reports(0.5, 2), *flags, "--out", tmp_path / "out", "--json")
    assert [row["messages"] for row in found["results"]] == pytest.approx([4, 4], rel=0.1)
    (run,) = tmp_path.glob("out/runs/*")
    again = cli("evaluate", "--agents", run, "--horizon", 50, "--json")
    assert again["results"][0]["utility"] == found["results"][0]["utility"]
    assert "needs reports" in cli("evaluate", "--agents", run, "--scenario", "hedge", status=2)
