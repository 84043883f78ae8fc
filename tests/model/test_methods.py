"""The table of what each method accepts knows every field, and the manual shows the same."""

import contextlib
import dataclasses
import re

import pytest
from common import ROOT

import lb_gym
from lb_gym import InputError, PoolClass, System, make_system
from lb_gym._model import methods
from lb_gym._model.methods import HONOURED_BY_ALL, METHODS, PROPERTIES, Property, accepts

HEDGE = make_system("hedge", n=2)


def unknown_fields(kind, name):
    known = {field for each in PROPERTIES.values() for field in each.fields}
    return {field.name for field in dataclasses.fields(kind)} - known - {*HONOURED_BY_ALL[name]}


@pytest.mark.parametrize("kind", [System, PoolClass])
def test_the_table_knows_every_field_and_would_miss_a_new_one(kind):
    assert unknown_fields(kind, kind.__name__) == set()
    fields = [(field.name, object) for field in dataclasses.fields(kind)]
    extended = dataclasses.make_dataclass("Extended", [*fields, ("colour", str)])
    assert unknown_fields(extended, kind.__name__) == {"colour"}


@pytest.mark.parametrize("method", METHODS)
def test_every_method_refuses_a_property_that_it_does_not_list(method, monkeypatch):
    system = make_system()
    assert accepts(method, system)
    monkeypatch.setitem(PROPERTIES, "colour", Property((), "grey pools", lambda _: "red ones"))
    with pytest.raises(InputError, match="needs grey pools, but this system has red ones"):
        methods.require(method, system)


WITH = {
    "other durations": {"service": "deterministic"},
    "a load that repeats": {"arrivals": "sinusoidal:amplitude=0.5,period=2"},
    "a load that does not": {"arrivals": "piecewise:times=[0,1],factors=[1,2]"},
    "a trace": {"trace": lb_gym.Trace(range(40), range(2, 42))},
    "reports": {"reports": "periodic:interval=1"},
    "limits": {"scenario": System([PoolClass(1, c.utility, limit=3) for c in HEDGE.classes], 1)},
    "foresight": {"foresight": 0.5},
}
CALLS = {
    "bounds": lambda system: (lb_gym.fluid_bound(system), lb_gym.finite_bound(system)),
    "tight bound": lambda system: lb_gym.tight_bound(system, 1),
    "solver": lb_gym.solve,
    "exact evaluation": lambda system: lb_gym.evaluate(system, ["jlmu"], exact=True),
    "values": lb_gym.values,
    "explain": lambda system: lb_gym.explain(system, "jlmu"),
    "fluid model": lambda system: lb_gym.fluid_trajectory(system, [1]),
    "expected reward": lambda system: lb_gym.UtilityLBEnv(system, reward="expected"),
    "foresight": lambda system: make_system(system, foresight=1),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", CALLS)
def test_the_methods_themselves_do_as_the_table_says(method):
    def works(name):
        system = make_system(**{"scenario": HEDGE} | WITH[name])
        with contextlib.suppress(InputError):
            return CALLS[method](system) is not None
        return False

    assert set(filter(works, PROPERTIES)) == set(METHODS[method].accepts)


def test_the_manual_shows_the_same_table():
    page = (ROOT / "docs/workloads.md").read_text().split("## What each method accepts")[1]
    lines = re.search(r"(^\|.*\n)+", page, re.MULTILINE)[0].splitlines()
    (_, *properties), _, *rows = ([x.strip() for x in line.split("|")[1:-1]] for line in lines)
    assert properties == list(PROPERTIES)
    shown = {
        name.strip("`"): {key for key, cell in zip(properties, cells, strict=True) if cell == "yes"}
        for names, *cells in rows
        for name in re.sub(r"\[(.*?)\]\(.*?\)", r"\1", names).split(", ")
    }
    assert shown == {name: set(method.accepts) for name, method in METHODS.items()}
