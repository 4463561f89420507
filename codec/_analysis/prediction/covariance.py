"""The covariance matrix of a track and its own past, for sixteen tracks at once.

Unlike an autocorrelation it needs no window, so drift and lines do not leak, and it can leave
out holes and glitches. It is summed in float64, since spectra may span eight decades.
"""

from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._model.lpc import MAX_ORDER
from ..._model.piecewise import SUBBLOCK
from ..._simd.jit import inline
from ..._simd.load_store import load, store
from ..._simd.vector import LANES, Lanes, any_lane, doubles, fma, minimum
from ..._simd.workspace import Workspace

LAGS = MAX_ORDER + 1
_LAG_BLOCKS = MAX_ORDER // SUBBLOCK
# A chunk of float64 vectors, and the lags before it, stay in the fastest cache.
_CHUNK_BLOCKS = 8
_LEAD = MAX_ORDER + 3

_COVARIANCE = Workspace()
_WEIGHTS = Workspace()
_CHUNK = Workspace()
_FILTERS = Workspace()


class Covariance(NamedTuple):
    matrix: Array
    """matrix[i, j] = Σ weight(t) x[t - i] x[t - j]."""
    weights: Array
    chunk: Array
    filters: Array
    """Room for the taps, and the forward and backward filters, that are fitted to it."""


def new_covariance(length: int) -> Covariance:
    return Covariance(
        _COVARIANCE.array((LAGS + 3, LAGS, LANES), np.float64),
        _WEIGHTS.array((length // SUBBLOCK + 1, LANES), np.float64),
        _CHUNK.array((_LEAD + _CHUNK_BLOCKS * SUBBLOCK, LANES), np.float64),
        _FILTERS.array((3, LAGS, LANES), np.float64),
    )


@inline
def weigh(covariance: Covariance, live: Array) -> Lanes:
    """1 for each whole block that is live, as are those that it looks back on. Counts samples."""
    weights, count = covariance.weights, doubles(0)
    for block in range(len(weights)):
        weight = doubles(0)
        if _LAG_BLOCKS <= block < len(weights) - 1:
            least = load(live, block)
            for back in range(1, _LAG_BLOCKS + 1):
                least = minimum(load(live, block - back), least)
            # A few bridged samples mislead the fit less than losing their blocks would.
            weight = doubles(least > 0.7)
        store(weights, block, weight)
        count += weight * SUBBLOCK
    return count


@inline
def _add_products(covariance: Covariance, first_block: int, blocks: int, lags: int) -> None:
    """Add a chunk's weighted x[t] x[t - lag] to the first column, four lags at a time."""
    matrix, weights, x, _ = covariance
    for lag in range(0, lags, 4):
        one, two = load(matrix, (lag, 0)), load(matrix, (lag + 1, 0))
        three, four = load(matrix, (lag + 2, 0)), load(matrix, (lag + 3, 0))
        # Each lagged sample is loaded once, and moves through four registers.
        behind = _LEAD - lag
        near, middle, far = load(x, behind - 1), load(x, behind - 2), load(x, behind - 3)
        for block in range(blocks):
            weight = load(weights, first_block + block)
            for step in range(SUBBLOCK):
                t = _LEAD + block * SUBBLOCK + step
                now, nearest = load(x, t) * weight, load(x, t - lag)
                one, two = fma(now, nearest, one), fma(now, near, two)
                three, four = fma(now, middle, three), fma(now, far, four)
                near, middle, far = nearest, near, middle
        store(matrix, (lag, 0), one)
        store(matrix, (lag + 1, 0), two)
        store(matrix, (lag + 2, 0), three)
        store(matrix, (lag + 3, 0), four)


@inline
def measure_covariance(covariance: Covariance, samples: Array, mean: Lanes, lags: int) -> None:
    matrix, weights, x, _ = covariance
    blocks = len(weights) - 1
    for i in range(lags + 3):
        for j in range(lags):
            store(matrix, (i, j), 0)
    for block in range(_LAG_BLOCKS, blocks, _CHUNK_BLOCKS):
        count = min(_CHUNK_BLOCKS, blocks - block)
        for row in range(MAX_ORDER + 1 - lags, _LEAD + count * SUBBLOCK):
            store(x, row, load(samples, max(block * SUBBLOCK - _LEAD + row, 0)) - mean)
        _add_products(covariance, block, count, lags)
    # One step down a diagonal changes a sum only where the weight changes.
    for block in range(_LAG_BLOCKS, blocks + 1):
        edge = load(weights, block) - load(weights, block - 1)
        if any_lane(abs(edge) > 0):
            for i in range(1, lags):
                store(x, i, load(samples, block * SUBBLOCK - i) - mean)
                for j in range(1, i + 1):
                    store(matrix, (i, j), fma(load(x, i) * edge, load(x, j), load(matrix, (i, j))))
    for i in range(1, lags):
        store(matrix, (0, i), load(matrix, (i, 0)))
        for j in range(1, i + 1):
            value = load(matrix, (i, j)) + load(matrix, (i - 1, j - 1))
            store(matrix, (i, j), value)
            store(matrix, (j, i), value)
