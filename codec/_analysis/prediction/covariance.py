"""The covariance matrix of a track and its own past, for sixteen tracks at once.

Unlike an autocorrelation it needs no window, so drift and lines do not leak, and it can leave
out holes and glitches. It is summed in float64, since spectra may span eight decades.
"""

from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._model.lpc import MAX_ORDER
from ..._model.piecewise import BLOCK
from ..._simd.jit import inline
from ..._simd.load_store import get, put, workspace
from ..._simd.vector import LANES, Lanes, any_of, doubles, fused, minimum

LAGS = MAX_ORDER + 1
_LAG_BLOCKS = MAX_ORDER // BLOCK
# A chunk of float64 vectors, and the lags before it, stay in the fastest cache.
_CHUNK_BLOCKS = 8
_LEAD = MAX_ORDER + 3


class Covariance(NamedTuple):
    matrix: Array
    """matrix[i, j] = Σ weight(t) x[t - i] x[t - j]."""
    weights: Array
    chunk: Array
    filters: Array
    """Room for the taps, and the forward and backward filters, that are fitted to it."""


def new_covariance(length: int) -> Covariance:
    return Covariance(
        workspace("covariance", (LAGS + 3, LAGS, LANES), np.float64),
        workspace("weights", (length // BLOCK + 1, LANES), np.float64),
        workspace("chunk", (_LEAD + _CHUNK_BLOCKS * BLOCK, LANES), np.float64),
        workspace("filters", (3, LAGS, LANES), np.float64),
    )


@inline
def weigh(covariance: Covariance, live: Array) -> Lanes:
    """1 for each whole block that is live, as are those that it looks back on. Counts samples."""
    weights, count = covariance.weights, doubles(0)
    for block in range(len(weights)):
        weight = doubles(0)
        if _LAG_BLOCKS <= block < len(weights) - 1:
            least = get(live, block)
            for back in range(1, _LAG_BLOCKS + 1):
                least = minimum(get(live, block - back), least)
            weight = doubles(least > 0.7)
        put(weights, block, weight)
        count += weight * BLOCK
    return count


@inline
def _add_products(covariance: Covariance, first_block: int, blocks: int, lags: int) -> None:
    """Add a chunk's weighted x[t] x[t - lag] to the first column, four lags at a time."""
    matrix, weights, x, _ = covariance
    for lag in range(0, lags, 4):
        one, two = get(matrix, (lag, 0)), get(matrix, (lag + 1, 0))
        three, four = get(matrix, (lag + 2, 0)), get(matrix, (lag + 3, 0))
        # Each lagged sample is loaded once, and moves through four registers.
        behind = _LEAD - lag
        near, middle, far = get(x, behind - 1), get(x, behind - 2), get(x, behind - 3)
        for block in range(blocks):
            weight = get(weights, first_block + block)
            for step in range(BLOCK):
                t = _LEAD + block * BLOCK + step
                now, nearest = get(x, t) * weight, get(x, t - lag)
                one, two = fused(now, nearest, one), fused(now, near, two)
                three, four = fused(now, middle, three), fused(now, far, four)
                near, middle, far = nearest, near, middle
        put(matrix, (lag, 0), one)
        put(matrix, (lag + 1, 0), two)
        put(matrix, (lag + 2, 0), three)
        put(matrix, (lag + 3, 0), four)


@inline
def measure_covariance(covariance: Covariance, samples: Array, mean: Lanes, lags: int) -> None:
    matrix, weights, x, _ = covariance
    blocks = len(weights) - 1
    for i in range(lags + 3):
        for j in range(lags):
            put(matrix, (i, j), 0)
    for block in range(_LAG_BLOCKS, blocks, _CHUNK_BLOCKS):
        count = min(_CHUNK_BLOCKS, blocks - block)
        for row in range(MAX_ORDER + 1 - lags, _LEAD + count * BLOCK):
            put(x, row, get(samples, max(block * BLOCK - _LEAD + row, 0)) - mean)
        _add_products(covariance, block, count, lags)
    # One step down a diagonal changes a sum only where the weight changes.
    for block in range(_LAG_BLOCKS, blocks + 1):
        edge = get(weights, block) - get(weights, block - 1)
        if any_of(abs(edge) > 0):
            for i in range(1, lags):
                put(x, i, get(samples, block * BLOCK - i) - mean)
                for j in range(1, i + 1):
                    put(matrix, (i, j), fused(get(x, i) * edge, get(x, j), get(matrix, (i, j))))
    for i in range(1, lags):
        put(matrix, (0, i), get(matrix, (i, 0)))
        for j in range(1, i + 1):
            value = get(matrix, (i, j)) + get(matrix, (i - 1, j - 1))
            put(matrix, (i, j), value)
            put(matrix, (j, i), value)
