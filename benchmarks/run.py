"""Measure lb-gym beside its peers: python benchmarks/run.py [speed] [footprint]"""

import platform
import statistics
import sys
import time

import footprint
import numpy as np
import speed
from rich import box
from rich.console import Console
from rich.table import Table

ROUNDS = 15
SERVICES = {
    "deterministic": "deterministic",
    "lognormal": "lognormal:cv=2",
    "gamma": "gamma:cv=2",
    "pareto": "pareto:shape=2.5",
    "empirical": {"kind": "empirical", "values": np.random.default_rng(0).lognormal(size=1000)},
}
# What is measured, its peer, and the least ratio of their rates that we aim for.
COMPARISONS = [
    ("gym.make", "CartPole", 2.5),
    ("gym.make_vec, 1024", "CartPole, 1024", 3),
    ("histogram, n = 100,000", "histogram, n = 100", 0.5),
    ("JLMU", "SimPy", 250),
    ("JLMU", "SimPy, callbacks", 250),
    ("SLTA", "JLMU", 0.5),
    *((f"JLMU, {name}", "JLMU", 0.25) for name in SERVICES),
    ("JLMU, 2 threads", "JLMU", 1.7),
    ("JLMU, n = 10,000", "JLMU, n = 50", 0.7),
]


def trials() -> dict[str, speed.Trial]:
    histogram = {"action": "class", "observation": "histogram"}
    return {
        "gym.make": speed.single("UtilityLB-v0"),
        "CartPole": speed.single("CartPole-v1"),
        "gym.make_vec, 1024": speed.vector("UtilityLB-v0"),
        "CartPole, 1024": speed.vector("CartPole-v1"),
        "histogram, n = 100": speed.single("UtilityLB-v0", n=100, **histogram),
        "histogram, n = 100,000": speed.single("UtilityLB-v0", n=100_000, **histogram),
        "SimPy, callbacks": speed.simpy(callbacks=True),
        "SimPy": speed.simpy(callbacks=False),
        "JLMU": speed.compiled("jlmu"),
        "JLMU, 2 threads": speed.compiled("jlmu", threads=2),
        "SLTA": speed.compiled("slta"),
        **{f"JLMU, {name}": speed.compiled("jlmu", service=s) for name, s in SERVICES.items()},
        "JLMU, n = 50": speed.compiled("jlmu", n=50),
        "JLMU, n = 10,000": speed.compiled("jlmu", n=10_000),
    }


def speed_table() -> Table:
    """Each round runs every trial once. Ratios are taken within a round, so that a slow spell
    of the machine hits us and our peers alike."""
    prepared = trials()
    rates: dict[str, list[float]] = {name: [] for name in prepared}
    for _ in range(ROUNDS + 1):
        for name, trial in prepared.items():
            start = time.perf_counter()
            rates[name].append(trial() / (time.perf_counter() - start))
    median = {name: statistics.median(found[1:]) for name, found in rates.items()}
    headings = ("measured", "million/s", "peer", "million/s", "ratio", "target", "")
    table = Table(*headings, box=box.MARKDOWN)
    for name, peer, target in COMPARISONS:
        ratio = statistics.median(np.divide(rates[name], rates[peer])[1:])
        ours, theirs = (f"{median[each] / 1e6:.3g}" for each in (name, peer))
        verdict = "met" if ratio >= target else "MISSED"
        table.add_row(name, ours, peer, theirs, f"{ratio:.3g}", f"{target:g}", verdict)
    return table


def footprint_table() -> Table:
    table = Table("measured", "result", "at most", "", box=box.MARKDOWN)
    for name, value, most, unit in footprint.measure():
        verdict = "met" if value <= most else "MISSED"
        table.add_row(name, f"{value:.3g} {unit}", f"{most:g} {unit}", verdict)
    return table


if __name__ == "__main__":
    parts = {"speed": speed_table, "footprint": footprint_table}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    console = Console(width=120)
    console.print(f"Python {platform.python_version()} on {platform.machine()}")
    for part in sys.argv[1:] or parts:
        console.print(parts[part]())
