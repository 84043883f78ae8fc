"""A grid of experiments over n, rho, agents and seeds."""

import contextlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from lb_gym._checks import InputError, require_extra, whole
from lb_gym._evaluation.plan import cores, make_plan
from lb_gym._model.plain import to_plain
from lb_gym._model.scenarios import Scenario, make_system, split_system
from lb_gym._model.system import System
from lb_gym._theory.solver import is_solvable
from lb_gym._types import PathLike
from lb_gym.agents._plumbing.registry import check_name, is_name
from lb_gym.agents._plumbing.saved import MANIFEST, WEIGHTS, read_run
from lb_gym.train._learning.defaults import resolve
from lb_gym.train._learning.settings import ALGORITHMS
from lb_gym.train._reports.sweep import write_sweep_report
from lb_gym.train._sweeps import store
from lb_gym.train._sweeps.cell import Cell
from lb_gym.train._sweeps.workers import run_locally, run_on_cluster

MAX_CELLS = 100_000


def sweep(
    system: Scenario,
    out: PathLike,
    *,
    n: Sequence[int] = (),
    rho: Sequence[float] = (),
    agents: Sequence[PathLike] = ("jlmu", "slta", "whittle"),
    seeds: Sequence[int] = (0,),
    horizon: float | None = None,
    warmup: float | None = None,
    replications: int | None = None,
    training: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Evaluate every combination, and write `results.csv` and `report.html` to `out`.

    Each finished cell is saved, and the same call goes on where a killed one stopped.

    Args:
        system: A scenario's name, a TOML file or a `System`.
        out: A new folder, or that of a sweep to resume or extend.
        n: Numbers of pools; by default the system's.
        rho: Loads; by default the system's.
        agents: Names, folders of training runs, and learners to train: ppo, dqn, a2c.
        seeds: Each fixes the tasks of a cell, and a learner's training.
        horizon: As for `evaluate`, like `warmup` and `replications`.
        training: Settings for the learners, as for `train`.
        workers: Processes on this machine; by default one for each core. With more than one,
            a script needs the `if __name__ == "__main__":` guard.
        scheduler: The address of a Dask scheduler to use instead.
        progress: Called with the cells done and the cells in all.

    Returns:
        `results`, a row for each finished cell; `failed` and `skipped`, the other cells, each
        with a `reason`; and the path of the `report`.
    """
    base = make_system(system)
    folder = Path(out)
    simulation = {"horizon": horizon, "warmup": warmup, "replications": replications}
    training = {name: value for name, value in (training or {}).items() if value is not None}
    if clash := {"algo", "seed"} & set(training):
        raise InputError(
            f"A sweep takes {clash.pop()} from its agents and seeds, not its settings."
        )
    workers = cores() if workers is None else whole("workers", workers)
    cells = _cells(base, n, rho, [str(agent) for agent in agents], seeds, simulation, training)
    if scheduler is not None:
        require_extra("cluster", "A sweep on a cluster")
    elif any(cell.agent in ALGORITHMS for cell in cells):
        require_extra("train", "A sweep with learners")
    store.claim(folder, base, simulation, training)

    rows: dict[str, dict[str, Any] | None] = {}
    skipped = []
    todo = []
    for cell in cells:
        if cell.agent == "optimal" and not is_solvable(cell.system()):
            skipped.append(cell)
            continue
        rows[cell.name] = store.read_row(folder, cell)
        if rows[cell.name] is None:
            todo.append(cell)
    todo.sort(key=lambda cell: cell.agent not in ALGORITHMS)  # long cells first: no core idles
    errors = {}
    report = progress or (lambda done, total: None)
    report(len(rows) - len(todo), len(rows))
    if scheduler is not None and todo:
        finished = run_on_cluster(todo, scheduler)
    else:
        finished = run_locally(todo, workers)
    with contextlib.closing(finished):
        for count, (cell, outcome) in enumerate(finished, 1):
            if outcome.row is None:
                errors[cell.name] = outcome.error
            else:
                store.save(folder, cell, outcome)
                rows[cell.name] = outcome.row
            report(len(rows) - len(todo) + count, len(rows))

    results = [row for row in rows.values() if row is not None]
    failed = [cell.about() | {"reason": errors[cell.name]} for cell in cells if cell.name in errors]
    left_out = [
        cell.about() | {"reason": "The solver cannot take this system."} for cell in skipped
    ]
    (folder / "problems.csv").unlink(missing_ok=True)
    page = write_sweep_report(folder, base.name, results, failed + left_out)
    return {"results": results, "failed": failed, "skipped": left_out, "report": str(page)}


def _cells(
    base: System,
    sizes: Sequence[int],
    loads: Sequence[float],
    agents: list[str],
    seeds: Sequence[int],
    simulation: dict[str, Any],
    training: dict[str, Any],
) -> list[Cell]:
    """The grid, with every mistake that can be found before any work is done."""
    axes: list[list[Any]] = [list(dict.fromkeys(axis)) for axis in (sizes, loads, agents, seeds)]
    sizes = axes[0] or [None]
    loads = axes[1] or [None]
    agents = axes[2]
    seeds = axes[3]
    whole("The number of cells", len(sizes) * len(loads) * len(agents) * len(seeds), most=MAX_CELLS)
    runs = {agent: _run_files(agent) for agent in agents}
    cells = []
    for n, rho in itertools.product(sizes, loads):
        system = make_system(base, n=n, rho=rho)
        make_plan(system, **simulation)
        if "holdout" in training:
            split_system(system, training["holdout"])
        for algo in set(agents) & set(ALGORITHMS):
            resolve(system, training | {"algo": algo})
        shared = (to_plain(system), system.trace, simulation, training)
        load = system.rho if rho is None else float(rho)
        cells += [
            Cell(system.n, load, agent, whole("seed", seed, least=0), *shared, runs[agent])
            for agent, seed in itertools.product(agents, seeds)
        ]
    return cells


def _run_files(agent: str) -> dict[str, bytes]:
    check_name(agent, ALGORITHMS)
    if is_name(agent) or agent in ALGORITHMS:
        return {}
    read_run(Path(agent)).weights()
    return {name: (Path(agent) / name).read_bytes() for name in (MANIFEST, WEIGHTS)}
