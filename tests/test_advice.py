"""The verdict advises only what the evidence holds, and says its doubts."""

import re

import numpy as np
import pytest
from balancers import poisson_trace

import lb_gym
from lb_gym import PoolClass, System, evaluate, make_system
from lb_gym._advice.verdict import RULES, judge

EXAMPLE = lb_gym.example_trace().with_name("servers.toml")


def advice(system, agents, holdout=None):
    return judge(
        evaluate(system, agents, holdout=holdout, replications=1), system, holdout
    ).to_dict()


def kinds(found):
    return [doubt["kind"] for doubt in found["doubts"]]


def on_traces(base, tasks, count):
    load = base.n * base.rho
    return (make_system(base, trace=poisson_trace(seed, tasks, load)) for seed in range(count))


def test_an_optimal_rule_is_hardly_ever_advised_against():
    base = make_system("hedge")
    best = [[0.05] * 5, [1, 0.9, 0.8, 0, 0]]
    rivals = {"one more": [[0.05] * 5, [1, 0.9, 0.8, 0.7, 0]], "jlmu": "jlmu", "haproxy": "haproxy"}
    exact = evaluate(base, [best, rivals["one more"]], exact=True)
    assert exact[0].utility == pytest.approx(exact.optimal) != exact[1].utility
    found = [advice(system, {"best": best} | rivals) for system in on_traces(base, 468, 200)]
    assert sum(each["advised"] is not None for each in found) <= 10
    assert sum("slowdown" in kinds(each) for each in found) <= 2


def test_a_true_gain_of_three_percent_is_advised():
    base = make_system("tiers", n=6)
    gain = evaluate(base, "whittle", exact=True)[0].gain_percent
    assert 2.5 < gain < 3.5
    agents = ["jlmu", "whittle", "haproxy", "nginx", "envoy"]
    found = [advice(system, agents) for system in on_traces(base, 3000, 100)]
    assert sum(each["advised"] == "whittle" for each in found) >= 90
    covered = [
        abs(x["gain_percent"] - gain) < x["gain_percent_ci95"] for x in found if x["advised"]
    ]
    assert np.mean(covered) > 0.9


def test_noise():
    short, long = (next(on_traces(make_system("hedge"), tasks, 1)) for tasks in (30, 3000))
    found = advice(short, ["jlmu", "whittle"])
    assert (found["advised"], kinds(found)) == (None, ["noise"])
    found = advice(long, ["jlmu", "whittle"])
    assert (found["advised"], kinds(found)) == ("whittle", [])
    found = advice(long, ["whittle", "jlmu"])
    assert (found["advised"], kinds(found)) == (None, [])


@pytest.mark.parametrize(
    ("points", "advised", "doubts"),
    [
        ({1: 10, 2: 20}, None, ["extrapolation"]),
        ({1: 10, 2: 20, 14: 140}, "jlmu", ["extrapolation"]),
        ({1: 10, 2: 20, 40: 400}, "jlmu", []),
    ],
)
def test_extrapolation(points, advised, doubts):
    rising = {"kind": "measured", "tasks": list(points), "values": list(points.values())}
    system = System([PoolClass(1, rising), PoolClass(1, "capped:cap=2,slope=11")], 7)
    found = advice(next(on_traces(system, 3000, 1)), ["jsq", "jlmu"])
    assert (found["advised"], kinds(found)) == (advised, doubts)


@pytest.mark.parametrize("growth", [0, 0.05])
def test_slowdown(growth):
    rng = np.random.default_rng(0)
    starts = np.cumsum(rng.exponential(0.2, 3000))
    ends = np.zeros(len(starts))
    for task, start in enumerate(starts):
        ends[task] = start + rng.lognormal(0, 0.7) * (1 + growth * np.sum(ends > start))
    found = advice(make_system("tiers", trace=lb_gym.Trace(starts, ends)), ["jsq", "jlmu"])
    assert kinds(found) == ["slowdown"] * (growth > 0)


@pytest.mark.parametrize("digits", [0, 3])
def test_clock(digits, tmp_path):
    trace = poisson_trace(0, 3000, 8, 0.4)
    rows = zip(trace.starts.round(digits), trace.ends - trace.starts, strict=True)
    (tmp_path / "t.csv").write_text("start,duration\n" + "".join(f"{s},{d}\n" for s, d in rows))
    found = advice(make_system("tiers", trace=tmp_path / "t.csv"), ["jsq", "jlmu"])
    assert kinds(found) == ["clock"] * (digits == 0)


@pytest.mark.parametrize("speed", [1, 2.5])
def test_drift(speed):
    trace = poisson_trace(0, 3000, 8)
    starts = np.minimum(
        trace.starts, trace.starts[2100] + (trace.starts - trace.starts[2100]) / speed
    )
    system = make_system("tiers", trace=lb_gym.Trace(starts, starts + trace.ends - trace.starts))
    assert kinds(advice(system, ["jsq", "tuned"], 0.3)) == ["drift"] * (speed > 1)


def test_the_page_starts_from_the_logs_own_choices(cli, tmp_path):
    flags = ["--scenario", EXAMPLE, "--trace", EXAMPLE.with_name("synthetic-haproxy.log")]
    found = cli("evaluate", *flags, "--holdout", 0.3, "--report", tmp_path, "--json")
    utilities = {result["agent"]: result["utility"] for result in found["results"]}
    assert list(utilities) == ["recorded", "haproxy", *(x for x in RULES if x != "haproxy")]
    assert (found["advice"]["present"], found["advice"]["advised"]) == ("recorded", "tuned")
    page = (tmp_path / "report.html").read_text()
    headings = re.findall("<h2>(.*?)</h2>", page)
    assert headings[:3] == ["What to do", "How sure that is", "What the model assumes"]
    assert not re.search("regret|bits|messages", re.sub('src="[^"]*"', "", page))
    for agent in RULES:
        shown = re.search(rf"<tr><td>{agent}</td>.*?<td>([-+][\d.]+) ±", page)[1]
        true = 100 * (utilities[agent] / utilities["recorded"] - 1)
        assert float(shown) == round(true, len(shown.partition(".")[2]))


def test_without_named_servers_the_present_rule_is_that_of_the_logs_program(cli, tmp_path):
    line = '192.0.2.9 [01/Apr/2025:00:00:{:02} +0000] TCP 200 5 7 20.000 "192.0.2.1:80"\n'
    (tmp_path / "log").write_text("".join(map(line.format, range(0, 60, 5))))
    found = cli("evaluate", "--trace", tmp_path / "log", "--report", tmp_path / "out", "--json")
    assert found["advice"]["present"] == "nginx"
    assert "Name these servers" in cli.stderr


def test_the_default_report_keeps_the_released_rules_in_their_places(cli, tmp_path):
    found = cli("evaluate", "--horizon", 50, "--report", tmp_path, "--json")
    released = [
        "least-conn",
        "sed",
        "weighted-random",
        "first-fit",
        "least-request",
        "jlmu",
        "tuned",
    ]
    assert [r["agent"] for r in found["results"]] == [*released, "haproxy", "nginx", "envoy"]
