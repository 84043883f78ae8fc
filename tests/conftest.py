import json
import os

import pytest
from hypothesis import settings

import lb_gym.train
from lb_gym._cli import main

os.environ["MPLBACKEND"] = "Agg"
# Tests run on all cores already, so the threads of torch would only spin.
os.environ["OMP_NUM_THREADS"] = "1"
settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for mark in item.iter_markers("slow_unless"):
            if mark.args[0] not in item.callspec.id:
                item.add_marker("slow")


@pytest.fixture
def cli(capsys):
    """Run lb-gym in this process: its JSON with --json, its message if it must fail, else text."""

    def run(*arguments, status=0):
        capsys.readouterr()
        found = main([str(each) for each in arguments])
        out, run.stderr = capsys.readouterr()
        assert found == status, run.stderr
        return run.stderr if status == 2 else json.loads(out) if "--json" in arguments else out

    return run


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """A short but real PPO run on hedge. Tests copy it before they change it."""
    folder = tmp_path_factory.mktemp("run")
    lb_gym.train.train("hedge", folder, steps=65_536, checkpoint_steps=16_384)
    return folder


@pytest.fixture
def shortest(monkeypatch):
    """Scores from two tiny replications, for tests that read only their terms."""
    make_plan = lb_gym.score.__globals__["make_plan"]

    def shortest_plan(system, seed):
        return make_plan(system, 3, 1, 2, seed)

    monkeypatch.setitem(lb_gym.score.__globals__, "make_plan", shortest_plan)
