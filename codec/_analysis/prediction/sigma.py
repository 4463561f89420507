"""σ of the prediction's residual: robust to glitches, unbiased on noise, in pieces if it steps."""

from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._model.lpc import (
    MAX_ORDER,
    Filter,
    Predictor,
    mean_of,
    predict,
    recall,
    remember,
    start_filter,
)
from ..._model.piecewise import BLOCK, NEVER
from ..._simd.approx import quantile, rough_log2
from ..._simd.jit import inline
from ..._simd.load_store import get, put, workspace
from ..._simd.vector import LANES, Lanes, any_of, floats, fused, maximum, minimum, sqrt, where

# Anything shorter is a source or a glitch, and must not pass for a change of the noise.
_SHORTEST_PIECE = 16
# A block of Gaussian noise has over 3.2 times the median energy once in 30,000.
_OUTLIER_RATIO = 3.2
# The log2 of a block's roughness has a variance of 0.42. A step must stand out by 5.7σ.
_STEP_SCORE = 0.42 * 5.7**2
_INFLUENCE = 1.6
# With this many times more variance than roughness, a residual is drift and not noise.
_DRIFT_RATIO = 3
_TINY = 2.0**-80


class Residual(NamedTuple):
    """Arrays with a column for each track. The first three have a line for each piece."""

    starts: Array
    variances: Array
    samples: Array
    cost: Array
    """The mean log2 of the blocks' variances: twice the bits a sample, less a constant."""
    excess: Array
    """The energy of the bright blocks over that of the others, unless it is all drift."""
    bright: Array
    """(groups, blocks, 16): 1 in and beside blocks that are too loud to be noise."""


class Blocks(NamedTuple):
    """Working memory with a line for each block of one group."""

    variances: Array
    roughness: Array
    weights: Array
    outliers: Array
    counts: Array
    sums: Array


def new_blocks(blocks: int) -> Blocks:
    memory = workspace("blocks", (len(Blocks._fields), blocks + 1, LANES))
    return Blocks(*(memory[index] for index in range(len(memory))))


def new_residual(groups: int, blocks: int, window: int, purpose: str) -> Residual:
    """`bright` lives in the workspace `purpose`."""
    pieces = blocks // min(_SHORTEST_PIECE, window // BLOCK) + 1
    starts = np.full((pieces, groups * LANES), NEVER, np.int32)
    numbers = np.zeros((2 * pieces + 2, groups * LANES), np.float32)
    bright = workspace(purpose, (groups, blocks, LANES))
    return Residual(starts, numbers[:pieces], numbers[pieces:-2], numbers[-2], numbers[-1], bright)


@inline
def _four_residuals(x: Array, taps: Array, order: int, t: int, out: Array) -> None:
    """With no feedback to wait for, each tap and each sample is loaded once for four."""
    a, b, c, d = get(x, t), get(x, t + 1), get(x, t + 2), get(x, t + 3)
    for_b, for_c, for_d = a, b, c
    for lag in range(order):
        tap, for_a = -get(taps, lag), get(x, t - lag - 1)
        a, b = fused(tap, for_a, a), fused(tap, for_b, b)
        c, d = fused(tap, for_c, c), fused(tap, for_d, d)
        for_b, for_c, for_d = for_a, for_b, for_c
    put(out, t % BLOCK, a)
    put(out, t % BLOCK + 1, b)
    put(out, t % BLOCK + 2, c)
    put(out, t % BLOCK + 3, d)


@inline
def measure_blocks(
    x: Array,
    live: Array,
    length: int,
    predictor: Predictor,
    first: int,
    state: Filter,
    work: Blocks,
) -> None:
    """Roughness is the variance of the residual's differences, which drift does not raise."""
    order, mean = start_filter(state, predictor, first), mean_of(predictor, first)
    previous = unexplained_mean = floats(0)
    for block in range(len(live)):
        start, count = block * BLOCK, min(BLOCK, length - block * BLOCK)
        residuals, offset = x[start:], mean
        if order and start <= MAX_ORDER:
            residuals, offset, unexplained_mean = state.history[-BLOCK:], floats(0), mean
            for t in range(start, start + count):
                remember(state, t, get(x, t) - mean)
                guess = predict(state, predictor, first, order, t, recall(state, t - 1))
                put(residuals, t - start, recall(state, t) - guess)
            for lag in range(order):
                unexplained_mean -= get(state.taps, lag) * mean
        elif order:
            residuals, offset = state.history[-BLOCK:], unexplained_mean
            for t in range(start, start + BLOCK, 4):
                _four_residuals(x, state.taps, order, t, residuals)
        energy = roughness = floats(_TINY)
        for step in range(count):
            residual = get(residuals, step) - offset
            change, previous = residual - previous, residual
            energy, roughness = fused(residual, residual, energy), fused(change, change, roughness)
        share = 1 / maximum(get(live, block) * BLOCK, 1)
        put(work.variances, block, energy * share)
        put(work.roughness, block, roughness * share)


@inline
def _select(live: Array, low: Lanes, high: Lanes, weights: Array) -> tuple[int, int]:
    """Weigh only each lane's blocks from `low` to `high`. Returns a range that covers them all."""
    start, stop = 0, len(live)
    while start < stop and not any_of(low <= start):
        start += 1
    while stop > start and not any_of((high >= stop) & (low < stop)):
        stop -= 1
    for block in range(start, stop):
        put(weights, block, where((low <= block) & (high > block), get(live, block), 0))
    return start, stop


@inline
def _find_step(work: Blocks, start: int, stop: int, low: Lanes, high: Lanes) -> Lanes:
    """The block at which the noise most clearly steps, or `high`."""
    usual = 1 / quantile(work.roughness, work.weights, start, stop, 0.5, 2)
    count = total = floats(0)
    for block in range(start, stop + 1):
        put(work.counts, block, count)
        put(work.sums, block, total)
        if block < stop:
            level = rough_log2(get(work.roughness, block) * usual)
            weight = get(work.weights, block)
            count += weight
            total += weight * minimum(maximum(level, -_INFLUENCE), _INFLUENCE)
    step, best = high, floats(_STEP_SCORE)
    # The short reach finds a loud or quiet stretch in the middle, the long one a small step.
    for reach in (_SHORTEST_PIECE, NEVER):
        for block in range(start + _SHORTEST_PIECE, stop - _SHORTEST_PIECE + 1):
            left, right = max(start, block - reach), min(stop, block + reach)
            count, total = get(work.counts, block), get(work.sums, block)
            before, after = count - get(work.counts, left), get(work.counts, right) - count
            contrast = (total - get(work.sums, left)) * after - (
                get(work.sums, right) - total
            ) * before
            score = contrast * contrast / (before * after * (before + after) + 1)
            inside = (low <= block - _SHORTEST_PIECE) & (high >= block + _SHORTEST_PIECE)
            better = inside & (score > best)
            step, best = where(better, block, step), where(better, score, best)
    return step


@inline
def _trimmed(work: Blocks, start: int, stop: int) -> tuple[Lanes, Lanes, Lanes]:
    """The weight and energy of a piece without its outliers, which are marked, and their energy."""
    median = quantile(work.variances, work.weights, start, stop, 0.5, 4)
    # Where drift makes the blocks scatter more than white noise does, so may the outliers.
    spread = minimum(quantile(work.variances, work.weights, start, stop, 0.84, 4) / median, 4)
    limit = median * maximum(spread * spread * spread * sqrt(spread), _OUTLIER_RATIO)
    count = energy = excess = floats(0)
    for block in range(start, stop):
        variance, weight = get(work.variances, block), get(work.weights, block)
        outlier = ~(variance <= limit) & (weight > 0)
        put(work.outliers, block, where(outlier, 1, get(work.outliers, block)))
        count = where(outlier, count, count + weight)
        energy = where(outlier | (weight == 0), energy, energy + weight * variance)
        excess = where(outlier, excess + weight * variance, excess)
    return count, energy, excess


@inline
def measure_pieces(live: Array, window: int, work: Blocks, result: Residual, group: int) -> int:
    """From the measured blocks, in pieces of at most `window` samples. Returns their number."""
    blocks, first = len(live), group * LANES
    logs, roughness, weight = floats(0), floats(0), floats(_TINY)
    for block in range(blocks):
        put(work.outliers, block, 0)
        logs += get(live, block) * rough_log2(get(work.variances, block))
        roughness += get(work.roughness, block)
        weight += get(live, block)
    put(result.cost, first, logs / weight)

    low, piece = floats(0), 0
    usual_energy, bright_energy = floats(_TINY), floats(0)
    while any_of(low < blocks):
        high = minimum(low + window // BLOCK, blocks)
        while True:
            start, stop = _select(live, low, high, work.weights)
            step = _find_step(work, start, stop, low, high)
            if not any_of(step < high):
                break
            high = step
        count, energy, excess = _trimmed(work, start, stop)
        put(result.starts, (piece, first), where(low < blocks, low, NEVER))
        # A piece that is all holes gets the track's unit.
        put(result.variances, (piece, first), where(count > 0, energy / count, 1))
        put(result.samples, (piece, first), count * BLOCK)
        usual_energy, bright_energy = usual_energy + energy, bright_energy + excess
        low, piece = high, piece + 1

    drifting = usual_energy > _DRIFT_RATIO * roughness
    put(result.excess, first, where(drifting, 0, bright_energy / usual_energy))
    for block in range(blocks):
        before = get(work.outliers, max(block - 1, 0))
        after = get(work.outliers, min(block + 1, blocks - 1))
        nearby = maximum(maximum(before, after), get(work.outliers, block))
        put(result.bright, (group, block), nearby)
    return piece
