"""The verdict, the page and the policy file are for the rule that `export` writes."""

import functools
import pickle
import re
import tomllib

import gymnasium as gym
import numpy as np
import pytest
from balancers import Rig, poisson_trace, utility_of
from common import STORED
from hypothesis import given
from hypothesis import strategies as st

import lb_gym
from lb_gym import InputError, advise, evaluate, export, make_system

EXAMPLE = lb_gym.example_trace().with_name("servers.toml")
GPU_THEN_CPU = 'order = [{ class = "gpu", fill_to = 2 }, { class = "cpu", fill_to = 12 }]\n'
"""JLMU on the example, as far as the load test of cpu goes."""


@functools.cache
def servers():
    return make_system(EXAMPLE)


def under(load, seed=0, tasks=1500):
    return make_system(servers(), trace=poisson_trace(seed, tasks, load, 600))


def plain_choice(tasks, fills=(2, 12), weights=(2, 1)):
    """The class that gets a task, when two classes of two servers hold these."""
    least = [min(tasks[:2]), min(tasks[2:])]
    with_room = [k for k in (0, 1) if least[k] < fills[k]]
    return with_room[0] if with_room else min((0, 1), key=lambda k: (least[k] + 1) / weights[k])


def rules_of(text):
    return [line for line in text.splitlines() if not line.startswith("#")]


@pytest.fixture(scope="module")
def past_the_test():
    return advise(under(32), ["haproxy", "jlmu", "sed"], replications=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:tuned has seen")
@pytest.mark.parametrize(("seed", "load"), [(0, 5), (1, 12), (2, 25), (3, 28), (4, 32)])
def test_the_verdict_has_the_utility_that_the_export_earns_in_haproxy(
    seed, load, tmp_path, monkeypatch
):
    monkeypatch.setattr("lb_gym.agents._tuning.search._ARRIVALS", 4e5)
    system = under(load, seed)
    assert (system.trace.peak_tasks > 30) == (load > 12)
    found = advise(system, ["random", "tuned"], replications=1)
    found.save(tmp_path)
    with Rig(system, tmp_path) as rig:
        rig.start("haproxy", export(rig.system, tmp_path / "advised.toml", bind=rig.bind))
        real = utility_of(system, rig.play(system.trace)[0])
    assert found.evaluation["tuned"].utility == pytest.approx(real, rel=0.01)


def test_past_the_load_test_the_gain_is_that_of_the_spreading_rule(past_the_test, tmp_path):
    def by_hand(tasks):
        first = 2 * plain_choice(tasks)
        return first + int(np.argmin(tasks[first : first + 2]))

    system = past_the_test.evaluation.system
    spreading, filling = evaluate(system, [by_hand, "jlmu"], replications=1).results
    claimed = past_the_test.evaluation["jlmu"].utility
    assert past_the_test.advised == "jlmu"
    assert claimed == pytest.approx(spreading.utility, rel=0.01)
    assert filling.utility > 1.05 * claimed

    page = past_the_test.save(tmp_path).read_text()
    policy = tmp_path / "advised.toml"
    assert tomllib.loads(policy.read_text())["format_version"] == 3
    assert evaluate(system, [policy])[0].utility == pytest.approx(claimed, rel=1e-12)
    assert rules_of(export(system, policy)) == rules_of(export(system, "jlmu"))
    assert "Spread further tasks by weight (gpu 2, cpu 1)." in past_the_test.rule
    assert past_the_test.rule in page
    for text in (page, past_the_test.verdict):
        assert re.search("figures of jlmu.* are for what lb-gym export writes", text)


def test_rivals_keep_their_labels_and_weights_and_the_present_rule_stays_as_it_is():
    system = under(45, tasks=400)
    found = advise(system, ["jlmu", "sed", "sed"], replications=1).evaluation
    assert [result.agent for result in found.results] == ["jlmu", "sed", "sed"]
    assert (found[0].gain, found.weights) == (0, (2, 1))


def test_export_says_when_it_departs_from_the_policy_that_evaluate_measures():
    assert "may earn less" in export(under(28), "jlmu").replace("\n# ", " ")
    assert "may earn less" not in export(under(5), "jlmu").replace("\n# ", " ")


def test_a_policy_file_without_weights_goes_on_as_jlmu(tmp_path):
    (tmp_path / "p.toml").write_text(f"format_version = 1\n{GPU_THEN_CPU}")
    old, greedy = evaluate(under(28), [tmp_path / "p.toml", "jlmu"], replications=1).results
    assert old.utility == pytest.approx(greedy.utility, rel=1e-12)


@given(st.tuples(*[st.integers(1, 6)] * 2), st.tuples(*[st.integers(1, 256)] * 2))
def test_a_policy_file_with_weights_follows_its_plain_statement(tmp_path_factory, fills, weights):
    path = tmp_path_factory.mktemp("policy") / "p.toml"
    entries = ", ".join(f"{{ class = {k}, fill_to = {x} }}" for k, x in enumerate(fills, 1))
    path.write_text(f"format_version = 3\nweights = {list(weights)}\norder = [{entries}]")
    states = np.random.default_rng(0).integers(0, 20, (200, 4))
    agent = lb_gym.agents.make(path, gym.make("UtilityLB-v0", scenario=servers()))
    expected = [plain_choice(tasks, fills, weights) for tasks in states]
    assert (agent.predict(states)[0] // 2).tolist() == expected
    words = "with {} tasks running, further tasks are spread by weight (gpu {}, cpu {})"
    assert words.format(2 * sum(fills), *weights) in export(servers(), path).replace("\n# ", " ")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"weights = [2]\n{GPU_THEN_CPU}", "each of the 2 classes"),
        (f"weights = [2, 0.5]\n{GPU_THEN_CPU}", "A weight"),
        (f"weights = [2, 257]\n{GPU_THEN_CPU}", "256"),
        ("weights = [2, 1]\norder = [{ class = 1 }]", "needs a fill_to"),
        ("weights = [2, 1]\n[forecast]", "not both"),
    ],
)
def test_bad_weights_are_refused(text, message, tmp_path):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        export(servers(), tmp_path / "p.toml")


@pytest.mark.slow
def test_the_page_takes_the_verdict_that_advise_reached(past_the_test, tmp_path, monkeypatch):
    copy = pickle.loads(pickle.dumps(past_the_test))
    page = copy.save(tmp_path).read_text()
    monkeypatch.delattr("lb_gym._advice.advice.judge")
    assert past_the_test.save(tmp_path).read_text() == page


@pytest.mark.slow
def test_released_advice_saves_its_own_page_and_policy(tmp_path):
    old = pickle.loads((STORED / "pickles/d7d6e9a/advice.pickle").read_bytes())
    assert old.rule in old.save(tmp_path).read_text()
    assert tomllib.loads((tmp_path / "advised.toml").read_text())["format_version"] == 1
