"""The keys that fix the episodes of a vector environment, drawn many episodes ahead."""

from collections.abc import Sequence

import numpy as np
from gymnasium.utils import seeding

from lb_gym._types import Array

_AHEAD = 64


class Keys:
    """Copy i gets what a single environment would draw from its own generator."""

    def __init__(self, envs: int) -> None:
        self._envs = envs
        self._generators: list[np.random.Generator] = []
        self._drawn = np.empty((0, envs), np.uint64)

    @property
    def seeded(self) -> bool:
        return bool(self._generators)

    def reseeded(self, seeds: Sequence[int | None] | None, source: np.random.Generator) -> "Keys":
        """A copy without a seed keeps its stream, or gets its first from `source`."""
        seeds = [None] * self._envs if seeds is None else seeds
        if not self.seeded and None in seeds:
            spare = source.integers(2**63, size=self._envs).tolist()
            seeds = [spare[env] if seed is None else seed for env, seed in enumerate(seeds)]
        keys = Keys(self._envs)
        keys._drawn = self._drawn.copy()
        for env, seed in enumerate(seeds):
            generator = self._generators[env] if seed is None else seeding.np_random(int(seed))[0]
            keys._generators.append(generator)
            if seed is not None and len(keys._drawn):
                keys._drawn[:, env] = generator.bit_generator.random_raw(len(keys._drawn))
        return keys

    def take(self) -> Array:
        if not len(self._drawn):
            drawn = [generator.bit_generator.random_raw(_AHEAD) for generator in self._generators]
            self._drawn = np.stack(drawn, axis=1)
        keys = self._drawn[0]
        self._drawn = self._drawn[1:]
        return np.asarray(keys)
