"""Containers of traces, arrivals alone, and what commands say they read."""

import bz2
import datetime
import gzip
import lzma
import subprocess
import sys

import numpy as np
import openpyxl
import polars as pl
import pytest

from lb_gym import InputError, Trace, make_system, read_trace
from lb_gym._readers import table, trace_file

NOON = datetime.datetime(2024, 5, 14, 12)
MINUTE = datetime.timedelta(minutes=1)
COLUMNS = {
    "who": ["a", None],
    "start": [NOON, NOON + MINUTE],
    "duration": [3 * MINUTE, 1500 * MINUTE],
}
TEXT = b"start,end\n0,180\n60,90060\n"


def is_expected(trace):
    return (trace.starts.tolist(), trace.ends.tolist()) == ([0, 60], [180, 90060])


def write_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


@pytest.mark.parametrize("library", [gzip, bz2, lzma])
def test_compressed_text(tmp_path, library):
    (tmp_path / "tasks").write_bytes(library.compress(TEXT))
    assert is_expected(read_trace(tmp_path / "tasks"))
    (tmp_path / "tasks").write_bytes(library.compress(TEXT)[:-9])
    with pytest.raises(InputError, match="damaged"):
        read_trace(tmp_path / "tasks")


def test_parquet_and_polars(tmp_path):
    frame = pl.DataFrame(COLUMNS)
    frame.write_parquet(tmp_path / "[1].parquet")
    assert is_expected(read_trace(tmp_path / "[1].parquet"))
    assert is_expected(make_system(trace=frame).trace)
    parts = {"date": pl.col("start").dt.date(), "time": pl.col("start").dt.time()}
    assert is_expected(read_trace(frame.select("duration", **parts)))
    (tmp_path / "cut.parquet").write_bytes((tmp_path / "[1].parquet").read_bytes()[:-20])
    with pytest.raises(InputError, match="Cannot read the table"):
        read_trace(tmp_path / "cut.parquet")


def test_pandas():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(COLUMNS)
    assert is_expected(read_trace(frame))
    assert is_expected(read_trace(frame.astype(str)))
    assert is_expected(read_trace(frame.set_index("start").tz_localize("Asia/Tokyo")))
    gaps = pandas.DataFrame({"start": [0, 60, 70], "end": [180, 90060, None]}, dtype="Int64")
    with pytest.warns(UserWarning, match="the DataFrame: .*missing.: line 3"):
        assert is_expected(read_trace(gaps))
    with pytest.raises(InputError, match="a path or a DataFrame"):
        read_trace([1, 2])


def test_workbooks(tmp_path):
    rows = [["Calls"], [], list(COLUMNS), *zip(*COLUMNS.values(), strict=True)]
    write_workbook(tmp_path / "one.xlsx", notes=[["nothing here"]], calls=rows)
    assert is_expected(read_trace(tmp_path / "one.xlsx"))
    split = [
        ["Date", "Time", "Duration"],
        [NOON.date(), NOON.time(), datetime.time(0, 3)],
        [NOON.date(), (NOON + MINUTE).time(), 1500 * MINUTE, "a note"],
    ]
    write_workbook(tmp_path / "two.xlsx", april=rows[:4], may=split)
    with pytest.raises(InputError, match="--sheet"):
        read_trace(tmp_path / "two.xlsx")
    assert is_expected(read_trace(tmp_path / "two.xlsx", sheet="may"))


@pytest.mark.parametrize("kind", ["gzip", "parquet", "xlsx"])
def test_limits_hold_for_what_is_unpacked(tmp_path, monkeypatch, kind):
    rows = [("start", "end"), *[("0" * 99, "0" * 98 + "1")] * 2000]
    path = tmp_path / "packed"
    if kind == "gzip":
        path.write_bytes(gzip.compress("\n".join(map(",".join, rows)).encode()))
    elif kind == "parquet":
        pl.DataFrame(rows[1:], rows[0], orient="row").write_parquet(path)
    else:
        write_workbook(path, tasks=rows)
    with monkeypatch.context() as patch:
        patch.setattr(table, "MAX_BYTES", 100_000)
        with pytest.raises(InputError, match="Unpacked, the file is past the limit"):
            read_trace(path)
    monkeypatch.setattr(trace_file, "MAX_TRACE_TASKS", 1000)
    with pytest.raises(InputError, match="limit of 1,000 rows"):
        read_trace(path)


def test_polars_loads_for_a_file_only_and_survives_a_fork():
    program = """if True:
        import os, signal, sys, gymnasium, lb_gym
        env = gymnasium.make("UtilityLB-v0")
        env.reset(seed=0)
        env.step(0)
        assert not {"polars", "openpyxl", "scipy.optimize"} & set(sys.modules)
        count = len(lb_gym.read_trace(lb_gym.example_trace()))
        if os.fork() == 0:
            signal.alarm(60)
            os._exit(len(lb_gym.read_trace(lb_gym.example_trace())) != count)
        assert os.wait()[1] == 0
    """
    subprocess.run([sys.executable, "-c", program], check=True)


def test_arrivals_alone_get_durations_from_the_service():
    frame = pl.DataFrame({"arrival": np.arange(4000) * 10})
    with pytest.raises(InputError, match="--service"):
        make_system(trace=frame)
    fixed = make_system(n=4, rho=0.5, trace=frame, service="deterministic")
    assert fixed.rho == 0.5
    assert np.median(fixed.trace.ends - fixed.trace.starts) == pytest.approx(20, rel=1e-3)
    drawn, again = (make_system("tiers", trace=frame, service="gamma:cv=.5").trace for _ in "12")
    durations = drawn.ends - drawn.starts
    assert drawn.mean_tasks == pytest.approx(4 * 2)
    assert durations.std() / durations.mean() == pytest.approx(0.5, abs=0.03)
    assert np.array_equal(drawn.ends, again.ends)


def test_the_peak_counts_departures_first():
    assert Trace([0, 1, 2, 2, 2], [2, 3, 2, 4, 5]).peak_tasks == 3


def test_commands_say_what_they_read(cli, tmp_path):
    (tmp_path / "t.csv").write_text(
        "call\x1b start,duration_min\n14/05/2024 10:00,2\n14/05/2024 10:01,4\n14/05/2024 10:58,2\n"
        "14/05/2024 11:00,?"
    )
    flags = ("evaluate", "--trace", tmp_path / "t.csv", "--agents", "jlmu")
    reading = cli(*flags, "--json")["trace"]["reading"]
    assert (reading["unit"], reading["first_time"]) == ("s", "14/05/2024 10:00")
    for part in [
        r"start: column 'call\x1b start' (dates, day-first)",
        "duration: column 'duration_min' (numbers in min)",
        "first start 14/05/2024 10:00, last start 14/05/2024 10:58",
        "mean duration 160 s",
        "mean 0.1333 tasks at a time, peak 2",
        "left out: 1 (a time cannot be read)",
        "built-in scenario 'hedge'",
        "tend to tie. Pass --rho 1",
    ]:
        assert part in cli.stderr
    cli(*flags, "--rho", 0.2)
    assert "tend to tie" not in cli.stderr
