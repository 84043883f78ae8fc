"""Each command, from its flags to a number that is known from elsewhere."""

import csv
from pathlib import Path

import pytest
import reference

import lb_gym
from lb_gym._cli.flags import COMMANDS

HEDGE = reference.EXACT["hedge", 4]
EXAMPLES = lb_gym.example_trace().parent


def first_utility(found):
    return found["results"][0]["utility"]


def best_utility(found):
    return found["best_utility"]


def highest_load(_):
    return float([*csv.DictReader(Path("out/assignments.csv").read_text().splitlines())][-1]["rho"])


def servers_in_the_file(_):
    return len({word for word in Path("out").read_text().split() if word.startswith("192.0.2.")})


CASES = {
    "bound": ("", lambda found: found["fluid_bound"], 0.525, 1e-9),
    "solve": ("", lambda found: found["optimal"], HEDGE["optimal"], 1e-6),
    "evaluate": ("--agents jlmu --exact", first_utility, HEDGE["jlmu"], 1e-6),
    "score": ("--agents whittle --tasks UtilityLB-Tiny-v0", first_utility, HEDGE["whittle"], 1e-3),
    "tune": ("", first_utility, HEDGE["optimal"], 1e-3),
    "train": ("--algo es --steps 3000000 --out out", best_utility, HEDGE["optimal"], 5e-3),
    "demo": ("--steps 65536 --out out", first_utility, HEDGE["optimal"], 0.02),
    "sweep": ("--agents jlmu --workers 1 --out out", first_utility, HEDGE["jlmu"], 1e-3),
    "reproduce": ("assignments --out out", highest_load, 12, 0),
    "export": (
        f"--scenario {EXAMPLES}/servers.toml --agent jlmu --out out",
        servers_in_the_file,
        4,
        0,
    ),
}


@pytest.mark.parametrize("command", COMMANDS)
def test_the_command_gives_the_known_number(command, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags, read, expected, tolerance = CASES[command]
    assert read(cli(command, *flags.split(), "--json")) == pytest.approx(expected, abs=tolerance)
