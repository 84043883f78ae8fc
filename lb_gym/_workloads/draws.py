"""Random numbers for kernels, and the Poisson law.

The generator is SplitMix64. Its whole state is one counter, which each environment keeps in its
own arrays; numba's global generator is never used.
"""

import math
from typing import Any

import numpy as np

from lb_gym._jit import inline
from lb_gym._types import Array, Floats

STRIDE = np.uint64(0x9E3779B97F4A7C15)
"""What a counter advances by between draws."""


@inline
def scramble(counter: Any) -> Any:
    """64 random bits from a counter, or from an array of counters."""
    bits = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inline
def uniform(counter: Any) -> Any:
    """A number in [0, 1)."""
    return np.int64(scramble(counter) >> np.uint64(11)) * 2.0**-53


@inline
def below(stream: Array, limit: Any) -> Any:
    """A whole number in [0, limit), from a one-element array that holds a counter."""
    stream[0] += STRIDE
    return np.int64(uniform(stream[0]) * limit)


def _ziggurat() -> Floats:
    """Right edges of 256 layers of equal area under exp(-x), from the bottom up, and a zero."""
    edges = np.zeros(257)
    edges[:2] = _TAIL + 1, _TAIL
    area = (_TAIL + 1) * math.exp(-_TAIL)
    for layer in range(1, 255):
        edges[layer + 1] = -math.log(math.exp(-edges[layer]) + area / edges[layer])
    return edges


_TAIL = 7.697117470131050
_EDGE = _ziggurat()
_HEIGHT = np.exp(-_EDGE)


@inline
def exponential(counter: Any) -> tuple[float, Any]:
    """An exponential number with mean one, by the ziggurat method, and the advanced counter."""
    offset = 0.0
    while True:
        counter += STRIDE
        layer = np.uint8(scramble(counter))
        x = uniform(counter) * _EDGE[layer]
        if x < _EDGE[layer + 1]:
            return offset + x, counter
        if layer == 0:
            offset += _TAIL
            continue
        counter += STRIDE
        if _HEIGHT[layer] + uniform(counter) * (_HEIGHT[layer + 1] - _HEIGHT[layer]) < math.exp(-x):
            return offset + x, counter


def poisson_law(mean: float) -> tuple[Array, Floats]:
    """The values of a Poisson variable that have any weight in floating point, and their law."""
    reach = 12 * math.sqrt(mean) + 50
    values = np.arange(max(0, int(mean - reach)), int(mean + reach) + 1)
    logs = np.r_[0, np.cumsum(np.log(mean / values[1:]))]
    weights = np.exp(logs - logs.max())
    return values, weights / weights.sum()


def derive_seeds(seed: int, purpose: str, count: int = 1) -> Array:
    """Seeds that are unrelated to those of another seed or purpose. More only adds to the end."""
    sequence = np.random.SeedSequence(seed, spawn_key=tuple(purpose.encode()))
    return sequence.generate_state(count, np.uint64)
