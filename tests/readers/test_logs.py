"""The logs of known programs, written here as each program's documentation describes them."""

import datetime
import gzip
import json
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lb_gym
from lb_gym import InputError, PoolClass, System, evaluate, make_system, read_trace

ZERO = datetime.datetime(2025, 3, 31, 23, 59, 30)
UNIX = ZERO.replace(tzinfo=datetime.UTC).timestamp()
TASKS = [(0, 40_000, 1), (3_250, 9_750, 2), (20_500, 31_500, 1), (31_125, 12_875, 2)]
"""The start and the duration in ms, and the server. Each ends on a whole second."""
AGENT = '"Browser/5.0 (One, Two; Three) [en] Engine/1.250"'
COMBINED = '192.0.2.9 - a user [{}] "GET /a?b=0.125 HTTP/1.1" 200 31 "-" ' + AGENT


def at(ms):
    return ZERO + datetime.timedelta(milliseconds=ms)


def iso(ms):
    return at(ms).isoformat(timespec="milliseconds") + "Z"


def common(ms):
    return f"{at(ms):%d/%b/%Y:%H:%M:%S} +0000"


def haproxy(ms):
    return f"192.0.2.9:4711 [{at(ms):%d/%b/%Y:%H:%M:%S}.{ms % 1000:03}] front~"


def haproxy_http(s, d, k):
    timers = f"{k}/{40 * k}/1/{d - 2}/{d + 41 * k}"
    return f'{haproxy(s - 41 * k)} be/s{k} {timers} 200 9 - - ---- 1/1/0/0/0 0/0 "GET / HTTP/1.1"'


def envoy_end(d, host):
    return f'0 12 {d} 5 "-" {AGENT} "id" "example.com" "{host}"'


ADDRESSES = ("192.0.2.1:80", "192.0.2.2:80")
NAMES = ("be/s1", "be/s2")
# name: the program, what its time marks, its servers, a header, and the line of a task
LOGS = {
    "haproxy tcp": ("HAProxy", "start", NAMES, "", lambda s, d, k: (
        f"{haproxy(s - 70 * k)} be/s{k} {70 * k}/0/{d + 70 * k} 212 -- 0/0/0/0/3 0/0"
    )),
    "haproxy http": ("HAProxy", "start", NAMES, "", haproxy_http),
    "haproxy syslog": ("HAProxy", "start", NAMES, "", lambda s, d, k: (
        f"Apr  1 00:00:00 edge haproxy[14]: {haproxy_http(s, d, k)}"
    )),
    "haproxy rfc 5424": ("HAProxy", "start", NAMES, "", lambda s, d, k: (
        f"<134>1 {iso(s + d)} edge haproxy 14 - - {haproxy_http(s, d, k)}"
    )),
    "nginx combined": ("NGINX", "end", (), "", lambda s, d, k: (
        f'{COMBINED.format(common(s + d))} "-" {d / 1000:.3f} 0.004 .'
    )),
    "nginx labelled": ("NGINX", "end", ADDRESSES, "", lambda s, d, k: (
        f'{COMBINED.format(common(s + d))} urt="0.001" rt={d / 1000:.3f} uct="-, 0.000" '
        f'ua="192.0.2.7:80, 192.0.2.{k}:80"'
    )),
    "nginx ingress": ("NGINX", "end", ADDRESSES, "", lambda s, d, k: (
        f"{COMBINED.format(common(s + d))} 411 {d / 1000:.3f} [shop-80] [] 192.0.2.{k}:80 31 "
        "0.004 200 f00d"
    )),
    "nginx stream": ("NGINX", "end", ADDRESSES, "", lambda s, d, k: (
        f'192.0.2.9 [{common(s + d)}] TCP 200 5 7 {d / 1000:.3f} "192.0.2.{k}:80" "7" "5" "0.001"'
    )),
    "nginx json": ("NGINX", "end", ADDRESSES, "", lambda s, d, k: json.dumps({
        "time_local": common(0), "msec": f"{UNIX + (s + d) / 1000:.3f}",
        "request_time": f"{d / 1000:.3f}", "upstream_addr": f"192.0.2.{k}:80",
    })),
    "envoy": ("Envoy or Istio", "start", ADDRESSES, "", lambda s, d, k: (
        f'[{iso(s)}] "GET / HTTP/2" 200 - {envoy_end(d, f"tcp://192.0.2.{k}:80")}'
    )),
    "istio": ("Envoy or Istio", "start", ADDRESSES, "", lambda s, d, k: (
        f'[{iso(s)}] "GET / HTTP/1.1" 418 - via_upstream - "-" {envoy_end(d, f"192.0.2.{k}:80")} '
        "outbound|80||shop 192.0.2.8:37 192.0.2.7:80 192.0.2.8:46 - default"
    )),
    "envoy json": ("Envoy or Istio", "start", ADDRESSES, "", lambda s, d, k: json.dumps(
        {"duration": d, "upstream_host": f"192.0.2.{k}:80", "start_time": iso(s)}
    )),
    "alb": ("AWS ALB", "start and its end", ADDRESSES, "", lambda s, d, k: (
        f"h2 {iso(s + d)[:-1]}000Z app/shop/50dc 192.0.2.9:28 192.0.2.{k}:80 0.000 0.001 0.000 200 "
        f'200 5 257 "GET https://example.com:443/ HTTP/2.0" {AGENT} CIPHER TLSv1.2 arn:aws:x '
        f'"Root=1-5" "-" "-" 1 {iso(s)[:-1]}000Z "forward" "-" "-" "192.0.2.{k}:80" "200" "-" "-"'
    )),
    "caddy": ("Caddy", "end", (), '{"level":"info","ts":1.5,"logger":"tls"}\n', lambda s, d, k: (
        json.dumps({
            "level": "info", "ts": UNIX + (s + d) / 1000, "logger": "http.log.access.log0",
            "duration": d / 1000,
        })
    )),
    "caddy in words": ("Caddy", "end", (), "", lambda s, d, k: json.dumps(
        {"level": "info", "ts": iso(s + d), "logger": "http.log.access", "duration": f"{d}ms"}
    )),
    "caddy console": ("Caddy", "end", (), "", lambda s, d, k: (
        f"{at(s + d):%Y/%m/%d %H:%M:%S}.000\tINFO\thttp.log.access\thandled request\t"
        + json.dumps({"request": {"uri": "/"}, "duration": d / 1000, "size": 9})
    )),
    "traefik json": ("Traefik", "start", ADDRESSES, "", lambda s, d, k: json.dumps({
        "Duration": d * 10**6, "OriginDuration": 5, "ServiceAddr": f"192.0.2.{k}:80",
        "StartUTC": iso(s)[:-1].rstrip("0").rstrip(".") + "Z", "time": iso(s + d),
    })),
    "jmeter": (
        "JMeter", "start", (),
        'timeStamp,elapsed,label,responseMessage,Latency\n1,9,all,"Number of samples in '
        'transaction : 4, number of failing samples : 0",0\n',
        lambda s, d, k: f'{int(1000 * UNIX) + s},{d},"a, b",OK,3',
    ),
    "k6": ("k6", "end", (), "metric_name,timestamp,metric_value,url\n", lambda s, d, k: "\n".join(
        f"{metric},{int(UNIX) + (s + d) // 1000},{value:.6f},200"
        for metric, value in (("http_reqs", 1), ("http_req_duration", d), ("vus", 2))
    )),
    "k6 json": (
        "k6", "end", (), '{"type":"Metric","data":{"type":"trend"},"metric":"http_req_duration"}\n',
        lambda s, d, k: "\n".join(
            json.dumps({"type": "Point", "data": {"time": iso(s + d), "value": d}, "metric": name})
            for name in ("http_req_duration", "http_req_waiting")
        ),
    ),
}  # fmt: skip


@pytest.fixture
def write(tmp_path):
    def written(text, name="log"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return written


def log_of(name, tasks=TASKS):
    *_, header, line = LOGS[name]
    return header + "".join(f"{line(*task)}\n" for task in sorted(tasks, key=lambda t: t[0] + t[1]))


def tasks_in(trace):
    servers = [None] * len(trace) if trace.served_by is None else trace.served_by + 1
    starts, durations = np.round(1000 * np.array([trace.starts, trace.ends - trace.starts]))
    return list(zip(starts, durations, servers, strict=True))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", LOGS)
def test_each_program_needs_no_flag(name, write, cli):
    program, marks, servers, *_ = LOGS[name]
    trace = read_trace(write(log_of(name)))
    assert tasks_in(trace) == [(s, d, k if servers else None) for s, d, k in TASKS]
    assert (trace.reading.program, trace.servers, trace.skipped) == (program, servers, {})
    assert f"It is a log of {program}, which stamps a task's {marks}." in trace.reading.notes


def test_traefiks_text_stamps_the_start_in_whole_seconds(write):
    lines = [
        f'{COMBINED.format(common(s))} {s} "web@docker" "http://192.0.2.{k}:80" {d}ms\n'
        for s, d, k in TASKS
    ]
    trace = read_trace(write("".join(lines)))
    assert tasks_in(trace) == [(s // 1000 * 1000, d, k) for s, d, k in TASKS]
    assert (trace.reading.program, trace.servers) == ("Traefik", ADDRESSES)


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("haproxy tcp", f"{haproxy(5)} be/<NOSRV> -1/-1/0 0 SC 0/0/0/0/0 0/0"),
        ("haproxy tcp", f"{haproxy(5)} be/s1 0/-1/3000 0 SC 0/0/0/0/3 0/0"),
        ("haproxy http", f'{haproxy(5)} be/<STATS> 0/0/0/0/1 200 9 - - LR-- 1/1/0/0/0 0/0 "GET /"'),
        ("nginx labelled", f'{COMBINED.format(common(5))} urt="-" rt=0.000 ua="-"'),
        ("nginx stream", f'192.0.2.9 [{common(5)}] TCP 502 0 0 0.000 "pool" "0" "0" "0.000"'),
        ("nginx stream", f'192.0.2.9 [{common(5)}] TCP 502 0 0 5.000 "192.0.2.1:80" "0" "0" "-"'),
        ("nginx labelled", f'{COMBINED.format(common(5))} rt=5.000 uct="-" ua="192.0.2.1:80"'),
        ("nginx json", f'{{"msec": "{UNIX}", "request_time": "0.000", "upstream_addr": ""}}'),
        ("envoy", f'[{iso(5)}] "GET / HTTP/2" 503 UH {envoy_end(0, "-")}'),
        ("envoy", f'[{iso(5)}] "GET / HTTP/2" 503 UF,URX {envoy_end(9, "192.0.2.1:80")}'),
        ("envoy json", f'{{"duration": 0, "upstream_host": null, "start_time": "{iso(5)}"}}'),
        ("alb", LOGS["alb"][-1](5, 1, 1).replace(" 192.0.2.1:80 ", " - ")),
        ("traefik json", f'{{"Duration": 9, "StartUTC": "{iso(5)}"}}'),
    ],
)
def test_requests_that_reached_no_server_are_left_out_and_counted(name, line, write):
    with pytest.warns(UserWarning, match=r"1 row \(reached no server\): line 5"):
        assert tasks_in(read_trace(write(f"{log_of(name)}{line}\n"))) == TASKS


@pytest.mark.parametrize("written", [str, int, float])
def test_a_streams_status_of_502_in_json_is_no_task(written, write):
    rows = [
        {"msec": UNIX + k, "session_time": 2, "upstream_addr": "a:80", "status": written(status)}
        for k, status in enumerate([200, 502, 200])
    ]
    with pytest.warns(UserWarning, match=r"1 row \(reached no server\): line 2"):
        assert len(read_trace(write("".join(json.dumps(row) + "\n" for row in rows)))) == 2


def test_haproxys_queue_time_of_one_in_tcp_mode_is_no_wait(write):
    """The first two are what HAProxy 2.6 writes for connections that were not queued."""
    timers = {0: "1/0/0", 10: "1/0/4", 20: "0/0/4", 30: "8/0/7"}
    log = "".join(f"{haproxy(s)} be/s1 {t} 9 -- 1/1/0/0/0 0/0\n" for s, t in timers.items())
    assert tasks_in(read_trace(write(log))) == [(0, 0, 1), (10, 4, 1), (20, 4, 1), (37, 0, 1)]


def test_a_duration_that_the_log_lacks_is_not_made_up(write):
    early = log_of("haproxy tcp").replace("/0/", "/0/+", 1).replace(" 140/0/", " 140/0/+")
    with pytest.warns(UserWarning, match="logasap"):
        assert len(read_trace(write(early))) == 2
    plain = write("".join(COMBINED.format(common(s)) + "\n" for s, _, _ in TASKS))
    with pytest.raises(InputError, match=r"Add \$request_time"):
        read_trace(plain)
    assert len(make_system(trace=plain, service="exponential", rho=0.1).trace) == 4


@pytest.mark.slow
@given(st.sampled_from(["haproxy http", "haproxy tcp", "nginx labelled", "envoy", "k6"]), st.data())
def test_a_last_line_that_is_cut_anywhere_gives_no_wrong_task(tmp_path_factory, name, data):
    last = LOGS[name][-1](50_000, 17_000, 2).removesuffix("\nvus,1743465637,2.000000,200")
    first = last.rfind("\n") + 1
    path = tmp_path_factory.mktemp("cut") / "log"
    path.write_text(log_of(name) + last[: data.draw(st.integers(first + 1, len(last) - 1))])
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        read = [task[:2] for task in tasks_in(read_trace(path))]
    assert read[:4] == [task[:2] for task in TASKS]
    assert read[4:] == [(50_000, 17_000)] or (len(read) == 4 and (said or name == "k6"))


def test_damage_is_reported_and_loses_no_other_row(write):
    lines = log_of("haproxy syslog").encode().splitlines(keepends=True)
    lines[1] = lines[1].replace(b"GET /", b"GET /\xff\xfe")
    stray = b"Apr  1 00:00:01 edge haproxy[14]: Server be/s2 is DOWN, reason: Layer4 timeout\n"
    with pytest.warns(UserWarning, match="log: ") as said:
        trace = read_trace(write(b"".join([stray, *lines, lines[0][:-9]])))
    assert tasks_in(trace) == TASKS
    assert {k: v.tolist() for k, v in trace.skipped.items()} == {
        "not a request, or cut off": [1],
        "cut off": [6],
    }
    assert "(bytes that are not UTF-8): line 3" in str(said[-1].message)


@pytest.mark.parametrize(
    "log_format",
    [
        '$upstream_addr "$request" ${request_time}s|$msec',
        "'$upstream_addr \"$request\" '\n    '${request_time}s|$msec'",
        'log_format mine escape=json "$upstream_addr \\"$request\\" ${request_time}s|$msec";',
    ],
)
def test_a_users_own_log_format(log_format, write):
    path = write(
        "".join(
            f'192.0.2.7:80, 192.0.2.{k}:80 "GET / 1.000s|" {d / 1000:.3f}s|'
            f"{UNIX + (s + d) / 1000:.3f}\n"
            for s, d, k in TASKS
        )
    )
    assert tasks_in(read_trace(path, log_format=log_format)) == TASKS
    with pytest.raises(InputError, match="No line has the form"):
        read_trace(path, log_format="[$time_local] $request_time")
    with pytest.raises(InputError, match=r"needs one of \$msec"):
        read_trace(path, log_format="$request_time")


def test_whole_seconds_make_no_bursts(write):
    rng = np.random.default_rng(0)
    starts = np.cumsum(rng.exponential(20, 5000)).astype(int)
    tasks = [(int(s), 370, 1) for s in starts]
    true = lb_gym.Trace(starts, starts + 370).peak_tasks
    trace = read_trace(write(log_of("nginx stream", tasks)))
    busiest_second = np.bincount((starts + 370) // 1000).max()
    assert trace.peak_tasks == pytest.approx(0.37 * busiest_second, abs=1)
    assert trace.peak_tasks <= true < busiest_second


def test_rotated_and_compressed_files_are_one_trace(write, cli):
    later = [(s + 86_400_000, d, 2) for s, d, _ in TASKS]
    files = [
        write("", "log"),
        write(log_of("haproxy http", later) + "Proxy front started.\n", "log.1"),
        write(gzip.compress(log_of("haproxy http").encode()), "log.2.gz"),
    ]
    with pytest.warns(UserWarning, match=r"log: the file is empty|log\.1: skipped"):
        trace = read_trace(files)
    assert tasks_in(trace) == TASKS + later
    assert cli("evaluate", "--trace", *files, "--json")["trace"]["tasks"] == 8
    with pytest.raises(InputError, match="hold the same tasks"):
        read_trace([files[2], write(log_of("haproxy http"), "copy")])
    with pytest.raises(InputError, match="not of one format"):
        read_trace([files[2], write(log_of("envoy"), "other")])
    with pytest.raises(InputError, match="has no dates"):
        read_trace([write(f"start,end\n9:0{k}:00,9:30:00\n", f"day{k}") for k in (1, 2)])


def test_flags_that_agree_with_a_program_keep_its_units_and_others_win(write):
    path = write(log_of("envoy json"))
    for flags in ({"start_column": "start_time"}, {"duration_unit": "ms"}):
        assert tasks_in(read_trace(path, **flags)) == TASKS
    assert read_trace(path, duration_unit="s").mean_duration == np.mean(TASKS, axis=0)[1]
    trace = read_trace(path, end_column="start_time", duration_column="duration", time_unit="ms")
    assert (trace.reading.program, trace.span) == (None, 71.125)


def test_quotes_and_brackets_hold_a_field_together(write):
    lines = [f'[{common(s)}] "GET /a, b{" c" * k}" x="y z" {d / 1000}\n' for s, d, k in TASKS]
    expected = [(s // 1000 * 1000, d, None) for s, d, _ in TASKS]
    by_number = read_trace(write("".join(lines)), start_column="1", duration_column="4")
    assert tasks_in(by_number) == expected
    assert tasks_in(read_trace(write("".join(["start what x duration\n", *lines])))) == expected
    # Counting at every space still works, where that gives each line the same fields.
    path = write("".join(f'{s} "GET /" {d}\n' for s, d, _ in TASKS))
    for column in ("3", "4"):
        assert read_trace(path, start_column="1", duration_column=column).span == 52_000
    path = write("".join(f'{s} "GET /" {d} 7\n' for s, d, _ in TASKS))
    with pytest.warns(UserWarning, match="counted at every space"):
        assert read_trace(path, start_column="1", duration_column="4").span == 52_000


@pytest.mark.filterwarnings("error")
def test_a_bare_time_beside_a_duration_may_be_the_end(write):
    path = write("ts,duration\n5,1\n7,4\n")
    with pytest.warns(UserWarning, match="many logs give the end. Pass --end-column ts"):
        assert read_trace(path).span == 6
    assert read_trace(path, start_column="ts").span == 6
    assert read_trace(path, end_column="ts").span == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "durations"),
    [
        ("start,end\n9:00:00,9:01:00\n0:00:00,0:00:00\n9:02:00,9:04:00\n", [60, 120]),
        ("start,end\n0:00:00,0:00:00\n0:00:10,0:01:10\n0:02:00,0:04:00\n", [0, 60, 120]),
        ("JobID|JobName|Start|End\n1|a||b|10|70\n2|c|20|140\n3|x|y|30|50\n", [60, 120, 20]),
        ("JobID|JobName|Start|End\n1|a|10|70|\n2|c|20|140|\n", [60, 120]),
        ('JobID|JobName|Start|End|User\n1|a|10|70|"x|y"\n2|c|20|140|z\n', [60, 120]),
        ("Call Date,Call Time,Duration\n2025-03-01,23:59:00,90\n2025-03-02,00:01:00,5\n", [90, 5]),
        ("submission_time,starting_time,finish_time\n0,10,70\n5,20,140\n", [60, 120]),
    ],
)
def test_tables_of_calls_and_jobs(text, durations, write):
    trace = read_trace(write(text))
    assert (trace.ends - trace.starts).tolist() == durations
    assert trace.span < 300


def locust(levels):
    lines = ["Timestamp,User Count,Type,Name,Requests/s,Failures/s,50%"]
    for users, rates, failures in levels:
        for rate in rates:
            lines += [f"1,{users},GET,/a,1.5,0,9", f"1,{users},,Aggregated,{rate},{failures},N/A"]
    return "\n".join(lines) + "\n"


def test_locusts_history_gives_held_totals_without_failures(write):
    lagging = [0] * 10
    ramp = [(users, [1] * 4, 0) for users in range(5)]
    held = [(5, lagging + [50] * 30, 0), (7, [60], 0), (10, lagging + [90, 110] * 90, 20)]
    path = write(locust(ramp + held))
    for named in ({}, {"tasks_column": "User Count", "values_column": "Requests/s"}):
        utility = PoolClass(1, {"kind": "measured", "file": path, **named}).utility
        assert (utility.tasks, utility.values) == ((5, 10), (50, 80))
    with pytest.warns(UserWarning, match="only one number of users"):
        utility = PoolClass(1, {"kind": "measured", "file": write(locust(ramp + held[:1]))}).utility
    assert utility(np.array([0, 5])).tolist() == pytest.approx([0, 50])
    for text, message in (
        (locust(held[1:2]), "held no number"),
        (locust(held).replace("Aggregated", "All"), "No row"),
        (locust(held).replace(",110,", ",?,", 1), "needs a number"),
    ):
        with pytest.raises(InputError, match=message):
            PoolClass(1, {"kind": "measured", "file": write(text)})


SCENARIO = """
[[classes]]
utility = "capped:cap=1,slope=10"
servers = { s1 = "192.0.2.1:80" }
[[classes]]
utility = "linear:slope=1"
servers = { s2 = "192.0.2.2:80" }
"""


@pytest.mark.parametrize("name", ["haproxy http", "envoy"])
@pytest.mark.parametrize("reports", [None, "periodic:interval=5,dispatchers=3"])
@pytest.mark.slow_unless("None")
def test_recorded_replays_the_log_by_name_or_address(name, reports, write):
    system = make_system(write(SCENARIO, "s.toml"), trace=write(log_of(name)), reports=reports)
    by_hand = (10 * 52 + 9.75 + 12.875) / 52 / 2
    for same in (system, pickle.loads(pickle.dumps(system))):
        assert evaluate(same, "recorded")[0].utility == pytest.approx(by_hand)
    later = (10 * 31.5 + 12.875) / 31.5 / 2
    assert evaluate(system, "recorded", holdout=0.5)[0].utility == pytest.approx(later)

    env = gym.make("UtilityLB-v0", scenario=system)
    agent = lb_gym.agents.make("recorded", gym.make(env.spec))
    assert [agent.predict(env.reset()[0])[0] for _ in range(5)] == [0, 1, 0, 1, 0]


def test_recorded_says_what_it_cannot_replay(write):
    scenario = write(SCENARIO, "s.toml")
    log = write(log_of("haproxy http").replace("s2", "s3"))
    with pytest.raises(InputError, match="servers be/s1, be/s3; the scenario lacks be/s3"):
        evaluate(make_system(scenario, trace=log), "recorded")
    with pytest.raises(InputError, match="needs a trace that says"):
        evaluate(make_system(scenario, rho=1), "recorded")
    table = read_trace(write("start,end,at\n0,4,s2\n1,2,s1\n"), server_column="at")
    assert evaluate(make_system(scenario, trace=table), "recorded")[0].loads == (0.25, 1)
    with pytest.warns(UserWarning, match="other durations"):
        evaluate(make_system(scenario, trace=table, rho=0.2), "recorded")
    env = gym.make("UtilityLB-v0", scenario=scenario, trace=table, max_episode_steps=1)
    with pytest.raises(InputError, match="whole trace"):
        lb_gym.agents.make("recorded", env)
    twins = System([PoolClass(None, np.sqrt, servers={"s1": f"h{k}:1"}) for k in (1, 2)], 1)
    with pytest.raises(InputError, match="Several servers"):
        evaluate(make_system(twins, trace=write(log_of("haproxy http", TASKS[:1]))), "recorded")


def test_rho_is_optional_with_a_trace(write, cli):
    scenario = write(SCENARIO, "s.toml")
    found = cli("evaluate", "--scenario", scenario, "--trace", write(log_of("envoy")), "--json")
    assert found["rho"] == pytest.approx(sum(d for _, d, _ in TASKS) / 52_000 / 2)
    assert "Warning" not in cli.stderr
    assert "needs the key 'rho'" in cli("evaluate", "--scenario", scenario, status=2)
    assert cli("bound", "--scenario", scenario, "--rho", 2, "--json")["rho"] == 2


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('pools = 3\nservers = { a = "h:1" }', "pools is 3, but servers names 1"),
        ('servers = ["h:1"]', "each name an address"),
        ('servers = { a.b = "h:1" }', "a dot in quotes"),
        ("servers = {}", "pools"),
    ],
)
def test_servers_are_checked(lines, message, write):
    with pytest.raises(InputError, match=message):
        make_system(write(f'rho = 1\n[[classes]]\nutility = "log:resources=2"\n{lines}', "s.toml"))
