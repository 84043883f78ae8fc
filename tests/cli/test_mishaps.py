"""What the user did not choose: a full disk, an early Ctrl-C, and changes in the libraries."""

import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import lb_gym
from lb_gym import InputError, PoolClass, System


@pytest.mark.slow
def test_a_full_disk_is_named_and_loses_no_file_of_a_sweep(cli, tmp_path, monkeypatch):
    flags = ["--scenario", "hedge", "--n", 2, 4, "--rho", 0.5, 1, "--agents", "whittle"]
    flags += ["--replications", 2, "--workers", 1, "--out", tmp_path]
    cli("sweep", *flags)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert tmp_path / "map.png" in before
    fsync = os.fsync

    def fail_for_figures(descriptor):
        if ".png." in os.readlink(f"/proc/self/fd/{descriptor}"):  # noqa: PTH115
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", fail_for_figures)
    assert f"No space left on device: '{tmp_path / 'map.png'}'" in cli("sweep", *flags, status=2)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def workers_of(group):
    listed = subprocess.run(["pgrep", "-g", str(group), "-f", "spawn_main"], capture_output=True)
    return listed.stdout.split()


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0.05, 0.3])
def test_ctrl_c_while_the_workers_of_a_sweep_start_prints_no_traceback(delay, tmp_path):
    flags = ["--scenario", "tiers", "--n", "8", "16", "--agents", "tuned", "--workers", "2"]
    command = [Path(sys.executable).with_name("lb-gym"), "sweep", *flags, "--out", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, process_group=0) as sweep:
        while not workers_of(sweep.pid) and sweep.poll() is None:
            time.sleep(0.01)
        time.sleep(delay)
        os.killpg(sweep.pid, signal.SIGINT)
        printed = sweep.stderr.read()
    assert (sweep.returncode, "Traceback" in printed) == (130, False), printed


@pytest.mark.parametrize(
    "settings",
    [
        {"id": "UtilityLB-v0", "service": "lognormal:cv=1"},
        {"id": "UtilityLB-v0", "arrivals": "sinusoidal:amplitude=0.5,period=10"},
        {"id": "UtilityLB-v0", "trace": lb_gym.example_trace()},
        {"id": "UtilityLB-Any-v0"},
    ],
    ids=["lognormal", "sinusoidal", "trace", "family"],
)
@pytest.mark.slow_unless("family")
def test_seeds_do_not_depend_on_which_generator_is_numpys_default(settings, monkeypatch):
    def play():
        env = gym.make(**settings)
        return [env.reset(seed=3)[0].tolist(), *(env.step(0)[1] for _ in range(50))]

    expected = play()
    monkeypatch.setattr(
        np.random, "default_rng", lambda seed=None: np.random.Generator(np.random.PCG64DXSM(seed))
    )
    assert play() == expected


@pytest.mark.slow
def test_general_refuses_a_system_whose_tables_would_fill_the_memory():
    classes = [PoolClass(1, f"capped:cap={10_000 + k}") for k in range(1000)]
    env = gym.make("UtilityLB-v0", scenario=System(classes, 10_000))
    with pytest.raises(InputError, match="each level of each class"):
        lb_gym.agents.make("general", env).predict(np.full(1000, 10_000))
