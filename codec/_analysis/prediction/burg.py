"""Fits each track's mean and linear predictor, by Burg's rule on a covariance matrix.

Each coefficient is rounded before the next is fitted, so later ones make up for its rounding.
"""

from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._model.lpc import (
    MAX_MEAN,
    MAX_ORDER,
    MAX_REFLECTION,
    MEAN_STEP,
    Predictor,
    mean_of,
    raise_order,
    reflection,
)
from ..._model.piecewise import SUBBLOCK
from ..._simd.jit import inline
from ..._simd.load_store import PREFETCH_DISTANCE, load, prefetch, store
from ..._simd.vector import (
    Lanes,
    any_lane,
    doubles,
    floats,
    fma,
    ints,
    maximum,
    minimum,
    rint,
    sqrt,
    where,
)
from .covariance import Covariance, measure_covariance, weigh

# About what a reflection code takes in a frame's tables.
BITS_PER_TAP = 5.5
# The covariance is summed up to twelve lags at a time, which 11 taps need.
_SHORT_ORDER = 11
# The loop that settles the coding error ends once that moves σ² by under 3%, or after these rounds.
_SETTLED, _MAX_ROUNDS = 0.03, 10


class NoiseTargets(NamedTuple):
    """Variances for each track, which guide the fit."""

    error: Array
    """The coding error, which the predictor will find in its history."""
    least_residual: Array
    """A guess, from below, at the residual."""
    good_enough: Array
    """If a short predictor leaves no more than this in a whole group, no long one is tried."""
    relative_error: float
    """More coding error, as a share of the residual."""

    def of(self, tracks: Array | slice) -> "NoiseTargets":
        error, least_residual, good_enough, relative_error = self
        return NoiseTargets(
            error[tracks], least_residual[tracks], good_enough[tracks], relative_error
        )


class LpcFit(NamedTuple):
    predictor: Predictor
    noise_gain: Array
    """The sum of the squared taps."""


@inline
def fit_mean(x: Array, weights: Array, length: int) -> Lanes:
    """In units of MEAN_STEP, with a weight for each block."""
    total, count = doubles(0), doubles(1e-100)
    for block in range(len(weights)):
        partial = floats(0)
        for step in range(SUBBLOCK):
            t = block * SUBBLOCK + step
            prefetch(x, t, PREFETCH_DISTANCE)
            partial += load(x, t) if t < length else floats(0)
        weight = doubles(load(weights, block))
        total += doubles(partial) * weight * (1 / min(SUBBLOCK, length - block * SUBBLOCK))
        count += weight
    return ints(minimum(maximum(rint(total / count * (1 / MEAN_STEP)), -MAX_MEAN), MAX_MEAN))


@inline
def _burg_sums(matrix: Array, work: Array, order: int, noise: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The energies of the forward and backward errors at `order`, and their product."""
    taps, forward, backward = work[0], work[1], work[2]
    store(forward, 0, 1)
    store(forward, order + 1, 0)
    for lag in range(order):
        store(forward, lag + 1, -load(taps, lag))
    for lag in range(order + 2):
        store(backward, lag, load(forward, order + 1 - lag))
    ahead = behind = cross = doubles(0)
    for i in range(order + 2):
        # The matrix is symmetric, so the lower triangle and half the diagonal give half a sum.
        half = (load(matrix, (i, i)) + noise) * 0.5
        with_forward, with_backward = half * load(forward, i), half * load(backward, i)
        for j in range(i):
            entry = load(matrix, (i, j))
            with_forward = fma(entry, load(forward, j), with_forward)
            with_backward = fma(entry, load(backward, j), with_backward)
        ahead = fma(load(forward, i), with_forward, ahead)
        behind = fma(load(backward, i), with_backward, behind)
        cross += fma(load(forward, i), with_backward, load(backward, i) * with_forward)
    return 2 * ahead, 2 * behind, cross


@inline
def _solve(
    covariance: Covariance, most: int, count: Lanes, noise: Lanes, result: LpcFit, first: int
) -> Lanes:
    """Fit, with `noise` added at lag 0, and choose the order. Returns the residual's variance."""
    matrix, work = covariance.matrix, covariance.filters
    taps, codes = work[0], result.predictor.reflections
    # A tap must save its own bits: count/2 × log2 of the fall in variance.
    price = 1 + (2 * np.log(2) * BITS_PER_TAP) / maximum(count, 1)
    energy = load(matrix, (0, 0)) + noise * count
    least, penalty, best, gain = energy, doubles(1), ints(0), doubles(0)
    for order in range(most):
        ahead, behind, cross = _burg_sums(matrix, work, order, noise * count)
        wanted = 2 * cross / maximum(ahead + behind, 1e-100)
        size = rint((1 - sqrt(maximum(1 - abs(wanted), 0))) * MAX_REFLECTION)
        code = where(wanted < 0, -size, size)
        coefficient = reflection(code)
        store(codes, (order, first), ints(code))
        raise_order(taps, order, coefficient)
        remaining = ahead + coefficient * (coefficient * behind - 2 * cross)
        penalty *= price
        better = (remaining * penalty < least) & (remaining > 0) & (count > 4 * order)
        squares = doubles(0)
        for lag in range(order + 1):
            squares = fma(load(taps, lag), load(taps, lag), squares)
        least, energy = where(better, remaining * penalty, least), where(better, remaining, energy)
        best, gain = where(better, order + 1, best), where(better, squares, gain)
    for order in range(most):
        store(codes, (order, first), where(best > order, load(codes, (order, first)), 0))
    store(result.predictor.order, first, best)
    store(result.noise_gain, first, gain)
    return maximum(energy / maximum(count, 1) - noise, 0)


@inline
def fit_predictor(
    x: Array, live: Array, targets: NoiseTargets, covariance: Covariance, result: LpcFit, first: int
) -> None:
    """For the sixteen tracks from `first` on, whose means are already in `result`."""
    count, mean = weigh(covariance, live), mean_of(result.predictor, first)
    error, good_enough = (
        doubles(load(targets.error, first)),
        doubles(load(targets.good_enough, first)),
    )
    least_residual = load(targets.least_residual, first)
    noise = error + doubles(least_residual) * targets.relative_error
    most = _SHORT_ORDER if any_lane(good_enough > 0) else MAX_ORDER
    while True:
        resolution = measure_covariance(covariance, x, mean, least_residual, most + 1)
        # The error follows the residual, which follows the taps, which follow the error.
        for _ in range(_MAX_ROUNDS):
            variance = _solve(covariance, most, count, noise, result, first)
            implied = error + variance * targets.relative_error
            loop_gain = doubles(load(result.noise_gain, first)) * targets.relative_error
            if not any_lane(abs(implied - noise) * loop_gain > _SETTLED * noise):
                break
            noise = implied
        if any_lane((variance + noise) * count < resolution) and any_lane(least_residual > 0):
            least_residual = floats(0)  # It was no guess from below after all.
        elif most == MAX_ORDER or not any_lane(variance > good_enough):
            return
        else:
            most = MAX_ORDER
