"""Progress on standard error: bars in a terminal, one line in a notebook, and lines in a log."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from lb_gym._text import number, printable

Report = Callable[[str, float], None]
"""A function that is told what is being worked on, and each further fraction of that work."""

_listener: ContextVar[Report | None] = ContextVar("listener", default=None)
_QUIET_SECONDS = 1.0
_SECONDS_BETWEEN_LINES = 10.0


class Bars:
    """Shows progress on standard error, once the work has taken a second."""

    def __init__(self, logs: bool) -> None:
        console = Console(stderr=True, force_jupyter=False)
        self._in_notebook = "ipykernel" in sys.modules
        self._bars = None
        if console.is_terminal and not self._in_notebook:
            self._bars = Progress(
                TextColumn("{task.description}", markup=False),
                BarColumn(bar_width=20),
                TimeElapsedColumn(),
                TextColumn("{task.fields[note]}", markup=False),
                console=console,
                transient=True,
                redirect_stdout=False,
            )
        self._logs = logs
        self._lock = threading.Lock()
        self._tasks: dict[str, TaskID] = {}
        self._done: dict[str, float] = {}
        self._began = self._written = time.monotonic()
        self._line = ""

    def advance(self, name: str, fraction: float) -> None:
        with self._lock:
            done = self._done.get(name, 0) + fraction
            self._update(name, done, f"{min(done, 1):.0%}", milestone=False)

    def show(self, name: str, done: int, total: int, note: str = "") -> None:
        fraction = done / max(total, 1)
        with self._lock:
            milestone = int(10 * self._done.get(name, -1)) != int(10 * fraction)
            self._update(name, fraction, f"{done:,} of {total:,} {note}", milestone)

    def training(self, done: int, total: int, best: float | None) -> None:
        self.show("training", done, total, f"steps, best utility {number(best, '#.5g')}")

    def close(self) -> None:
        if self._bars is not None and self._bars.live.is_started:
            self._bars.stop()
            for name in list(self._tasks):
                self._bars.remove_task(self._tasks.pop(name))
        elif self._line:
            print("\r" + " " * len(self._line), end="\r", file=sys.stderr, flush=True)

    def _update(self, name: str, done: float, note: str, milestone: bool) -> None:
        self._done[name] = done
        now = time.monotonic()
        line = printable(f"{name}: {note}")
        if self._bars is not None:
            if name not in self._tasks:
                self._tasks[name] = self._bars.add_task(printable(name), total=1, note="")
            self._bars.update(self._tasks[name], completed=done, note=note)
            if self._logs or now - self._began > _QUIET_SECONDS:
                self._bars.start()
        elif self._in_notebook:
            if now - self._written > _QUIET_SECONDS:
                self._written = now
                self._line = line.ljust(len(self._line))
                print("\r" + self._line, end="", file=sys.stderr, flush=True)
        elif self._logs and (milestone or now - self._written > _SECONDS_BETWEEN_LINES):
            self._written = now
            print(line, file=sys.stderr, flush=True)


@contextlib.contextmanager
def bars(logs: bool = True) -> Iterator[Bars]:
    """Commands ask for `logs`: lines even where standard error is a file, and bars at once."""
    with contextlib.closing(Bars(logs)) as shown, reporting(shown.advance):
        yield shown


@contextlib.contextmanager
def reporting(progress: Report | None = None) -> Iterator[Report]:
    """Give the function to report to: the caller's, that of any enclosing work, or new bars."""
    with contextlib.ExitStack() as stack:
        report = progress or _listener.get() or stack.enter_context(bars(logs=False)).advance
        stack.callback(_listener.reset, _listener.set(report))
        yield report
