"""Exports on the real HAProxy and NGINX, when servers fail and return."""

import re
import time

import pytest
from balancers import Rig, plain_haproxy
from test_exports_in_operation import both_modes, exported, fill, merged_into_haproxy, system_of

from lb_gym import export

pytestmark = pytest.mark.slow


def comments(text):
    return text.replace("\n# ", " ")


def pause(rig, seconds):
    end = time.monotonic() + seconds
    rig.wait(lambda: time.monotonic() > end)


def lost_in_a_short_outage(rig, configuration):
    """Of 20 sessions that begin 0.05 s apart, the first 6 find that every server refuses."""
    rig.start("haproxy", configuration)
    pools = range(rig.system.n)
    for pool in pools:
        rig.take_down(pool)
    for task in range(20):
        for pool in reversed(pools) if task == 6 else ():
            rig.bring_back(pool)
        rig.begin(task)
        pause(rig, 0.05)
    rig.wait(lambda: len(rig.held) + rig.logged >= 20)
    return 20 - len(rig.held)


@both_modes
def test_haproxy_loses_no_more_in_a_short_outage_than_plain_leastconn(mode, tmp_path):
    with Rig(system_of(), tmp_path) as rig:
        plain = plain_haproxy(rig.system, rig.bind, mode) + "    option redispatch\n"
        ours = export(rig.system, "jlmu", bind=rig.bind, mode=mode)
        assert lost_in_a_short_outage(rig, ours) <= lost_in_a_short_outage(rig, plain) <= 6


@both_modes
@pytest.mark.parametrize("out", ["state maint", "state drain", "weight 0"])
def test_haproxy_tries_no_server_that_was_taken_out_when_the_rest_are_down(out, mode, tmp_path):
    with Rig(system_of(), tmp_path) as rig:
        rig.start("haproxy", exported(rig, "haproxy", mode))
        rig.command(f"set server gpu/s0 {out}; set server gpu/s1 {out}; set server cpu/s2 {out}")
        rig.command("set server cpu/s3 health down; disable health cpu/s3")
        rig.send_together(range(12))
        assert rig.loads() == [0, 0, 0, 12]


def test_haproxys_comments_say_that_a_backup_can_pass_its_servers_maxconn(tmp_path):
    with Rig(system_of(1, 1), tmp_path) as rig:
        assert "may pass that as a backup" in comments(exported(rig, "haproxy", "tcp"))
        rig.start("haproxy", merged_into_haproxy(rig, "tcp", server_options="maxconn 4"))
        assert fill(rig, 7) == [3, 4]
        rig.take_down(0)
        assert fill(rig, 1) == [3, 5]


def after_an_outage_of_the_first_class(rig, configuration):
    """Eight sessions begin while the first class is down. Then it returns."""
    rig.start("nginx", configuration)
    rig.take_down(0)
    rig.take_down(1)
    assert fill(rig, 8) == [0, 0, 4, 4]
    rig.bring_back(1)
    rig.bring_back(0)
    pause(rig, 2.1)


def test_nginx_fills_a_class_again_as_the_tasks_of_its_outage_end(tmp_path):
    with Rig(system_of(), tmp_path) as rig:
        text = exported(rig, "nginx", "tcp")
        assert "fill again only as such tasks end" in comments(text)
        after_an_outage_of_the_first_class(rig, text)
        assert fill(rig, 2)[:2] == [0, 0]
        for task in range(6):
            rig.end(task)
            assert rig.send(100 + task) < 2
        assert rig.loads()[:2] == [3, 3]


def test_why_nginx_does_not_take_the_second_tier_for_its_backups(tmp_path):
    """That would fill a class again at once, but it leaves the order or loses tasks."""
    with Rig(system_of(), tmp_path) as rig:
        text = exported(rig, "nginx", "tcp").replace(
            "proxy_pass $lb_gym_upstream", "proxy_pass lb_gym"
        )
        text = re.sub(r"weight=1 (.*backup;  # s[23])", r"weight=1000000 \1", text)
        rig.start("nginx", text)
        assert fill(rig, 10) == [4, 4, 1, 1]  # the order says [3, 3, 2, 2]

        rig.start("nginx", re.sub(r".*backup;  # s[01]\n", "", text))
        assert fill(rig, 10) == [3, 3, 2, 2]
        rig.take_down(2)
        rig.take_down(3)
        rig.send_in_vain()
        assert rig.loads() == [3, 3, 2, 2]
