"""The hot loops behind a date's inputs. A network sees those in single precision, so these may work in it too."""

import numpy as np

from fbr_core.basics.arrays import Array, SingleArray
from fbr_core.basics.compiled import compiled

# So many points at a time stay in the processor's nearest cache.
BLOCK_POINTS = 256
# A weight is never below the exponential of this, since smaller numbers slow the arithmetic.
LEAST_EXPONENT = -20.0
# The square of this still fits in single precision.
LARGEST = 1e18


@compiled(fastmath=True)
def _sink(first: Array, second: Array, falling: Array) -> None:
    """Each falling value passes two places, and swaps with any that holds less."""
    for i in range(len(falling)):
        lower = min(first[i], falling[i])
        first[i] = max(first[i], falling[i])
        falling[i] = min(second[i], lower)
        second[i] = max(second[i], lower)


@compiled(fastmath=True)
def highest(terms: Array, count: int) -> Array:
    """The highest rows at each point, in falling order."""
    found = np.empty((count, terms.shape[1]))
    places, falling = np.empty((count + count % 2, BLOCK_POINTS)), np.zeros(BLOCK_POINTS)
    for start in range(0, terms.shape[1], BLOCK_POINTS):
        size = min(BLOCK_POINTS, terms.shape[1] - start)
        places[:] = -1e300
        for term in terms:
            own = term[start : start + size]
            for i in range(size):
                falling[i] = own[i]
            for place in range(0, count, 2):
                _sink(places[place], places[place + 1], falling)
        for place in range(count):
            for i in range(size):
                found[place, start + i] = places[place, i]
    return found


@compiled()
def _exponents(terms: Array, top: Array, steepness: Array) -> SingleArray:
    exponents = np.empty(terms.shape, np.float32)
    for row in range(len(terms)):
        for i in range(len(top)):
            exponent = (terms[row, i] - top[i]) * steepness[i]
            exponents[row, i] = LEAST_EXPONENT if exponent < LEAST_EXPONENT else exponent
    return exponents


def soft_weights(terms: Array, top: Array, width: Array | float) -> SingleArray:
    """exp((terms - top) / width). Single precision is enough, once the top is taken off."""
    exponents = _exponents(terms, top, np.ones(len(top)) / width)
    return np.exp(exponents, out=exponents)


def arcsinh(x: Array) -> Array:
    """To about 2e-7. Without AVX-512, NumPy's own takes five times as long."""
    size = np.minimum(np.abs(x), LARGEST).astype(np.float32)
    return np.copysign(np.log(size + np.sqrt(size * size + 1)), x)
