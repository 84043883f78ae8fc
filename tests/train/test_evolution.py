"""The learner that uses evolution strategies, and the policy that it gives."""

import csv
import json
import shutil

import gymnasium as gym
import numpy as np
import pandas
import pytest
import reference
from common import run_python
from hypothesis import given
from hypothesis import strategies as st
from strategies import systems

import lb_gym
from lb_gym import InputError, evaluate, make_system
from lb_gym._diagnostics.account import differences
from lb_gym._envs.interface import Interface
from lb_gym._simulator.replaying import Replay
from lb_gym._simulator.running import Run
from lb_gym.agents._interface.agent import RuleAgent
from lb_gym.agents._parametric.slot_scores import SlotScores
from lb_gym.agents._whittle import Whittle
from lb_gym.train import load_model, resume, sweep, train

WAVE = "sinusoidal:amplitude=0.8,period=10"
STALE = "periodic:interval=0.3,dispatchers=3"
QUICK = {"algo": "es", "steps": 8_000_000, "validation_steps": 200_000}


def random_arrays(system, seed, size=0.5):
    rng = np.random.default_rng(seed)
    return {
        "row": rng.integers(6, size=(len(system.classes), 4)),
        "bonus": size * rng.normal(size=(6, 5)),
        "centre": np.array([system.n * system.rho, system.rho, 0.1]),
        "scale": rng.uniform(0.2, 1, 3),
        "options": np.ones(3),
    }


def plain_choice(system, arrays, occupancy, load, levels):
    seen = [min(x, levels or x) for x in occupancy]
    shared = (np.array([sum(seen), load, 0]) - arrays["centre"]) * arrays["scale"]
    scores = []
    for index, pool_class in enumerate(system.classes):
        own = [
            x for x, c in zip(seen, reference.classes_of(system.pools), strict=True) if c == index
        ]
        level = min(own)
        features = [1, 2 * own.count(level) / len(own) - 1, *shared]
        worth = pool_class.utility(level + 1.0) - pool_class.utility(level + 0.0)
        scores.append(worth + arrays["bonus"][arrays["row"][index, min(level, 3)]] @ features)
    return np.argmax(scores)


@given(systems(pools=3), st.integers(0, 99), st.sampled_from([0, 2]))
@pytest.mark.slow
def test_the_policy_follows_its_plain_statement(system, seed, levels):
    arrays = random_arrays(system, seed)
    trained = Interface(system, "class", "histogram" if levels else "pools", levels, True)
    agent = RuleAgent(
        "", SlotScores(trained, arrays), Interface(system, "class", observe_load=True), 0
    )
    rng = np.random.default_rng(seed)
    states, loads = rng.integers(0, 6, (50, system.n)), system.rho * rng.integers(0, 5, 50) / 4
    expected = [plain_choice(system, arrays, *x, levels) for x in zip(states, loads, strict=True)]
    assert agent.predict(np.c_[states, loads])[0].tolist() == expected


@pytest.mark.parametrize("levels", [2, 12])
@pytest.mark.slow
def test_compiled_it_sees_only_what_the_observation_holds(levels):
    system = make_system("tiers", n=8, arrivals=WAVE)
    arguments = {"action": "class", "observation": "histogram", "observe_load": True}
    env = gym.make("UtilityLB-v0", scenario=system, levels=levels, **arguments)
    rule = SlotScores(Interface(system, levels=levels, **arguments), random_arrays(system, 1))
    agent = RuleAgent("", rule, rule.interface, 0)
    found = evaluate(env, [rule, lambda x: agent.predict(x)[0]], horizon=30, optimum=False)
    assert found[0].regret == pytest.approx(found[1].regret, rel=1e-9)


@pytest.mark.parametrize(("reports", "name"), [(None, "jlmu"), (STALE, "forecast")])
@pytest.mark.slow
def test_without_a_bonus_it_is_jlmu_or_forecast(reports, name):
    system = make_system("tiers", n=8, reports=reports)
    rule = SlotScores(Interface(system), random_arrays(system, 0, size=0))
    found = evaluate(system, [rule, name], horizon=100, optimum=False)
    assert found[0].regret == pytest.approx(found[1].regret, rel=1e-9)


@pytest.mark.parametrize("workload", [{}, {"reports": STALE}, {"arrivals": WAVE}, {"trace": "x"}])
@pytest.mark.slow
def test_each_variant_on_a_shared_tape_earns_what_a_run_of_its_own_does(workload):
    workload = {"trace": lb_gym.example_trace()} if "trace" in workload else workload
    system = make_system("tiers", n=8, **workload)
    interface = Interface(system, observe_load=True)
    rules = [SlotScores(interface, random_arrays(system, 0, size)) for size in (0.5, 0, 2)]
    # Scheduled workloads draw in chunks, so only a whole number of chunks gives the same tasks.
    replay = Replay(system, 5, 256 + 512 + 1024, 0.0)
    found = replay.regrets(rules[0], np.array([rule.parameters(9).weights for rule in rules]))
    for rule, regret in zip(rules, found, strict=True):
        run = Run(system, rule, 5, 2**64 - 6, "equilibrium")
        run.advance(replay.time)
        assert regret == pytest.approx(run.totals().regret, rel=1e-9)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("es")
    return folder, train("UtilityLB-Small-v0", folder, **QUICK, threads=2)


@pytest.mark.slow
def test_it_finds_the_optimum_and_says_what_it_does(run):
    folder, done = run
    known = reference.EXACT["tiers", 4]
    assert evaluate("tiers", [folder], exact=True)[0].utility > known["optimal"] * (1 - 5e-4)
    assert "a capped pool its task number 3, worth 0 for now" in done["learned"]
    curve = list(csv.DictReader((folder / "curve.csv").read_text().splitlines()))
    assert (len(curve), float(curve[0]["gain"]), int(curve[-1]["steps"])) == (11, 0, done["steps"])
    assert json.loads((folder / "run.json").read_text())["format_version"] == 2


def test_it_is_an_agent_like_any_other(run):
    (found,) = lb_gym.score(run[0], "UtilityLB-Small-v0", deterministic=False).results
    assert (found.deviations, found.algo) == ([], "es")
    assert found.score > 0.99
    envs = gym.make_vec("UtilityLB-Small-v0", 100)
    agent, observations, total = lb_gym.agents.make(run[0], envs), envs.reset(seed=0)[0], 0
    for _ in range(envs.max_episode_steps):
        observations, rewards, *_ = envs.step(agent.predict(observations)[0])
        total += rewards.mean()
    assert total > envs.spec.reward_threshold
    with pytest.raises(InputError, match="holds no network"):
        load_model(run[0])


def weights(folder):
    with np.load(folder / "weights.npz") as stored:
        return stored["bonus"].tolist()


def test_neither_threads_nor_an_interruption_change_the_result(run, tmp_path):
    def interrupt(done, total, best):
        if (tmp_path / "weights.npz").exists() and done > total / 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train("UtilityLB-Small-v0", tmp_path, **QUICK, threads=1, progress=interrupt)
    assert weights(tmp_path) != weights(run[0])
    resume(tmp_path, threads=3)
    assert weights(tmp_path) == weights(run[0])
    assert resume(tmp_path, steps=9_000_000)["steps"] >= 9_000_000


@pytest.mark.slow
def test_on_the_wave_it_beats_what_cannot_read_the_load(cli, tmp_path):
    flags = (
        "--scenario",
        "UtilityLB-Wave-v0",
        "--steps",
        20_000_000,
        "--validation-steps",
        200_000,
    )
    assert "as it drains" in cli("train", "--algo", "es", *flags, "--out", tmp_path)
    (row,) = cli("score", "--agents", tmp_path, "--json")["results"]
    assert 1.4 < row["score"] < 1.58 + row["ci95"]
    with pytest.raises(InputError, match="observe_load=True"):
        lb_gym.agents.make(tmp_path, gym.make("UtilityLB-v0", scenario="tiers", n=16))


@pytest.mark.parametrize(
    ("workload", "settings"),
    [
        ({"service": "pareto:shape=2.5"}, {}),
        ({"arrivals": "bursts:factors=[0.4,2],dwell=[4,2]"}, {}),
        ({"reports": STALE}, {}),
        ({"reports": STALE, "arrivals": WAVE}, {"action": "class", "observation": "histogram"}),
    ],
)
@pytest.mark.slow
def test_it_gains_under_every_workload(workload, settings, tmp_path):
    system = make_system(**workload)
    train(system, tmp_path, **QUICK | {"steps": 3_000_000}, **settings)
    (result,) = evaluate(system, [tmp_path], horizon=2000, optimum=False).results
    assert result.gain > 5 * result.gain_ci95


@pytest.mark.slow
def test_it_learns_the_whole_of_a_long_cycle(tmp_path):
    """Caution gains in the quiet half, and loses in the busy one unless it reads the load."""
    load = "piecewise:times=[0,{}],factors=[0.4,3.1],period={}"
    train(make_system(n=8, arrivals=load.format(1e7, 2e7)), tmp_path, **QUICK)
    system = make_system(n=8, arrivals=load.format(2000, 4000))
    ours, tuned = evaluate(system, [tmp_path, "tuned"], optimum=False).results
    assert ours.gain > tuned.gain + ours.gain_ci95 + tuned.gain_ci95


@pytest.mark.slow
def test_on_a_trace_the_holdout_stays_unseen(cli, tmp_path):
    trace = lb_gym.read_trace(lb_gym.example_trace())
    other = lb_gym.Trace(trace.starts, np.r_[trace.ends[:-400], np.full(400, trace.span)])
    settings = {"algo": "es", "steps": 3_000_000, "holdout": 0.3}
    for name, tasks in (("first", trace), ("second", other)):
        train(make_system(trace=tasks), tmp_path / name, **settings)
    assert weights(tmp_path / "first") == weights(tmp_path / "second")
    found = cli("train", "--resume", "--out", tmp_path / "first", "--json")
    assert found["holdout"]["results"][0]["gain"] > 0


@pytest.mark.slow
def test_where_jlmu_is_optimal_it_is_kept(tmp_path):
    system = make_system(n=128)
    assert "is JLMU" in train(system, tmp_path, **QUICK | {"steps": 2_000_000})["learned"]
    assert evaluate(system, [tmp_path], horizon=50, optimum=False)[0].gain == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        *(({name: 1}, f"{name} does not apply to es") for name in ("gamma", "envs", "hidden")),
        ({"reward": "regret"}, "reward does not apply"),
        ({"warm_start": "tuned"}, "warm_start does not apply"),
        ({"sb3": {"n_steps": 4}}, "sb3 does not apply"),
        ({"algo": "ppo", "threads": 2}, "threads does not apply to ppo"),
        ({"threads": 0}, "at least 1"),
        ({"learning_rate": 1e300}, "at most 10"),
        ({"action": "pool", "observation": "histogram"}, "cannot tell pools apart"),
    ],
)
def test_what_does_not_apply_is_refused(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        train("hedge", tmp_path / "run", **{"algo": "es"} | settings)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("change", [{"row": np.full((3, 2), 99)}, {"options": np.full(3, 1e9)}])
def test_damaged_weights_are_refused(run, tmp_path, change):
    folder = shutil.copytree(run[0], tmp_path / "run")
    with np.load(folder / "weights.npz") as stored:
        arrays = dict(stored)
    np.savez(folder / "weights.npz", **arrays | change)
    with pytest.raises(InputError, match="weights are damaged"):
        evaluate("tiers", [folder])


@pytest.mark.slow
def test_a_sweep_gives_each_learner_its_own_settings(tmp_path):
    settings = {"horizon": 50, "workers": 1, "training": {"steps": 512, "hidden": [4]}}
    found = sweep("hedge", tmp_path / "both", agents=["es", "ppo"], **settings)
    assert [row["agent"] for row in found["results"]] == ["es", "ppo"]
    with pytest.raises(InputError, match="hidden does not apply to es"):
        sweep("hedge", tmp_path / "one", agents=["es"], **settings)


@pytest.mark.slow
def test_it_needs_neither_torch_nor_the_train_extra(tmp_path):
    program = """if True:
        import sys
        sys.modules.update(torch=None, stable_baselines3=None, tensorboard=None)
        import lb_gym
        lb_gym.train.train("hedge", "run", algo="es", steps=300_000)
        settings = {"agents": ["es", "run"], "workers": 1, "training": {"steps": 300_000}}
        print(len(lb_gym.train.sweep("hedge", "sweep", horizon=50, **settings)["results"]))
    """
    assert run_python(program, tmp_path) == "2\n"


@pytest.mark.slow
def test_the_words_for_a_slow_wave_follow_the_loads_own_slope():
    """A load this slow is in equilibrium, so Whittle's policy acts alike on the way up and down."""
    system = make_system("hedge", arrivals="sinusoidal:amplitude=0.5,period=100000")
    taken, arrivals = differences(Whittle(system))
    falling, rising = sum(taken.values()) / arrivals
    assert arrivals[0] == pytest.approx(arrivals[1], rel=0.05)
    assert falling == pytest.approx(rising, abs=0.02)
    assert rising > 0.1


@pytest.mark.slow
def test_on_a_trace_checkpoints_are_judged_on_tasks_that_the_search_never_plays(tmp_path):
    """Tasks are short at first and long at the end, so the utility tells which were played."""
    starts = np.arange(3000.0)
    ends = starts + np.where(starts < 2100, 0.5, 20.5)
    system = make_system("hedge", trace=pandas.DataFrame({"start": starts, "end": ends}))
    train(system, tmp_path, algo="es", steps=10_000, validation_steps=10_000)
    first = next(csv.DictReader((tmp_path / "curve.csv").read_text().splitlines()))
    late = evaluate(system, ["jlmu"], holdout=0.3, replications=1)[0].utility
    assert float(first["utility"]) == pytest.approx(late)
    assert late > 2 * evaluate(system, ["jlmu"], replications=1)[0].utility
