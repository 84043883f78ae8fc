"""What was released keeps working. The files in tests/released are never rewritten."""

import functools
import json

import pytest
import released
from common import ROOT

FOLDER = ROOT / "tests/released"
FILES = sorted(FOLDER.glob("*.json"))
TRAJECTORIES = [released.trajectories, released.vector_trajectories, released.system_trajectories]
described = functools.cache(lambda part: part())


@pytest.fixture(params=FILES, ids=lambda path: path.stem)
def release(request):
    return json.loads(request.param.read_text())


def test_every_released_call_still_binds(release):
    names = released.public_names()
    assert set(release["public_names"]) <= set(names)
    for name, before in release["public_names"].items():
        if before is not None:
            required = {parameter for parameter, _, default in before if default is None}
            now = [[p, kind, None if p in required else x] for p, kind, x in names[name]]
            positional = [p for p in before if p[1].startswith("POSITIONAL")]
            assert now[: len(positional)] == positional, name
            assert all(parameter in now for parameter in before), name
            added = [parameter for parameter in now if parameter not in before]
            assert all(default or "VAR" in kind for _, kind, default in added), name


@pytest.mark.parametrize("part", [released.flags, released.json_keys, released.choices])
@pytest.mark.slow_unless("choices")
def test_flags_keys_and_choices_only_grow(release, part):
    now = described(part)
    for name, before in release[part.__name__].items():
        assert set(before) <= set(now[name]), name


@pytest.mark.parametrize("part", TRAJECTORIES)
@pytest.mark.slow
def test_a_seed_gives_the_released_trajectory(release, part):
    for now, before in zip(described(part), release.get(part.__name__, ()), strict=False):
        assert now[0] == before[0]
        assert now[1:] == pytest.approx(before[1:], rel=1e-9)


def test_a_seed_gives_the_first_agent_its_released_regrets(release, monkeypatch):
    monkeypatch.setattr(released, "AGENTS", released.AGENTS.split()[0])
    for now, before in zip(released.regrets(), release.get("regrets", ()), strict=False):
        assert now == pytest.approx(before[:1], rel=1e-9)


@pytest.mark.slow
def test_a_seed_gives_the_compiled_agents_their_released_regrets(release):
    regrets = described(released.regrets)
    for now, before in zip(regrets, release.get("regrets", ()), strict=False):
        assert now[: len(before)] == pytest.approx(before, rel=1e-9)


@pytest.mark.parametrize("part", [released.scores, released.family_scores, released.team_regrets])
@pytest.mark.slow
def test_the_scores_are_those_that_were_released(release, part):
    before = release.get(part.__name__, [])
    assert described(part)[: len(before)] == pytest.approx(before, rel=1e-6)


def test_every_release_is_described():
    assert {"e534164", "35db933", "6f3937d", "d7d6e9a", "bc0b1df"} <= {path.stem for path in FILES}
