"""Random numbers for kernels.

The generator is SplitMix64. Its whole state is one counter, which each environment keeps in its
own arrays; numba's global generator is never used.
"""

import math
from typing import Any

import numpy as np

from lb_gym._jit import inline
from lb_gym._types import Array

STRIDE = np.uint64(0x9E3779B97F4A7C15)
"""What a counter advances by between draws."""
_SQRT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))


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
def fraction(stream: Array) -> Any:
    """A number in [0, 1), from an array whose first element is a counter."""
    stream[0] += STRIDE
    return uniform(stream[0])


@inline
def below(stream: Array, limit: Any) -> Any:
    """A whole number in [0, limit)."""
    return np.int64(fraction(stream) * limit)


@inline
def halves(counter: Any) -> tuple[float, float]:
    """Two independent numbers in (0, 1), of 32 bits each, for the price of one draw."""
    bits = scramble(counter)
    high = np.int32(bits >> np.uint64(32))
    low = np.int32(bits)
    return (high + 2147483648.5) * 2.0**-32, (low + 2147483648.5) * 2.0**-32


@inline
def logarithm(x: float) -> Any:
    """The natural logarithm of x in (0, 1), in single precision and never zero.

    Unlike the library's, it compiles to vector code, eight numbers at a time.
    """
    single = np.float32
    bits = single(min(single(x), single(1 - 2.0**-24))).view(np.int32)
    exponent = np.int32(np.int32(bits - _SQRT_HALF_BITS) >> 23)
    mantissa = np.int32(bits - np.int32(exponent << 23)).view(np.float32)  # near 1
    s = (mantissa - single(1)) / (mantissa + single(1))
    z = s * s
    series = single(2) + z * (single(2 / 3) + z * (single(2 / 5) + z * single(2 / 7)))
    return single(exponent) * single(math.log(2)) + s * series
