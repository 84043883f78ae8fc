"""What was released keeps working. The files in tests/released are never rewritten."""

import json
from pathlib import Path

import pytest
import released

FILES = sorted((Path(__file__).parent / "released").glob("*.json"))


@pytest.fixture(params=FILES, ids=lambda path: path.stem)
def release(request):
    return json.loads(request.param.read_text())


def test_every_released_call_still_binds(release):
    names = released.public_names()
    assert set(release["public_names"]) <= set(names)
    for name, before in release["public_names"].items():
        if before is not None:
            now = names[name]
            positional = [p for p in before if p[1].startswith("POSITIONAL")]
            assert now[: len(positional)] == positional, name
            assert all(parameter in now for parameter in before), name
            added = [parameter for parameter in now if parameter not in before]
            assert all(default or "VAR" in kind for _, kind, default in added), name


@pytest.mark.parametrize("part", [released.flags, released.json_keys, released.choices])
def test_flags_keys_and_choices_only_grow(release, part):
    now = part()
    for name, before in release[part.__name__].items():
        assert set(before) <= set(now[name]), name


def test_a_seed_gives_the_released_trajectory(release):
    for now, before in zip(released.trajectories(), release["trajectories"], strict=False):
        assert now[0] == before[0]
        assert now[1:] == pytest.approx(before[1:], rel=1e-9)
