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
from ..._model.piecewise import BLOCK
from ..._simd.jit import inline
from ..._simd.load_store import AHEAD, foresee, get, put
from ..._simd.vector import (
    Lanes,
    any_of,
    doubles,
    floats,
    fused,
    ints,
    maximum,
    minimum,
    rint,
    sqrt,
    where,
)
from .covariance import Covariance, measure_covariance, weigh

BITS_PER_TAP = 5.5
_SHORT_ORDER = 11
_MAX_ROUNDS = 10


class Aims(NamedTuple):
    """Variances for each track, which guide the fit."""

    error: Array
    """The coding error, which the predictor will find in its history."""
    floor: Array
    """A guess, from below, at the residual."""
    good_enough: Array
    """If a short predictor leaves no more than this in a whole group, no long one is tried."""
    relative_error: float
    """More coding error, as a share of the residual."""

    def of(self, tracks: Array | slice) -> "Aims":
        error, floor, good_enough, relative_error = self
        return Aims(error[tracks], floor[tracks], good_enough[tracks], relative_error)


class Fit(NamedTuple):
    predictor: Predictor
    noise_gain: Array
    """The sum of the squared taps."""


@inline
def fit_mean(x: Array, weights: Array, length: int) -> Lanes:
    """In units of MEAN_STEP, with a weight for each block."""
    total, count = doubles(0), doubles(1e-100)
    for block in range(len(weights)):
        partial = floats(0)
        for step in range(BLOCK):
            t = block * BLOCK + step
            foresee(x, t, AHEAD)
            partial += get(x, t) if t < length else floats(0)
        weight = doubles(get(weights, block))
        total += doubles(partial) * weight * (1 / min(BLOCK, length - block * BLOCK))
        count += weight
    return ints(minimum(maximum(rint(total / count * (1 / MEAN_STEP)), -MAX_MEAN), MAX_MEAN))


@inline
def _stage_sums(matrix: Array, work: Array, order: int, noise: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The energies of the forward and backward errors at `order`, and their product."""
    taps, forward, backward = work[0], work[1], work[2]
    put(forward, 0, 1)
    put(forward, order + 1, 0)
    for lag in range(order):
        put(forward, lag + 1, -get(taps, lag))
    for lag in range(order + 2):
        put(backward, lag, get(forward, order + 1 - lag))
    ahead = behind = cross = doubles(0)
    for i in range(order + 2):
        with_forward, with_backward = noise * get(forward, i), noise * get(backward, i)
        for j in range(order + 2):
            entry = get(matrix, (i, j))
            with_forward = fused(entry, get(forward, j), with_forward)
            with_backward = fused(entry, get(backward, j), with_backward)
        ahead = fused(get(forward, i), with_forward, ahead)
        behind = fused(get(backward, i), with_backward, behind)
        cross = fused(get(forward, i), with_backward, cross)
    return ahead, behind, cross


@inline
def _solve(
    covariance: Covariance, most: int, count: Lanes, noise: Lanes, result: Fit, first: int
) -> Lanes:
    """Fit, with `noise` added at lag 0, and choose the order. Returns the residual's variance."""
    matrix, work = covariance.matrix, covariance.filters
    taps, codes = work[0], result.predictor.reflections
    # A tap must save its own bits: count/2 × log2 of the fall in variance.
    price = 1 + (2 * np.log(2) * BITS_PER_TAP) / maximum(count, 1)
    energy = get(matrix, (0, 0)) + noise * count
    least, penalty, best, gain = energy, doubles(1), ints(0), doubles(0)
    for order in range(most):
        ahead, behind, cross = _stage_sums(matrix, work, order, noise * count)
        wanted = 2 * cross / maximum(ahead + behind, 1e-100)
        size = rint((1 - sqrt(maximum(1 - abs(wanted), 0))) * MAX_REFLECTION)
        code = where(wanted < 0, -size, size)
        coefficient = reflection(code)
        put(codes, (order, first), ints(code))
        raise_order(taps, order, coefficient)
        remaining = ahead + coefficient * (coefficient * behind - 2 * cross)
        penalty *= price
        better = (remaining * penalty < least) & (remaining > 0) & (count > 4 * order)
        squares = doubles(0)
        for lag in range(order + 1):
            squares = fused(get(taps, lag), get(taps, lag), squares)
        least, energy = where(better, remaining * penalty, least), where(better, remaining, energy)
        best, gain = where(better, order + 1, best), where(better, squares, gain)
    for order in range(most):
        put(codes, (order, first), where(best > order, get(codes, (order, first)), 0))
    put(result.predictor.order, first, best)
    put(result.noise_gain, first, gain)
    return maximum(energy / maximum(count, 1) - noise, 0)


@inline
def fit_predictor(
    x: Array, live: Array, aims: Aims, covariance: Covariance, result: Fit, first: int
) -> None:
    """For the sixteen tracks from `first` on, whose means are already in `result`."""
    count, mean = weigh(covariance, live), mean_of(result.predictor, first)
    error, good_enough = doubles(get(aims.error, first)), doubles(get(aims.good_enough, first))
    noise = error + doubles(get(aims.floor, first)) * aims.relative_error
    most = _SHORT_ORDER if any_of(good_enough > 0) else MAX_ORDER
    while True:
        measure_covariance(covariance, x, mean, most + 1)
        # The error follows the residual, which follows the taps, which follow the error.
        for _ in range(_MAX_ROUNDS):
            variance = _solve(covariance, most, count, noise, result, first)
            implied = error + variance * aims.relative_error
            loop_gain = doubles(get(result.noise_gain, first)) * aims.relative_error
            if not any_of(abs(implied - noise) * loop_gain > 0.03 * noise):
                break
            noise = implied
        if most == MAX_ORDER or not any_of(variance > good_enough):
            return
        most = MAX_ORDER
