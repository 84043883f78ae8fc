"""What the studies share. They resume from results/study, unless the product's code has changed."""

import hashlib
import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import lb_gym
from lb_gym._files import write_atomically
from lb_gym._pages.figures import png

ROOT = Path(__file__).parents[2]
SOURCES = sorted(
    path for part in ("lb_gym", "agents", "train") for path in ROOT.glob(f"{part}/**/*.py")
)
OUT = Path("results/study", hashlib.sha256(b"".join(map(Path.read_bytes, SOURCES))).hexdigest()[:8])
WORKERS = int(os.environ.get("WORKERS", 0)) or None


def kept(name: str, compute: Callable[[], Any]) -> Any:
    path = OUT / "kept" / f"{name}.json"
    if not path.exists():
        write_atomically(path, json.dumps(compute()))
    return json.loads(path.read_text())


def ceiling(system: lb_gym.System) -> float:
    """The tight bound with default settings. For a system that is solvable, that is the optimum."""
    return kept(f"bound-{system.name}-{system.n}", lambda: lb_gym.tight_bound(system))


def sweep(scenario: Any, name: str, **settings: Any) -> list[dict[str, Any]]:
    outcome = lb_gym.train.sweep(scenario, OUT / name, workers=WORKERS, **settings)
    if outcome["failed"]:
        raise RuntimeError(outcome["failed"])
    return outcome["results"]


def trained(scenario: Any, name: str, **settings: Any) -> Path:
    folder = OUT / name
    if folder.exists():
        lb_gym.train.resume(folder)
    else:
        lb_gym.train.train(scenario, folder, **settings)
    return folder


def span(figures: Sequence[float]) -> str:
    """The range of some seeds' figures, as the manual's tables give it."""
    low, high = (
        f"{each:z.2f}".replace("-", "\N{MINUS SIGN}") for each in (min(figures), max(figures))
    )
    return low if low == high else f"{low} to {high}"


def run_folder(sweep_name: str, n: int, seed: int, algo: str = "ppo") -> Path:
    (folder,) = (OUT / sweep_name / "runs").glob(f"n{n}_*_{algo}_seed{seed}")
    return folder


def print_table(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    lines = [headings, ["---", *["---:"] * (len(headings) - 1)], *rows]
    print("", *(f"| {' | '.join(map(str, line))} |" for line in lines), sep="\n", flush=True)


def save(figure: Figure, name: str) -> None:
    write_atomically(ROOT / "docs" / "images" / f"{name}.png", png(figure))
