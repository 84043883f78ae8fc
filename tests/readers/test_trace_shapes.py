"""Logs as real programs write them. Each expected task is worked out from the text by eye."""

import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lb_gym import InputError, read_trace

# Two tasks: from 23:50 on 14 May 2024 for 20 minutes, and from 08:00 two days later for 90 s.
TASKS = [(0, 1200), (115800, 115890)]
SAME = {
    "date and clock": "Date,Time,Duration\n2024-05-14,23:50,0:20:00\n2024-05-16,08:00,0:01:30",
    "one date, two clocks": "Tag;Start;End\n14.05.2024;23:50:00;00:10:00\n"
    "16.05.2024;8:00:00;8:01:30",
    "two dates, two clocks": "End Date,End Time,Start Date,Start Time\n"
    "5/15/24,12:10:00 AM,5/14/24,11:50:00 PM\n5/16/24,8:01:30 am,5/16/24,8:00:00 am",
    "midnights as dates": "date,time,duration\n2024-05-14 00:00:00,23:50:00,1200\n"
    "2024-05-16 00:00:00,08:00:00,90",
    "date in the start only": "start,end\n2024-05-14 23:50,00:10\n2024-05-16 08:00,08:01:30",
    "six digits": "date call_start duration\n240514 23:50:00 1200\n240516 8:00:00 90",
    "serial dates": "Date,Time,Duration\n45426,23:50:00,1200\n45428,8:00:00,90",
    "three columns for the date": "year,month,day,time,duration\n2024,4,30,23:50,1200\n"
    "2024,5,2,8:00,90",
    "units joined to names": "starttimems,duration_m\n0,20\n115800000,1.5",
    "eight digits": "day,start,duration\n20240514,23:50:00,1200\n20240516,8:00:00,90",
    "end and duration": "finished_at,elapsed_ms\n2024-05-15 00:10,1200000\n"
    "2024-05-16 08:01:30,90000",
    "date, end and duration": "date,end,duration\n2024-05-15,00:10:00,1200\n2024-05-16,08:01:30,90",
    "hours beside dates": "start_hour,end_hour,created,completed\n"
    "23,0,2024-05-14 23:50,2024-05-15 00:10\n8,8,2024-05-16 08:00,2024-05-16 08:01:30",
    "a delay beside a timestamp": "connect_time,timestamp,duration\n3,1715730600,1200\n"
    "1,1715846400,90",
    "an exit status": "start,exit,duration\n0,1,1200\n115800,0,90",
    "a length in bytes": "start,end,length\n0,1200,77\n115800,115890,512",
    "rounded minutes": "First Join,Last Leave,Duration (Minutes)\n"
    '"May 14, 2024 11:50 PM","May 15, 2024 12:10 AM",20\n'
    '"May 16, 2024 8:00 AM","May 16, 2024 8:01:30 AM",2',
    "summary first": "Topic,Start Time,End Time\nx,2024-05-14 20:00,2024-05-16 20:00\n\n"
    "Who,Join Time,Leave Time\na,2024-05-14 23:50,2024-05-15 00:10\n"
    "b,2024-05-16 08:00,2024-05-16 08:01:30",
    "period first": "Start date,2024-05-01,End date,2024-05-31\nstart,end\n0,1200\n115800,115890",
    "header on two lines": 'id,"Start\nTime",End\na,0,1200\nb,115800,115890',
    "stray quotes": 'what,start,end\n5" disk,0,1200\n "a, b",115800,115890',
    "unix ms": "start,end\n1715730600000,1715731800000\n1715846400000,1715846490000",
    "unix ns": "ts,duration_us\n1715730600000000000,1200000000\n1715846400000000000,90000000",
    "spreadsheet days": "start,end\n45426.99305556,45427.00694444\n45428.33333333,45428.334375",
    "compact": "start,end\n20240514235000,20240515001000\n20240516080000,20240516080130",
    "compact with zone": "start,duration\n20240514T235000Z,PT20M\n20240516T090000+0100,PT1M30S",
    "ctime": "start,duration\nTue May 14 23:50:00 2024,20m\nThu May 16 08:00:00 2024,1 min 30 sec",
    "web server": "time,duration\n[14/May/2024:23:50:00 +0000],1200\n"
    "[16/May/2024:01:00:00 -0700],90",
    "one zone name": "start,duration\n2024-05-14 23:50 PDT,1200\n2024-05-16 08:00 PDT,90",
    "minutes among hours": "start,elapsed\n0,0:20:00\n115800,01:30",
    "minutes by name": "start,Duration (mm:ss)\n0,20:00\n115800,1:30",
    "long clocks": "start,end\n0:00:00,0:20:00\n32:10:00,32:11:30",
    "aligned": "   Job   Start      End\n------ ------- --------\n  a b        0     1200\n"
    "        115800   115890",
    "nested JSON": '{"t": {"start": 0, "end": "1200"}}\n\n'
    '{"x": [], "t": {"end": 115890, "start": 115800}}',
}


@pytest.fixture
def read(tmp_path):
    def call(text, **options):
        (tmp_path / "log").write_text(text, encoding="utf-8")
        return read_trace(tmp_path / "log", **options)

    return call


def tasks(trace):
    return list(zip(trace.starts.round(6).tolist(), trace.ends.round(6).tolist(), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("name", SAME)
@pytest.mark.filterwarnings("error", "ignore:.*many logs give the end")
def test_shapes_of_the_same_tasks(read, name):
    assert tasks(read(SAME[name])) == TASKS


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        (
            "a,x,2024-05-14 23:50,1200\nb,y,2024-05-16 08:00,90",
            "--start-column .* number counted from 1",
            {"start_column": "3", "duration_column": "4"},
        ),
        ("0,0;1200,0\n115800,0;115890,0", "number", {"start_column": "1", "end_column": "2"}),
        ("0 1200\n115800 115890", "number", {"start_column": "1", "end_column": "2"}),
        ("0,1,2\n7,0,1200\n7,115800,115890", "number", {"start_column": "1", "end_column": "2"}),
        (
            "submit,end,runtime\n0,1900,1200\n115800,115990,90",
            "'runtime' has '1200' on line 2.*--duration-column",
            {"duration_column": "runtime"},
        ),
        (
            "start,duration\n0,20:00\n115800,1:30",
            "'duration' has '20:00' on line 2.*--duration-unit s",
            {"duration_unit": "s"},
        ),
        (
            "timeStamp,elapsed\n1715730600000,1200000\n1715846400000,90000",
            "Unix time in ms.*--duration-unit",
            {"duration_unit": "ms"},
        ),
        ("ts,duration\n1715730600000,1200\n1715846400000,90", "no stated unit", {"time_unit": "s"}),
        (
            "start,duration\n45426.99305556,20\n45428.33333333,1.5",
            "spreadsheet days.*--duration-unit",
            {"duration_unit": "min"},
        ),
        (
            "billed,served,time,duration\n2024-06-01,2024-05-14,23:50,1200\n"
            "2024-06-01,2024-05-16,8:00,90",
            "Two columns could give 'time' its date",
            {"start_column": "served+time"},
        ),
        (
            "start_date,start_time,end_date,end_time\n20240514,235000,20240515,001000\n"
            "20240516,080000,20240516,080130",
            "--start-column 'start_date.start_time'",
            {"start_column": "start_date+start_time", "end_column": "end_date+end_time"},
        ),
        (
            "day,time,duration\n1,23:50:00,1200\n3,08:00:00,90",
            "--start-column 'day.time'",
            {"start_column": "day+time"},
        ),
        (
            "date,picked_up,duration\n2024-05-14,23:50,1200\n2024-05-16,8:00,90",
            "--start-column 'date.picked_up'",
            {"start_column": "date+picked_up"},
        ),
        (
            "ivr_start,talk_start,duration\n2024-05-14 23:49,2024-05-14 23:50,1200\n"
            "2024-05-16 07:55,2024-05-16 08:00,90",
            "Two columns could be the start",
            {"start_column": "talk_start"},
        ),
        (
            "start,start,end\n5,0,1200\n6,115800,115890",
            "--start-column 1 or --start-column 2",
            {"start_column": "2"},
        ),
        (
            "Room,Start,End\na,0,5\nb,1,9\n\nWho,Join,Leave\nx,0,1200\ny,115800,115890",
            "two tables.*line 1.*line 5",
            {"start_column": "Join", "end_column": "Leave"},
        ),
    ],
)
def test_a_refusal_names_what_settles_it(read, text, message, options):
    with pytest.raises(InputError, match=message):
        read(text)
    assert tasks(read(text, **options)) == TASKS


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,end\n9:00,9:10\n12:00,12:10\n16:00,16:10\n9:30,9:40\n15:00,15:10", "begin again"),
        (
            "date,start,end\n2024-05-14,900,930\n2024-05-14,1500,1510\n2024-05-15,1000,1010",
            "of day",
        ),
        ("weekday,start,end\nMon,9:00,9:10\nTue,10:00,10:10", "'weekday' has 'Mon'"),
        ("start,duration\n45426.25,5\n45426.5,5", "--time-unit d or --time-unit s"),
        ("start,duration\n1715730600,5\n1715846400000,5", "two units"),
        ("start,end\n2024-11-03 01:30 EDT,2024-11-03 01:10 EST", "EST.*EDT.*offset"),
        ("start,duration\nMay 14 23:50:00,5", "'start' has 'May 14 23:50:00' on line 2"),
        ("start,duration\n00:05,3\n00:50,3", "--time-unit s if"),
        ("month,day,time,duration\n4,30,9:00,5\n5,1,9:00,5", "a column of whole dates"),
        ("start,duration\n(s),(ms)\n0,500\n9,700", "row of units"),
        ("start,end\nTotal,5", "no usable rows.*totals"),
        ("time,latency\n2024-05-14 23:50,350", "--duration-column"),
        ("start,end\n" + "1,2\n" * 200 + "begin,duration\n1,2", "Another table.*line 202"),
        ("JobName|Start|End\nx|0|5\nbatch|0|5\nextern|0|5", "steps.*JobID"),
        ("JobID|Start|End\n123456789_1+|0|5\n123456789_1+|0|5", "steps.*--parsable2"),
    ],
)
def test_two_plausible_readings_stop(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "end", "hours"),
    [
        ("23-11-08 22:00:00", "23-11-09 01:00:00", 3),
        ("23/11/08 22:00:00", "24/11/08 01:00:00", 3),
        ("2023-01-09 08:00:00 PST-0800", "2023-01-09 18:00:00 UTC", 2),
        ("2023-10-29 02:30:00 CEST+02:00", "2023-10-29 02:30:00 CET+01:00", 1),
        ("2023-10-29 02:30 UTC +02:00", "2023-10-29 02:30 UTC +01:00", 1),
        ("2023-10-29 02:30:00 +0200 CEST", "2023-10-29 02:30:00 GMT+0100 (Central Europe)", 1),
        ("2023-10-29 10:00:00+05:30", "2023-10-29T05:00:00Z", 0.5),
        ("2023-10-29 10:00:00-03", "2023-10-29 24:00:00-03", 14),
    ],
)
def test_years_and_zones(read, start, end, hours):
    assert read(f"start,end\n{start},{end}").span == 3600 * hours


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell",
    [
        "1-02:03:04",
        "26:03:04",
        "1.02:03:04",
        "1:02:03:04",
        "1 day, 2:03:04",
        "1 days 02:03:04",
        "1d2h3m4s",
        "P1DT2H3M4S",
    ],
)
def test_durations_with_days(read, cell):
    assert read(f"start;duration\n0;{cell}").span == 86400 + 2 * 3600 + 3 * 60 + 4


def test_times_of_day_run_past_midnight(read):
    text = "start,end\n22:00,22:30\n23:45,00:15\n01:00,01:05"
    assert tasks(read(text)) == [(0, 1800), (6300, 8100), (10800, 11100)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("good", "bad"),
    [
        ("2024-05-14 10:00,2024-05-14 10:01", "2024-05-14 10:00,9999-12-31 23:59"),
        ("2024-05-14 10:00,2024-05-14 10:01", "2024-05-14 10:00,2049-12-31 00:00"),
        ("2024-05-14 10:00,2024-05-14 10:01", "1970-01-01 01:00,2024-05-14 10:01"),
        ("2024-05-14 10:00,2024-05-14 10:01", "0001-01-01 00:00,2024-05-14 10:01"),
        ("14/05/2024 10:00,14/05/2024 10:01", "30/12/1899 00:00,14/05/2024 10:01"),
        ("20240514100000,20240514100100", "20240514100000,99991231235959"),
        ("1715680800,1715680860", "0,1715680860"),
        ("1715680800,1715680860", "1715680800,2147483647"),
        ("1715680800000,1715680860000", "1715680800000,253402300799000"),
        ("5,65", "-1,65"),
        ("5,65", "5,9223372036854775807"),
    ],
)
def test_placeholders_are_left_out(read, good, bad):
    with pytest.warns(UserWarning, match="1 row .a time is a placeholder.: line 3"):
        assert tasks(read(f"start,end\n{good}\n{bad}\n{good}")) == [(0, 60)] * 2


def test_a_mistyped_day_does_not_turn_days_into_years(read):
    with pytest.warns(UserWarning, match="'start' has '31/02/24 9:00' on line 4"):
        trace = read("start,duration\n13/02/24 9:00,1\n14/02/24 9:00,1\n31/02/24 9:00,1")
    assert trace.span == 86401


def test_a_stray_time_gets_a_warning(read):
    rows = "".join(f"{start},{start + 5}\n" for start in range(5000, 5020))
    with pytest.warns(UserWarning, match="far from all others, as on line 2"):
        read("start,end\n0,5\n" + rows)


def test_open_tasks_run_to_the_edges(read):
    text = "start,end\n,2024-05-14 10:02\n2024-05-14 10:00,2024-05-14 10:05\n,\n"
    text += "2024-05-14 10:04,9999-12-31 00:00\n2024-05-14 10:03,NULL\n"
    with pytest.warns(UserWarning, match="--keep-open"):
        assert tasks(read(text)) == [(0, 300)]
    assert tasks(read(text, keep_open=True)) == [(0, 120), (0, 300), (180, 300), (240, 300)]
    assert tasks(read("start,duration\n2,98\n50,\n", keep_open=True)) == [(0, 98), (48, 98)]
    assert tasks(read("start,end\n2,100\n,50\n", keep_open=True)) == [(0, 50), (2, 100)]


@pytest.mark.filterwarnings("ignore:.*skipped")
def test_slurm_steps_and_jobs_that_never_ran_are_left_out(read):
    text = """JobID|Start|End|Elapsed|
41_1|2024-05-14T10:00:00|2024-05-15T11:00:00|1-01:00:00|
41_1.batch|2024-05-14T10:00:00|2024-05-15T11:00:00|1-01:00:00|
41_1.0|2024-05-14T10:00:09|2024-05-14T10:00:19|00:00:10|
42|None|2024-05-14T12:00:00|00:00:00|
43|Unknown|Unknown|00:00:00|
44|2024-05-15T10:00:00|Unknown|01:00:00|"""
    trace = read(text, keep_open=True)
    assert tasks(trace) == [(0, 90000), (86400, 90000)]
    assert {reason: lines.tolist() for reason, lines in trace.skipped.items()} == {
        "a step of a job": [3, 4],
        "a time is missing": [5, 6],
    }
    assert len(read("7|0|1\n7.batch|0|1", start_column="2", end_column="3")) == 1
    assert len(read("job_id,start,end\n7.0,0,1\n7.1,0,1\n8.host,0,1")) == 3


def test_a_standard_workload_starts_after_its_wait(read):
    rest = " 1" * 14
    text = f"; Computer: none\n 1 0 10 5{rest}\n 2 20 -1 7{rest}\n; end\n 3 30 0 -1{rest}\n"
    with pytest.warns(UserWarning, match="missing.: line 5"):
        assert tasks(read(text)) == [(0, 5), (10, 17)]


@pytest.mark.slow
@given(
    st.lists(st.tuples(st.integers(0, 10**7), st.integers(1, 10**6)), min_size=1, max_size=8),
    st.sampled_from(
        [
            ("%Y-%m-%dT%H:%M:%S%z", None),
            ("%d.%m.%y %H:%M:%S", "day-first"),
            ("%m/%d/%Y %I:%M:%S %p", "month-first"),
            ("%y-%m-%d %H:%M:%S", "year-first"),
            ("%a, %d %b %Y %H:%M:%S %z", None),
            ("%Y%m%d%H%M%S", None),
        ]
    ),
)
def test_what_strftime_writes_is_read_back(tmp_path_factory, pairs, style):
    def cell(seconds):
        zone = datetime.timezone(datetime.timedelta(hours=seconds % 5 - 2 if "%z" in form else 0))
        return datetime.datetime.fromtimestamp(1_700_000_000 + seconds, zone).strftime(form)

    form, order = style
    path = tmp_path_factory.mktemp("log") / "tasks.tsv"
    path.write_text("start\tend\n" + "".join(f"{cell(s)}\t{cell(s + d)}\n" for s, d in pairs))
    expected = np.array(sorted((start, start + duration) for start, duration in pairs))
    assert np.array_equal(tasks(read_trace(path, dates=order)), expected - expected[0, 0])
