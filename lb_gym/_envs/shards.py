"""A large batch as several smaller ones, each stepped by a thread of its own."""

import itertools
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lb_gym._envs.batch import Batch, reset_needed
from lb_gym._envs.options import Options
from lb_gym._envs.worker import Worker
from lb_gym._simulator.simulator import check_size
from lb_gym._types import Array, Floats

ENVS_FOR_A_THREAD = 4096
"""With fewer, waking a thread takes about as long as it saves."""


class Shards:
    """What `Batch` offers. Environments share nothing, so trajectories are the same."""

    def __init__(self, options: Options, envs: int, threads: int) -> None:
        check_size(options.interface.system, envs, options.interface.levels)
        cuts = [envs * part // threads for part in range(threads + 1)]
        self._parts = [slice(start, stop) for start, stop in itertools.pairwise(cuts)]
        self._batches = [
            Batch(options, part.stop - part.start, column=part.start) for part in self._parts
        ]
        self._interface = options.interface
        self._envs = envs
        self._workers: list[Worker] = []
        self._whole = False
        self.stale = self._batches[0].stale
        self.steps = 0

    def __getstate__(self) -> dict[str, Any]:
        self._wait()
        return vars(self) | {"_workers": []}

    def abandon(self) -> None:
        self._whole = False
        self.steps = 0

    def reset(self, keys: Array, outcome: Floats, start: str | None = None) -> Array:
        self.abandon()
        self._wait()
        observations = self._on_each(
            Batch.reset, [(keys[part], outcome, start) for part in self._parts]
        )
        self._whole = True
        return np.concatenate(observations)

    def step(self, actions: Array, outcome: Floats) -> Array:
        self._checked()
        if actions.view(np.uint64).max() >= self._interface.choices:
            self._interface.check_actions(actions)
        observations = np.empty((self._envs, self._interface.size), np.float32)
        arrays = [(actions[part], outcome, observations[part].ravel()) for part in self._parts]
        self._whole = False
        self._on_each(Batch.step, arrays)
        self.steps += 1
        self._whole = True
        return observations

    def redraw(self, keys: Callable[[int], Array]) -> None:
        if self._whole:
            self._whole = False
            drawn = keys(self._envs)
            for batch, part in zip(self._batches, self._parts, strict=True):
                batch.redraw(partial(np.resize, drawn[part]))
            self._whole = True

    def occupancy(self) -> Array:
        return np.concatenate([batch.occupancy() for batch in self._checked()])

    def time(self) -> Floats:
        return np.concatenate([batch.time() for batch in self._checked()])

    def dispatcher(self) -> Array:
        return np.concatenate([batch.dispatcher() for batch in self._checked()])

    def _on_each(
        self, method: Callable[..., Array], arguments: list[tuple[Any, ...]]
    ) -> list[Array]:
        first, *others = self._batches
        if not self._workers or self._workers[0].process != os.getpid():
            self._workers = [Worker() for _ in others]
        for worker, batch, rest in zip(self._workers, others, arguments[1:], strict=True):
            worker.begin(method, (batch, *rest))
        return [method(first, *arguments[0]), *(worker.finish() for worker in self._workers)]

    def _checked(self) -> list[Batch]:
        if not self._whole:
            raise reset_needed()
        return self._batches

    def _wait(self) -> None:
        """After an interrupt, threads may still be at work on the last step."""
        if not self._whole:
            for worker in self._workers:
                worker.stop()
            self._workers = []
