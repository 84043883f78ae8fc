"""One cell of a sweep. A worker gets all that it needs as data, and returns all as data."""

import dataclasses
import hashlib
import re
import tempfile
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from lb_gym._checks import InputError
from lb_gym._evaluation.suite import evaluate
from lb_gym._model.plain import from_plain
from lb_gym._model.scenarios import make_system, split_system
from lb_gym._model.system import System
from lb_gym._model.trace import Trace
from lb_gym.train._learning.api import train
from lb_gym.train._learning.settings import ALGORITHMS


@dataclass(frozen=True)
class Cell:
    n: int
    rho: float
    agent: str
    seed: int
    scenario: dict[str, Any]
    trace: Trace | None
    simulation: dict[str, Any]
    """Arguments of `evaluate`."""
    training: dict[str, Any]
    run: dict[str, bytes]
    """The files of the agent's training run, if it is one."""

    @cached_property
    def name(self) -> str:
        """A file name that no other cell of the sweep has."""
        agent = self.agent
        if self.run:
            digest = hashlib.sha256(b"".join([agent.encode(), *self.run.values()])).hexdigest()
            agent = f"{re.sub(r'[^A-Za-z0-9]+', '-', agent)[-40:].strip('-')}-{digest[:10]}"
        return f"n{self.n}_rho{self.rho!r}_{agent}_seed{self.seed}"

    def about(self) -> dict[str, Any]:
        return {"n": self.n, "rho": self.rho, "agent": self.agent, "seed": self.seed}

    def system(self) -> System:
        return make_system(from_plain(self.scenario), trace=self.trace)


@dataclass(frozen=True)
class Outcome:
    row: dict[str, Any] | None = None
    files: dict[str, bytes] = field(default_factory=dict)
    """The training run, if there was one."""
    error: str = ""


def run_cell(cell: Cell) -> Outcome:
    try:
        with tempfile.TemporaryDirectory() as folder:
            return _run(cell, Path(folder))
    except Exception as error:
        return failure(error)


def failure(error: BaseException) -> Outcome:
    known = isinstance(error, InputError)
    return Outcome(error=str(error) if known else f"{type(error).__name__}: {error}")


def _run(cell: Cell, folder: Path) -> Outcome:
    system = cell.system()
    files: dict[str, bytes] = {}
    for name, content in cell.run.items():
        (folder / name).write_bytes(content)
    if cell.agent in ALGORITHMS:
        train(system, folder, algo=cell.agent, seed=cell.seed, **cell.training)
        paths = (path for path in folder.rglob("*") if path.is_file())
        files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
    if holdout := cell.training.get("holdout"):
        system = split_system(system, holdout)[1]
    agents = {cell.agent: folder if files or cell.run else cell.agent}
    try:
        evaluation = evaluate(
            system, agents, seed=cell.seed, optimum=False, threads=1, **cell.simulation
        )
    except InputError as error:
        raise InputError(str(error).replace(str(folder), cell.agent)) from None
    result = dataclasses.asdict(evaluation[0])
    kept = {name: result[name] for name in ("utility", "ci95", "regret", "gain", "gain_ci95")}
    bounds = {"finite_bound": evaluation.finite_bound, "fluid_bound": evaluation.fluid_bound}
    return Outcome(cell.about() | kept | bounds, files)
