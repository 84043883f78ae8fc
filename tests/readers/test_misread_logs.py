"""Logs with rows that are no tasks, or only parts of tasks, and columns that disagree."""

import itertools
import json

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from manual import blocks
from test_logs import ADDRESSES, COMBINED, TASKS, UNIX, at, common, iso, log_of, tasks_in

import lb_gym
from lb_gym import InputError, read_trace

pytestmark = pytest.mark.filterwarnings("error")
SESSIONS = [(7 * k, 20 + 13 * k % 50) for k in range(12)]
"""The start and the duration, in seconds."""


@pytest.fixture
def write(tmp_path):
    def writing(*lines, name="log"):
        (tmp_path / name).write_text("".join(f"{line}\n" for line in lines))
        return tmp_path / name

    return writing


def sessions_in(trace):
    return list(zip(trace.starts.round(3), (trace.ends - trace.starts).round(3), strict=True))


def clock(seconds):
    return f"{at(1000 * seconds):%Y-%m-%d %H:%M:%S}"


def caddy(s, d, status, size):
    fields = {"ts": UNIX + s + d, "logger": "http.log.access", "duration": d + 1e-6}
    return json.dumps(fields | {"size": size, "status": status})


def caddy_console(s, d, status, size):
    fields = json.dumps({"duration": d + 1e-6, "size": size, "status": status})
    return f"{at(1000 * (s + d)):%Y/%m/%d %H:%M:%S}.000\tINFO\thttp.log.access\tdone\t{fields}"


def traefik(s, d, status, size):
    fields = {"StartUTC": iso(1000 * s), "Duration": d * 10**9, "ServiceAddr": ADDRESSES[0]}
    return json.dumps(fields | {"DownstreamStatus": status, "DownstreamContentSize": size})


def traefik_text(s, d, status, size):
    head = COMBINED.format(common(1000 * s)).replace(" 200 31 ", f" {status} {size} ")
    return f'{head} 1 "web@file" "http://{ADDRESSES[0]}" {1000 * d}ms'


@pytest.mark.parametrize(
    ("line", "sizes"),
    [(caddy, (0, 0)), (caddy_console, (0, 0)), (traefik, (11, 15)), (traefik_text, (11, 15))],
)
def test_a_proxys_own_error_is_no_task_but_a_servers_is(line, sizes, write):
    served = [line(s, d, *((502, 640) if s == 7 else (101, 0))) for s, d in SESSIONS]
    with pytest.warns(UserWarning, match=r"2 rows \(reached no server\): lines 13, 14"):
        trace = read_trace(write(*served, line(3, 0, 502, sizes[0]), line(4, 30, 504, sizes[1])))
    assert sessions_in(trace) == SESSIONS


@pytest.mark.parametrize("key", ["BackendAddr", "BackendURL"])
def test_traefik_1_names_its_servers(key, write):
    def line(s, d, k):
        server = ADDRESSES[k - 1] if key == "BackendAddr" else {"Host": ADDRESSES[k - 1]}
        return json.dumps({"StartUTC": iso(s), "Duration": d * 10**6, key: server})

    trace = read_trace(write(*(line(*task) for task in TASKS)))
    assert (tasks_in(trace), trace.servers) == (TASKS, ADDRESSES)


def test_each_value_of_where_that_matches_no_row_gets_a_warning(write):
    log = log_of("haproxy tcp").strip()
    first = write(log)
    with pytest.warns(UserWarning, match="matches no row") as caught:
        assert len(read_trace(first, where={"backend": ["BE", "eb", "bee"]})) == len(TASKS)
    assert [str(each.message).partition(": ")[2] for each in caught] == [
        f"where backend={typo} matches no row: 'backend' has ['be']." for typo in ("eb", "bee")
    ]
    second = write(log.replace(" be/", " eb/").replace("Apr", "May"), name="next")
    assert len(read_trace([first, second], where={"backend": ["be", "eb"]})) == 2 * len(TASKS)


def shoutcast(rows, gap=" "):
    names = "c-ip date time cs-uri-stem c-status x-duration avgbandwidth"
    lines = (
        f"192.0.2.{listener} {clock(end)} /live?title={song} 200 {seconds} 96000".replace(" ", gap)
        for listener, end, song, seconds in sorted(rows, key=lambda row: row[1])
    )
    return "#Software: SHOUTcast", f"#Fields: {names}", *lines


@pytest.mark.parametrize("gap", [" ", "\t"])
def test_shoutcast_stamps_the_end_and_fields_is_no_column(gap, write):
    trace = read_trace(write(*shoutcast([(1, s + d, "Radio", d) for s, d in SESSIONS], gap)))
    assert (sessions_in(trace), trace.reading.program) == (SESSIONS, "SHOUTcast")


def test_another_log_in_the_w3cs_format_is_read(write):
    rows = (f"{s} {d}" for s, d in SESSIONS)
    assert sessions_in(read_trace(write("#Fields: start duration", *rows))) == SESSIONS


@given(st.lists(st.tuples(st.integers(0, 300), st.integers(1, 200)), min_size=1, max_size=8))
def test_a_listeners_songs_are_one_task(tmp_path_factory, visits):
    visits = sorted([(0, 400), *visits])
    rows = []
    for listener, (start, length) in enumerate(visits):
        edges = [start, *range(start // 60 * 60 + 60, start + length, 60), start + length]
        rows += [(listener, b, a // 60, b - a) for a, b in itertools.pairwise(edges)]
    path = tmp_path_factory.mktemp("songs") / "log"
    path.write_text("\n".join([*shoutcast(rows), ""]))
    trace = read_trace(path)
    assert sessions_in(trace) == visits
    assert sum(map(len, trace.skipped.values())) == len(rows) - len(visits)


@pytest.mark.parametrize(
    ("name", "factor", "every"),
    [("Session Time", 1, 4), ("Session Time", 1, 1), ("watch_ms", 1000, 3), ("length", 1, 2)],
)
def test_a_duration_under_another_name_that_disagrees_with_the_end(name, factor, every, write):
    def table(late):
        rows = enumerate(SESSIONS)
        cells = ((s, s + d + late * (k % every == 0), d * factor) for k, (s, d) in rows)
        return write(f"start,end,{name}", *(f"{clock(s)},{clock(e)},{d}" for s, e, d in cells))

    assert sessions_in(read_trace(table(0))) == SESSIONS
    path = table(5 * 86400)
    with pytest.warns(UserWarning, match=f"disagree: '{name}' has .* and 'end' is"):
        read_trace(path)
    assert sessions_in(read_trace(path, duration_column=name)) == SESSIONS
    with pytest.warns(UserWarning, match="instead of --end-column"):
        assert read_trace(path, end_column="end").mean_duration > 86400


def test_lengths_of_something_else_do_not_disagree(write):
    rows = (f"{s},{s + d},{900 * d + s},{d // 3},{d if s % 2 else 8 * d}" for s, d in SESSIONS)
    assert sessions_in(read_trace(write("start,end,length,ring_time,cpu time", *rows))) == SESSIONS


def test_quotes_within_a_quoted_field_need_not_be_doubled(write):
    rows = (f'""Room {s}" <{d}>","{clock(s)}",{d}' for s, d in SESSIONS)
    assert sessions_in(read_trace(write("caller,start,duration", *rows))) == SESSIONS


EVENTS = sorted(
    (s + d * leaves, f"u{k % 9}", leaves) for k, (s, d) in enumerate(SESSIONS) for leaves in (0, 1)
)
# name: a header, the entry of an event, and its words for a join and a leave
LOGS_OF_EVENTS = {
    "game": ("", '[{0}] [main/INFO]: {1} {2} the game\n[{0}] <{1}> "hi, all', "joined", "left"),
    "detail": ("", '{0}\n\tUser-Name = "{1}"\n\tAcct-Status-Type = {2}\n', "Start", "Stop"),
    "table": ("time,user,event", "{0},{1},{2}", "join", "leave"),
    "json": (
        "",
        '{{"ts": "{0}", "id": "{1}", "type": "{2}"}}',
        "peerConnected",
        "peerDisconnected",
    ),
}


@pytest.mark.parametrize("name", LOGS_OF_EVENTS)
@pytest.mark.parametrize("flags", [{}, {"start_column": "1"}])
def test_joins_and_leaves_must_be_paired(name, flags, write):
    header, entry, *words = LOGS_OF_EVENTS[name]
    path = write(header, *(entry.format(clock(t), user, words[k]) for t, user, k in EVENTS))
    with pytest.raises(InputError, match=r"Found no tasks\. It seems .* must be paired") as error:
        read_trace(path, **flags)
    assert "--start-column" not in str(error.value).partition("If each row is a whole task")[0]


def test_leaves_are_not_taken_for_arrivals_in_silence():
    frame = pl.DataFrame([(t, ["in", "out"][k]) for t, _, k in EVENTS], ["time", "x"], orient="row")
    frame = frame.with_columns(x="log" + pl.col("x"))
    with pytest.warns(UserWarning, match="must be paired"):
        read_trace(frame, need_durations=False)
    assert len(read_trace(frame, need_durations=False, where="x=login")) == len(SESSIONS)


def test_the_manuals_recipe_pairs_users_who_return_and_drops_an_open_session():
    (recipe,) = (code for code in blocks("docs/traces.md", "python") if "leave" in code)
    rows = [(t, user, ["join", "leave"][k]) for t, user, k in [*EVENTS, (500, "u1", 0)]]
    events = pl.DataFrame(rows[::-1], ["time", "user", "event"], orient="row")
    names = {"pl": pl, "lb_gym": lb_gym, "events": events}
    exec(recipe[recipe.index("following =") :], names)
    assert sessions_in(names["trace"]) == SESSIONS


@given(st.lists(st.integers(0, 3000), max_size=20), st.integers(1, 3000))
def test_min_duration_keeps_the_tasks_that_last_at_least_that_long(milliseconds, least):
    milliseconds = np.array([3000, *milliseconds])
    frame = pl.DataFrame(
        {"start": UNIX + np.arange(len(milliseconds)), "duration_ms": milliseconds}
    )
    trace = read_trace(frame, min_duration=least / 1000)
    assert trace.starts.tolist() == np.flatnonzero(milliseconds >= least).tolist()
    assert sum(map(len, trace.skipped.values())) == np.sum(milliseconds < least)


@pytest.mark.parametrize(
    ("columns", "least", "message"),
    [
        (2, -1, "zero or more"),
        (2, "5s", "a finite number"),
        (2, 99, "all last less"),
        (1, 1, "only"),
    ],
)
def test_a_min_duration_that_cannot_be_honoured(columns, least, message):
    frame = pl.DataFrame(SESSIONS, ["start", "duration"], orient="row")[:, :columns]
    with pytest.raises(InputError, match=message):
        read_trace(frame, min_duration=least, need_durations=False)
