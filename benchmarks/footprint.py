"""Start-up times, peak memory and the cost of large inputs, each in a process. It needs Linux."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

FIRST_STEP = (
    "import gymnasium as gym; env = gym.make('lb_gym:UtilityLB-v0'); env.reset(); env.step(0)"
)
# The process reports its own peak, since Linux's rusage would count that of its parent too.
REPORT_PEAK = """
import atexit, sys
atexit.register(lambda: sys.stderr.write(open("/proc/self/status").read()))
"""
READ = "import sys, lb_gym; lb_gym.read_trace(sys.argv[1])"
PPO_SHARE = """
import tempfile, time, lb_gym.sb3, lb_gym.train
adapter, spent = lb_gym.sb3.UtilityLBVecEnv, []
def timed(envs, step=adapter.step_wait):
    start = time.perf_counter()
    result = step(envs)
    spent.append(time.perf_counter() - start)
    return result
adapter.step_wait = timed
with tempfile.TemporaryDirectory() as folder:
    seconds = lb_gym.train.train("hedge", folder, steps=200_000, validation_steps=100)["seconds"]
print(100 * sum(spent) / seconds)
"""


class Usage(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def python(program: str, *arguments: str, status: int = 0, **environment: str) -> Usage:
    start = time.perf_counter()
    command = [sys.executable, "-c", REPORT_PEAK + program, *arguments]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode != status:
        raise RuntimeError(f"{command} ended with {done.returncode}")
    kilobytes = int(done.stderr.rpartition("VmHWM:")[2].split()[0])
    return Usage(time.perf_counter() - start, kilobytes / 1e3, done.stdout)


def lb_gym(arguments: str, status: int = 0) -> Usage:
    program = "import sys; from lb_gym._cli import main; sys.exit(main())"
    return python(program, *arguments.split(), status=status)


def write_trace(path: Path, rows: int, dated: bool) -> None:
    """Unsorted tasks, as numbers of seconds or as dates and times with milliseconds."""
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("start,end\n")
        for _ in range(rows // 50_000):
            starts = rng.uniform(0, rows, 50_000)
            times = np.round([starts, starts + rng.exponential(8, len(starts))], 3)
            if dated:
                times = np.datetime64("2025-01-01") + (1000 * times).astype("m8[ms]")
            file.writelines(f"{start},{end}\n" for start, end in times.astype(str).T.tolist())


def write_log(path: Path, rows: int) -> None:
    """An HTTP log of HAProxy under syslog, with 20 servers."""
    rng = np.random.default_rng(0)
    line = (
        "Jan  1 09:00:00 edge1 haproxy[811]: 192.0.2.1:40000 [{}] front pool/node{} 0/0/1/{}/{} "
        '200 900 - - ---- 1/1/0/0/0 0/0 "GET /item/{} HTTP/1.1"'
    )
    with path.open("w") as file:
        for first in range(0, rows, 50_000):
            starts = 1_735_689_600_000 + 1000 * first + rng.integers(0, 50_000_000, 50_000)
            stamps = pl.from_epoch(pl.Series(starts), "ms").dt.strftime("%d/%b/%Y:%H:%M:%S%.3f")
            timer = pl.Series(rng.exponential(8000, 50_000).astype(int))
            lines = pl.select(pl.format(line, stamps, timer % 20, timer, timer, timer))
            file.write("\n".join(lines.to_series()) + "\n")


def measure() -> Iterator[tuple[str, float, float, str]]:
    """What is measured, the result, the most that we allow, and their unit."""

    def both(name: str, usage: Usage, seconds: float, megabytes: float) -> Iterator[tuple]:
        yield f"{name}: time", usage.seconds, seconds, "s"
        yield f"{name}: memory", usage.megabytes, megabytes, "MB"

    def median(run) -> float:
        return float(np.median([run().seconds for _ in range(5)]))

    with tempfile.TemporaryDirectory() as folder:
        yield "first step, compiling", python(FIRST_STEP, NUMBA_CACHE_DIR=folder).seconds, 15, "s"
        yield (
            "first step, cached",
            median(lambda: python(FIRST_STEP, NUMBA_CACHE_DIR=folder)),
            2,
            "s",
        )
        yield "lb-gym --help", median(lambda: lb_gym("--help")), 0.5, "s"
        python(PPO_SHARE)  # compiles
        yield "the environment's share of PPO", float(python(PPO_SHARE).output), 10, "%"

        lb_gym("solve --scenario tiers --n 16")  # compiles what follows
        yield from both("solve tiers, n = 8", lb_gym("solve --scenario tiers --n 8"), 60, 2000)
        yield from both("solve tiers, n = 16", lb_gym("solve --scenario tiers --n 16"), 60, 2000)
        refusal = "solve --scenario streaming --n 500"
        yield "refuse streaming, n = 500", median(lambda: lb_gym(refusal, status=2)), 2, "s"

        run = "evaluate --scenario streaming --agents jlmu --warmup 0 --replications 2"
        lb_gym(f"{run} --n 100000 --horizon 0.01")  # compiles
        lb_gym(f"{run} --horizon 1")
        million = lb_gym(f"{run} --n 1000000 --rho 10 --horizon 1")
        yield "n = 1,000,000, rho = 10: memory", million.megabytes, 1000, "MB"
        short, long = (lb_gym(f"{run} --horizon {horizon}").megabytes for horizon in (1e3, 1e5))
        yield "memory for 100 times the horizon", long / short, 1.05, "times"

        path = Path(folder, "trace.csv")
        usages = []
        for rows, dated in ((1_000_000, False), (5_000_000, False), (5_000_000, True)):
            write_trace(path, rows, dated)
            if not usages:
                lb_gym(f"evaluate --trace {path}")  # compiles
            usages.append(lb_gym(f"evaluate --trace {path}"))
        yield from both("5 million rows of numbers", usages[1], 60, 2000)
        yield from both("5 million rows of dates", usages[2], 60, 2000)
        reading = python(READ, str(path))
        yield from both("reading those dates alone", reading, 8, 1500)
        write_log(path, 5_000_000)
        log = python(READ, str(path))
        yield "reading as many lines of HAProxy: time", log.seconds / reading.seconds, 2, "times"
        yield "reading as many lines of HAProxy: memory", log.megabytes, 2000, "MB"
        yield "time for 5 times the rows", usages[1].seconds / usages[0].seconds, 5.5, "times"
        yield "memory for 5 times the rows", usages[1].megabytes / usages[0].megabytes, 5.5, "times"
