"""Evolution strategies on the weights of `SlotNetwork`, with new systems in every round.

Each round plays plus and minus some directions on the same tasks of a few systems. Regrets count
as shares of JLMU's on that system, as they do in the score. The directions are weighed by signed
ranks, as in `evolution.py`, and the step is Adam's (Kingma and Ba, 2015).
"""

from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from lb_gym import FAMILIES, System
from lb_gym._seeds import derive_seeds, make_generator
from lb_gym._simulator.replaying import Replay
from lb_gym._types import Array, Floats
from lb_gym.agents._parametric.slot_network import (
    INPUTS,
    WEIGHTS,
    SlotNetwork,
    layers_of,
    with_memo,
)

_DIRECTIONS = 32
_SYSTEMS = 4
_ARRIVALS = 4_000
_DRAWS_FOR_A_LARGE_ONE = 4
"""Half of the systems are the largest of this many, which teach most about still larger ones."""
_FEWEST_ROUNDS = 20
_NOISE = 0.08
_FINAL_SHARE = 0.25
"""The noise and the step fall to this share of their first size."""
_SHRINKAGE = 0.01
_AVERAGING = 8
"""The average mostly remembers about one in this many of the rounds so far."""
_NEVER = -100.0
"""With this bias in the outputs, the network is JLMU."""


class FamilySearch:
    """The search on a family. Its state is a few arrays, so that a run can be resumed."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self._settings = settings
        self._family = FAMILIES[settings["family"]]
        point, self._greedy = np.zeros((2, WEIGHTS))
        hidden = layers_of(point)["hidden"]
        hidden[:] = self._generator("first weights").standard_normal(hidden.shape) / INPUTS**0.5
        layers_of(point)["output"][:, 0] = -1
        layers_of(self._greedy)["output"][:, 0] = _NEVER
        moments = np.zeros((2, WEIGHTS))
        self.state = {"point": point, "average": point, "moments": moments, "rounds": np.array(0)}

    def arrays(self, state: dict[str, Array]) -> dict[str, Array]:
        """The policy in a state of the search, as `SlotNetwork` takes it."""
        return layers_of(state["average"])

    def rule(self, arrays: Mapping[str, Array], system: System) -> SlotNetwork:
        return SlotNetwork(system, arrays)

    def improve(self, done: int, threads: int, pool: Executor) -> Iterator[int]:
        """Do the rounds that are left, and give the steps done after each."""
        total = self._settings["steps"]
        plays = 2 * _DIRECTIONS * _SYSTEMS
        arrivals = int(np.clip(total / (plays * _FEWEST_ROUNDS), 1, _ARRIVALS))
        while done < total:
            rounds = int(self.state["rounds"])
            size = _FINAL_SHARE ** (done / total)
            shape = (_DIRECTIONS, WEIGHTS)
            directions = self._generator(f"directions {rounds}").standard_normal(shape)
            variants = self.state["point"] + _NOISE * size * np.r_[directions, -directions]
            play = partial(self._shares, with_memo(np.vstack([variants, self._greedy])), arrivals)
            keys = derive_seeds(self._settings["seed"], f"systems {rounds}", _SYSTEMS).tolist()
            regrets = np.sum(list(pool.map(play, keys)), axis=0)
            gains = regrets[_DIRECTIONS:] - regrets[:_DIRECTIONS]
            ranks = np.sign(gains) * (np.abs(gains).argsort().argsort() + 1) / _DIRECTIONS
            self._step((ranks[:, None] * directions).mean(axis=0), size, rounds)
            done += plays * arrivals
            yield done

    def _shares(self, variants: Floats, arrivals: int, key: int) -> Floats:
        """On a new system, each variant's regret as a share of the last one's, which is JLMU."""
        rng = make_generator(key)
        drawn = (self._family.draw(rng) for _ in range(_DRAWS_FOR_A_LARGE_ONE if key % 2 else 1))
        system = max(drawn, key=lambda each: each.n)
        rule = SlotNetwork(system, layers_of(self._greedy))
        regrets = Replay(system, key, arrivals, 0.0).regrets(rule, variants)
        return np.asarray(regrets[:-1] / (regrets[-1] or np.inf))

    def _step(self, slope: Floats, size: float, rounds: int) -> None:
        memory = np.array([[0.9], [0.99]])
        moments = memory * self.state["moments"] + (1 - memory) * [slope, slope**2]
        mean, square = moments / (1 - memory ** (rounds + 1))
        rate = self._settings["learning_rate"] * size
        point = (1 - _SHRINKAGE * rate) * self.state["point"] + rate * mean / np.sqrt(
            square + 1e-12
        )
        average = self.state["average"]
        average = average + (point - average) * _AVERAGING / (rounds + _AVERAGING)
        count = np.array(rounds + 1)
        self.state = {"point": point, "average": average, "moments": moments, "rounds": count}

    def _generator(self, purpose: str) -> np.random.Generator:
        return make_generator(derive_seeds(self._settings["seed"], purpose))
