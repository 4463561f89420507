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
_CHUNK_BLOCKS = 4

_COVARIANCE = Workspace()
_WEIGHTS = Workspace()
_CHUNK = Workspace()
_WEIGHTED = Workspace()
_FILTERS = Workspace()


class Covariance(NamedTuple):
    matrix: Array
    """matrix[i, j] = Σ weight(t) x[t - i] x[t - j], for j up to i."""
    weights: Array
    chunk: Array
    weighted: Array
    filters: Array
    """Room for the taps, and the forward and backward filters, that are fitted to it."""


def new_covariance(length: int) -> Covariance:
    return Covariance(
        _COVARIANCE.array((LAGS, LAGS, LANES), np.float64),
        _WEIGHTS.array((length // SUBBLOCK + 1, LANES), np.float64),
        _CHUNK.array((MAX_ORDER + _CHUNK_BLOCKS * SUBBLOCK, LANES), np.float64),
        _WEIGHTED.array((_CHUNK_BLOCKS * SUBBLOCK, LANES), np.float64),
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
def _add_products(covariance: Covariance, count: int, lags: int) -> None:
    """Add a chunk's weighted x[t] x[t - lag] to the first column.

    Three lags at a time: their sums and one sample fill AVX2's sixteen registers.
    """
    matrix, _, x, weighted, _ = covariance
    for lag in range(0, lags, 3):
        one, two = load(matrix, (lag, 0)), load(matrix, (lag + 1, 0))
        three = load(matrix, (lag + 2, 0))
        # Separate views, or LLVM would keep each sample in a register that is not there.
        near, middle, far = x[MAX_ORDER - lag :], x[MAX_ORDER - lag - 1 :], x[MAX_ORDER - lag - 2 :]
        for t in range(count):
            now = load(weighted, t)
            one, two = fma(now, load(near, t), one), fma(now, load(middle, t), two)
            three = fma(now, load(far, t), three)
        store(matrix, (lag, 0), one)
        store(matrix, (lag + 1, 0), two)
        store(matrix, (lag + 2, 0), three)


@inline
def measure_covariance(covariance: Covariance, samples: Array, mean: Lanes, lags: int) -> None:
    """`lags` must be a multiple of three."""
    matrix, weights, x, weighted, _ = covariance
    blocks = len(weights) - 1
    for i in range(lags):
        for j in range(i + 1):
            store(matrix, (i, j), 0)
    for block in range(_LAG_BLOCKS, blocks, _CHUNK_BLOCKS):
        start, count = block * SUBBLOCK, min(_CHUNK_BLOCKS, blocks - block) * SUBBLOCK
        for lag in range(1, lags):
            store(x, MAX_ORDER - lag, load(samples, start - lag) - mean)
        for t in range(count):
            sample = doubles(load(samples, start + t) - mean)
            store(x, MAX_ORDER + t, sample)
            store(weighted, t, sample * load(weights, block + t // SUBBLOCK))
        _add_products(covariance, count, lags)
    # One step down a diagonal changes a sum only where the weight changes.
    for block in range(_LAG_BLOCKS, blocks + 1):
        edge = load(weights, block) - load(weights, block - 1)
        if any_lane(abs(edge) > 0):
            for i in range(1, lags):
                store(x, i, load(samples, block * SUBBLOCK - i) - mean)
                for j in range(1, i + 1):
                    store(matrix, (i, j), fma(load(x, i) * edge, load(x, j), load(matrix, (i, j))))
    for i in range(1, lags):
        for j in range(1, i + 1):
            store(matrix, (i, j), load(matrix, (i, j)) + load(matrix, (i - 1, j - 1)))
