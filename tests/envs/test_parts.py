"""The parts of an observation are described once, for every reader and writer."""

import shutil

import gymnasium as gym
import numpy as np
import pytest
from common import ROOT, run_python


def test_each_part_has_its_slice_and_they_fill_the_observation():
    arguments = {"observe_load": True, "observe_dispatcher": True, "observe_system": True}
    reports = "periodic:interval=1,dispatchers=3"
    env = gym.make("UtilityLB-v0", scenario="tiers", reports=reports, **arguments)
    observation, info = env.reset(seed=0)
    parts = {name: observation[at] for name, at in env.unwrapped.observation_parts.items()}
    assert np.array_equal(np.concatenate(list(parts.values())), observation)
    assert [len(part) for part in parts.values()] == [4, 30, 3, 1, 1, 1, 3, 1]
    assert parts["class_sizes"].tolist() == [1, 2, 1]
    assert (parts["mean_tasks"], parts["load"], parts["sent"]) == (8, 2, 0)
    assert parts["dispatcher"].argmax() == info["dispatcher"]
    assert parts["report_age"] == pytest.approx(env.unwrapped.time % 1)


@pytest.mark.slow
def test_a_made_up_part_needs_one_entry_and_shows_alike_in_compiled_evaluation(tmp_path):
    shutil.copytree(ROOT / "lb_gym", tmp_path / "lb_gym", ignore=lambda *_: ["__pycache__"])
    source = tmp_path / "lb_gym/_envs/parts.py"
    entry = '    yield Part("twice", (1,), 1e9, _twice)\n'
    writer = (
        "@inline\ndef _twice(out, at, _, pools, row, arrival):\n"
        "    out[at] = 2 * pools.occupancy[row, 0]\n"
    )
    place = "    if interface.observe_load:\n"
    source.write_text(source.read_text().replace(place, entry + place) + writer)
    program = """if True:
        import sys
        sys.path.insert(0, ".")
        import gymnasium as gym, lb_gym, numba
        env = gym.make("UtilityLB-v0", observe_load=True)
        observation = env.reset(options={"occupancy": [3, 0, 0, 0]})[0]
        print(list(env.unwrapped.observation_parts), observation.tolist())
        def by_the_part(observation):
            return 0 if observation[4] < 4 else 2
        def by_the_pool(observation):
            return 0 if observation[0] < 2 else 2
        policies = [by_the_pool, by_the_part, numba.njit(by_the_part)]
        found = lb_gym.evaluate(env, policies, horizon=50, optimum=False)
        print(len({round(result.regret, 9) for result in found.results}))
    """
    assert run_python(program, tmp_path).splitlines() == [
        "['pools', 'twice', 'load'] [3.0, 0.0, 0.0, 0.0, 6.0, 1.0]",
        "1",
    ]
