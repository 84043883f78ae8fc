"""The trained networks that ship with the package."""

from pathlib import Path

from lb_gym._checks import InputError
from lb_gym._model.system import System
from lb_gym.agents._parametric.saved import SavedRun, read_run, same_pools

PRETRAINED = Path(__file__).parent / "pretrained"


def pretrained_run(system: System) -> SavedRun:
    runs = [read_run(folder) for folder in sorted(PRETRAINED.iterdir()) if folder.is_dir()]
    runs = [run for run in runs if run.family is None]
    for run in runs:
        if same_pools(run.interface.system, system):
            return run
    shipped = sorted((run.interface.system.name, run.interface.system.n) for run in runs)
    raise InputError(
        f"No pretrained agent fits this system ({system}). There are agents for "
        f"{', '.join(f'{name} with n = {n}' for name, n in shipped)}. Train one with lb-gym train."
    )
