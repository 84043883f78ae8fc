"""Utilities from load tests, the alpha-fair family, and descriptions on one line."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from lb_gym import InputError, PoolClass, System, make_system
from lb_gym._model.plain import from_plain, to_plain
from lb_gym._model.utilities import tabulate
from lb_gym._specs import parse

SCENARIO = 'rho = 2\n[[classes]]\nname = "web"\npools = 2\nutility = {{ kind = "measured", {} }}\n'


def measured(tasks, values):
    return PoolClass(1, {"kind": "measured", "tasks": tasks, "values": values}).utility


def test_concave_points_are_joined_from_zero_and_continued():
    utility = measured([8, 2, 4, 4], [10, 6, 7, 9])
    assert utility(np.array([0, 1, 2, 3, 4, 8, 12])) == pytest.approx([0, 3, 6, 7, 8, 10, 12])
    assert utility.misfit == pytest.approx(math.sqrt(2 / 4))
    assert measured([0, 2], [5, 1])(np.array([0, 3])) == pytest.approx([5, -1])


@given(st.lists(st.tuples(st.integers(1, 9), st.integers(-9, 30)), min_size=2, max_size=12))
@pytest.mark.filterwarnings("ignore:.*(not concave|per_task)")
def test_no_concave_curve_is_nearer(points):
    tasks, values = np.array([*points, (10, 20)]).T
    utility = measured(tasks, values)
    tabulate(utility, 1000)
    nearest = minimize(
        lambda heights: np.mean((np.r_[0, heights][tasks] - values) ** 2),
        np.zeros(10),
        constraints={"type": "ineq", "fun": lambda heights: -np.diff(np.r_[0, heights], 2)},
        tol=1e-10,
    )
    assert utility.misfit**2 == pytest.approx(nearest.fun, abs=1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("repeats", [1, 3])
def test_noise_alone_gives_no_warning(repeats):
    rng = np.random.default_rng(0)
    tasks = np.repeat([1, 2, 4, 8, 12, 16, 24, 32, 48, 64], repeats)
    for _ in range(20):
        measured(tasks, 100 * tasks / (tasks + 8) + rng.normal(0, 3, len(tasks)))


@pytest.mark.parametrize(
    "values",
    [[1, 4, 9, 16], [1, 2, 4, 20, 36, 38, 39], [50, 90, 100, 40, 20, 15, 12], [60, 30, 20, 15, 12]],
)
def test_a_bend_the_wrong_way_gives_a_warning(values):
    with pytest.warns(UserWarning, match="clearly not concave"):
        measured(range(1, len(values) + 1), values)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("per_task", "at_eight"), [(True, 160), (False, 20)])
def test_a_stored_system_keeps_what_per_task_settled(per_task, at_eight):
    utility = {"kind": "measured", "tasks": [1, 4, 8], "values": [30, 30, 20], "per_task": per_task}
    system = System([PoolClass(1, utility)], 1)
    for same in (system, from_plain(to_plain(system)), pickle.loads(pickle.dumps(system))):
        assert same.classes[0].utility(np.array([8])) == pytest.approx([at_eight])
        assert same.classes[0].utility.warning is None
    assert ("per_task" in str(to_plain(system))) == (not per_task)


def test_a_file_of_points_is_stored_inline_and_its_misfit_reported(cli, tmp_path):
    (tmp_path / "test.csv").write_text("Users;p99 (ms);Throughput\n1;9;2,5\n4;20;5\n4;21;7\n")
    (tmp_path / "mine.toml").write_text(SCENARIO.format('file = "test.csv"'))
    cli("bound", "--scenario", tmp_path / "mine.toml")
    assert "Fitted 'web' to 3 points: misfit 0.816" in cli.stderr
    system = make_system(tmp_path / "mine.toml")
    (tmp_path / "test.csv").unlink()
    assert from_plain(to_plain(system)) == system
    assert system.classes[0].utility.values == (2.5, 5, 7)


@pytest.mark.parametrize(
    ("keys", "text", "message"),
    [
        ("tasks = [1, 2], values = [1]", "", "one value for each"),
        ("tasks = [2, 2], values = [1, 2]", "", "two different"),
        ("tasks = [-1, 2], values = [1, 2]", "", "zero or more"),
        ('file = "t.csv"', "users,latency\n1,5\n2,6", "no values column.*'values_column'"),
        ('file = "t.csv"', "users,rps,goodput\n1,5,5\n2,6,6", "Both 'rps' and 'goodput'"),
        ('file = "t.csv"', "tasks,value\n1,5\n2,6 or 7", "'value' has '6 or 7' on line 3"),
        ('file = "t.csv"', 'tasks,value\n1,950\n2,"1,250"', "decimal = point"),
    ],
)
def test_bad_points_are_refused(tmp_path, keys, text, message):
    (tmp_path / "t.csv").write_text(text)
    (tmp_path / "mine.toml").write_text(SCENARIO.format(keys))
    with pytest.raises(InputError, match=f"Class 1: .*{message}"):
        make_system(tmp_path / "mine.toml")


@pytest.mark.parametrize(("alpha", "at_four"), [(0, 16), (0.5, 16), (1, 4 * math.log(4)), (2, -1)])
def test_alpha_fair_quality_of_service(alpha, at_four):
    system = System([PoolClass(1, f"alpha-fair:resources=16,alpha={alpha}")], rho=1)
    assert tabulate(system.classes[0].utility, 100_000)[[0, 4]] == pytest.approx([0, at_four])
    assert from_plain(to_plain(system)) == system


@pytest.mark.parametrize(
    ("line", "fields"),
    [
        ("cv=.5", {"cv": 0.5}),
        ("a=1., b = -2 ,c=1e3", {"a": 1.0, "b": -2, "c": 1000.0}),
        (
            r"file=C:\my logs\bob's.csv,ties=random",
            {"file": r"C:\my logs\bob's.csv", "ties": "random"},
        ),
        ("on=True,off=false", {"on": True, "off": False}),
        ("times=[0, .5],name='a,b',n=\"3\"", {"times": [0, 0.5], "name": "a,b", "n": "3"}),
    ],
)
def test_one_line_descriptions(line, fields):
    assert repr(parse("thing", f"Kind:{line}")) == repr({"kind": "kind"} | fields)


@pytest.mark.parametrize("line", ["cv=0,5", "cv", "cv=", "cv=1,cv=2", "times=[1,2"])
def test_bad_one_line_descriptions(line):
    with pytest.raises(InputError, match="kind:key=value"):
        parse("thing", f"kind:{line}")
