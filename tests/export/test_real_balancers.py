"""Our rules, our log readers and our exports, against the real HAProxy and NGINX."""

import json
import subprocess

import gymnasium as gym
import numpy as np
import pytest
from balancers import (
    Rig,
    check_our_rule,
    checking_every,
    occupancies,
    plain_haproxy,
    plain_nginx,
    poisson_trace,
    program,
    utility_of,
)

import lb_gym
from lb_gym import PoolClass, System, evaluate, export, make_system, read_trace
from lb_gym._export.configuration import configure

pytestmark = pytest.mark.slow
PLAIN = {"haproxy": plain_haproxy, "nginx": plain_nginx}
EXAMPLE = lb_gym.example_trace().with_name("servers.toml")
SPLIT = """order = [
    { class = "capped", fill_to = 1 },
    { class = "capped", fill_to = 2, pools = 3 },
    { class = "log", fill_to = 1 },
    { class = "capped", fill_to = 2 },
    { class = "log", fill_to = 2, pools = 1 },
    { class = "capped", fill_to = 3, pools = 2 },
]"""


def random_system(seed):
    rng = np.random.default_rng(seed)
    kinds = ["capped:cap=2", "log:resources=6", "linear:slope=0.2", "capped:cap=4,slope=0.7"]
    classes = [
        PoolClass(int(rng.integers(1, 5)), str(kind), weight=int(rng.integers(1, 12)))
        for kind in rng.choice(kinds, rng.integers(2, 4), replace=False)
    ]
    system = System(classes, 1)
    return make_system(system, trace=poisson_trace(seed, 800, system.n * rng.uniform(0.5, 4)))


@pytest.mark.parametrize("name", PLAIN)
@pytest.mark.parametrize("seed", [None, *range(10)])
def test_our_rule_earns_what_the_program_does(name, seed, tmp_path):
    system = (
        make_system(EXAMPLE, trace=lb_gym.example_trace()) if seed is None else random_system(seed)
    )
    with Rig(system, tmp_path) as rig:
        rig.start(name, PLAIN[name](rig.system, rig.bind, "http" if seed in (0, 1) else "tcp"))
        pools = rig.play(system.trace)[0]
    check_our_rule(name, system, pools)


@pytest.mark.parametrize("mode", ["tcp", "http"])
@pytest.mark.parametrize(
    ("name", "log_format", "tick"),
    [("haproxy", None, 0.001), ("nginx", None, 1), ("nginx", "$msec|$upstream_addr|TIMER", 0.001)],
)
def test_their_logs_read_as_the_tasks_that_were_sent(name, log_format, tick, mode, tmp_path):
    """A busy machine widens the two readings around each event, and so cannot fail this."""
    own = {}
    if log_format:
        timer = "$session_time" if mode == "tcp" else "$request_time"
        own = {"log_format": log_format.replace("TIMER", timer)}
    with Rig(make_system("tiers"), tmp_path) as rig:
        rig.start(name, PLAIN[name](rig.system, rig.bind, mode, **own))
        pools, starts, ends = rig.play(poisson_trace(0, 60, 8, 0.15), in_real_time=True)
        (tmp_path / "log").write_bytes(rig.log)
    trace = read_trace(tmp_path / "log", **own)
    assert trace.reading.program.lower() == name
    assert (len(trace), trace.skipped) == (60, {})
    assert share_between(trace.starts, starts - starts[::-1, :1], tick + 0.005) > 0.8
    addresses = [address for c in rig.system.classes for _, address in c.servers]
    read, sent = [], []
    for pool, address in enumerate(addresses):
        logged = trace.servers.index(f"pool/s{pool}" if name == "haproxy" else address)
        read.append(np.sort((trace.ends - trace.starts)[trace.served_by == logged]))
        sent.append(np.sort((ends - starts[::-1])[:, pools == pool]))
        assert len(read[-1]) == np.sum(pools == pool)
    rounding = 0.001 if name == "haproxy" else 0.005  # NGINX's timers may use a coarse clock
    assert share_between(np.hstack(read), np.hstack(sent), rounding) > 0.8


def share_between(values, limits, slack):
    return np.mean((limits[0] - slack <= values) & (values <= limits[1] + slack))


@pytest.mark.parametrize("mode", ["tcp", "http"])
@pytest.mark.parametrize("name", PLAIN)
def test_tasks_that_end_at_once_are_kept(name, mode, tmp_path):
    with Rig(make_system("tiers"), tmp_path) as rig:
        rig.start(name, PLAIN[name](rig.system, rig.bind, mode))
        rig.play(lb_gym.Trace(np.arange(50), np.arange(50) + 0.5))
        rig.play(lb_gym.Trace([0], [0.02]), in_real_time=True)
        (tmp_path / "log").write_bytes(rig.log)
    trace = read_trace(tmp_path / "log")
    assert (len(trace), trace.skipped) == (51, {})


@pytest.mark.parametrize(
    ("name", "mode", "log_format"),
    [
        ("haproxy", "tcp", None),
        ("haproxy", "http", None),
        ("nginx", "tcp", None),
        ("nginx", "tcp", "$msec $status $session_time $upstream_addr"),
        ("nginx", "http", "$msec $request_time $upstream_connect_time $upstream_addr"),
        ("export", "tcp", None),
        ("export", "http", None),
    ],
)
def test_a_refused_connection_is_no_task(name, mode, log_format, tmp_path):
    own = {"log_format": log_format} if log_format else {}
    with Rig(make_system("hedge", n=2), tmp_path) as rig:
        if name == "export":
            rig.start("nginx", export(rig.system, "jlmu", to="nginx", bind=rig.bind, mode=mode))
        else:
            retries = "    retries 0\n" if name == "haproxy" else ""
            rig.start(name, PLAIN[name](rig.system, rig.bind, mode, **own) + retries)
        rig.play(poisson_trace(0, 5, 2, 0.02), in_real_time=True)
        rig.take_down(0)
        rig.take_down(1)
        rig.send_in_vain()
        (tmp_path / "log").write_bytes(rig.log)
    with pytest.warns(UserWarning, match=r"1 row \(reached no server\)"):
        assert len(read_trace(tmp_path / "log", **own)) == 5


def agreement(system, agent, trace, pools, below=np.inf):
    """The share of decisions that went to a pool of our class and our occupancy.

    It counts the decisions that were made while every pool had fewer tasks than `below`.
    """
    env = gym.make("UtilityLB-v0", scenario=system)
    seen = np.array([x for _, task, x in occupancies(trace, pools, system.n) if task is not None])
    ours = lb_gym.agents.make(agent, env).predict(seen)[0]
    kind = np.repeat(np.arange(len(system.pools)), system.pools)
    rows = np.arange(len(seen))
    is_same = (kind[ours] == kind[pools]) & (seen[rows, ours] == seen[rows, pools])
    counted = is_same[seen.max(axis=1) < below]
    assert len(counted) > len(seen) / 2
    return counted.mean()


@pytest.mark.parametrize("mode", ["tcp", "http"])
@pytest.mark.parametrize(
    ("scenario", "agent"),
    [("tiers", "tuned"), ("tiers", "split"), ("capacities", "jlmu"), ("capacities", "whittle")],
)
def test_haproxy_runs_an_exported_policy_exactly(scenario, agent, mode, tmp_path, monkeypatch):
    monkeypatch.setattr("lb_gym.agents._tuning.search._ARRIVALS", 8e6)
    if agent == "split":
        agent = tmp_path / "policy.toml"
        agent.write_text(SPLIT)
    with Rig(make_system(scenario, n=16), tmp_path) as rig:
        system = rig.system
        agent = lb_gym.tune(system) if agent == "tuned" else agent
        trace = poisson_trace(1, 2000, system.n * system.rho)
        rig.start("haproxy", export(system, agent, bind=rig.bind, mode=mode))
        assert agreement(system, agent, trace, rig.play(trace)[0]) == 1


@pytest.mark.parametrize("mode", ["tcp", "http"])
@pytest.mark.parametrize("agent", ["jlmu", "sed"])
def test_haproxy_runs_the_policy_exactly_within_the_load_tests(agent, mode, tmp_path):
    """The load often passes the tests, and the policy must take over again each time."""
    trace = poisson_trace(1, 1000, 24)
    with Rig(make_system(EXAMPLE), tmp_path) as rig:
        rig.start("haproxy", export(rig.system, agent, bind=rig.bind, mode=mode))
        pools = rig.play(trace)[0]
    assert agreement(rig.system, agent, trace, pools, below=12) == 1


@pytest.mark.parametrize(
    ("mode", "down"), [("tcp", [2]), ("http", [2, 3, 4, 5]), ("tcp", [0, 1]), ("tcp", range(6))]
)
def test_no_task_fails_with_servers_down(mode, down, tmp_path):
    (tmp_path / "policy.toml").write_text(SPLIT)
    with Rig(make_system("tiers", n=8), tmp_path) as rig:
        text = export(rig.system, tmp_path / "policy.toml", bind=rig.bind, mode=mode)
        rig.start("haproxy", checking_every("50ms", text))
        rig.play(poisson_trace(2, 20, 16))
        for pool in down:
            rig.take_down(pool)
        rig.wait(lambda: all(f"/s{pool} is DOWN".encode() in rig.log for pool in down))
        trace = poisson_trace(3, 400, 16)
        pools = rig.play(trace)[0]
    assert not set(pools) & set(down)
    if down == [2]:  # the policy goes on among the others: no capped server is left empty
        for _, task, x in occupancies(trace, pools, 8):
            assert task is None or x[3:6].min() > 0 or pools[task] in (3, 4, 5)


@pytest.mark.parametrize("mode", ["tcp", "http"])
@pytest.mark.parametrize("scenario", ["hedge", "tiers"])
def test_nginx_loses_what_the_export_says(scenario, mode, tmp_path):
    system = make_system(scenario, n=8)
    with Rig(make_system(system, trace=poisson_trace(4, 1500, 8 * system.rho)), tmp_path) as rig:
        text, _, loss = configure(rig.system, "whittle", "nginx", rig.bind, mode)
        rig.start("nginx", text)
        real = utility_of(rig.system, rig.play(rig.system.trace)[0])
        (tmp_path / "log").write_bytes(rig.log)
    assert 100 * (1 - real / evaluate(rig.system, "whittle")[0].utility) == pytest.approx(
        loss, abs=1e-6
    )
    assert len(read_trace(tmp_path / "log").servers) == 8


def check(name, text, folder):
    path = folder / "checked.conf"
    path.write_text(text)
    arguments = ["-c", "-f", path] if name == "haproxy" else ["-T", "-e", "stderr", "-c", path]
    if name == "nginx":
        arguments += ["-g", f"pid {folder}/pid;"]
    done = subprocess.run([program(name), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_haproxy_accepts_a_thousand_servers(tmp_path):
    classes = [
        PoolClass(
            None, c.utility, c.name, servers={f"s{k}": f"127.0.0.1:{k + 1}" for k in range(c.pools)}
        )
        for c in make_system("tiers", n=1000).classes
    ]
    (tmp_path / "policy.toml").write_text(SPLIT)
    for agent in ("jlmu", tmp_path / "policy.toml"):
        assert "WARNING" not in check("haproxy", export(System(classes, 2), agent), tmp_path)


@pytest.mark.parametrize("name", PLAIN)
def test_the_programs_accept_the_most_servers_with_long_names(name, tmp_path):
    classes = [
        PoolClass(
            None,
            {"kind": "measured", "tasks": [1, 2], "values": values},
            letter * 200,
            servers={chr(0x4E00 + k) * 200: f"127.0.0.1:{k + 1}" for k in range(1000)},
        )
        for letter, values in (("a", [2, 2]), ("b", [1, 2]))
    ]
    system = make_system(System(classes, 1), trace=poisson_trace(0, 50, 8))
    assert "WARNING" not in check(name, export(system, "jlmu", to=name), tmp_path)


@pytest.mark.parametrize("name", PLAIN)
def test_the_programs_accept_any_names(name, tmp_path):
    odd = ["a b", "x\n    bind 127.0.0.1:9", "#", "} {", "é$PATH\\", "default_backend", "1", "if"]
    classes = [
        PoolClass(None, f"log:resources={k + 2}", text, servers={text: f"127.0.0.1:{k + 1}"})
        for k, text in enumerate(odd)
    ]
    system = make_system(System(classes, 1, name="\n".join(odd)), trace=poisson_trace(0, 50, 8))
    assert "ALERT" not in check(name, export(system, "jlmu", to=name), tmp_path)


def test_from_a_log_to_advice_to_an_export_to_the_gain_in_the_next_log(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("lb_gym.agents._tuning.search._ARRIVALS", 2e6)
    tasks = poisson_trace(5, 1500, 5, 0.025)
    with Rig(make_system(EXAMPLE), tmp_path) as rig:
        scenario = tmp_path / "servers.toml"
        scenario.write_text(
            "".join(
                f'[[classes]]\nname = "{c.name}"\nweight = {c.weight}\n'
                'utility.kind = "measured"\n'
                f'utility.file = "{EXAMPLE.parent}/load-test-{c.name}.csv"\n'
                + "".join(f"servers.{name} = {json.dumps(at)}\n" for name, at in c.servers)
                for c in rig.system.classes
            )
        )
        before = ["--scenario", scenario, "--trace", tmp_path / "before.log"]
        rig.start("haproxy", plain_haproxy(rig.system, rig.bind, "tcp"))
        rig.play(tasks, in_real_time=True)
        (tmp_path / "before.log").write_bytes(rig.log)
        agents = ["--agents", "haproxy", "nginx", "tuned"]
        first = cli("evaluate", *before, *agents, "--report", tmp_path / "advice", "--json")
        advice = first["advice"]
        assert (advice["present"], advice["advised"]) == ("recorded", "tuned")

        cli(
            "export", *before, "--agent", "tuned", "--bind", rig.bind, "--out", tmp_path / "new.cfg"
        )
        rig.start("haproxy", (tmp_path / "new.cfg").read_text())
        rig.play(tasks, in_real_time=True)
        (tmp_path / "after.log").write_bytes(rig.log)
    after = ["--scenario", scenario, "--trace", tmp_path / "after.log"]
    second = cli("evaluate", *after, "--agents", "recorded", "--json")
    gain = 100 * (second["results"][0]["utility"] / first["results"][0]["utility"] - 1)
    assert gain > 10
    assert gain == pytest.approx(advice["gain_percent"], abs=advice["gain_percent_ci95"])
