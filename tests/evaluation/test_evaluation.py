import gymnasium as gym
import numpy as np
import pytest
import reference
import threadpoolctl
from scipy import stats

import lb_gym
from lb_gym import InputError, evaluate, make_system


@pytest.mark.parametrize(("name", "n"), reference.EXACT)
@pytest.mark.slow_unless("4")
def test_the_command_gives_the_reference_values(cli, name, n):
    known = dict(list(reference.EXACT[name, n].items())[2:])
    found = cli("evaluate", "--scenario", name, "--n", n, "--agents", *known, "--json")
    assert [result["agent"] for result in found["results"]] == list(known)
    for result in found["results"]:
        assert reference.agrees(lb_gym.Result(**result), known[result["agent"]]), result
    assert found["optimal"] == pytest.approx(known["optimal"], abs=1e-6)


@pytest.mark.parametrize(("n", "rho"), reference.LONG_RUN)
def test_streaming_has_narrow_intervals_around_the_long_run_values(n, rho):
    bound, *values = reference.LONG_RUN[n, rho]
    found = evaluate(make_system("streaming", n=n, rho=rho), ["jlmu", "slta"])
    assert found.finite_bound == pytest.approx(bound, abs=1e-6)
    for result, value in zip(found.results, values, strict=True):
        assert result.ci95 < 1e-4
        assert reference.agrees(result, value, slack=2e-5)


@pytest.mark.slow
def test_intervals_cover_the_exact_value_95_times_in_100():
    known, covered = reference.EXACT["tiers", 4], np.zeros(2)
    for seed in range(200):
        (result,) = evaluate("tiers", ["slta"], horizon=200, seed=seed, optimum=False).results
        covered[0] += abs(result.utility - known["slta"]) <= result.ci95
        covered[1] += abs(result.gain - known["slta"] + known["jlmu"]) <= result.gain_ci95
    low, high = stats.binom.interval(0.999, 200, 0.95)
    assert ((low <= covered) & (covered <= high)).all(), covered


@pytest.mark.slow
def test_round_robin_gives_each_pool_erlang_arrivals():
    """On hedge with n = 2 the capped pool is an E2/M/infinity queue; Takacs gives P(empty)."""
    transform = (2 / (2 + np.arange(1, 30))) ** 2
    moments = np.r_[1, np.cumprod(transform / (1 - transform))]
    busy = sum((-1) ** k * moments[k] / (k + 1) for k in range(29))
    (result,) = evaluate(make_system(n=2), ["round-robin"]).results
    assert reference.agrees(result, (0.05 + busy) / 2)


class Greedy:
    """JLMU for hedge, as a user might write it."""

    def predict(self, observation):
        return int(min(observation[2:]) == 0), None


class Batched:
    batched = True

    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        assert (state is None) == episode_start.all()
        return (observations[:, 2:].min(axis=1) == 0).astype(int), ()


@pytest.mark.parametrize(
    "workload", [{}, {"service": "gamma:cv=2"}, {"trace": lb_gym.example_trace()}]
)
@pytest.mark.slow
def test_users_policies_meet_the_same_tasks(workload):
    env = gym.make("UtilityLB-v0", action="class", **workload)
    agents = [Greedy(), Batched(), [[0.05, 0.05], [1, 0]], lb_gym.agents.make("jlmu", env), "jlmu"]
    found = evaluate(env, agents, horizon=None if "trace" in workload else 300, replications=3)
    assert [result.agent for result in found.results] == [
        "Greedy",
        "Batched",
        "table",
        "jlmu",
        "jlmu",
    ]
    assert [result.utility for result in found.results] == pytest.approx(
        [found["jlmu"].utility] * 5, abs=1e-12
    )


def test_results_depend_on_the_seed_alone():
    def run(agents, **settings):
        return evaluate("tiers", agents, horizon=50, **settings)["random"]

    assert run(["random"], threads=1) == run(["slta", "random"], threads=2)
    assert run(["random"]) != run(["random"], seed=1)


def test_events_and_progress_are_counted():
    reports = []
    found = evaluate(
        "hedge", ["jsq"], horizon=1000, progress=lambda *report: reports.append(report)
    )
    assert abs(found[0].events - 160_000) < 4 * 2 * np.sqrt(80_000)
    assert sum(part for name, part in reports if name == "jsq") == pytest.approx(1)


def test_one_replication_has_no_interval():
    assert evaluate("hedge", "jlmu", horizon=10, replications=1)[0].ci95 is None


def test_a_policy_that_answers_out_of_range_is_named():
    class Lost:
        def predict(self, observation):
            return 7, None

    with pytest.raises(InputError, match="Lost: The action 7 is out of range"):
        evaluate("hedge", [Lost()], horizon=10)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 0}, "horizon"),
        ({"replications": 0}, "replications"),
        ({"seed": -1}, "seed"),
        ({"horizon": 1e15}, "past the limit"),
        ({"agents": []}, "at least one"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        evaluate(**settings)


def test_a_start_that_heavy_tails_do_not_forget_gets_a_warning():
    with pytest.warns(UserWarning, match="Raise warmup"):
        evaluate(make_system(service="pareto:shape=1.1"), "jlmu", horizon=100)


def test_python_policies_run_with_one_blas_thread():
    threads = set()

    class Watcher(Greedy):
        def predict(self, observation):
            if not threads:
                pools = threadpoolctl.threadpool_info()
                threads.update(pool["num_threads"] for pool in pools if pool["user_api"] == "blas")
            return super().predict(observation)

    evaluate("hedge", [Watcher()], horizon=1, replications=1)
    assert threads <= {1}
