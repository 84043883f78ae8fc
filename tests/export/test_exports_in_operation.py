"""Exports on the real HAProxy and NGINX, through crashes, drains, overloads and merges."""

import functools
import re
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from balancers import HOST, STREAM_MODULE, Rig, checking_every, poisson_trace
from common import STORED

import lb_gym
from lb_gym import PoolClass, System, export, make_system, read_trace
from lb_gym._model.servers import pools_named

pytestmark = pytest.mark.slow
V1 = STORED / "v1"
both_modes = pytest.mark.parametrize("mode", ["tcp", "http"])
both_programs = pytest.mark.parametrize("name", ["haproxy", "nginx"])


@functools.cache
def system_of(gpus=2, cpus=2):
    """JLMU fills gpu servers to 3 and then cpu servers, and the load tests end at 6."""
    gpu = {"kind": "measured", "tasks": [1, 3, 6], "values": [10, 30, 0]}
    cpu = {"kind": "measured", "tasks": [1, 6], "values": [1, 6]}
    system = System([PoolClass(gpus, gpu, "gpu", 2), PoolClass(cpus, cpu, "cpu", 1)], 1)
    return make_system(system, trace=poisson_trace(0, 200, 2.5 * gpus))


def exported(rig, name, mode, system=None):
    """JLMU's export. After HAProxy's first health check, no other comes to its help."""
    text = export(system or rig.system, "jlmu", to=name, bind=rig.bind, mode=mode)
    return checking_every("24h", text)


def fill(rig, count):
    """Send that many more tasks, one after another, and give the tasks that each pool holds."""
    for task in range(len(rig.clients), len(rig.clients) + count):
        rig.send(task)
    return rig.loads()


def assert_the_log_says_where_tasks_went(rig, system=None):
    """End all tasks. The pools that the log gives them must be those that held them."""
    loads = rig.loads()
    time.sleep(0.02)  # a log in which no task lasts a tick of the clock is refused
    for task in list(rig.held):
        rig.end(task)
    (rig.folder / "log").write_bytes(rig.log)
    trace = read_trace(rig.folder / "log")
    pools = np.array(pools_named(system or rig.system, trace.servers))[trace.served_by]
    assert np.bincount(pools, minlength=len(loads)).tolist() == loads


@both_modes
@both_programs
@pytest.mark.parametrize(
    ("gpus", "cpus", "crashed"), [(1, 2, [0]), (2, 1, [2]), (2, 2, [0]), (5, 1, range(5))]
)
@pytest.mark.filterwarnings("ignore:.*not a request", "error:.*taken for one server")
def test_a_crash_loses_no_connection(name, mode, gpus, cpus, crashed, tmp_path):
    with Rig(system_of(gpus, cpus), tmp_path) as rig:
        rig.start(name, exported(rig, name, mode))
        for pool in crashed:
            rig.take_down(pool)
        rig.send_together(range(40))
        assert len(rig.held) == 40
        assert_the_log_says_where_tasks_went(rig)


@both_modes
def test_a_server_that_crashed_gets_tasks_again_once_it_passes_its_checks(mode, tmp_path):
    with Rig(system_of(1, 1), tmp_path) as rig:
        text = export(rig.system, "jlmu", bind=rig.bind, mode=mode)
        rig.start("haproxy", checking_every("200ms", text))
        rig.take_down(0)
        assert fill(rig, 2) == [0, 2]
        rig.bring_back(0)
        rig.wait(lambda: b"Server gpu/s0 is UP" in rig.log)
        assert fill(rig, 4) == [3, 3]


@both_modes
@pytest.mark.parametrize(
    ("out", "back"),
    [("state drain", "state ready"), ("weight 0", "weight 1"), ("state maint", "state ready")],
)
@pytest.mark.parametrize(
    ("servers", "loads", "then"),
    [
        (["gpu/s0"], [0, 3, 4, 4], [3, 3, 4, 4]),
        (["gpu/s0", "gpu/s1"], [0, 0, 15, 15], [3, 3, 15, 15]),
        (["cpu/s2", "cpu/s3"], [15, 15, 0, 0], [15, 15, 6, 6]),
    ],
)
def test_haproxy_skips_servers_that_are_taken_out(mode, out, back, servers, loads, then, tmp_path):
    with Rig(system_of(), tmp_path) as rig:
        rig.start("haproxy", exported(rig, "haproxy", mode))
        for server in servers:
            rig.command(f"set server {server} {out}")
        assert fill(rig, sum(loads)) == loads
        for server in servers:
            rig.command(f"set server {server} {back}")
        assert fill(rig, sum(then) - sum(loads)) == then


@both_modes
def test_haproxy_refuses_a_task_when_every_server_has_weight_0(mode, tmp_path):
    """The backups must not take it, though they do not follow a server's weight."""
    with Rig(system_of(1, 1), tmp_path) as rig:
        rig.start("haproxy", exported(rig, "haproxy", mode))
        rig.command("set server gpu/s0 weight 0; set server cpu/s1 weight 0")
        rig.send_together([0])
        assert rig.loads() == [0, 0]


@both_modes
@pytest.mark.parametrize("down", [[0], [0, 1], [2, 3]])
def test_nginx_skips_servers_that_are_marked_down_as_its_comments_say(mode, down, tmp_path):
    with Rig(system_of(), tmp_path) as rig:
        text = exported(rig, "nginx", mode)
        for pool in down:
            text = text.replace(f";  # s{pool}", " down;")
        rig.start("nginx", text)
        assert [pool for pool, tasks in enumerate(fill(rig, 30)) if not tasks] == down


@both_modes
@pytest.mark.parametrize(
    ("name", "overloaded"),
    # HAProxy brings all 78 tasks to the ratio of the weights, and NGINX the last 60.
    [("haproxy", [26, 26, 13, 13]), ("nginx", [3 + 20, 3 + 20, 6 + 10, 6 + 10])],
)
def test_past_the_load_test_tasks_are_spread_by_weight(name, overloaded, mode, tmp_path):
    with Rig(system_of(), tmp_path) as rig:
        text = exported(rig, name, mode)
        assert re.search(r"18 tasks run\w*, further tasks are spread", text.replace("\n# ", " "))
        rig.start(name, text)
        assert fill(rig, 6) == [3, 3, 0, 0]
        assert fill(rig, 12) == [3, 3, 6, 6]
        assert fill(rig, 60) == overloaded
        assert_the_log_says_where_tasks_went(rig)
        assert fill(rig, 8) == [3, 3, 1, 1]


def merged_into_haproxy(rig, mode, defaults="", server_options=""):
    """A user's file, into which the export is merged as its comments say."""
    text = exported(rig, "haproxy", mode)
    rules = "".join(re.findall(r"(?m)^ +use_backend .*\n", text))
    backends = text[text.index("\nbackend ") :]
    backends = re.sub(r"(?m)^ +default-server .*", rf"\g<0> {server_options}", backends)
    accepting = "tcp-request content accept" if mode == "tcp" else "http-request allow"
    return f"""global
    nbthread 1
    log stdout format raw local0
defaults
    log global
    retries 0
    timeout connect 1m
    timeout client 1m
    timeout server 1m
    {defaults}
frontend own
    bind {rig.bind}
    mode {mode}
    option {mode}log
    {accepting} if {{ src {HOST} }}
    use_backend other if {{ src_port 1 }}
    default_backend other
{rules}
backend other
    mode {mode}
{backends}"""


@both_modes
def test_haproxy_merged_after_an_accept_or_allow_rule_runs_the_policy(mode, tmp_path):
    with Rig(system_of(), tmp_path) as rig:
        defaults = "default-server check inter 24h weight 10"
        rig.start("haproxy", merged_into_haproxy(rig, mode, defaults))
        assert fill(rig, 10) == [3, 3, 2, 2]
        assert_the_log_says_where_tasks_went(rig)
        rig.take_down(0)
        rig.take_down(1)
        rig.send_together(range(40))
        assert len(rig.held) == 40


@both_modes
@pytest.mark.parametrize(
    "own", [{"defaults": "default-server maxconn 2"}, {"server_options": "maxconn 2"}]
)
def test_haproxy_merged_with_a_maxconn_queues_only_when_all_are_full(own, mode, tmp_path):
    with Rig(system_of(), tmp_path) as rig:
        rig.start("haproxy", merged_into_haproxy(rig, mode, **own))
        assert fill(rig, 4) == [2, 2, 0, 0]
        assert fill(rig, 4) == [2, 2, 2, 2]
        rig.begin(8)
        rig.wait(lambda: "\ngpu,BACKEND,1," in rig.ask("show stat"))  # one task in its queue
        rig.end(0)
        rig.wait(lambda: 8 in rig.held)
        assert rig.loads() == [2, 2, 2, 2]


@both_modes
def test_haproxy_does_not_inherit_a_slowstart(mode, tmp_path):
    """A server that is warming up would pass its tasks on to its sibling."""
    with Rig(system_of(), tmp_path) as rig:
        defaults = "default-server slowstart 1h maxconn 100"
        rig.start("haproxy", merged_into_haproxy(rig, mode, defaults))
        rig.command("set server gpu/s0 state maint; set server gpu/s0 state ready")
        assert fill(rig, 10) == [3, 3, 2, 2]


@both_modes
def test_nginx_merged_as_its_comments_say_runs_the_policy(mode, tmp_path):
    with Rig(system_of(), tmp_path) as rig:
        text = exported(rig, "nginx", mode)
        shared = text[text.index("    log_format") : text.index("    server {")]
        passing = text[text.index("access_log") : text.index("}", text.index("access_log"))]
        head = f"load_module {STREAM_MODULE}; events {{}} stream {{"
        if mode == "http":
            head = "events {} http { client_max_body_size 1k; proxy_buffering on;"
            passing = f"location / {{ allow {HOST}; deny all; {passing} }}"
        rig.start("nginx", f"{head} {shared} server {{ listen {rig.bind}; {passing} }} }}")
        assert fill(rig, 10) == [3, 3, 2, 2]
        assert_the_log_says_where_tasks_went(rig)


def read_until(connection, end, received=b""):
    while not received.endswith(end):
        fresh = connection.recv(1 << 16)
        assert fresh, received[:200]
        received += fresh
    return received


@both_modes
@both_programs
def test_a_websocket_passes_and_counts_as_a_task(name, mode, tmp_path):
    with Rig(system_of(), tmp_path) as rig:
        rig.start(name, exported(rig, name, mode))
        # The key, its answer and the two frames are the examples of RFC 6455.
        upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\n"
        key = "Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ=="
        answer = "Sec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\n\r\n"
        masked, plain = bytes.fromhex("818537fa213d7f9f4d5158"), b"\x81\x05Hello"
        rig.send(0, upgrade + key)
        client, (_, server) = rig.clients[0], rig.held[0]
        request = read_until(server, b"\r\n\r\n", rig.requests[0]).decode().lower().split("\r\n")
        needed = {"get /0 http/1.1", "connection: upgrade", "upgrade: websocket", "host: test:81"}
        assert needed <= set(request)
        server.sendall(f"HTTP/1.1 101 Switching Protocols\r\n{upgrade}{answer}".encode())
        assert read_until(client, b"\r\n\r\n").startswith(b"HTTP/1.1 101")
        client.sendall(masked)
        assert read_until(server, masked) == masked
        server.sendall(plain)
        assert read_until(client, plain) == plain
        assert fill(rig, 7) == [3, 3, 1, 1]


@both_modes
@both_programs
def test_each_server_sent_event_arrives_before_the_next_is_sent(name, mode, tmp_path):
    with Rig(system_of(1, 1), tmp_path) as rig:
        rig.start(name, exported(rig, name, mode))
        rig.send(0)
        client, (_, server) = rig.clients[0], rig.held[0]
        head = "Content-Type: text/event-stream\r\nTransfer-Encoding: chunked"
        server.sendall(f"HTTP/1.1 200 OK\r\n{head}\r\n\r\n".encode())
        for number in range(3):
            event = b"data: %d\n\n" % number
            server.sendall(b"%x\r\n%s\r\n" % (len(event), event))
            assert read_until(client, event + b"\r\n").count(b"data:") == 1


@both_modes
@both_programs
def test_a_body_of_2_mb_arrives_whole(name, mode, tmp_path):
    body = np.random.default_rng(0).bytes(2 << 20)
    with Rig(system_of(1, 1), tmp_path) as rig, ThreadPoolExecutor(1) as thread:
        rig.start(name, exported(rig, name, mode))
        rig.begin(0, f"Content-Length: {len(body)}\r\nConnection: close", "POST")
        sending = thread.submit(rig.clients[0].sendall, body)
        rig.wait(lambda: rig.held or rig.logged)
        assert rig.held, rig.log
        request = read_until(rig.held[0][1], body[-32:], rig.requests[0])
        sending.result()
        assert request.partition(b"\r\n\r\n")[2] == body
        rig.end(0)


@both_modes
@both_programs
def test_the_log_is_read_when_the_scenario_says_localhost(name, mode, tmp_path):
    with Rig(system_of(), tmp_path) as rig:
        if {entry[4][0] for entry in socket.getaddrinfo("localhost", None)} != {HOST}:
            pytest.skip("localhost has further addresses here, on which the rig does not listen")
        classes = [
            replace(c, servers=[(own, at.replace(HOST, "localhost")) for own, at in c.servers])
            for c in rig.system.classes
        ]
        system = make_system(System(classes, 1), trace=rig.system.trace)
        rig.start(name, exported(rig, name, mode, system))
        assert fill(rig, 10) == [3, 3, 2, 2]
        assert_the_log_says_where_tasks_went(rig, system)


@both_programs
def test_chinese_names_of_one_length_stay_apart(name, tmp_path):
    with Rig(system_of(), tmp_path, ["服务器一", "服务器二", "服务器三", "服务器四"]) as rig:
        rig.start(name, exported(rig, name, "tcp"))
        assert sorted(fill(rig, 9)) == [1, 2, 3, 3]
        assert_the_log_says_where_tasks_went(rig)


@both_modes
@both_programs
@pytest.mark.parametrize(
    ("names", "mangled"),
    [
        (["gpu1", "gpu2", "cpu1", "cpu2"], ["gpu1", "gpu2", "cpu1", "cpu2"]),
        (["显卡1", "显卡", "主机1", "é"], ["__1", "__", "__1", "_"]),
    ],
)
def test_the_log_of_a_version_1_export_is_still_read(name, mode, names, mangled, tmp_path):
    with Rig(make_system(lb_gym.example_trace().with_name("servers.toml")), tmp_path, names) as rig:
        text = (V1 / f"{name}-{mode}.cfg").read_text().replace(f"{HOST}:8080", rig.bind)
        addresses = [address for c in rig.system.classes for _, address in c.servers]
        for pool, stored in enumerate(["gpu1", "gpu2", "cpu1", "cpu2"]):
            text = text.replace(f"192.0.2.{pool + 1}:80", addresses[pool])
            text = text.replace(stored, mangled[pool])
        assert "192.0.2." not in text
        rig.start(name, text)
        assert sorted(fill(rig, 11)) == [1, 2, 4, 4]
        assert_the_log_says_where_tasks_went(rig)
