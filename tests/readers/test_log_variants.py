"""Logs that differ from a program's default: each is read rightly, or asks for what settles it."""

import contextlib
import json
import re

import numpy as np
import polars as pl
import pytest
from balancers import Rig, plain_haproxy, plain_nginx, poisson_trace
from hypothesis import given
from hypothesis import strategies as st
from test_logs import (
    ADDRESSES,
    AGENT,
    COMBINED,
    LOGS,
    TASKS,
    UNIX,
    at,
    common,
    haproxy_http,
    iso,
    log_of,
    tasks_in,
)

from lb_gym import InputError, make_system, read_trace

pytestmark = pytest.mark.filterwarnings("error")
UNNAMED = [(s, d, None) for s, d, _ in TASKS]
SESSIONS = [(0, 40_000, 1), (3_000, 9_000, 2), (20_000, 3_725_000, 1), (31_000, 90_061_000, 2)]
UNNAMED_SESSIONS = [(s, d, None) for s, d, _ in SESSIONS]


@pytest.fixture
def read(tmp_path):
    """Read a log that has these lines for each task, in the order of their ends."""

    def reading(line, tasks=TASKS, head="", tail="", **flags):
        lines = [f"{line(*task)}\n" for task in sorted(tasks, key=lambda t: t[0] + t[1])]
        (tmp_path / "log").write_text(head + "".join(lines) + tail)
        return read_trace(tmp_path / "log", **flags)

    return reading


def nginx(end, rest, status=200):
    return f"{COMBINED.format(common(end))} {rest}".replace(" 200 ", f" {status} ", 1)


def seconds(ms):
    return f"{ms / 1000:.3f}"


def left_out(trace):
    return {reason: lines.tolist() for reason, lines in trace.skipped.items()}


# Each gives the end, the request's time, the servers, and the times of a failed and a last try.
RETRIES = {
    "ingress": lambda e, rt, ua, urt: nginx(e, f"9 {rt} [shop] [] {ua} 0, 31 {urt} 504, 200 f00d"),
    "labelled": lambda e, rt, ua, urt: nginx(
        e, f'urt="{urt}" uct="0.001, 0.002" ua="{ua}" rt={rt}'
    ),
    "commas": lambda e, rt, ua, urt: nginx(e, f"rt={rt}, urt={urt}, upstream={ua}"),
    "bare": lambda e, rt, ua, urt: nginx(e, f"{ua} {rt} {urt} {re.sub('[0-9]+[.]', '0.', urt)}"),
    "redirect": lambda e, rt, ua, urt: nginx(e, f'{rt} "{ua}" "{urt}"'.replace(", ", " : ")),
    "json": lambda e, rt, ua, urt: json.dumps(
        {
            "time_iso8601": iso(e),
            "request_time": rt,
            "upstream_addr": ua,
            "upstream_response_time": urt,
        }
    ),
    "json, no request time": lambda e, rt, ua, urt: json.dumps(
        {"time_local": common(e), "upstream_addr": ua, "upstream_response_time": urt}
    ),
    "json of a stream": lambda e, rt, ua, urt: json.dumps(
        {
            "time_local": common(e),
            "session_time": rt,
            "upstream_addr": ua,
            "upstream_session_time": urt,
        }
    ),
    "[$time_local] $upstream_response_time|$upstream_addr|$request_time": (
        lambda e, rt, ua, urt: f"[{common(e)}] {urt}|{ua}|{rt}"
    ),
    "[$time_local] $upstream_response_time|$upstream_addr": (
        lambda e, rt, ua, urt: f"[{common(e)}] {urt}|{ua}"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", RETRIES)
def test_a_retried_request_lasts_as_long_as_its_last_try(form, read):
    def line(s, d, k):
        failed, lost = ("192.0.2.7:80, ", "60.000, ") if k == 1 else ("", "")
        total = seconds(d + 60_000 if failed else d)
        return RETRIES[form](s + d, total, f"{failed}192.0.2.{k}:80", lost + seconds(d))

    assert tasks_in(read(line, log_format=form if "$" in form else None)) == TASKS


def test_a_retry_in_a_log_without_addresses_loses_no_other_row(read):
    def line(s, d, k):
        lost = "60.000, " if k == 1 else ""
        return nginx(s + d, f'rt={seconds(d + 60_000 if lost else d)} urt="{lost}{seconds(d)}"')

    assert tasks_in(read(line)) == UNNAMED


def test_retries_whose_times_are_not_logged_are_counted_in_a_note(read):
    trace = read(LOGS["nginx labelled"][-1])
    assert any(note.startswith("4 rows had several tries") for note in trace.reading.notes)


JMETER = "timeStamp,elapsed,label,responseCode,responseMessage,threadName\n"


def jmeter(s, d, label="Page", code="200", message="OK", thread=None):
    return f"{int(1000 * UNIX) + s},{d},{label},{code},{message},users 1-{thread or s}"


def jmeter_error(name, message):
    code, text = f"Non HTTP response code: {name}", f"Non HTTP response message: {message}"
    return lambda s, d, _: jmeter(s, d, code=code, message=text)


def k6(s, d, _, code=""):
    return f"http_req_duration,{int(UNIX) + (s + d) // 1000},{d},{code}"


def nginx_json(s, d, **fields):
    return json.dumps({"msec": UNIX + (s + d) / 1000, "request_time": d / 1000, **fields})


def traefik(s, d, **fields):
    return json.dumps({"Duration": d * 10**6, "StartUTC": iso(s), **fields})


ALB = LOGS["alb"][-1]
# name: a header, a line for a task that was served, and one for a request that was not
FAILURES = {
    "nginx": ("", lambda s, d, k: nginx(s + d, f'rt={seconds(d)} uct="0.001"'),
              lambda s, d, k: nginx(s + d, 'rt=9.000 uct="-, -" urt="0.000, 9.000"', 502)),
    "nginx, one try": ("", lambda s, d, k: nginx(s + d, f"request_time={seconds(d)} uct=0.000"),
                       lambda s, d, k: nginx(s + d, "request_time=9.000 uct=-", 504)),
    "nginx ingress": (
        "", lambda s, d, k: nginx(s + d, f"9 {seconds(d)} [a] [] 192.0.2.{k}:80 7 0.1 200 f0"),
        lambda s, d, k: nginx(s + d, "9 0.001 [a] [] 192.0.2.1:80 0 0.001 502 f0", 502)),
    "nginx bare": ("", lambda s, d, k: nginx(s + d, f"{seconds(d)} 0.001 0.250", 502),
                   lambda s, d, k: nginx(s + d, "9.000 - 9.000", 502)),
    "nginx header": ("", lambda s, d, k: nginx(s + d, f'rt={seconds(d)} uht="-"', 504),
                     lambda s, d, k: nginx(s + d, 'rt=9.000 uht="-"', 502)),
    "nginx json": ("", lambda s, d, k: nginx_json(s, d, upstream_connect_time="0.001"),
                   lambda s, d, k: nginx_json(s, d, upstream_connect_time="-")),
    "nginx stream": ("", lambda s, d, k: f"192.0.2.9 [{common(s + d)}] TCP 200 5 7 {seconds(d)}",
                     lambda s, d, k: f"192.0.2.9 [{common(s + d)}] TCP 502 0 0 9.000"),
    "alb": ("", ALB, lambda *task: ALB(*task).replace("0.000 0.001 0.000 200", "-1 -1 -1 504")),
    "jmeter, refused": (JMETER, lambda s, d, k: jmeter(s, d),
                        jmeter_error("org.apache.http.conn.HttpHostConnectException", "refused")),
    "jmeter, no name": (JMETER, lambda s, d, k: jmeter(s, d),
                        jmeter_error("java.net.UnknownHostException", "example.com")),
    "jmeter, timed out": (JMETER, jmeter_error("java.net.SocketTimeoutException", "Read timed out"),
                          jmeter_error("java.net.SocketTimeoutException", "Connect timed out")),
    "k6": ("metric_name,timestamp,metric_value,error_code\n", lambda *task: k6(*task, 1503),
           lambda *task: k6(*task, 1212)),
    "traefik, unrouted": ("", lambda s, d, k: traefik(s, d, RouterName="web@docker"),
                          lambda s, d, k: traefik(s, d, DownstreamStatus=404)),
    "traefik, no origin": ("", lambda s, d, k: traefik(s, d, OriginStatus=404),
                           lambda s, d, k: traefik(s, d, OriginStatus=0)),
    "traefik text": (
        "", lambda s, d, k: f'{COMBINED.format(common(s))} 1 "web@docker" "-" {d}ms',
        lambda s, d, k: f'{COMBINED.format(common(s))} 1 "-" "-" 0ms'),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", FAILURES)
def test_a_connection_that_failed_is_no_task_though_no_server_is_named(name, read):
    head, served, failed = FAILURES[name]
    with pytest.warns(UserWarning, match=r"1 row \(reached no server\)"):
        trace = read(served, head=head, tail=failed(50_000, 9000, 1) + "\n")
    assert [task[1] for task in tasks_in(trace)] == [d for _, d, _ in TASKS]
    assert trace.servers == (ADDRESSES if name in ("alb", "nginx ingress") else ())


def test_an_nginx_that_passes_nothing_on_keeps_its_tasks(read):
    assert tasks_in(read(lambda s, d, k: nginx(s + d, f'rt={seconds(d)} uct="-"'))) == UNNAMED


@pytest.mark.parametrize(
    "rest",
    [
        "$upstream_connect_time $upstream_header_time $request_time",
        '"$upstream_header_time" "$request_time"',
        "$upstream_connect_time total=$request_time",
        "connect $upstream_connect_time total $request_time",
    ],
)
def test_several_bare_times_ask_for_the_log_format(rest, read):
    def line(s, d, _):
        text = rest.replace("$request_time", seconds(d)).replace("$upstream_connect_time", "0.001")
        return nginx(s + d, text.replace("$upstream_header_time", "0.250"))

    with pytest.raises(InputError, match=r"several times with no label.*--log-format"):
        read(line)
    own = f'$remote_addr - $user [$time_local] "$request" $status $sent "$referer" "$agent" {rest}'
    assert tasks_in(read(line, log_format=own)) == UNNAMED


def test_a_format_of_ones_own_asks_for_the_log_format(read):
    with pytest.raises(InputError, match="--log-format"):
        read(lambda s, d, k: f'[{common(s + d)}] example.com "GET /" {seconds(d)}')


@pytest.mark.parametrize(
    ("rest", "servers"),
    [
        ("192.0.2.200:443 {d} 192.0.2.{k}:80", ADDRESSES),
        ('{d} "192.0.2.{k}:80" "192.0.2.200:443"', ADDRESSES),
        ("at=192.0.2.20{k}:443 upstream: 192.0.2.{k}:80 rt={d}", ADDRESSES),
        ("198.51.100.1:{s} 192.0.2.{k}:80 {d}", ()),
    ],
)
def test_nginxs_own_address_is_not_the_server(rest, servers, read):
    trace = read(lambda s, d, k: nginx(s + d, rest.format(s=s + 1, d=seconds(d), k=k)))
    assert (tasks_in(trace), trace.servers) == (TASKS if servers else UNNAMED, servers)


def test_a_streams_own_address_is_not_the_server(read):
    line = LOGS["nginx stream"][-1]
    assert tasks_in(read(lambda *task: line(*task).replace(' "', ' [::1]:443 "', 1))) == TASKS


@pytest.mark.slow
@pytest.mark.parametrize(
    "row",
    [
        lambda s, d, at: {"time_local": common(s + d), "duration": d / 1000, "upstream_addr": at},
        lambda s, d, at: {"@timestamp": iso(s + d), "duration": seconds(d), "upstream_addr": at},
        lambda s, d, at: {"@timestamp": iso(s), "duration": d, "upstream_host": at},
        lambda s, d, at: {"startTime": iso(s), "duration": str(d), "upstreamHost": at},
        lambda s, d, at: {"StartLocal": iso(s), "Duration": d * 10**6, "ServiceAddr": at},
        lambda s, d, at: {
            "StartLocal" if s else "StartUTC": iso(s), "Duration": d * 10**6, "ServiceAddr": at
        },
        lambda s, d, at: {
            "StartLocal": iso(s + 7_200_000).replace(".000", "").replace("Z", "+02:00"),
            "Duration": d * 10**6, "ServiceURL": {"Scheme": "http", "Host": at},
        },
    ],
)  # fmt: skip
def test_json_with_other_keys_is_recognised(row, read):
    assert tasks_in(read(lambda s, d, k: json.dumps(row(s, d, f"192.0.2.{k}:80")))) == TASKS


def caddy(end, duration):
    return {"ts": UNIX + end / 1000, "logger": "http.log.access", "duration": duration}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "flags"),
    [
        (lambda s, d: caddy(s + d, d), {"duration_unit": "ms"}),
        (lambda s, d: caddy(s + d, d * 10**6), {"duration_unit": "ns"}),
        (lambda s, d: {"time_local": common(s + d), "duration": d}, {"duration_unit": "ms"}),
        (lambda s, d: {"time": iso(s), "duration": d / 1000, "response_flags": "-"},
         {"duration_unit": "s"}),
        (lambda s, d: {"time_local": common(s + d), "elapsed": d / 1000},
         {"end_column": "time_local"}),
        (lambda s, d: {"start": iso(s), "duration": d, "termination_state": "--"},
         {"duration_unit": "ms"}),
        (lambda s, d: {"begin": iso(s), "total_duration": d, "upstream_cluster": "app"},
         {"duration_unit": "ms"}),
        (lambda s, d: {"time": iso(s + d), "Duration": d * 10**6, "RouterName": "web"},
         {"end_column": "time", "duration_unit": "ns"}),
    ],
)  # fmt: skip
def test_a_unit_or_a_time_that_cannot_be_told_is_asked_for(row, flags, read):
    def line(s, d, _):
        return json.dumps(row(s, d))

    with pytest.raises(InputError) as asked:
        read(line)
    assert all(f"--{flag.replace('_', '-')}" in str(asked.value) for flag in flags)
    assert tasks_in(read(line, **flags)) == UNNAMED


def test_caddys_console_and_fractions_of_a_smaller_unit_ask_too(read):
    def console(s, d, k):
        return LOGS["caddy console"][-1](s, d, k).replace(f": {d / 1000},", f": {d},")

    with pytest.raises(InputError, match="--duration-unit"):
        read(console)
    with pytest.raises(InputError, match="--duration-unit"):
        read(lambda s, d, _: json.dumps(caddy(s + d, d + 0.5)), 3 * TASKS)


@pytest.mark.parametrize(
    "parts", [("{}-0", "{}-1"), ("{}-0", "{}-0-0", "{}-0-1", "{}-1"), ("https://example.com/a",)]
)
def test_jmeters_parts_of_a_sample_are_not_tasks(parts, read, monkeypatch):
    def lines(s, d, _):
        label = f"Step-{s}"
        rows = [jmeter(s + 1, d - 1, part.format(label), thread=s + 1) for part in parts]
        return "\n".join([jmeter(s, d, label, thread=s + 1), *rows])

    monkeypatch.setattr("lb_gym._readers.formats.lines._BLOCK_CHARACTERS", 100)
    with pytest.warns(UserWarning, match=rf"{4 * len(parts)} rows \(part of another sample\)"):
        assert tasks_in(read(lines, head=JMETER)) == UNNAMED


def test_jmeters_samples_may_have_numbers_or_urls_as_labels(read):
    labels = ["Step", "Step-1", "https://example.com/a", "https://example.com/b"]
    rows = [jmeter(100 * n, 50, label, thread=1) for n, label in enumerate(labels)]
    assert len(read(None, [], JMETER + "\n".join(rows) + "\n")) == 4


@pytest.mark.parametrize("form", ["istio", "envoy json"])
def test_istios_two_directions_ask_which(form, read):
    def line(s, d, k, cluster):
        text = LOGS[form][-1](s, d, k).replace("outbound|80||shop", cluster)
        return text.replace('"}', f'", "upstream_cluster": "{cluster}"}}')

    def both(s, d, k):
        return f"{line(s, d, k, 'outbound|80||db')}\n{line(s - 5, d + 9, 9, 'inbound|80||')}"

    with pytest.raises(InputError, match="--where direction=inbound"):
        read(both)
    assert tasks_in(read(both, where="direction=outbound")) == TASKS
    assert tasks_in(read(both, where={"backend": "outbound|80||db"})) == TASKS


def wowza(s, d, _):
    events = [("connect", 0), ("play", 20), ("stop", d - 10), ("destroy", d - 5), ("disconnect", d)]
    return "\n".join(
        f"{at(s + ms):%Y-%m-%d\t%H:%M:%S}\tCEST\t{event}\tsession\t{ms / 1000}\t7"
        for event, ms in events
    )


def icecast(s, d, _, request="GET /radio.ogg?a=1 HTTP/1.1", status=200):
    return (
        f'192.0.2.9 - - [{common(s + d)}] "{request}" {status} {65_000 + 12 * d} "-" {AGENT} '
        f"{d // 1000}"
    )


def rtmp(s, d, _, command="PLAY"):
    words = {40: "40s", 9: "9s", 3725: "1h 2m 5s", 90_061: "1d 1h 1m 1s"}[d // 1000]
    return f'192.0.2.9 [{common(s + d)}] {command} "live" "cam" "" - 9 99 "" "LNX (9,0)" ({words})'


W3C = "#Version: 1.0\n#Fields: date\ttime\ttz\tx-event\tx-category\tx-duration\tid\n"
NOT_LISTENERS = [
    icecast(0, 0, 1, "GET /status-json.xsl HTTP/1.1"),
    icecast(0, 0, 1, "GET /admin/metadata?song=a HTTP/1.0"),
    icecast(0, 0, 1, "GET /gone.ogg HTTP/1.1", 404),
    icecast(0, 99_000, 1, "SOURCE /radio.ogg ICE/1.0"),
]
# name: the program, the lines of a session, and what comes before and after all sessions
SESSION_LOGS = {
    "icecast": ("Icecast", icecast, "", "\n".join([*NOT_LISTENERS, ""])),
    "rtmp": ("NGINX's RTMP module", rtmp, rtmp(0, 9000, 1, "PUBLISH") + "\n", ""),
    "wowza": ("Wowza", wowza, W3C, W3C),
    "wowza in capitals": ("Wowza", wowza, W3C.upper(), ""),
    "radius": (
        "RADIUS accounting", lambda s, d, k: f"{at(s)},{at(s + 9)},{at(s + d)},{d // 1000}",
        "acctstarttime,acctupdatetime,acctstoptime,acctsessiontime\n", "",
    ),
    "radius events": (
        "RADIUS accounting",
        lambda s, d, k: f"Start;{iso(s)};\nAlive;{iso(s + 2000)};2\nStop;{iso(s + d)};{d // 1000}",
        "Acct-Status-Type;Event-Timestamp;Acct-Session-Time\n", "",
    ),
    "radius, no session time": (
        None, lambda s, d, k: f"{at(s)},{at(s + d)}", "AcctStartTime,AcctStopTime\n", "",
    ),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", SESSION_LOGS)
def test_logs_of_sessions_need_no_flag(name, read):
    program, line, head, tail = SESSION_LOGS[name]
    trace = read(line, SESSIONS, head, tail)
    assert (tasks_in(trace), trace.reading.program) == (UNNAMED_SESSIONS, program)


def test_radius_names_servers_keeps_open_sessions_and_checks_their_time(read):
    def line(s, d, k):
        return f"192.0.2.{k},{at(s)},{at(s + d)},{d // 1000}"

    head = "nasipaddress,acctstarttime,acctstoptime,acctsessiontime\n"
    trace = read(line, SESSIONS, head, f"192.0.2.1,{at(40_000)},NULL,5\n", keep_open=True)
    assert tasks_in(trace) == [*SESSIONS, (40_000, 90_052_000, 1)]
    disagreeing = f"{head}a,{at(0)},{at(50_000)},5\na,{at(20_000)},{at(90_000)},7\n"
    with pytest.raises(InputError, match=r"disagree.*--duration-column"):
        read(None, [], disagreeing)
    assert read(None, [], disagreeing, duration_column="acctsessiontime").mean_duration == 6


def test_where_overrules_which_rows_are_tasks(read):
    def publisher(*task):
        return rtmp(*task, "PUBLISH")

    with pytest.raises(InputError, match="--where"):
        read(publisher, SESSIONS)
    assert tasks_in(read(publisher, SESSIONS, where="command=PUBLISH")) == UNNAMED_SESSIONS
    trace = read(wowza, SESSIONS, W3C, where="x-event=destroy")
    assert [task[1] for task in tasks_in(trace)] == [d - 5 for _, d, _ in SESSIONS]


def test_a_w3c_log_without_its_events_asks(read):
    head = "#Fields: date\ttime\tx-duration\n"
    with pytest.raises(InputError, match=r"resembles a log of Wowza.*--end-column"):
        read(lambda s, d, _: f"{at(s + d):%Y-%m-%d\t%H:%M:%S}\t{d / 1000}", head=head)


def test_rtmp_may_share_its_file_with_requests_that_have_no_duration(read):
    with pytest.warns(UserWarning, match="not a request"):
        trace = read(rtmp, SESSIONS, COMBINED.format(common(0)) + "\n")
    assert tasks_in(trace) == UNNAMED_SESSIONS


def test_another_servers_microseconds_are_not_icecasts_seconds(read):
    with pytest.raises(InputError, match=r"no durations.*--duration-unit s"):
        read(lambda s, d, _: nginx(s + d, 1000 * d))
    trace = read(lambda s, d, _: nginx(s + d, d // 1000), SESSIONS, duration_unit="s")
    assert tasks_in(trace) == UNNAMED_SESSIONS


@pytest.mark.parametrize("mode", ["http", "tcp"])
def test_haproxys_common_format(mode, read):
    def line(s, d, k, server="s{}"):
        request, timers = "GET / HTTP/1.1", f"3 40 1 2 {d + 43}"
        if mode == "tcp":
            request, timers = "TCP ", f"0 43 1 {d + 43} 99"
        return (
            f'192.0.2.9 - - [{common(s - 43)}] "{request}" 200 9 "" "" 4711 {(s - 43) % 1000:03} '
            f'"front~" "be" "{server.format(k)}" {timers} ---- 1 1 0 0 0 0 0 "" ""'
        )

    with pytest.warns(UserWarning, match=r"1 row \(reached no server\)"):
        trace = read(line, tail=line(5, 0, 1, "<NOSRV>") + "\n", where="backend=be")
    assert (tasks_in(trace), trace.servers) == (TASKS, ("be/s1", "be/s2"))


@pytest.mark.slow
def test_real_haproxys_common_format_gives_the_servers_that_got_the_tasks(tmp_path):
    with Rig(make_system("hedge", n=2), tmp_path) as rig:
        usual = plain_haproxy(rig.system, rig.bind, "http")
        rig.start("haproxy", usual.replace("httplog", "httplog clf"))
        pools, *_ = rig.play(poisson_trace(0, 6, 2, 0.05), in_real_time=True)
        (tmp_path / "log").write_bytes(rig.log)
    trace = read_trace(tmp_path / "log")
    assert sorted(trace.servers[at] for at in trace.served_by) == sorted(
        f"pool/s{k}" for k in pools
    )


@pytest.mark.slow
def test_real_nginxs_retry_goes_to_the_server_that_answered(tmp_path):
    own = '$remote_addr - - [$time_local] "$request" $status 0 "-" "-" $server_addr:$server_port '
    own += "$request_time $upstream_addr $upstream_response_time $upstream_connect_time"
    with Rig(make_system("hedge", n=2), tmp_path) as rig:
        rig.start("nginx", plain_nginx(rig.system, rig.bind, "http", own))
        rig.take_down(0)
        rig.play(poisson_trace(0, 4, 2, 0.05), in_real_time=True)
        (tmp_path / "log").write_bytes(rig.log)
    trace = read_trace(tmp_path / "log")
    assert b", " in rig.log
    assert (len(trace), trace.servers) == (4, (rig.system.classes[1].servers[0][1],))
    assert not any("several tries" in note for note in trace.reading.notes)


WRAPPINGS = {
    "compose": lambda text: f"edge-1  | {text}",
    "compose in colour": lambda text: f"\x1b[36medge_1 |\x1b[0m {iso(0)} {text}",
    "docker": lambda text: json.dumps({"log": f"{text}\n", "stream": "stdout", "time": iso(0)}),
    "cri": lambda text: f"{iso(0)} stdout F {text}",
    "kubectl": lambda text: f"[pod/edge-7d/proxy] {text}",
    "journal": lambda text: f"Apr 01 00:00:00 edge proxy[14]: {text}",
    "journal in json": lambda text: json.dumps({"__REALTIME_TIMESTAMP": "17", "MESSAGE": text}),
    "rfc 5424": lambda text: f'<134>1 {iso(0)} edge proxy 14 - [a b="1;2"][c d="]"] {text}',
    "syslog in docker": lambda text: json.dumps({"log": f"<134>Apr  1 00:00:00 proxy[8]: {text}"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("wrapping", WRAPPINGS)
@pytest.mark.parametrize(
    "name", ["haproxy http", "nginx ingress", "nginx json", "istio", "caddy console", "alb"]
)
def test_a_log_is_read_within_its_wrapping(name, wrapping, tmp_path):
    (tmp_path / "log").write_text("\n".join(map(WRAPPINGS[wrapping], log_of(name).splitlines())))
    trace = read_trace(tmp_path / "log")
    assert (tasks_in(trace), trace.skipped) == (TASKS if LOGS[name][2] else UNNAMED, {})


@pytest.mark.parametrize("wrapping", ["compose", "docker"])
def test_a_log_format_applies_within_the_wrapping(wrapping, read):
    def line(s, d, k):
        return WRAPPINGS[wrapping](f"{UNIX + (s + d) / 1000:.3f} {seconds(d)} site{k}")

    trace = read(line, log_format="$msec $request_time $host", where="host=site1")
    assert tasks_in(trace) == [(s, d, None) for s, d, k in TASKS if k == 1]


def test_a_tables_own_columns_win_over_a_log_that_it_quotes(read):
    def line(s, d, k):
        return json.dumps({"start": s / 1000, "end": (s + d) / 1000, "log": haproxy_http(9, 9, k)})

    assert tasks_in(read(line)) == UNNAMED


def test_where_picks_a_backend_and_what_was_read_counts_the_rest(cli, tmp_path):
    others = [haproxy_http(7, 9, 1).replace("be/s1", name) for name in ("be2/s1", "x/<NOSRV>")]
    path = tmp_path / "log"
    path.write_text(log_of("haproxy syslog") + "\n".join([*others, ""]))
    trace = read_trace(path, where="backend=be")
    assert (tasks_in(trace), left_out(trace)) == (TASKS, {"not where backend=be": [5, 6]})
    with pytest.warns(UserWarning, match="reached no server"):
        assert len(read_trace(path, where={})) == 5
    assert len(read_trace(path, where=["frontend=front", "server=be/s1", "server=be2/s1"])) == 3
    cli("bound", "--trace", path, "--where", "backend=api", status=2)
    assert "'backend' has ['be', 'be2', 'x']" in cli.stderr
    assert "Did you mean 'backend'" in cli(
        "bound", "--trace", path, "--where", "bakend=a", status=2
    )
    assert "column=value" in cli("bound", "--trace", path, "--where", "be", status=2)
    assert "--where needs --trace" in cli("bound", "--where", "a=b", status=2)


def test_where_leaves_no_step_of_a_job_that_it_drops(read):
    jobs = "JobID|State|Start|End\n1|FAILED|0|9\n1.extern|COMPLETED|0|9\n2|COMPLETED|3|5\n"
    with pytest.warns(UserWarning, match="a step of a job"):
        assert tasks_in(read(None, [], jobs, where="State=COMPLETED")) == [(0, 2000, None)]


@pytest.mark.parametrize(
    ("name", "where", "kept"),
    [
        ("nginx ingress", ["backend=shop-80", "status=200", "server=192.0.2.1:80"], 2),
        ("nginx json", "upstream_addr=192.0.2.2:80", 2),
        ("k6 json", "metric=http_req_waiting", 4),
    ],
)
def test_where_names_a_logs_own_columns(name, where, kept, read):
    assert len(read(LOGS[name][-1], head=LOGS[name][-2], where=where)) == kept


@pytest.mark.parametrize(
    "names",
    [
        ("StartUTC", "Duration"),
        ("start_time", "duration", "upstream_host"),
        ("timeStamp", "elapsed", "label"),
    ],
)
def test_a_log_may_be_a_frame_with_types(names):
    per_ms = 10**6 if "Duration" in names else 1
    rows = [(at(s), d * per_ms, "a:80")[: len(names)] for s, d, _ in TASKS]
    trace = read_trace(pl.DataFrame(rows, list(names), orient="row"))
    assert [task[:2] for task in tasks_in(trace)] == [task[:2] for task in TASKS]


def test_a_rotated_file_that_where_empties_is_passed_over(tmp_path):
    (tmp_path / "a").write_text(log_of("haproxy http"))
    (tmp_path / "b").write_text(log_of("haproxy http").replace("be/", "api/"))
    with pytest.warns(UserWarning, match=r"b: the file has no usable rows.*\['api'\]"):
        assert tasks_in(read_trace([tmp_path / "a", tmp_path / "b"], where="backend=be")) == TASKS


def test_the_command_says_how_many_rows_where_dropped(cli, tmp_path):
    (tmp_path / "t.csv").write_text("start,end,site\n0,4,a\n1,2,b\n1,3,a\n")
    found = cli(
        "evaluate", "--trace", tmp_path / "t.csv", "--where", "site=a", "--rho", 0.25, "--json"
    )
    assert found["trace"]["tasks"] == 2
    assert "rows left out: 1 (not where site=a)" in cli.stderr


@given(st.lists(st.tuples(st.sampled_from(["a", "a.", "ab", "b=c", None]), st.integers(1, 3))))
def test_where_keeps_what_plain_python_keeps(labels):
    labels = [("a.", 2), *labels]
    sites, zones = zip(*labels, strict=True)
    starts = np.arange(len(labels))
    frame = pl.DataFrame(
        {"start": starts, "end": starts + 1, "Site": sites, "zone": np.array(zones, float)}
    )
    unmatched = pytest.warns(UserWarning, match="Site=b=c matches no row")
    with contextlib.nullcontext() if "b=c" in sites else unmatched:
        trace = read_trace(frame, where={"site": ["a.", "b=c"], "zone": 2})
    kept = [at for at, (site, zone) in enumerate(labels) if site in ("a.", "b=c") and zone == 2]
    assert trace.starts.tolist() == kept
    assert sum(map(len, trace.skipped.values())) == len(labels) - len(kept)
