import csv
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time

import pytest
import reference
from distributed import Client, LocalCluster

import lb_gym
from lb_gym import InputError, evaluate, make_system
from lb_gym._pages.figures import agent_style
from lb_gym.train import sweep
from lb_gym.train._reports.sweep import gain_map

GRID = {
    "n": [2, 4],
    "agents": ["jlmu", "random", "ppo"],
    "seeds": [0, 1],
    "horizon": 50.0,
    "training": {"steps": 1024},
}
FLAGS = "--n 2 4 --agents jlmu random ppo --seeds 0 1 --horizon 50 --steps 1024"


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    """The results.csv of one worker."""
    folder = tmp_path_factory.mktemp("sweep")
    assert len(sweep("hedge", folder, workers=1, **GRID)["results"]) == 12
    return (folder / "results.csv").read_text()


@pytest.mark.slow
def test_a_cell_is_an_evaluation(expected):
    rows = list(csv.DictReader(expected.splitlines()))
    assert {"n", "rho", "agent", "utility", "ci95"} < set(rows[0])
    (row,) = (r for r in rows if (r["n"], r["agent"], r["seed"]) == ("2", "random", "1"))
    (result,) = evaluate(make_system(n=2), ["random"], horizon=50, seed=1).results
    assert float(row["utility"]) == result.utility
    assert reference.agrees(result, reference.EXACT["hedge", 2]["random"])


@pytest.mark.slow
def test_two_workers_a_kill_and_a_resume_change_nothing(tmp_path, cli, expected):
    flags = ["sweep", *FLAGS.split(), "--workers", "2", "--out", str(tmp_path)]
    program = "from lb_gym._cli import main; main()"
    with subprocess.Popen([sys.executable, "-c", program, *flags], stderr=subprocess.PIPE) as first:
        while first.poll() is None and not any(tmp_path.glob("cells/*.json")):
            time.sleep(0.01)
        first.kill()
        first.communicate(timeout=60)  # the pipe closes only once the workers have gone too
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("cells/*.json")}
    assert 0 < len(saved) < 12
    cli(*flags)
    assert (tmp_path / "results.csv").read_text() == expected
    assert saved == {path: path.stat().st_mtime_ns for path in saved}


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_results(tmp_path, expected):
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        killed = []

        def kill_a_busy_worker(done, total):
            busy = [address for address, tasks in client.processing().items() if tasks]
            if done and busy and not killed:
                nanny = next(w for w in cluster.workers.values() if w.worker_address == busy[0])
                killed.append(nanny.pid)
                os.kill(nanny.pid, signal.SIGKILL)

        sweep(
            "hedge",
            tmp_path,
            scheduler=cluster.scheduler_address,
            progress=kill_a_busy_worker,
            **GRID,
        )
    assert killed
    assert (tmp_path / "results.csv").read_text() == expected
    assert len(list(tmp_path.glob("runs/*/weights.npz"))) == 4


@pytest.mark.slow
def test_a_dead_worker_costs_only_its_own_cell(tmp_path):
    def kill_one(done, total):
        if done == 1:
            for process in multiprocessing.active_children():
                process.kill()
                process.join()

    found = sweep("hedge", tmp_path, n=range(2, 10), agents=["jlmu"], workers=2, progress=kill_one)
    assert 1 <= len(found["failed"]) <= 2
    assert "died" in found["failed"][0]["reason"]
    assert len(found["results"]) + len(found["failed"]) == 8
    assert len(sweep("hedge", tmp_path, n=range(2, 10), agents=["jlmu"], workers=1)["results"]) == 8


@pytest.mark.slow
def test_failed_and_skipped_cells_are_reported_beside_the_others(tmp_path, cli):
    flags = [
        "--n",
        4,
        5000,
        "--agents",
        "pretrained",
        "optimal",
        "jsq",
        "--horizon",
        5,
        "--workers",
        1,
    ]
    found = cli("sweep", *flags, "--out", tmp_path, "--json", status=1)
    assert len(found["results"]) == 4
    assert [(cell["n"], cell["agent"]) for cell in found["skipped"]] == [(5000, "optimal")]
    assert "No pretrained agent fits" in found["failed"][0]["reason"]
    assert "No pretrained agent fits" in (tmp_path / "report.html").read_text()


def test_a_sweep_says_which_n_a_run_was_trained_on(tmp_path, trained):
    with pytest.warns(UserWarning, match="was trained on n = 4"):
        found = sweep("hedge", tmp_path, n=[4, 6], agents=[trained], horizon=50, workers=1)
    assert len(found["results"]) == 2


def test_a_sweep_extends_but_never_mixes_settings(tmp_path):
    for rho in ([1], [1, 2]):
        found = sweep("hedge", tmp_path, rho=rho, agents=["jlmu"], horizon=5, workers=1)
    assert [row["rho"] for row in found["results"]] == [1, 2]
    with pytest.raises(InputError, match="other simulation settings"):
        sweep("hedge", tmp_path, horizon=6)
    with pytest.raises(InputError, match="other scenario settings"):
        sweep("tiers", tmp_path, horizon=5)
    with pytest.raises(InputError, match="Did you mean 'ppo'"):
        sweep("hedge", tmp_path, agents=["pp0"], horizon=5)


def test_a_trace_can_be_swept(tmp_path):
    system = make_system(trace=lb_gym.example_trace())
    (row,) = sweep(system, tmp_path, n=[6], rho=[2], agents=["whittle"], workers=1)["results"]
    assert row["utility"] == pytest.approx(
        evaluate(make_system(system, n=6, rho=2), "whittle")[0].utility
    )


def test_names_stay_text_in_every_file(tmp_path, trained, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "=1+<b>$\\x$"
    shutil.copytree(trained, name)
    system = lb_gym.System(make_system().classes, 1, name="<script>$^$")
    sweep(system, "out", agents=[name], horizon=5, workers=1)
    page = (tmp_path / "out/report.html").read_text()
    assert "<script>" not in page
    assert "=1+&lt;b&gt;" in page
    assert f",'{name}," in (tmp_path / "out/results.csv").read_text()


def test_a_sweep_over_sizes_and_loads_maps_the_gain(tmp_path):
    grid = {"agents": ["jlmu", "whittle"], "horizon": 200, "workers": 1}
    rows = lb_gym.train.sweep("hedge", tmp_path, n=[2, 4], rho=[0.5, 1, 2], **grid)["results"]
    assert (tmp_path / "map.png").exists()
    (axes,) = gain_map(rows[:-1], "hedge").axes
    cells = axes.images[0].get_array()
    assert cells.shape == (3, 2)
    assert cells.mask.sum() == 1
    (row,) = [r for r in rows if (r["agent"], r["n"], r["rho"]) == ("whittle", 2, 1)]
    assert cells[1, 0] == pytest.approx(100 * row["gain"] / (row["utility"] - row["gain"]))
    lb_gym.train.sweep("hedge", tmp_path, n=[2, 4], rho=[1], **grid)
    assert not (tmp_path / "map.png").exists()


@pytest.mark.parametrize("agents", ["jlmu whittle tuned", "es general ppo jlmu sed tuned optimal"])
def test_agents_in_one_figure_have_colours_of_their_own(agents):
    names = agents.split()
    assert len({agent_style(name, names)["color"] for name in names}) == len(names)
