"""Exports, as far as they can be tested without the programs."""

import re

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import lb_gym
from lb_gym import InputError, PoolClass, System, export, make_system

EXAMPLE = lb_gym.example_trace().with_name("servers.toml")


def named(scenario, n):
    system = make_system(scenario, n=n)
    classes = [
        PoolClass(None, c.utility, c.name, servers={f"s{k}": f"h{k}:80" for k in range(c.pools)})
        for c in system.classes
    ]
    return System(classes, system.rho)


def directives(text):
    """The first word of each line that is no comment."""
    return [line.split()[0] for line in text.splitlines() if line.strip() and line[0] != "#"]


def with_text(name, address="192.0.2.1:80"):
    first = PoolClass(None, "capped:cap=1", name, servers={name: address})
    return System([first, PoolClass(None, "linear:slope=0.1", servers={"b": "h:1"})], 1, name=name)


@given(st.text(min_size=1, max_size=150) | st.text(" \n\r#{};$\"'\\a", min_size=1))
def test_a_name_adds_no_directive(name):
    text = export(with_text(name), "jlmu")
    assert directives(text) == directives(export(with_text("a"), "jlmu"))
    for line in re.findall(r"(?m)^(?:backend|    server) .*", text):
        assert re.fullmatch(r"backend [\w.-]+|    server [\w.-]+ [\w.]+:\d+ check", line, re.ASCII)


@given(st.sampled_from(" \n\r\t#{};$,/\\\"'"), st.integers(0, 12))
def test_an_address_with_anything_else_in_it_is_refused(mark, place):
    address = "192.0.2.1:80"[:place] + mark + "192.0.2.1:80"[place:]
    with pytest.raises(InputError, match="must be a host and a port"):
        export(with_text("a", address), "jlmu")
    with pytest.raises(InputError, match="bind must be a host and a port"):
        export(with_text("a"), "jlmu", bind=address, to="nginx")


@given(st.sampled_from(["jlmu", "whittle", "sed"]), st.sampled_from(lb_gym.SCENARIOS), st.data())
def test_the_first_rule_that_holds_is_the_agents_choice(agent, scenario, data):
    system = named(scenario, 4)
    tasks = np.array(data.draw(st.lists(st.integers(0, 40), min_size=4, max_size=4)))
    text = export(system, agent)
    assume(tasks.sum() <= int(re.search(r"for up to (\d+) tasks", text.replace(",", ""))[1]))
    least = [part.min() for part in np.split(tasks, np.cumsum(system.pools)[:-1])]
    rules = re.findall(r"use_backend (\w+) if { (?:var\(txn.least_(\d)\) -m int lt (\d+))?", text)
    backend = next(name for name, k, level in rules if not k or least[int(k) - 1] < int(level))
    pool = lb_gym.agents.make(agent, gym.make("UtilityLB-v0", scenario=system)).predict(tasks)[0]
    assert backend == np.repeat(system.class_names, system.pools)[pool]


def test_nginx_can_express_the_best_policy_of_hedge(cli, tmp_path):
    text = export(named("hedge", 4), "tuned", tmp_path / "nginx.conf", to="nginx")
    assert text == (tmp_path / "nginx.conf").read_text()
    settings = re.findall(r"server h0:80 weight=\d+ (.*);", text)
    assert settings == ["backup", "max_conns=3"]
    assert re.search(r"they (lose|gain) 0\.0", text.replace("\n# ", " "))


@pytest.mark.parametrize(
    ("agent", "reason"),
    [
        ("pretrained", "it is a network"),
        (np.argmin, "it is code or a network"),
        ("slta", "in a fixed order"),
        ("optimal", "in a fixed order"),
        ("haproxy", "in a fixed order"),
        ("forecast", "stale reports"),
    ],
)
def test_what_cannot_be_expressed_is_refused_with_the_reason(agent, reason):
    with pytest.raises(InputError, match=f"cannot be exported: .*{reason}"):
        export(named("hedge", 4), agent)


def test_systems_that_cannot_be_exported():
    with pytest.raises(InputError, match="stale reports"):
        export(make_system(named("hedge", 4), reports="periodic:interval=1"), "jlmu")
    with pytest.raises(InputError, match="names no servers"):
        export("hedge", "jlmu")
    with pytest.raises(InputError, match="past the limit of 2,000"):
        export(named("hedge", 2002), "jlmu")
    twins = PoolClass(None, np.sqrt, servers={"a b": "h:1", "a#b": "h:2"})
    with pytest.raises(InputError, match="would be named a_b"):
        export(System([twins], 1), "jlmu")


def test_the_command_replaces_no_file_unasked(cli, tmp_path):
    flags = ["export", "--scenario", EXAMPLE, "--agent", "jlmu", "--out", tmp_path / "haproxy.cfg"]
    assert cli(*flags, "--mode", "http", "--bind", ":81", "--json")["loss_percent"] is None
    text = export(EXAMPLE, "jlmu", mode="http", bind=":81")
    assert "exists" in cli(*flags, status=2)
    assert "mode" in cli(*flags, "--overwrite", "--mode", "udp", status=2)
    assert [path.read_text() for path in tmp_path.iterdir()] == [text]
