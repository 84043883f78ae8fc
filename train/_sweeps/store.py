"""The folder of a sweep: what it was run with, and a file for each finished cell."""

import hashlib
import json
from pathlib import Path
from typing import Any

from lb_gym._checks import InputError
from lb_gym._files import read_document, write_atomically, write_document
from lb_gym._model.plain import to_plain
from lb_gym._model.system import System
from lb_gym.train._sweeps.cell import COLUMNS, Cell, Outcome

_SWEEP = "lb-gym sweep"
_CELL = "lb-gym sweep cell"
_VERSION = 1


def claim(folder: Path, base: System, simulation: dict[str, Any], training: dict[str, Any]) -> None:
    """Start a sweep in the folder, or check that the one there can be continued.

    The grid may change between runs; whatever else the cells depend on may not.
    """
    trace = base.trace and hashlib.sha256(base.trace.starts.tobytes() + base.trace.ends.tobytes())
    settings = {
        "scenario": to_plain(base),
        "trace": trace and trace.hexdigest(),
        "simulation": {name: value for name, value in simulation.items() if value is not None},
        "training": training,
    }
    if (folder / "sweep.json").exists():
        stored = read_document(folder / "sweep.json", _SWEEP, _VERSION)
        for name, value in json.loads(json.dumps(settings)).items():
            if stored.get(name) != value:
                raise InputError(
                    f"{folder} holds a sweep with other {name} settings (see its sweep.json). "
                    "Repeat those to resume it, or choose another folder."
                )
    elif any(folder.glob("[!.]*")):
        raise InputError(f"{folder} is not empty and holds no sweep. Choose another folder.")
    else:
        write_document(folder / "sweep.json", _SWEEP, _VERSION, settings)


def read_row(folder: Path, cell: Cell) -> dict[str, Any] | None:
    path = folder / "cells" / f"{cell.name}.json"
    if not path.exists():
        return None
    try:
        row = read_document(path, _CELL, _VERSION)
        return {column: row[column] for column in COLUMNS if column != "messages" or column in row}
    except (InputError, KeyError) as error:
        cause = error if isinstance(error, InputError) else f"{path} is damaged."
        raise InputError(f"{cause} Delete it to compute that cell again.") from None


def tuned_path(folder: Path, cell: Cell) -> Path:
    return folder / "tuned" / f"{cell.place}.toml"


def save(folder: Path, cell: Cell, outcome: Outcome) -> None:
    """The cell's own file comes last, so that a cell counts as done only with its run."""
    for name, content in outcome.files.items():
        write_atomically(folder / "runs" / cell.name / name, content)
    write_document(folder / "cells" / f"{cell.name}.json", _CELL, _VERSION, outcome.row or {})
