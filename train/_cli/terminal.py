"""Tables, JSON and progress bars. No text is ever read as markup."""

import contextlib
import json
import threading
from collections.abc import Iterator, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn
from rich.table import Table

from lb_gym._evaluation.results import Evaluation
from lb_gym._text import printable


def print_json(content: dict[str, Any]) -> None:
    print(json.dumps(content, indent=2, allow_nan=False))


def say(text: str) -> None:
    print(printable(text))


def print_table(title: object, headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    say(str(title))
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 1000
    console.print(table)


def number(value: float | None, form: str = ".6f") -> str:
    return "-" if value is None else f"{value:{form}}"


def estimate(value: float, half_width: float | None, sign: str = "", digits: int = 6) -> str:
    interval = "" if half_width is None else f" \N{PLUS-MINUS SIGN}{half_width:.{digits}f}"
    return f"{value:{sign}z.{digits}f}{interval}"


def print_evaluation(found: Evaluation) -> None:
    results = found.results
    # A sixth digit means nothing beside a wide interval, and would not fit in 80 columns.
    digits = 5 if not found.exact and min(result.ci95 or 0 for result in results) > 2e-5 else 6

    def cell(value: float, half_width: float | None, sign: str = "") -> str:
        return estimate(value, None if found.exact else half_width, sign, digits)

    regret = "regret" if found.finite_bound is None else "below\nfinite"
    columns = {
        "agent": [result.agent for result in results],
        "utility": [cell(result.utility, result.ci95) for result in results],
        "gain over jlmu": [cell(result.gain, result.gain_ci95, "+") for result in results],
        "gap\nclosed": [number(result.gap_closed, "z.1%") for result in results],
        regret: [number(result.regret, f".{digits}f") for result in results],
        "below\nfluid": [number(result.below_fluid_bound, f".{digits}f") for result in results],
    }
    shown = {heading: cells for heading, cells in columns.items() if set(cells) != {"-"}}
    print_table(found.system, list(shown), list(zip(*shown.values(), strict=True)))
    references = {
        "optimum": found.optimal,
        "finite bound": found.finite_bound,
        "fluid (asymptotic) bound": found.fluid_bound,
    }
    if found.finite_bound is None:
        references["bound along the path"] = found.path_bound
    say(",  ".join(f"{name} {x:.6f}" for name, x in references.items() if x is not None))
    if found.finite_bound is None:
        say("Utility is the time average. The stationary bounds need constant Poisson arrivals.")
    if trace := found.system.trace:
        say(
            f"{len(trace):,} tasks; mean duration {trace.mean_duration:.6g} as recorded, "
            f"times {trace.duration_scale:.6g}."
        )
    if found.exact:
        error = max(result.ci95 or 0 for result in results)
        say(f"Exact values, with errors of about {error:.0e}.")
    else:
        say(
            f"{found.replications} replication(s) of {found.horizon:.6g} time units after a "
            f"warm-up of {found.warmup:.6g}, with 95% intervals."
        )


class Bars:
    """Progress bars on standard error. Where that is no terminal, a line for each tenth."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._lock = threading.Lock()
        self._tasks: dict[str, TaskID] = {}
        self._tenths: dict[str, int] = {}

    def advance(self, name: str, fraction: float) -> None:
        self._progress.advance(self._task(name), fraction)

    def show(self, name: str, done: int, total: int, note: str = "") -> None:
        fraction = done / max(total, 1)
        note = f"{done:,} of {total:,} {note}"
        self._progress.update(self._task(name), completed=fraction, note=note)
        if not self._progress.console.is_terminal and self._tenths.get(name) != int(10 * fraction):
            self._tenths[name] = int(10 * fraction)
            self._progress.console.out(f"{name}: {note}", highlight=False)

    def training(self, done: int, total: int, best: float | None) -> None:
        self.show("training", done, total, f"steps, best utility {number(best, '.4f')}")

    def _task(self, name: str) -> TaskID:
        with self._lock:
            if name not in self._tasks:
                self._tasks[name] = self._progress.add_task(printable(name), total=1, note="")
            return self._tasks[name]


@contextlib.contextmanager
def bars() -> Iterator[Bars]:
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=20),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}", markup=False),
    )
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        yield Bars(bar)
