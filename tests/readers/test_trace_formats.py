"""Containers of traces, arrivals alone, and what commands say they read."""

import bz2
import datetime
import gzip
import io
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import polars as pl
import pytest

from lb_gym import InputError, Trace, make_system, read_trace
from lb_gym._readers import trace_file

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


@pytest.mark.slow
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
        patch.setattr("lb_gym._readers.formats.text.MAX_BYTES", 100_000)
        with pytest.raises(InputError, match="Unpacked, the file is past the limit"):
            read_trace(path)
    monkeypatch.setattr(trace_file, "MAX_TRACE_TASKS", 1000)
    with pytest.raises(InputError, match="limit of 1,000 rows"):
        read_trace(path)


@pytest.mark.slow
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


def run_alone(program, *arguments):
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.run(command, check=True, timeout=120, capture_output=True, text=True).stdout


@pytest.mark.slow
@pytest.mark.parametrize("first", ["", "import lb_gym"])
def test_a_worker_reads_after_its_parent_has_used_polars_by_itself(first):
    program = f"""if True:
        import multiprocessing, signal, polars
        {first}
        polars.DataFrame({{"a": range(10**5)}}).group_by("a").len()
        def count(_):
            import lb_gym
            signal.alarm(60)
            return len(lb_gym.read_trace(lb_gym.example_trace()))
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.map_async(count, [0]).get(60))
    """
    assert run_alone(program) == "[1561]\n"


@pytest.mark.slow
def test_forked_environments_take_a_frame_of_several_chunks():
    program = """if True:
        import os, signal, gymnasium, polars, lb_gym
        os.register_at_fork(after_in_child=lambda: signal.alarm(60))
        parts = [polars.DataFrame({"start": [k, k + 1], "duration": 2}) for k in (0, 5, 9)]
        frame = polars.concat(parts, rechunk=False)
        settings = {"trace": frame, "vector_kwargs": {"context": "fork"}}
        envs = gymnasium.make_vec("UtilityLB-v0", 1, "async", **settings)
        print(envs.get_attr("max_episode_steps"))
        envs.close()
        import lb_gym._readers.forking
        lb_gym._readers.forking._SECONDS_TO_PICKLE = 1
        if not os.fork():
            try:
                lb_gym.read_trace(frame.lazy())
            except lb_gym.InputError as error:
                print(error, flush=True)
            os._exit(0)
        os.wait()
    """
    printed = run_alone(program)
    assert "(6,)" in printed
    assert "Collect it" in printed


def workbook_with(path, rows):
    """A sheet with a header, two tasks and then these rows of XML."""
    book = openpyxl.Workbook()
    for row in (["start", "duration"], [1, 2], [2, 3]):
        book.active.append(row)
    book.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(
                name, old.read(name).replace(b"</sheetData>", f"{rows}</sheetData>".encode())
            )


@pytest.mark.slow
def test_small_files_that_unpack_to_much_are_read_or_refused_within_2_gb(tmp_path):
    text = pl.Series(["x" * 15_000_000]).extend(pl.Series(["y"])).gather([0] * 200)
    tasks = {"start": range(200), "duration": [2] * 200}
    pl.DataFrame(tasks | {"note": text.cast(pl.Categorical)}).write_parquet(tmp_path / "unused")
    pl.DataFrame(tasks | {"start": text.cast(pl.Categorical)}).write_parquet(tmp_path / "used")
    workbook_with(tmp_path / "far", '<row r="2000000000"><c r="A2000000000"><v>1</v></c></row>')
    wide = (f'<row r="{k}"><c r="XFD{k}"><v>1</v></c></row>' for k in range(4, 20_000))
    workbook_with(tmp_path / "wide", "".join(wide))
    program = """if True:
        import resource, sys, lb_gym
        resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9,) * 2)
        for path in sys.argv[1:]:
            try:
                print(len(lb_gym.read_trace(path)))
            except lb_gym.InputError as error:
                print(error)
    """
    paths = [tmp_path / name for name in ("unused", "used", "far", "wide")]
    unused, used, far, wide = run_alone(program, *paths).splitlines()
    assert (unused, wide) == ("200", "2")
    assert "over 1000 bytes a row" in used
    assert "past row 1,048,576" in far
