"""`help()` is enough to use each public name, and its examples run."""

import dataclasses
import doctest
import inspect
import re
import subprocess
import sys

import gymnasium as gym
import pytest
from common import ROOT

import lb_gym
import lb_gym.sb3

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (lb_gym, lb_gym.agents, lb_gym.train, lb_gym.sb3, lb_gym.multiagent)
    for name in module.__all__
    if callable(getattr(module, name))
}
MEMBERS = {
    f"{name}.{member}": getattr(value, "__func__", value)
    for name, owner in PUBLIC.items()
    if inspect.isclass(owner)
    for base in owner.__mro__
    if base.__module__.startswith("lb_gym")
    for member, value in vars(base).items()
    if member[0] != "_" and hasattr(value, "__get__")
}


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.slow_unless("lb_gym.Score")
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"gym": gym, "lb_gym": lb_gym}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed


@pytest.mark.parametrize("name", PUBLIC | MEMBERS)
def test_arguments_fields_and_results_are_explained(name):
    value = (PUBLIC | MEMBERS)[name]
    assert value.__doc__
    explained = set(re.findall(r"^\s+\**(\w+):", value.__doc__, re.M))
    if inspect.isfunction(value):
        signature = inspect.signature(value)
        assert set(signature.parameters) - {"self", "cls"} <= explained
        assert ("Returns" in explained) == (signature.return_annotation is not None)
    elif dataclasses.is_dataclass(value):
        assert {f.name for f in dataclasses.fields(value) if f.name[0] != "_"} <= explained


@pytest.mark.slow
def test_a_type_checker_knows_the_environments_options(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import lb_gym\n"
        'lb_gym.UtilityLBEnv("tiers", n=8, action="class")\n'
        'lb_gym.UtilityLBEnv(action="klass")\n'
        "lb_gym.UtilityLBVectorEnv(2, rh0=1)\n"
    )
    command = [sys.executable, "-m", "mypy", tmp_path / "mine.py"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert re.findall(r"mine.py:(\d+): error", done.stdout) == ["3", "4"]


def test_the_reference_page_lists_every_public_name():
    page = (ROOT / "docs/reference.md").read_text("utf-8")
    assert set(re.findall(r"^::: (\S+)", page, re.M)) == set(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_source_can_be_shown(name):
    assert re.search(rf"(class|def) {PUBLIC[name].__name__}\b", inspect.getsource(PUBLIC[name]))
