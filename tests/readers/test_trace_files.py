import pytest

from lb_gym import InputError, read_trace
from lb_gym._readers import trace_file

# Each text holds the same three tasks.
STARTS, ENDS = [0, 1.5, 90000], [3600, 1.5, 91200.25]
SAME = {
    "plain": "start,end\n0,3600\n1.5,1.5\n90000,91200.25\n",
    "durations, unsorted": "id,Arrival Time,DURATION\nc,90000,1200.25\na,0,3600\nb,1.5,0",
    "tabs": "startTime\tendTime\n0\t3600\n1.5\t1.5\n9e4\t91200.25\n",
    "decimal commas": "Start;Ende;End\n0;\u00e9;3600\n1,5;;1,5\n90.000;;91.200,25\n",
    "thousands": 'start,end\n0,"3,600"\n1.5,1.5\n"90,000","91,200.25"\n',
    "title, blanks": "Jobs, start to end\n\nstart,end\n\n0,3600\n,\n 1.5 , 1.5\n90000,91200.25\n\n",
    "quoted lines": 'note,start,end\n"a\nb",0,3600\n"c,""d",1.5,1.5\n,90000,91200.25\n',
    "units": "start_ms,duration (min)\n0,60\n1500,0\n90000000,20.004166666666666\n",
    "clock durations": "start,duration\n0,1:00:00\n1.5,0:00:00\n90000,0:20:00.25\n",
    "iso": "start,duration\n2024-03-01T00:00,3600\n2024-03-01 00:00:01.5,0\n"
    "2024-03-02 01:00,1200.25",
    "offsets": "start,duration\n2024-03-01T00:00Z,3600\n2024-02-29 19:00:01.5-05:00,0\n"
    "2024-03-02 03:00 UTC+2,1200.25\n",
    "day first": "start,end\n12/03/2024,12/03/2024 1:00\n"
    "12/03/2024 0:00:01.5,12/03/2024 0:00:01.5\n"
    "13/03/2024 01:00,13/03/2024 01:20:00.25\n",
    "month first": "start,duration\n3/12/24 12:00 AM,3600\n3/12/24 12:00:01.5 AM,0\n"
    "3/13/24 1:00 AM,1200.25\n",
    "month names": "start,duration\n1 Mar 2024,3600\n1 Mar 2024 00:00:01.5,0\n"
    "2 Mar 2024 1:00,1200.25",
}


@pytest.fixture
def read(tmp_path):
    def call(text, encoding="utf-8", **options):
        (tmp_path / "tasks.csv").write_bytes(text.encode(encoding))
        return read_trace(tmp_path / "tasks.csv", **options)

    return call


@pytest.mark.slow
@pytest.mark.parametrize("name", SAME)
@pytest.mark.parametrize("characters_at_once", [1, 1000])
@pytest.mark.parametrize(
    ("encoding", "newline"),
    [
        ("utf-8", "\n"),
        ("utf-8-sig", "\r\n"),
        ("utf-16", "\r\n"),
        ("utf-16-le", "\n"),
        ("cp1252", "\r"),
    ],
)
def test_files_as_people_save_them(read, monkeypatch, name, characters_at_once, encoding, newline):
    monkeypatch.setattr("lb_gym._readers.formats.lines._BLOCK_CHARACTERS", characters_at_once)
    trace = read(SAME[name].replace("\n", newline), encoding)
    assert (trace.starts.tolist(), trace.skipped) == (STARTS, {})
    assert trace.ends == pytest.approx(ENDS, abs=1e-9)


def test_unusable_rows_are_reported_with_their_lines(read):
    text = 'Title\nid,start,end\n"a\nb",0,5\n\nc,,3\nd,4,2\ne,x,9\n'
    text += "f,1,5,2,5\ng,1\nh,2,NA\nTotal,8,29"
    with pytest.warns(UserWarning, match="skipped") as caught:
        trace = read(text)
    assert "3 rows (a time is missing): lines 6, 10, 11." in str(caught[0].message)
    assert len(trace) == 1
    assert {reason: lines.tolist() for reason, lines in trace.skipped.items()} == {
        "a time is missing": [6, 10, 11],
        "ends before it starts": [7],
        "a time cannot be read": [8],
        "more fields than the header": [9],
        "a row of totals": [12],
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "message", "options", "span"),
    [
        (
            "start,end\n01/02/2024,02/02/2024",
            "line 2.*--dates day-first",
            {"dates": "day-first"},
            86400,
        ),
        ("start,end\n01/02/2024,02/02/2024", "ambiguous", {"dates": "month-first"}, 31 * 86400),
        ("start\tend\n0\t1,250", "'1,250' on line 2.*--decimal", {"decimal": "comma"}, 1.25),
        ("start;end\n0;1.250", "--decimal", {"decimal": "point"}, 1.25),
        ("start,duration_ms\n0,500", "--time-unit", {"time_unit": "s"}, 0.5),
        ("from,to\n0,2", "--start-column", {"start_column": "From", "end_column": "to"}, 2),
        ("start,secs\n0,2", "--end-column or --duration-column", {"duration_column": "secs"}, 2),
    ],
)
def test_an_unclear_file_names_the_flag_that_settles_it(read, text, message, options, span):
    with pytest.raises(InputError, match=message):
        read(text)
    assert read(text, **options).span == span


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("start,end\n", "no usable rows"),
        ("start,end\n5,1\n", "1 row .ends before it starts.: line 2"),
        ("start,end\n13/01/2024,01/14/2024", "mixes two conventions"),
        ("start,end\n2024-01-01 10:00Z,2024-01-01 11:00", "has a time zone"),
        ("start,end\n2024-01-01 10:00,5", "holds dates.*holds numbers"),
        ('start,end,note\n0,1,"open\n2,3,x\n', "Line 2 is not valid CSV"),
        ("start,start,end\n0,1,2", "Two columns"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_a_bad_file_is_refused(read, text, message):
    with pytest.raises(InputError, match=f"tasks.csv: .*{message}"):
        read(text)


def test_a_misspelt_column_gets_the_nearest_match(read):
    with pytest.raises(InputError, match="Did you mean 'begun'"):
        read("begun,end\n0,1", start_column="begum")


def test_files_past_the_limits_are_refused(read, monkeypatch):
    monkeypatch.setattr(trace_file, "MAX_TRACE_TASKS", 10)
    with pytest.raises(InputError, match="limit of 10 rows"):
        read("start,end\n" + "0,1\n" * 200)
    monkeypatch.setattr("lb_gym._readers.formats.text.MAX_BYTES", 10)
    with pytest.raises(InputError, match="bytes, past the limit"):
        read("start,end\n0,1\n")
