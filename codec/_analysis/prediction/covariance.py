"""The covariance matrix of a track and its own past, for sixteen tracks at once.

Unlike an autocorrelation it needs no window, so drift and lines do not leak, and it can leave
out holes and glitches. It is held in float64, since spectra may span eight decades. Where they span
under four, its products are float32, which takes half the time.
"""

from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._model.lpc import MAX_ORDER
from ..._model.piecewise import SUBBLOCK
from ..._simd.jit import inline
from ..._simd.load_store import load, local_vectors, reload, store
from ..._simd.vector import ACCUMULATORS, LANES, Lanes, any_lane, doubles, floats, fma, minimum
from ..._simd.workspace import Workspace, per_thread

LAGS = MAX_ORDER + 1
# So many sums of float64, and one sample, fill the registers.
_LAGS_AT_ONCE = 12 if ACCUMULATORS > 4 else 3
_LAG_BLOCKS = MAX_ORDER // SUBBLOCK
# Samples in a chunk, which with the lags before it stays in the fastest cache.
_DOUBLE_CHUNK, _SINGLE_CHUNK = 64, 128
# float32 sums of a chunk blur a spectrum by under 1e-6 of its mean. Up to this ratio of the mean to
# the least residual, that is a tenth of the scatter that a track's own noise gives.
_SINGLE_RANGE = 1e4

_COVARIANCE = Workspace()
_WEIGHTS = Workspace()
_CHUNK = Workspace()
_FILTERS = Workspace()


class Covariance(NamedTuple):
    matrix: Array
    """matrix[i, j] = Σ weight(t) x[t - i] x[t - j], for j up to i."""
    weights: Array
    double_chunk: Array
    single_chunk: Array
    """Each has the lags before a chunk, its samples, and those times their weights."""
    filters: Array
    """Room for the taps, and the forward and backward filters, that are fitted to it."""


@per_thread
def new_covariance(length: int) -> Covariance:
    return Covariance(
        _COVARIANCE.array((LAGS, LAGS, LANES), np.float64),
        _WEIGHTS.array((length // SUBBLOCK + 1, LANES)),
        _CHUNK.array((MAX_ORDER + 2 * _DOUBLE_CHUNK, LANES), np.float64),
        _CHUNK.array((MAX_ORDER + 2 * _SINGLE_CHUNK, LANES)),
        _FILTERS.array((3, LAGS, LANES), np.float64),
    )


@inline
def weigh(covariance: Covariance, live: Array) -> Lanes:
    """1 for each whole block that is live, as are those that it looks back on. Counts samples."""
    weights, count = covariance.weights, floats(0)
    for block in range(len(weights)):
        weight = floats(0)
        if _LAG_BLOCKS <= block < len(weights) - 1:
            least = load(live, block)
            for back in range(1, _LAG_BLOCKS + 1):
                least = minimum(load(live, block - back), least)
            # A few bridged samples mislead the fit less than losing their blocks would.
            weight = floats(least > 0.7)
        store(weights, block, weight)
        count += weight * SUBBLOCK
    return doubles(count)


@inline
def _add_products(matrix: Array, x: Array, weighted: Array, lags: int) -> None:
    """Add a chunk's weighted x[t] x[t - lag] to the first column."""
    sums = local_vectors(_LAGS_AT_ONCE, x.dtype)
    for done in range(0, lags, _LAGS_AT_ONCE):
        least = min(done, lags - _LAGS_AT_ONCE)
        for lag in range(_LAGS_AT_ONCE):
            store(sums, lag, 0)
        for t in range(len(weighted)):
            now = load(weighted, t)
            for lag in range(_LAGS_AT_ONCE):
                store(sums, lag, fma(now, reload(x, MAX_ORDER - least + t - lag), load(sums, lag)))
        for lag in range(_LAGS_AT_ONCE):
            if least + lag >= done:
                place = (least + lag, 0)
                store(matrix, place, load(matrix, place) + doubles(load(sums, lag)))


@inline
def _sum_first_column(
    covariance: Covariance, chunk: Array, samples: Array, mean: Lanes, lags: int
) -> None:
    """The products have the type of `chunk`."""
    size, stop = (len(chunk) - MAX_ORDER) // 2, (len(covariance.weights) - 1) * SUBBLOCK
    for start in range(MAX_ORDER, stop, size):
        weighted = chunk[MAX_ORDER + size :][: stop - start]
        for lag in range(1, lags):
            store(chunk, MAX_ORDER - lag, load(samples, start - lag) - mean)
        for t in range(len(weighted)):
            sample = load(samples, start + t) - mean
            store(chunk, MAX_ORDER + t, sample)
            store(weighted, t, sample * load(covariance.weights, (start + t) // SUBBLOCK))
        _add_products(covariance.matrix, chunk, weighted, lags)


@inline
def _needs_doubles(weights: Array, samples: Array, mean: Lanes, least_residual: Lanes) -> bool:
    excess = floats(0)
    for block in range(len(weights) - 1):
        squares = least_residual * (-_SINGLE_RANGE * SUBBLOCK)
        for step in range(SUBBLOCK):
            sample = load(samples, block * SUBBLOCK + step) - mean
            squares = fma(sample, sample, squares)
        excess = fma(squares, load(weights, block), excess)
    return bool(any_lane(~(excess <= 0)))


@inline
def measure_covariance(
    covariance: Covariance, samples: Array, mean: Lanes, least_residual: Lanes, lags: int
) -> Lanes:
    """`lags` must be twelve or more. Returns the least Σ residual² that it can resolve."""
    matrix, weights, x, single_chunk, _ = covariance
    blocks = len(weights) - 1
    for i in range(lags):
        for j in range(i + 1):
            store(matrix, (i, j), 0)
    needs_doubles = _needs_doubles(weights, samples, mean, least_residual)
    if needs_doubles:
        _sum_first_column(covariance, x, samples, mean, lags)
    else:
        _sum_first_column(covariance, single_chunk, samples, mean, lags)
    # One step down a diagonal changes a sum only where the weight changes.
    for block in range(_LAG_BLOCKS, blocks + 1):
        edge = doubles(load(weights, block) - load(weights, block - 1))
        if any_lane(abs(edge) > 0):
            for i in range(1, lags):
                store(x, i, load(samples, block * SUBBLOCK - i) - mean)
                for j in range(1, i + 1):
                    store(matrix, (i, j), fma(load(x, i) * edge, load(x, j), load(matrix, (i, j))))
    for i in range(1, lags):
        for j in range(1, i + 1):
            store(matrix, (i, j), load(matrix, (i, j)) + load(matrix, (i - 1, j - 1)))
    return load(matrix, (0, 0)) * (0 if needs_doubles else 0.1 / _SINGLE_RANGE)
