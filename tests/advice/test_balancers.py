"""The rules of real load balancers, the figures for each class, and the report."""

import re

import gymnasium as gym
import numpy as np
import pytest
import reference
from balancers import poisson_trace, utility_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lb_gym
from lb_gym import InputError, PoolClass, System, evaluate, make_system
from lb_gym.agents import make

ID = "UtilityLB-v0"


def weighted(name, n):
    classes = make_system(name, n=n).classes
    return System(
        [PoolClass(c.pools, c.utility, c.name, c.utility.resources) for c in classes],
        make_system(name).rho,
    )


def test_exact_reference_values():
    found = evaluate(
        weighted("capacities", 4), ["jlmu", "sed", "least-conn"], exact=True, optimum=False
    )
    assert [r.utility for r in found.results] == pytest.approx(
        [2.953144, 2.954146, 2.935196], abs=1e-6
    )
    assert "Weights: small 5, medium 10, large 15." in str(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n", "values"),
    [("capacities", 64, (3.0977, 3.0992, 3.0620)), ("streaming", 50, (9.1610, 9.1610, 9.1591))],
)
def test_simulated_reference_values(name, n, values):
    found = evaluate(weighted(name, n), ["jlmu", "sed", "least-conn"], optimum=False)
    for result, value in zip(found.results, values, strict=True):
        assert reference.agrees(result, value, slack=1e-4), result


@given(
    st.lists(st.tuples(st.integers(1, 3), st.sampled_from([0.5, 1, 2, 3])), min_size=1, max_size=3),
    st.data(),
)
def test_each_rule_follows_its_plain_statement(classes, data):
    env = gym.make(ID, scenario=System([PoolClass(k, np.sqrt, weight=w) for k, w in classes], 1))
    w = np.repeat([weight for _, weight in classes], env.system.pools)
    x = np.array(data.draw(st.lists(st.integers(0, 4), min_size=len(w), max_size=len(w))))
    kind = reference.classes_of(env.system.pools)
    for name, ratio in (("least-conn", x / w), ("sed", (x + 1) / w)):
        pool = make(name, env).predict(x)[0]
        assert (ratio[pool], kind[pool]) == min(zip(ratio, kind, strict=True))
    first = next((p for p in range(len(w)) if x[p] < w[p]), make("sed", env).predict(x)[0])
    assert make("first-fit", env).predict(x)[0] == first


def test_the_random_rules_draw_as_stated():
    env = gym.make(ID, scenario=weighted("capacities", 4))
    occupancy = np.tile([1, 4, 6, 6], (7000, 1))  # over the weights: 0.2, 0.8, 0.6, 0.4
    counts = np.bincount(make("weighted-random", env, seed=0).predict(occupancy)[0])
    assert stats.chisquare(counts, [1000, 1000, 2000, 3000]).pvalue > 1e-4
    counts = np.bincount(make("least-request", env, seed=0).predict(occupancy)[0])
    assert counts[1] == 0
    assert stats.chisquare(counts[[0, 3, 2]], np.array([3, 2, 1]) * 7000 / 6).pvalue > 1e-4


def test_weights_default_to_the_optimal_assignment_and_come_from_files(tmp_path):
    assert evaluate("streaming", "sed", horizon=1, optimum=False).weights == (8, 11.5)
    assert evaluate(make_system(rho=0.4), "sed", horizon=50).weights == pytest.approx((0.008, 0.8))
    text = 'rho = 1\n[[classes]]\npools = 1\nutility = "log:resources=3"\nweight = {}'
    (tmp_path / "s.toml").write_text(text.format(7))
    assert make_system(tmp_path / "s.toml", n=5).classes[0].weight == 7
    (tmp_path / "s.toml").write_text(text.format(0))
    with pytest.raises(InputError, match="weight must be positive"):
        make_system(tmp_path / "s.toml")


def test_weighted_random_gives_poisson_occupancies():
    samples = [
        evaluate(
            weighted("capacities", 4),
            "weighted-random",
            horizon=200,
            seed=seed,
            replications=1,
            optimum=False,
        )[0]
        for seed in range(30)
    ]
    for index, mean in enumerate(16 * np.array([5, 10, 15]) / 35):
        observed = np.array([[r.loads[index], *r.occupancy[index][2:6]] for r in samples])
        expected = [mean, *stats.poisson.pmf(range(2, 6), mean)]
        assert (np.abs(observed.mean(axis=0) - expected) < 4.5 * stats.sem(observed)).all()


def test_occupancies_are_exact_on_a_trace_and_in_a_chain():
    system = make_system(n=2, trace=lb_gym.Trace([0, 1, 2], [8, 4, 3]))
    (result,) = evaluate(system, ["jlmu"]).results
    assert result.loads == pytest.approx((0.5, 1))
    assert result.occupancy[0] == pytest.approx((5 / 8, 2 / 8, 1 / 8))
    (result,) = evaluate(make_system(n=2), ["jlmu"], exact=True).results
    assert result.loads == pytest.approx((4 / 3, 2 / 3))
    assert result.occupancy[0] is None
    assert result.occupancy[1] == pytest.approx((1 / 3, 2 / 3))


@pytest.mark.slow
def test_the_report_is_one_page_in_which_names_stay_text(cli, tmp_path):
    (tmp_path / "t.csv").write_text("<u>a,b\n" + "".join(f"{k},{k + 2.5}\n" for k in range(50)))
    utility = '{ kind = "measured", tasks = [1, 2, 4], values = [1, 1.7, 2] }'
    scenario = 'name = "<script>"\nrho = 1\n[[classes]]\nname = "<b>$\\\\x$"\npools = 2\n'
    (tmp_path / "s.toml").write_text(f"{scenario}utility = {utility}")
    flags = [
        "--scenario",
        tmp_path / "s.toml",
        "--trace",
        tmp_path / "t.csv",
        "--start-column",
        "<u>a",
        "--end-column",
        "b",
    ]
    found = cli(
        "evaluate", *flags, "--agents", "sed", "jlmu", "--report", tmp_path / "out", "--json"
    )
    assert "Your present rule, sed, is as good as any" in found["verdict"]
    page = (tmp_path / "out/report.html").read_text()
    assert not re.search("<(script|b|u)>", page)
    assert "&lt;u&gt;a" in page
    assert "&lt;b&gt;" in page
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"] * 4


@pytest.mark.slow
def test_the_verdict_names_a_gain_with_its_size(cli, tmp_path):
    found = cli(
        "evaluate", "--agents", "jlmu", "jsq", "optimal", "--exact", "--report", tmp_path, status=2
    )
    assert "'jsq' is not one" in found
    found = cli(
        "evaluate", "--agents", "jlmu", "optimal", "--exact", "--report", tmp_path, "--json"
    )
    assert "optimal earns 11.60" in found["verdict"]


def plain_envoy(trace, weights):
    """Envoy's rule for unequal weights: the pool of each task."""
    deadlines = [1 / weight for weight in weights]
    running = [[] for _ in weights]
    for start, end in zip(trace.starts, trace.ends, strict=True):
        pool = deadlines.index(min(deadlines))
        running[pool] = [other for other in running[pool] if other > start]
        deadlines[pool] += (len(running[pool]) + 1) / weights[pool]
        running[pool].append(end)
        yield pool


@pytest.mark.slow
@given(st.lists(st.tuples(st.integers(1, 4), st.integers(2, 9)), min_size=1, max_size=3))
def test_envoy_with_unequal_weights_follows_its_plain_statement(classes):
    pools = [PoolClass(k, f"log:resources={w + k}", weight=w) for k, w in [(2, 1), *classes]]
    system = make_system(System(pools, 1), trace=poisson_trace(0, 300, 12))
    chosen = list(plain_envoy(system.trace, np.repeat([c.weight for c in pools], system.pools)))
    assert evaluate(system, "envoy")[0].utility == pytest.approx(utility_of(system, chosen))


@pytest.mark.slow
def test_envoy_with_equal_weights_draws_two_with_replacement():
    env = gym.make(ID, scenario=System([PoolClass(4, np.sqrt)], 1))
    counts = np.bincount(make("envoy", env, seed=0).predict(np.tile([2, 0, 3, 1], (16000, 1)))[0])
    assert stats.chisquare(counts, [3000, 7000, 1000, 5000]).pvalue > 1e-4


@pytest.mark.slow
def test_haproxy_and_nginx_spread_their_ties_in_predict():
    env = gym.make(ID, scenario=System([PoolClass(1, np.sqrt, weight=w) for w in (1, 2, 3)], 1))

    def counts(name, tasks):
        agent = make(name, env)
        return np.bincount([agent.predict(tasks)[0] for _ in range(6)], minlength=3).tolist()

    assert counts("haproxy", [0, 0, 0]) == counts("haproxy", [1, 3, 5]) == [2, 2, 2]
    assert counts("haproxy", [0, 1, 1]) == [6, 0, 0]
    assert counts("nginx", [0, 0, 0]) == counts("nginx", [1, 2, 3]) == [1, 2, 3]


@pytest.mark.parametrize(
    ("given_weights", "whole"),
    [((4, 6), (4, 6)), ((0.5, 1.25), (2, 5)), ((1000, 300), (10, 3)), ((1, 1e6), (1, 256))],
)
def test_the_programs_get_whole_weights(given_weights, whole):
    system = System([PoolClass(1, np.sqrt, weight=w) for w in given_weights], 1)
    found = evaluate(system, ["nginx", "sed"], horizon=20, optimum=False)
    assert (found.whole_weights, found.weights) == (whole, given_weights)
    assert evaluate("streaming", "haproxy", horizon=1, optimum=False).weights == (16, 23)


def test_the_example_earns_what_it_did_on_the_real_programs():
    example = lb_gym.example_trace()
    system = make_system(example.with_name("servers.toml"), trace=example)
    found = evaluate(system, ["haproxy", "nginx"])
    assert [result.utility for result in found.results] == pytest.approx([37.44, 38.04], rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["haproxy", "nginx", "envoy"])
def test_stepping_earns_what_the_compiled_rule_does(name):
    system = make_system(lb_gym.example_trace().with_name("servers.toml"))
    agent = make(name, gym.make(ID, scenario=system), seed=0)
    stepped = type("Stepped", (), {"predict": staticmethod(agent.predict), "batched": True})()
    ours, theirs = evaluate(system, [name, stepped], horizon=2000, optimum=False).results
    assert abs(ours.gain - theirs.gain) < 1.5 * np.hypot(ours.gain_ci95, theirs.gain_ci95)
