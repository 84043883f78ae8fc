"""No result depends on the unit of utility."""

import re

import numpy as np
import pytest
import reference

import lb_gym
from lb_gym import PoolClass, System, evaluate

UNITS = [1e-14, 1e-9, 1e18]
KNOWN = reference.EXACT["hedge", 4]


def hedge(unit):
    classes = [
        PoolClass(2, f"linear:slope={0.05 * unit}"),
        PoolClass(2, f"capped:cap=1,slope={unit}"),
    ]
    return System(classes, 1)


@pytest.fixture(params=UNITS)
def scenario(request, tmp_path):
    path = tmp_path / "scenario.toml"
    path.write_text(
        f'rho = 1\n[[classes]]\npools = 2\nutility = "linear:slope={0.05 * request.param}"\n'
        f'[[classes]]\npools = 2\nutility = "capped:cap=1,slope={request.param}"\n'
    )
    return path, request.param


def shows(text, value):
    numbers = re.findall(r"\d+\.\d+(?:e[-+]\d+)?", text)
    return any(abs(float(number) / value - 1) < 1e-5 for number in numbers)


def test_commands_print_the_digits(cli, scenario):
    path, unit = scenario
    table = cli("evaluate", "--scenario", path, "--agents", "jlmu", "optimal", "--exact")
    regret = f"{(KNOWN['finite'] - KNOWN['jlmu']) * unit:.3g}"
    assert shows(table, KNOWN["jlmu"] * unit)
    assert regret in table
    assert "+11.598%" in table
    assert shows(cli("solve", "--scenario", path), KNOWN["optimal"] * unit)
    assert shows(cli("bound", "--scenario", path), KNOWN["finite"] * unit)


def test_the_verdict_sees_the_gain(cli, scenario, tmp_path):
    agents = ("--agents", "jlmu", "whittle", "--horizon", 2000)
    found = cli("evaluate", "--scenario", scenario[0], *agents, "--report", tmp_path, "--json")
    assert re.search(r"whittle earns 11\.\d", found["verdict"])
    assert found["results"][1]["gain_percent"] == pytest.approx(11.6, abs=0.5)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.slow
def test_tuning_finds_the_optimum(unit, monkeypatch):
    monkeypatch.setattr("lb_gym.agents._tuning.search._ARRIVALS", 8e6)
    found = evaluate(hedge(unit), ["tuned"], exact=True)
    assert found[0].utility / unit == pytest.approx(KNOWN["optimal"], abs=1e-6)


def test_ppo_learns_the_same_in_a_tiny_unit(tmp_path):
    weights = []
    for unit in (1, 2.0**-60):
        folder = tmp_path / str(unit)
        lb_gym.train.train(hedge(unit), folder, steps=1024, validation_steps=100)
        weights.append(np.load(folder / "checkpoint.npz")["weights/critic.0.weight"])
    assert weights[0] == pytest.approx(weights[1], abs=1e-5)
