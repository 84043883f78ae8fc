"""Limits on the real HAProxy and NGINX: our exports keep them, and our rules match the programs."""

import dataclasses
import time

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
    utility_of,
)
from test_exports_in_operation import both_modes, both_programs, exported, fill

import lb_gym
from lb_gym import PoolClass, System, evaluate, export, make_system

pytestmark = pytest.mark.slow


def fleet(seed=0, has_a_backup=True):
    classes = [
        PoolClass(2, "capped:cap=3", "gpu", 4, limit=4),
        PoolClass(3, "log:resources=5", "old", 2, limit=2),
        PoolClass(2, "linear:slope=0.1", "cloud", 1, limit=3, backup=has_a_backup),
    ]
    return make_system(System(classes, 1), trace=poisson_trace(seed, 600, 18))


def simulated(system):
    """For each task, whether the simulator turns it away."""
    env = gym.make("UtilityLB-v0", scenario=system)
    env.reset()
    return np.diff([0, *(env.step(0)[4]["turned_away"] for _ in range(len(system.trace)))]) > 0


@both_modes
@both_programs
def test_an_export_keeps_the_limits_and_turns_away_what_the_simulator_does(name, mode, tmp_path):
    with Rig(fleet(), tmp_path) as rig:
        text = export(rig.system, "whittle", to=name, bind=rig.bind, mode=mode)
        rig.start(name, text)
        pools = rig.offer(rig.system.trace)
        (tmp_path / "log").write_bytes(rig.log)
    states = [tasks for *_, tasks in occupancies(rig.system.trace, pools, rig.system.n)]
    fullest, utility = np.max(states, axis=0).tolist(), utility_of(rig.system, pools)
    assert np.array_equal(pools < 0, simulated(rig.system))
    assert (pools < 0).sum() > 20
    assert fullest == [4, 4, 2, 2, 2, 3, 3]
    assert utility == pytest.approx(evaluate(rig.system, "whittle")[0].utility, rel=0.02)
    assert "let a task wait" in text.replace("\n# ", " ")
    with pytest.warns(UserWarning, match=f"{(pools < 0).sum()} rows .reached no server"):
        assert len(lb_gym.read_trace(tmp_path / "log")) == (pools >= 0).sum()


@both_programs
@pytest.mark.parametrize("seed", range(4))
def test_our_rule_earns_what_the_program_does_under_limits(name, seed, tmp_path):
    system = fleet(seed, has_a_backup=bool(seed % 2))
    with Rig(system, tmp_path) as rig:
        plain = plain_haproxy if name == "haproxy" else plain_nginx
        rig.start(name, plain(rig.system, rig.bind, "tcp"))
        pools = rig.offer(system.trace)
    found = check_our_rule(name, system, pools)
    assert found.turned_away == pytest.approx(np.mean(pools < 0))


@both_programs
@pytest.mark.parametrize("crashed", [[], [0], [0, 1], [5, 6]])
def test_neither_a_burst_nor_a_crash_breaks_a_limit(name, crashed, tmp_path):
    with Rig(fleet(), tmp_path) as rig:
        rig.start(name, exported(rig, name, "tcp"))
        for pool in crashed:
            rig.take_down(pool)
        rig.send_together(range(30))
        rig.send_together(range(30, 50))
        most = [4, 4, 2, 2, 2, 3, 3]
        assert rig.loads() == [0 if pool in crashed else most[pool] for pool in range(7)]


def test_tasks_wait_if_haproxys_comments_are_followed(tmp_path):
    with Rig(fleet(), tmp_path) as rig:
        rig.start("haproxy", exported(rig, "haproxy", "tcp").replace("queue 1ms", "queue 30s"))
        fill(rig, 20)
        rig.begin(20)
        time.sleep(0.1)
        rig.end(next(task for task, (pool, *_) in rig.held.items() if pool == 0))
        rig.wait(lambda: 20 in rig.held)
        assert sum(rig.loads()) == 20


def test_a_class_without_a_limit_takes_the_rest_also_after_a_crash(tmp_path):
    gpu, _, cloud = fleet().classes
    system = System([gpu, dataclasses.replace(cloud, limit=None)], 2)
    with Rig(system, tmp_path) as rig:
        rig.start("haproxy", checking_every("24h", export(rig.system, "whittle", bind=rig.bind)))
        assert fill(rig, 30) == [4, 4, 11, 11]
