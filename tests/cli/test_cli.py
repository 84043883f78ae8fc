import re

import pytest

import lb_gym
from lb_gym._cli import main
from lb_gym._cli.flags import COMMANDS


def test_bound_and_solve(cli):
    found = cli("bound", "--scenario", "streaming", "--rho", 10, "--json")
    assert (found["fluid_bound"], found["finite_bound"]) == pytest.approx(
        (9.162907, 9.146536), abs=1e-6
    )
    assert [each["tasks_per_pool"] for each in found["assignment"]] == [8, 12]
    assert cli("solve", "--n", 2, "--json")["optimal"] == pytest.approx(0.433333, abs=1e-6)
    assert "0.4635592" in cli("solve")
    assert "0.498900" in cli("bound")
    assert re.search(r"whittle +0.463559 .* 100.0%", cli("evaluate", "--exact"))


def test_a_trace_is_summarised_and_its_skipped_rows_reported(cli, tmp_path):
    (tmp_path / "t.csv").write_text("a,b\n2024-01-01 10:00,2024-01-01 10:02\n2024-01-01 10:01,\n")
    flags = ("evaluate", "--trace", tmp_path / "t.csv", "--start-column", "a", "--end-column", "b")
    found = cli(*flags, "--json")
    assert [found["trace"][key] for key in ("tasks", "skipped", "mean_duration")] == [1, 1, 120]
    assert (found["finite_bound"], found["path_bound"]) == (None, 0.25)
    assert "1 row (a time is missing): line 3" in cli.stderr
    assert "bound along the path 0.250000" in cli(*flags)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("evalute", "Did you mean 'evaluate'"),
        ("evaluate --agents jlmu slat", "Did you mean 'slta'"),
        ("evaluate --rho nan", "rho must be a finite number"),
        ("evaluate --rho -1", "rho must be positive"),
        ("evaluate --holdout 0.2", "needs a trace"),
        ("evaluate --fixed-durations", "goes with --report"),
        ("evaluate --dates day-first", "--dates needs --trace"),
        ("evaluate --trace nowhere.csv", "nowhere.csv: Cannot read"),
        ("bound --arrivals sinusoidal:amplitude=1,period=2", "constant rate"),
        ("solve --scenario streaming --n 500", "too large"),
        ("train --algo sac --out run", "Unknown algorithm"),
        ("train --reward expected --service deterministic --out run", "exponential"),
        ("reproduce tabel1", "Did you mean 'table1'"),
    ],
)
def test_a_mistake_gives_one_message_and_status_2(cli, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (line,) = cli(*arguments.split(), status=2).splitlines()
    assert message in line
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_help_and_refuses_unknown_flags(cli, capsys, command):
    assert command in cli("--help")
    for flag, status in (("--help", 0), ("--nonsense", 2)):
        with pytest.raises(SystemExit) as stop:
            cli(command, flag)
        assert stop.value.code == status


def test_names_are_not_markup_in_the_terminal(cli, tmp_path):
    scenario = 'rho = 1\n[[classes]]\nname = "[/b]:smile:\\u001b[2J"\n'
    scenario += 'pools = 1\nutility = "log:resources=3"'
    (tmp_path / "mine.toml").write_text(scenario)
    assert "[/b]:smile:\\x1b[2J" in cli("bound", "--scenario", tmp_path / "mine.toml")


@pytest.mark.slow
def test_the_demo_trains_compares_and_draws(cli, tmp_path):
    found = cli("demo", "--steps", 2048, "--out", tmp_path, "--json")
    assert [each["agent"] for each in found["results"]] == [
        "ppo",
        "jlmu",
        "slta",
        "whittle",
        "optimal",
    ]
    assert found["results"][-1]["gap_closed"] == 1
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")
    assert "holds a run" in cli("demo", "--out", tmp_path, status=2)


@pytest.mark.slow
def test_a_report_simulates_no_further_than_the_evaluation_which_is_printed_first(
    capsys, tmp_path, monkeypatch
):
    def record(system, agent, times, **settings):
        assert "jlmu" in capsys.readouterr().out
        assert times[-1] <= 30
        return lb_gym.record_trajectory(system, agent, times, **settings)

    monkeypatch.setattr("lb_gym._advice.evidence.record_trajectory", record)
    flags = "--agents jlmu --arrivals sinusoidal:amplitude=0.5,period=86400 --horizon 20"
    assert main(["evaluate", *flags.split(), "--report", str(tmp_path)]) == 0
    assert (tmp_path / "load.png").exists()


def test_the_help_has_groups_and_the_commands_own_flags_first(capsys):
    with pytest.raises(SystemExit):
        main(["train", "--help"])
    text = capsys.readouterr().out
    groups = [text.index(f" {name} options") for name in ("system", "workload", "trace", "output")]
    assert text.index("ppo (default)") < min(groups)
    assert groups[2] < text.index("The column of start times")


def test_every_where_counts_and_another_repeated_list_gets_a_warning(cli, tmp_path):
    rows = "".join(f"{k},{k + 1},{k % 2},{k % 3}\n" for k in range(60))
    (tmp_path / "tasks.csv").write_text(f"start,end,a,b\n{rows}")
    flags = ("--where", "a=1", "--trace", tmp_path / "tasks.csv", "--where=b=2", "--json")
    assert cli("evaluate", *flags, "--agents", "sed", "--agents", "jlmu")["trace"]["tasks"] == 10
    assert "Only the last --agents counts" in cli.stderr
