"""Scores on the families, and agents for many systems."""

import json
import tomllib

import gymnasium as gym
import numpy as np
import pytest
from common import ROOT
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize

import lb_gym
from lb_gym import FAMILIES, InputError, PoolClass, System, evaluate, make_system, score
from lb_gym.sb3 import ScoreCallback, UtilityLBVecEnv

ANY, SIZE, SHAPE = FAMILIES


def stored(family):
    return json.loads((ROOT / f"lb_gym/best_known/{family}.json").read_text())["systems"]


def greedy(observations):
    """JLMU from a batch of observations alone."""
    histograms, worths = observations[:, :60].reshape(-1, 2, 3, 10).swapaxes(0, 1)
    levels = np.minimum((histograms == 1).sum(axis=2, keepdims=True), 9)
    return np.take_along_axis(worths, levels, 2)[..., 0].argmax(axis=1)


greedy.batched = True


def plain_score(agent, family, **settings):
    found = [
        evaluate(system, ["jlmu", agent], optimum=False, **settings)
        for system in FAMILIES[family].test_systems
    ]
    shares = np.array([each[1].gain / each[0].regret for each in found])
    errors = np.array([(each[1].gain_ci95 or 0) / each[0].regret for each in found])
    total = sum(FAMILIES[family].reference_shares)
    return shares.sum() / total, np.hypot.reduce(errors) / total, shares


def test_a_rules_score_is_a_plain_computation_on_the_32_systems():
    (found,) = score("whittle", ANY)
    expected, error, shares = plain_score("whittle", ANY, replications=4, threads=1)
    assert abs(found.score - expected) < 1.5 * np.hypot(found.ci95, error)
    assert 0 < found.ci95 < 0.03
    assert np.corrcoef(found.shares, shares)[0, 1] > 0.99
    assert (found.deviations, len(found.shares)) == ([], 32)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_the_stored_references_earn_their_stored_regrets(family, tmp_path):
    errors = []
    for system, about in zip(FAMILIES[family].test_systems, stored(family), strict=True):
        assert about["regrets"]["least"] <= about["regrets"]["reference"]
        if about["reference"] != "optimal":
            assert tomllib.loads(about["reference"])["pools"] == list(system.pools)
            (tmp_path / "policy.toml").write_text(about["reference"])
        elif len(errors) > 8:
            continue  # each takes seconds to solve
        agent = "optimal" if about["reference"] == "optimal" else tmp_path / "policy.toml"
        found = evaluate(
            system, ["jlmu", agent], optimum=False, horizon=2e4 / system.n / system.rho
        )
        for result, name in zip(found.results, ("jlmu", "reference"), strict=True):
            errors.append((result.regret - about["regrets"][name]) / result.regret_ci95)
    assert np.abs(errors).max() < 2.2
    assert np.mean(FAMILIES[family].reference_shares) > 0.15
    assert FAMILIES[family].ceiling >= 1


def test_a_function_of_the_observation_scores_as_the_compiled_rule():
    env = gym.make(ANY)
    agents = ["jlmu", greedy, "whittle", lb_gym.agents.make("whittle", env)]
    zero, by_hand, compiled, stepped = score(agents, env, quick=True)
    assert (zero.score, zero.ci95) == (0, 0)
    assert by_hand.shares == pytest.approx([0] * 32, abs=1e-9)
    assert stepped.score == pytest.approx(compiled.score, abs=0.01)
    assert by_hand.deviations == []


class Negated(VecEnvWrapper):
    """It also checks that each copy knows the system that it shows."""

    def reset(self):
        observations = self.venv.reset()
        assert [system.n for system in self.get_attr("system")] == [*observations[:, 60:63].sum(1)]
        return -observations

    def step_wait(self):
        observations, *rest = self.venv.step_wait()
        return -observations, *rest


@pytest.mark.filterwarnings("ignore:The observations of")
@pytest.mark.parametrize("kind", ["vector", "single"])
@pytest.mark.slow
def test_a_policy_plays_through_its_wrappers_on_every_system(kind):
    def unturned(observations):
        return greedy(-observations)

    unturned.batched = True
    env = Negated(UtilityLBVecEnv.from_task(ANY, 100))
    if kind == "single":
        env = gym.wrappers.TransformObservation(gym.make(ANY), np.negative, None)
    assert score(unturned, env, quick=True)[0].shares == pytest.approx([0] * 32, abs=1e-9)


@pytest.mark.slow
def test_quick_intervals_cover_the_full_scores():
    agents = ["whittle", "general", "sed", "slta"]
    pairs = zip(
        *(score(agents, list(FAMILIES), quick=x).results for x in (True, False)), strict=True
    )
    misses = [abs(quick.score - full.score) > quick.ci95 + 1e-9 for quick, full in pairs]
    assert sum(misses) <= 2  # three or more of twelve have a chance of 2%


@pytest.mark.slow
def test_the_callback_scores_a_model_on_larger_systems_under_its_normaliser():
    envs = VecNormalize(UtilityLBVecEnv.from_task(ANY, 4))
    callback = ScoreCallback(SHAPE, every=128)
    model = PPO("MlpPolicy", envs, 0.0, n_steps=32, batch_size=32, seed=0).learn(128, callback)
    other = VecNormalize(UtilityLBVecEnv.from_task(SHAPE, 2), training=False)
    other.obs_rms = envs.obs_rms
    assert callback.curve[0]["score"] == score(model, other, quick=True)[0].score


@pytest.mark.slow
def test_explain_takes_a_test_system_with_the_benchmarks_observations():
    system = FAMILIES[ANY].test_systems[28]
    regrets = stored(ANY)[28]["regrets"]
    for named in (system, f"{ANY}/28", gym.make(ANY, systems=[system])):
        gap = lb_gym.explain(named, greedy).gap
        assert gap == pytest.approx(regrets["jlmu"] - regrets["reference"], rel=1e-4)


@pytest.mark.parametrize("algo", ["es", "ppo"])
@pytest.mark.slow
def test_a_run_on_a_family_resumes_and_is_an_agent_for_other_systems(algo, cli, tmp_path):
    steps = {"es": 400_000, "ppo": 512}[algo]
    runs = [tmp_path / "first", tmp_path / "second"]
    for seed, run in enumerate(runs):
        flags = ("--steps", steps, "--validation-steps", 3200, "--checkpoint-steps", steps)
        cli("train", "--scenario", ANY, "--algo", algo, "--seed", seed, *flags, "--out", run)
    assert json.loads((run / "run.json").read_text())["format_version"] == {"es": 4, "ppo": 5}[algo]
    resumed = cli("train", "--resume", "--steps", 2 * steps, "--out", run, "--json")
    assert (resumed["scenario"], resumed["steps"] >= 2 * steps) == (ANY, True)
    with pytest.warns(UserWarning, match="differ in steps"):
        (summary,) = score({algo: runs}, ANY, quick=True).summary
    assert (summary["task"], summary["seeds"], summary["deviations"]) == (ANY, 2, [])

    system = make_system("tiers", n=12)
    env = gym.make(ANY, systems=[system])
    agents = [run, lb_gym.agents.make(run, gym.make(ANY))]
    agents += [lb_gym.train.load_model(run)] if algo == "ppo" else []
    found = evaluate(env, agents, horizon=20, replications=2, optimum=False)
    assert [each.regret for each in found.results] == pytest.approx([found[0].regret] * len(agents))
    assert "Name one with --scenario" in cli("evaluate", "--agents", run, status=2)
    assert "fixes its systems" in cli("train", "--scenario", ANY, "--n", 4, "--out", run, status=2)
    if algo == "ppo":
        with pytest.raises(InputError, match="reads 3 classes"):
            evaluate("hedge", [run])
        with pytest.raises(InputError, match="warm_start must be 'none'"):
            lb_gym.train.train(ANY, tmp_path / "third", warm_start="jlmu")


@pytest.mark.slow
def test_es_learns_caution_and_the_threads_change_nothing(tmp_path):
    for threads in (1, 2):
        lb_gym.train.train(
            ANY, tmp_path / str(threads), algo="es", steps=20_000_000, threads=threads
        )
    first, second = score([tmp_path / "1", tmp_path / "2"], ANY)
    assert first.score == second.score > 0.7
    assert [each.task for each in score(tmp_path / "1", quick=True)] == list(FAMILIES)


@pytest.mark.parametrize(
    ("task", "least"), [(ANY, 0.95), (SIZE, 0.9), *((task, 0.9) for task in list(lb_gym.TASKS)[:4])]
)
@pytest.mark.slow_unless("Any-v0")
def test_the_general_agent_is_near_the_best_known(task, least):
    (found,) = score("general", task)
    assert found.score > least
    assert (found.algo, found.deviations) == ("es", [])


@pytest.mark.parametrize("scenario", ["streaming", "capacities", "mixed"])
@pytest.mark.slow_unless("streaming")
def test_the_general_agent_is_hardly_cautious_where_that_does_not_pay(scenario):
    greedy, general = evaluate(scenario, ["jlmu", "general"], optimum=False, replications=4).results
    assert general.regret < 1.05 * greedy.regret


@given(st.integers(0, 999), st.permutations(range(4)), st.integers(2, 4), st.integers(-30, 30))
@pytest.mark.slow
def test_the_general_agent_ignores_the_unit_and_the_order_of_classes(seed, order, count, power):
    rng = np.random.default_rng(seed)
    drawn = [FAMILIES[family].draw(rng) for family in (ANY, SHAPE)]
    classes = [*drawn[0].classes[:2], *drawn[1].classes[1:]][:count]
    order = [index for index in order if index < count]
    tables = [2.0**power * each.utility(np.arange(14.0)) for each in classes]
    others = [PoolClass(classes[k].pools, {"kind": "table", "values": tables[k]}) for k in order]
    tasks = [rng.integers(0, 6, (50, 1)) + rng.integers(0, 2, (50, each.pools)) for each in classes]

    def choices(classes, tasks):
        env = gym.make("UtilityLB-v0", scenario=System(classes, drawn[0].rho), action="class")
        return lb_gym.agents.make("general", env).predict(np.hstack(tasks))[0]

    usual, changed = choices(classes, tasks), choices(others, [tasks[k] for k in order])
    assert np.take(order, changed).tolist() == usual.tolist()
