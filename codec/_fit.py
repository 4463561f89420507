"""Fits each track's mean and linear predictor, by Burg's rule on a covariance matrix.

Unlike an autocorrelation, a covariance matrix needs no window, so drift and lines do not leak,
and it can leave out holes and glitches. Each coefficient is rounded before the next is fitted.
"""

from typing import NamedTuple

import numpy as np

from ._jit import inline, kernel
from ._lanes import (
    LANES,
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
from ._memory import get, put, workspace
from ._model import (
    MAX_ORDER,
    MAX_REFLECTION,
    MEAN_STEP,
    Predictor,
    expected,
    mean_of,
    raise_order,
    reflection,
)
from ._samples import Array
from ._schedule import BLOCK

BITS_PER_TAP = 5.5
_LAGS = MAX_ORDER + 1
_LAG_BLOCKS = MAX_ORDER // BLOCK
_CHUNK_BLOCKS = 8
_MAX_ROUNDS = 10


class Feedback(NamedTuple):
    """The variance of the coding error, which the predictor will find in its history."""

    fixed: Array
    relative: float
    """As a share of the residual's variance."""
    guess: Array
    """A first guess at that variance."""


class Fit(NamedTuple):
    predictor: Predictor
    noise_gain: Array
    """The sum of the squared taps."""


class _Scratch(NamedTuple):
    x: Array
    weights: Array
    covariance: Array
    taps: Array


def fit(
    lanes: Array, shared: Array, live: Array, length: int, feedback: Feedback, predictive: bool
) -> Fit:
    """`live` weighs each block, from 0 to 1."""
    tracks = len(lanes) * LANES
    integers = np.zeros((MAX_ORDER + 2, tracks), np.int32)
    result = Fit(Predictor(integers[0], integers[1], integers[2:]), np.zeros(tracks, np.float32))
    _fit_means(lanes, shared, live, length, result.predictor.mean)
    if predictive and length >= 2 * MAX_ORDER:
        scratch = _Scratch(
            workspace("centred", (MAX_ORDER + _CHUNK_BLOCKS * BLOCK + 3, LANES), np.float64),
            workspace("weights", (length // BLOCK + 1, LANES), np.float64),
            workspace("covariance", (_LAGS + 3, _LAGS, LANES), np.float64),
            workspace("fitted taps", (_LAGS, LANES), np.float64),
        )
        _fit_predictors(lanes, shared, live, feedback, scratch, result)
    return result


@kernel
def _fit_means(lanes: Array, shared: Array, live: Array, length: int, means: Array) -> None:
    for group in range(len(lanes)):
        total, count = doubles(0), doubles(1e-9)
        for block in range(live.shape[1]):
            start, stop = block * BLOCK, min(length, (block + 1) * BLOCK)
            partial = floats(0)
            for t in range(start, stop):
                partial += get(lanes, (group, t)) - expected(shared, floats(0), group, t)
            weight = doubles(get(live, (group, block)))
            total += doubles(partial) * weight * (1 / (stop - start))
            count += weight
        mean = rint(total / count * (1 / MEAN_STEP))
        put(means, group * LANES, ints(minimum(maximum(mean, -(2**30)), 2**30)))


@inline
def _weigh(live: Array, weights: Array) -> Lanes:
    """1 for each whole block that is live, as are those that it looks back on. Counts samples."""
    count = doubles(0)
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
def _add_products(work: _Scratch, first_block: int, blocks: int) -> None:
    """Add a chunk's weighted x[t] x[t - lag] to the first column, four lags at a time."""
    x, covariance = work.x, work.covariance
    for lag in range(0, _LAGS, 4):
        one, two = get(covariance, (lag, 0)), get(covariance, (lag + 1, 0))
        three, four = get(covariance, (lag + 2, 0)), get(covariance, (lag + 3, 0))
        start = MAX_ORDER + 3
        # Each lagged sample is loaded once, and moves through four registers.
        near, middle, far = (
            get(x, start - lag - 1),
            get(x, start - lag - 2),
            get(x, start - lag - 3),
        )
        for block in range(blocks):
            weight = get(work.weights, first_block + block)
            for step in range(BLOCK):
                t = start + block * BLOCK + step
                now, nearest = get(x, t) * weight, get(x, t - lag)
                one, two = fused(now, nearest, one), fused(now, near, two)
                three, four = fused(now, middle, three), fused(now, far, four)
                near, middle, far = nearest, near, middle
        put(covariance, (lag, 0), one)
        put(covariance, (lag + 1, 0), two)
        put(covariance, (lag + 2, 0), three)
        put(covariance, (lag + 3, 0), four)


@inline
def _covariance(lanes: Array, shared: Array, group: int, mean: Lanes, work: _Scratch) -> None:
    """covariance[i, j] = Σ weight(t) x[t - i] x[t - j]."""
    x, covariance, blocks = work.x, work.covariance, len(work.weights) - 1
    for i in range(len(covariance)):
        for j in range(_LAGS):
            put(covariance, (i, j), 0)
    for block in range(_LAG_BLOCKS, blocks, _CHUNK_BLOCKS):
        count = min(_CHUNK_BLOCKS, blocks - block)
        for row in range(MAX_ORDER + 3 + count * BLOCK):
            t = max(block * BLOCK - MAX_ORDER - 3 + row, 0)
            put(x, row, get(lanes, (group, t)) - expected(shared, mean, group, t))
        _add_products(work, block, count)
    # One step down a diagonal changes a sum only where the weight changes.
    for block in range(_LAG_BLOCKS, blocks + 1):
        edge = get(work.weights, block) - get(work.weights, block - 1)
        if any_of(abs(edge) > 0):
            for i in range(1, _LAGS):
                t = block * BLOCK - i
                put(x, i, get(lanes, (group, t)) - expected(shared, mean, group, t))
                for j in range(1, i + 1):
                    put(
                        covariance,
                        (i, j),
                        fused(get(x, i) * edge, get(x, j), get(covariance, (i, j))),
                    )
    for i in range(1, _LAGS):
        put(covariance, (0, i), get(covariance, (i, 0)))
        for j in range(1, i + 1):
            value = get(covariance, (i, j)) + get(covariance, (i - 1, j - 1))
            put(covariance, (i, j), value)
            put(covariance, (j, i), value)


@inline
def _stage_sums(work: _Scratch, order: int, noise: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The energies of the forward and backward errors at `order`, and their product."""
    taps, forward, backward = work.taps, work.x[:_LAGS], work.x[_LAGS:]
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
            entry = get(work.covariance, (i, j))
            with_forward = fused(entry, get(forward, j), with_forward)
            with_backward = fused(entry, get(backward, j), with_backward)
        ahead = fused(get(forward, i), with_forward, ahead)
        behind = fused(get(backward, i), with_backward, behind)
        cross = fused(get(forward, i), with_backward, cross)
    return ahead, behind, cross


@inline
def _solve(work: _Scratch, count: Lanes, noise: Lanes, result: Fit, first: int) -> Lanes:
    """Fit, with `noise` added at lag 0, and choose the order. Returns the residual's variance."""
    # A tap must save its own bits: count/2 × log2 of the fall in variance.
    price = 1 + (2 * np.log(2) * BITS_PER_TAP) / maximum(count, 1)
    energy = get(work.covariance, (0, 0)) + noise * count
    least, penalty, best, gain = energy, doubles(1), ints(0), doubles(0)
    for order in range(MAX_ORDER):
        ahead, behind, cross = _stage_sums(work, order, noise * count)
        wanted = 2 * cross / maximum(ahead + behind, 1e-100)
        size = rint((1 - sqrt(maximum(1 - abs(wanted), 0))) * MAX_REFLECTION)
        code = where(wanted < 0, -size, size)
        coefficient = reflection(code)
        put(result.predictor.reflections, (order, first), ints(code))
        raise_order(work.taps, order, coefficient)
        remaining = ahead + coefficient * (coefficient * behind - 2 * cross)
        penalty *= price
        better = (remaining * penalty < least) & (remaining > 0) & (count > 4 * order)
        squares = doubles(0)
        for lag in range(order + 1):
            squares = fused(get(work.taps, lag), get(work.taps, lag), squares)
        least, energy = where(better, remaining * penalty, least), where(better, remaining, energy)
        best, gain = where(better, order + 1, best), where(better, squares, gain)
    for order in range(MAX_ORDER):
        chosen = get(result.predictor.reflections, (order, first))
        put(result.predictor.reflections, (order, first), where(best > order, chosen, 0))
    put(result.predictor.order, first, best)
    put(result.noise_gain, first, gain)
    return maximum(energy / maximum(count, 1) - noise, 0)


@kernel
def _fit_predictors(
    lanes: Array, shared: Array, live: Array, feedback: Feedback, work: _Scratch, result: Fit
) -> None:
    for group in range(len(lanes)):
        first = group * LANES
        count = _weigh(live[group], work.weights)
        _covariance(lanes, shared, group, mean_of(result.predictor, first), work)
        fixed = doubles(get(feedback.fixed, first))
        noise = fixed + doubles(get(feedback.guess, first)) * feedback.relative
        # The error follows the residual, which follows the taps, which follow the error.
        for _ in range(_MAX_ROUNDS):
            implied = fixed + _solve(work, count, noise, result, first) * feedback.relative
            loop_gain = doubles(get(result.noise_gain, first)) * feedback.relative
            if not any_of(abs(implied - noise) * loop_gain > 0.03 * noise):
                break
            noise = implied
