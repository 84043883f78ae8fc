"""Systems and traces as plain data: users' files, and the copies kept with results."""

import base64
import functools
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lb_gym._checks import InputError, check_version, located
from lb_gym._files import DAMAGED_ARCHIVE
from lb_gym._model.durations import as_durations
from lb_gym._model.system import PoolClass, System, has_limits, most_tasks
from lb_gym._model.trace import Trace, restored
from lb_gym._model.utilities import Table, as_utility, tabulate
from lb_gym._readers.formats.text import read_toml
from lb_gym._specs import Part, check_keys, table
from lb_gym._types import Array

FORMAT_VERSION = 2
"""Version 2 adds `limit`, `backup` and `foresight`. A system gets the lowest that holds it."""
_AS_RECORDED = ("mean_duration", "duration_scale")


def read_scenario(path: Path, rho: float | None = None) -> System:
    with located(path):
        return from_plain({"name": path.stem} | read_toml(path), path.parent, rho)


def from_plain(plain: object, folder: Path = Path(), rho: float | None = None) -> System:
    """The system that a scenario describes. Files that it names are relative to `folder`.

    `rho` serves if the scenario gives none.
    """
    given = table("The scenario", plain)
    check_version("The scenario", given.get("format_version", 1), FORMAT_VERSION)
    optional = (
        "mu",
        "service",
        "arrivals",
        "reports",
        "name",
        "unit",
        "foresight",
        "format_version",
    )
    check_keys("scenario", {"rho": None} | given, ("rho", "classes"), optional)
    if "rho" not in given and rho is None:
        raise InputError(
            "The scenario needs the key 'rho', its load per pool, unless --rho or a trace with "
            "durations gives the load."
        )
    if not isinstance(given["classes"], list) or not given["classes"]:
        raise InputError("A scenario needs one [[classes]] section for each class.")
    classes = []
    for number, entry in enumerate(given["classes"], 1):
        with located(f"Class {number}"):
            fields = table("A class", entry)
            if "servers" in fields:
                fields.setdefault("pools", None)
            check_keys(
                "class",
                fields,
                ("pools", "utility"),
                ("name", "weight", "servers", "limit", "backup"),
            )
            fields["utility"] = as_utility(fields["utility"], folder)
            classes.append(PoolClass(**fields))
    system = System(
        classes,
        given.get("rho", rho or 0),
        given.get("mu", 1.0),
        service=as_durations(given.get("service", "exponential"), folder),
        arrivals=given.get("arrivals", "constant"),
        reports=given.get("reports"),
        name=str(given.get("name", "custom")),
        unit=given.get("unit", ""),
        foresight=given.get("foresight"),
    )
    if "rho" not in given:
        vars(system).update(_lacks_load=True)
    return system


def has_own_load(scenario: System) -> bool:
    return "_lacks_load" not in vars(scenario)


def to_plain(system: System) -> dict[str, Any]:
    """The inverse of `from_plain`, without any trace. A callable utility becomes a table."""
    classes = []
    for pool_class in system.classes:
        utility = pool_class.utility
        if not isinstance(utility, Part):
            levels = min(most_tasks(system) + 2, 100_002, (pool_class.limit or 100_002) + 1)
            utility = Table(tuple(tabulate(utility, levels)))
        classes.append(
            {"name": pool_class.name, "pools": pool_class.pools, "utility": utility.spec()}
        )
        if pool_class.weight is not None:
            classes[-1]["weight"] = pool_class.weight
        if pool_class.servers:
            classes[-1]["servers"] = dict(pool_class.servers)
        classes[-1] |= {k: x for k in ("limit", "backup") if (x := getattr(pool_class, k))}
    foresight = {} if system.foresight is None else {"foresight": system.foresight}
    reports = {} if system.reports is None else {"reports": system.reports.spec()}
    unit = {"unit": system.unit} if system.unit else {}
    return {
        "format_version": FORMAT_VERSION if foresight or has_limits(system) else 1,
        "name": system.name,
        **unit,
        "rho": system.rho,
        "mu": system.mu,
        "service": system.service.spec(),
        "arrivals": system.arrivals.spec(),
        **reports,
        **foresight,
        "classes": classes,
    }


def as_arrays(trace: Trace) -> dict[str, Array]:
    names = ("starts", "ends", "span", *_AS_RECORDED)
    arrays = {name: getattr(trace, name) for name in (*names, "drawn_from", "served_by")}
    arrays["servers"] = trace.servers or None
    return {name: np.asarray(value) for name, value in arrays.items() if value is not None}


def from_arrays(arrays: Mapping[str, Array]) -> Trace:
    """Rebuild a stored trace. Older runs lack its mean duration and scale, which become NaN."""
    if not {"starts", "ends", "span"} <= set(arrays):
        raise InputError("Parts of the trace are missing.")
    trace = restored(arrays["starts"], arrays["ends"], float(arrays["span"]))
    for name in _AS_RECORDED:
        setattr(trace, name, float(arrays.get(name, np.nan)))
    trace.drawn_from = str(arrays["drawn_from"]) if "drawn_from" in arrays else None
    if {"servers", "served_by"} <= set(arrays):
        trace.servers = tuple(arrays["servers"].tolist())
        trace.served_by = arrays["served_by"]
    return trace


@functools.lru_cache(maxsize=1)  # many environments may share a trace
def as_text(trace: Trace) -> str:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **as_arrays(trace))
    return base64.b64encode(buffer.getbuffer()).decode()


def from_text(text: str) -> Trace:
    try:
        with np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False) as archive:
            return from_arrays(dict(archive))
    except DAMAGED_ARCHIVE:
        raise InputError("The scenario's trace is damaged. Pass a file as `trace`.") from None
