"""Advice is given only where the model fits, and a hold-out is fair to the log's own choices."""

import json
import re
import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from common import ROOT
from hypothesis import given
from hypothesis import strategies as st

import lb_gym
from lb_gym import PoolClass, System, advise, evaluate, make_system
from lb_gym._advice.fit import doubts_about_log

made_up = SimpleNamespace(**runpy.run_path(ROOT / "docs/scripts/verdicts.py"))


def kinds(doubts):
    return {doubt["kind"] for doubt in doubts}


def as_files(system, folder):
    """The flags that give a command this system of measured servers, and its log."""
    (folder / "s.toml").write_text(
        "".join(
            f'[[classes]]\nutility.kind = "measured"\nutility.tasks = {list(c.utility.tasks)}\n'
            f"utility.values = {list(c.utility.values)}\n"
            + "".join(f"servers.{name} = {json.dumps(at)}\n" for name, at in c.servers)
            for c in system.classes
        )
    )
    rows = zip(system.trace.starts, system.trace.ends, system.trace.served_by, strict=True)
    (folder / "log.csv").write_text(
        "start,end,at\n" + "".join(f"{s},{e},s{k}\n" for s, e, k in rows)
    )
    return ["--scenario", folder / "s.toml", "--trace", folder / "log.csv", "--server-column", "at"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_requests_get_no_advice_even_with_fixed_durations(seed):
    found = advise(made_up.requests(seed, 3000), ["sed", "jlmu"], 0.3, True, replications=1)
    assert (found.advised, found.fits, found.gain_percent) == (None, False, None)
    assert "fit" in kinds(found.doubts)
    assert str(found).startswith("The model does not fit")
    assert "--min-duration" not in str(found.doubts)


def test_requests_are_known_without_their_servers_and_at_another_load():
    system = made_up.requests(0, 3000)
    bare = make_system(system, trace=lb_gym.Trace(system.trace.starts, system.trace.ends))
    for changed in (bare, make_system(system, rho=3 * system.rho)):
        assert "fit" in kinds(advise(changed, ["least-conn", "jlmu"], replications=1).doubts)


def test_a_yield_that_equals_the_arrival_rate_only_in_total_is_chance():
    tests = [{"kind": "measured", "tasks": [1, 50], "values": [x, 50 * x]} for x in (1.8, 0.2)]
    base = System([PoolClass(1, test) for test in tests], 5)
    system = made_up.sessions(base, lambda index, tasks: -tasks, 0, 3000)
    found = advise(system, ["jlmu"], replications=1)
    assert 2 * found.evaluation["recorded"].utility == pytest.approx(10, rel=0.1)
    assert (found.fits, found.advised) == (True, "jlmu")


@pytest.mark.parametrize("are_named", [True, False])
@pytest.mark.parametrize("factor", [1, 1.4])
def test_durations_that_differ_between_classes(factor, are_named):
    base = make_system("hedge")
    trace = made_up.sessions(base, made_up.greedy(base), 0, 12_000, rhythm=0.5).trace
    ends = trace.starts + (trace.ends - trace.starts) * np.where(trace.served_by < 2, 1, factor)
    system = made_up.with_log(base, trace.starts, ends, trace.served_by)
    system = system if are_named else make_system(base, trace=system.trace)
    texts = [doubt["text"] for doubt in doubts_about_log(system, "jlmu") if doubt["kind"] == "fit"]
    assert len(texts) == (factor != 1)
    if texts and are_named:
        ratio = float(re.search(r"about ([\d.]+) times", texts[0])[1])
        # Log durations have a deviation of 1.3, which gives a standard error of 0.03.
        assert abs(np.log(ratio)) == pytest.approx(np.log(factor), abs=0.1)


@pytest.mark.filterwarnings("ignore:.*per_task", "ignore:Too few losses")
@pytest.mark.parametrize("per_task", [None, True, False])
def test_a_load_test_that_may_be_one_tasks_is_a_doubt_until_the_key_is_set(per_task):
    test = {"kind": "measured", "tasks": [1, 8, 40], "values": [30, 30, 6]}
    test |= {} if per_task is None else {"per_task": per_task}
    found = advise(System([PoolClass(2, test)], 2), ["random", "jsq"], horizon=200)
    texts = [doubt["text"] for doubt in found.doubts if doubt["kind"] == "per_task"]
    assert ["per_task = true" in text for text in texts] == [True] * (per_task is None)


@pytest.mark.parametrize("kind", ["slowdown", "fit"])
def test_a_doubt_that_very_short_tasks_cause_names_min_duration(kind, cli, tmp_path):
    """Probes come at all hours, so quiet moments have more of them. Pings all go to one class."""
    tests = [{"kind": "measured", "tasks": [1, 90], "values": [x, 90 * x]} for x in (20, 10)]
    base = System([PoolClass(1, test) for test in tests], 2)
    rng = np.random.default_rng(0)
    starts = np.sort(24 * rng.integers(20, size=1500) + rng.uniform(0, 8, 1500))
    short = np.arange(0, 480, 0.4) if kind == "slowdown" else starts - 1e-3
    ends = np.r_[starts + rng.exponential(1, 1500), short + 1e-4]
    pools = rng.integers(2, size=len(ends))
    pools[1500:] *= kind == "slowdown"
    flags = as_files(made_up.with_log(base, np.r_[starts, short], ends, pools), tmp_path)
    command = ["evaluate", *flags, "--agents", "recorded", "--json"]
    (text,) = (x["text"] for x in cli(*command)["check"]["doubts"] if x["kind"] == kind)
    remedy = re.search(r"pass (--min-duration) (\S+)\.$", text).groups()
    assert cli(*command, *remedy)["check"]["fits"]
    assert "(shorter than --min-duration)" in cli.stderr


@pytest.mark.slow
def test_sessions_with_a_true_gain_get_advice():
    found = [
        advise(made_up.with_a_true_gain(k), ["whittle"], 0.3, replications=1) for k in range(10)
    ]
    assert sum(each.advised == "whittle" for each in found) >= 9


@pytest.mark.slow
def test_longer_sessions_at_busy_hours_get_advice_only_with_fixed_durations():
    advised = 0
    for seed in range(10):
        system = made_up.with_a_true_gain(seed, rhythm=0.3)
        asked, told = (advise(system, ["whittle"], 0.3, x, replications=1) for x in (False, True))
        assert asked.advised is None
        assert "--fixed-durations" in str(asked.doubts)
        advised += told.advised is not None
    assert advised >= 9


@pytest.mark.slow
@pytest.mark.parametrize("durations", made_up.DURATIONS)
def test_the_best_rule_ties_with_itself(durations):
    logs = (made_up.under_the_best_rule(seed, durations) for seed in range(20))
    found = [advise(log, ["jlmu", "whittle", "sed"], 0.3, replications=1) for log in logs]
    assert sum(each.advised is not None for each in found) <= 1
    assert sum(not each.fits for each in found) <= 1


@pytest.mark.slow
def test_no_command_shows_a_gain_where_the_model_does_not_fit(cli, tmp_path):
    flags = as_files(made_up.requests(0, 1000), tmp_path)
    (tmp_path / "policies.png").touch()
    for command in (
        ["evaluate", "--agents", "sed", "jlmu", "--report", tmp_path],
        ["evaluate", "--agents", "haproxy", "recorded"],
        ["evaluate", "--agents", "recorded", "--fixed-durations"],
        ["tune"],
    ):
        printed = cli(*command, *flags)
        assert printed.startswith("verdict: The model does not fit")
        assert "doubt (fit)" in printed
        assert "%" not in printed
    page = (tmp_path / "report.html").read_text()
    assert re.search("<h2>(.*?)</h2>", page)[1] == "The model does not fit this log"
    assert not re.search(r"%(?! of the points)", page.partition("</style>")[2])
    assert not {"policies.png", "advised.toml"} & {path.name for path in tmp_path.iterdir()}
    swept = cli(
        "sweep", *flags, "--agents", "recorded", "--workers", 1, "--out", tmp_path / "sweep"
    )
    assert swept.startswith("The model does not fit")


def test_the_check_confirms_no_gain_that_lies_past_the_load_test(cli, tmp_path):
    tests = [{"kind": "measured", "tasks": [1, 2], "values": [x, 2 * x]} for x in (20, 10)]
    base = System([PoolClass(1, test) for test in tests], 6)
    flags = as_files(made_up.sessions(base, made_up.greedy(base), 0, 2000), tmp_path)
    check = cli("evaluate", *flags, "--agents", "jsq", "recorded", "--json")["check"]
    assert check["gain_percent"] > check["gain_percent_ci95"]
    assert (check["outcome"], kinds(check["doubts"])) == ("unsure", {"extrapolation"})
    assert "doubt (extrapolation)" in cli("evaluate", *flags, "--agents", "recorded")


def utility_by_hand(system, pools, since):
    """The mean utility of a pool from the time `since`, when task k runs in `pools[k]`."""
    trace = system.trace
    utilities = [c.utility for c in system.classes for _ in range(c.pools)]
    edges = np.unique(np.clip(np.r_[trace.starts, trace.ends], since, None))
    total = 0
    for time, length in zip(edges[:-1], np.diff(edges), strict=True):
        held = np.bincount(pools[(trace.starts <= time) & (time < trace.ends)], minlength=system.n)
        total += length * sum(u(float(x)) for u, x in zip(utilities, held, strict=True))
    return total / (trace.span - since) / system.n


@pytest.mark.slow
@given(st.integers(0, 1000), st.integers(10, 400), st.sampled_from([0.2, 0.5, 0.8]))
def test_beside_recorded_every_agent_starts_with_the_running_tasks(seed, tasks, holdout):
    rng = np.random.default_rng(seed)
    starts = np.cumsum(rng.exponential(1, tasks))
    pools = rng.integers(4, size=tasks)
    system = made_up.with_log(
        make_system("tiers"), starts, starts + rng.lognormal(2, 1.5, tasks), pools
    )
    cut = tasks - round(holdout * tasks)
    since = system.trace.starts[cut]
    agents = {"recorded": "recorded", "table": [[0], [0], [1]], "function": lambda observation: 3}
    found = evaluate(system, agents, holdout=holdout, replications=2)
    assert found["recorded"].utility == pytest.approx(utility_by_hand(system, pools, since))
    pools[cut:] = 3
    for name in ("table", "function"):
        assert found[name].utility == pytest.approx(utility_by_hand(system, pools, since))
    alone = evaluate(system, [agents["table"]], holdout=holdout, replications=1)[0]
    later = make_system(system, trace=system.trace.split(holdout)[1])
    assert alone.utility == pytest.approx(utility_by_hand(later, pools[cut:], 0))
