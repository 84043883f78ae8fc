"""Runs and sweeps that are damaged, shared, resumed or held out."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from distributed import LocalCluster
from stable_baselines3 import DQN

import lb_gym
from lb_gym import InputError, make_system
from lb_gym._files import read_arrays, write_arrays
from lb_gym.train import load_model, resume, sweep, train

TINY = {"steps": 256, "envs": 2, "validation_steps": 200}


def test_a_run_on_a_trace_keeps_its_holdout_apart_and_its_scale(tmp_path, cli):
    recorded = lb_gym.read_trace(lb_gym.example_trace())
    train(make_system(trace=recorded, rho=3), tmp_path, holdout=0.25, **TINY)
    (system,) = load_model(tmp_path).get_env().get_attr("system", [0])
    assert len(system.trace) == len(recorded) - round(0.25 * len(recorded))
    trace = cli("evaluate", "--agents", tmp_path, "--json")["trace"]
    assert trace["mean_duration"] == recorded.mean_duration
    assert trace["duration_scale"] == pytest.approx(12 / recorded.mean_tasks, rel=0.01)

    with np.load(tmp_path / "trace.npz") as stored:
        np.savez(
            tmp_path / "older.npz", **{name: stored[name] for name in ("starts", "ends", "span")}
        )
    (tmp_path / "older.npz").replace(tmp_path / "trace.npz")
    assert cli("evaluate", "--agents", tmp_path, "--json")["trace"]["mean_duration"] is None
    assert "as recorded" not in cli("evaluate", "--agents", tmp_path)


@pytest.mark.parametrize(
    "edits",
    [
        {"interface": {"levels": 9}},
        {"interface": {"action": "pool"}, "settings": {"action": "class"}},
        {"interface": {"observe_load": True}, "settings": {"observe_load": True}},
        {"settings": {"algo": "dqn"}},
    ],
)
def test_an_edited_manifest_is_refused(tmp_path, trained, cli, edits):
    run = shutil.copytree(trained, tmp_path / "run")
    manifest = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text(
        json.dumps(manifest | {k: manifest[k] | x for k, x in edits.items()})
    )
    assert "run.json is damaged" in cli("evaluate", "--agents", run, status=2)


def test_no_flipped_bit_gives_a_traceback_or_other_weights(tmp_path):
    write_arrays(path := tmp_path / "weights.npz", {"a": np.arange(3.0)})
    whole, refused = path.read_bytes(), 0
    for bit in range(8 * len(whole)):
        damaged = bytearray(whole)
        damaged[bit // 8] ^= 1 << bit % 8
        path.write_bytes(damaged)
        try:
            assert all(array.tolist() == [0, 1, 2] for array in read_arrays(path).values())
        except InputError:
            refused += 1
    assert refused > 8 * 24


@pytest.mark.parametrize("command", ["train", "sweep"])
def test_a_folder_takes_one_command_at_a_time_and_a_kill_frees_it(tmp_path, cli, command):
    program = """if True:
        import pathlib, sys, lb_gym._files
        with lb_gym._files.locked(pathlib.Path(sys.argv[1])):
            print(flush=True)
            input()
    """
    flags = {
        "train": ["--steps", 64],
        "sweep": ["--agents", "jlmu", "--horizon", 5, "--workers", 1],
    }[command]
    with subprocess.Popen([sys.executable, "-c", program, tmp_path], stdin=-1, stdout=-1) as holder:
        holder.stdout.readline()
        assert "Another command" in cli(command, *flags, "--out", tmp_path, status=2)
        holder.kill()
    cli(command, *flags, "--out", tmp_path)


def test_a_command_holds_its_folder_while_it_works(tmp_path):
    refusals = []

    def intrude(*_):
        for second in (lambda: resume(tmp_path / "out"), lambda: sweep("hedge", tmp_path / "out")):
            with pytest.raises(InputError, match="Another command") as caught:
                second()
            refusals.append(caught)

    train("hedge", tmp_path / "out", progress=intrude, **TINY)
    shutil.rmtree(tmp_path / "out")
    sweep("hedge", tmp_path / "out", agents=["jlmu"], horizon=5, workers=1, progress=intrude)
    assert len(refusals) > 4


def test_a_sweep_whose_cells_all_fail_leaves_no_earlier_results(tmp_path):
    sweep("hedge", tmp_path, agents=["jlmu"], horizon=5, workers=1)
    assert sweep("hedge", tmp_path, n=[6], agents=["pretrained"], horizon=5, workers=1)["failed"]
    assert {path.name for path in tmp_path.glob("*.*")} == {
        "sweep.json",
        "problems.csv",
        "report.html",
    }


def test_a_resumed_dqn_fills_its_buffer_first(tmp_path, monkeypatch):
    train("hedge", tmp_path, algo="dqn", sb3={"learning_starts": 200}, **TINY)
    sizes, learn = [], DQN.train

    def watched(model, *arguments, **settings):
        sizes.append(model.replay_buffer.size() * model.n_envs)
        learn(model, *arguments, **settings)

    monkeypatch.setattr(DQN, "train", watched)
    resume(tmp_path, steps=600)
    assert min(sizes) >= 200


@pytest.mark.parametrize("argument", ["gae_lambda=95", "clip_range=-1", "normalize_advantage=3"])
def test_an_impossible_argument_of_the_algorithm_is_named(tmp_path, cli, argument):
    message = cli("train", "--sb3", argument, "--out", tmp_path / "out", status=2)
    assert argument.partition("=")[0] in message
    assert not (tmp_path / "out").exists()


def test_lack_of_memory_is_one_message(cli, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("lb_gym._simulator.simulator.allocate", exhausted)
    assert "not enough memory" in cli("evaluate", status=2)


def test_a_scheduler_without_workers_gets_a_hint_and_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("lb_gym.train._sweeps.workers._SECONDS_WITHOUT_WORKERS", 1)
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        pytest.warns(UserWarning, match="has no workers"),
        pytest.raises(InputError, match="no workers for too long"),
    ):
        sweep("hedge", tmp_path, agents=["jlmu"], scheduler=cluster.scheduler_address)


@pytest.mark.slow
def test_the_demo_stops_at_the_optimum_and_says_what_it_learned(cli, tmp_path):
    found = cli("demo", "--n", 2, "--out", tmp_path, "--json")
    assert found["steps"] < 600_000
    assert lb_gym.evaluate(make_system(n=2), [found["run"]], exact=True)[0].gap_closed > 0.999
    assert "a capped pool its task number 2" in found["learned"]
    assert "e-1" not in (tmp_path / "report.html").read_text().rpartition('">')[2]
