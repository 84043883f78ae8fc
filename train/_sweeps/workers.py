"""Running cells on this machine's cores, or on a Dask cluster."""

import contextlib
import multiprocessing
import multiprocessing.connection
import os
import signal
import threading
from collections.abc import Generator, Sequence
from typing import Any

from lb_gym._checks import InputError
from lb_gym.train._sweeps.cell import Cell, Outcome, failure, run_cell

Finished = Generator[tuple[Cell, Outcome], None, None]


def run_locally(cells: Sequence[Cell], workers: int) -> Finished:
    """Each worker has a pipe of its own, so one that dies takes only its own cell with it.

    The standard pools would fail every cell that is left, or wait for ever.
    """
    if workers == 1:
        yield from ((cell, run_cell(cell)) for cell in cells)
        return
    context = multiprocessing.get_context("spawn")
    waiting = list(reversed(cells))
    processes = []
    idle: list[Any] = []
    busy: dict[Any, Cell] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                if not idle:
                    ours, theirs = context.Pipe()
                    processes.append(context.Process(target=_serve, args=(theirs,), daemon=True))
                    processes[-1].start()
                    theirs.close()
                    idle.append(ours)
                pipe = idle.pop()
                busy[pipe] = waiting.pop()
                with contextlib.suppress(OSError):  # a dead worker shows when we listen to it
                    pipe.send(busy[pipe])
            ready: list[Any] = multiprocessing.connection.wait(list(busy))
            for pipe in ready:
                try:
                    outcome = pipe.recv()
                    idle.append(pipe)
                except (EOFError, OSError):
                    outcome = Outcome(error="Its worker process died, perhaps for lack of memory.")
                yield busy.pop(pipe), outcome
    finally:
        for process in processes:
            process.kill()
            process.join()


def _serve(pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError, OSError):
        while True:
            pipe.send(run_cell(pipe.recv()))


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def run_on_cluster(cells: Sequence[Cell], address: str) -> Finished:
    """The scheduler hands the cells of a lost worker to the others."""
    from distributed import Client, as_completed

    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        futures = {client.submit(run_cell, cell, pure=False): cell for cell in cells}
        for future in as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = failure(error)
            future.release()
            yield futures[future], outcome
