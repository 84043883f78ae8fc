"""Running cells on this machine's cores, or on a Dask cluster."""

import contextlib
import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from multiprocessing import resource_tracker
from typing import Any

from lb_gym import InputError
from lb_gym.train._sweeps.cell import Job, Outcome, failure

Finished = Generator[tuple[Job, list[Outcome]], None, None]
Work = Callable[[Job], list[Outcome]]
_SECONDS_WITHOUT_WORKERS = 3600
"""Long enough for a batch system to start some."""


def run_locally(work: Work, jobs: Sequence[Job], workers: int) -> Finished:
    """Run jobs in processes that have a pipe each, so one that dies loses only its own job.

    The standard pools would fail every job that is left, or wait for ever.
    """
    if workers == 1:
        yield from ((job, work(job)) for job in jobs)
        return
    context = multiprocessing.get_context("spawn")
    waiting = list(reversed(jobs))
    processes = []
    idle: list[Any] = []
    busy: dict[Any, Job] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                if not idle:
                    ours, theirs = context.Pipe()
                    worker = context.Process(target=_serve, args=(work, theirs), daemon=True)
                    processes.append(worker)
                    with _interrupts_held():
                        worker.start()
                    theirs.close()
                    idle.append(ours)
                pipe = idle.pop()
                busy[pipe] = waiting.pop()
                with contextlib.suppress(OSError):  # a dead worker shows when we listen to it
                    pipe.send(busy[pipe])
            ready: list[Any] = multiprocessing.connection.wait(list(busy))
            for pipe in ready:
                try:
                    outcomes = pipe.recv()
                    idle.append(pipe)
                except (EOFError, OSError):
                    died = Outcome(error="Its worker process died, perhaps for lack of memory.")
                    outcomes = [died] * len(busy[pipe])
                yield busy.pop(pipe), outcomes
    finally:
        for process in processes:
            if process.pid is not None:
                process.kill()
                process.join()


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """A process that starts within is deaf to Ctrl-C even while it imports its modules."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # which would let the signal through again
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _serve(work: Work, pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError, OSError):
        while True:
            pipe.send(work(pipe.recv()))


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def run_on_cluster(work: Work, jobs: Sequence[Job], address: str) -> Finished:
    """Run jobs on a Dask cluster, whose scheduler hands those of a lost worker to the others."""
    from distributed import Client

    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        futures = {client.submit(work, job, pure=False): job for job in jobs}
        staffed = time.monotonic()
        warned = False
        while futures:
            for future in [future for future in futures if future.done()]:
                job = futures.pop(future)
                try:
                    outcomes = future.result()
                except Exception as error:
                    outcomes = [failure(error)] * len(job)
                future.release()
                yield job, outcomes
            time.sleep(0.1)
            if not futures or client.nthreads():
                staffed = time.monotonic()
                warned = False
            elif time.monotonic() - staffed > _SECONDS_WITHOUT_WORKERS:
                raise InputError(f"The scheduler at {address} has had no workers for too long.")
            elif not warned:
                warned = True
                warnings.warn(
                    f"The scheduler at {address} has no workers. Waiting up to "
                    f"{_SECONDS_WITHOUT_WORKERS} s; start some with: dask worker {address}",
                    stacklevel=1,
                )
