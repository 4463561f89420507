"""σ of the prediction's residual: robust to glitches, unbiased on noise, in pieces if it steps.

The residual is measured in subblocks. Their *roughness*, the variance of its differences, shows
where the noise changes, and so where a new piece begins. A piece's σ comes from its subblocks'
variances, without the outliers. The same pass marks those outliers, which are fitted around and
sent finely, and gives the cost by which shared modes are chosen.
"""

from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._model.lpc import (
    MAX_ORDER,
    FilterState,
    Predictor,
    mean_of,
    predict,
    recall,
    remember,
    start_filter,
)
from ..._model.piecewise import NEVER, SUBBLOCK
from ..._simd.approx import quantile, rough_log2
from ..._simd.jit import inline
from ..._simd.load_store import load, local_vectors, reload, store
from ..._simd.vector import (
    ACCUMULATORS,
    LANES,
    Lanes,
    any_lane,
    floats,
    fma,
    maximum,
    minimum,
    sqrt,
    where,
)
from ..._simd.workspace import Workspace, per_thread

# In blocks. Anything shorter is a source or a glitch, and must not pass for a change of the noise.
_SHORTEST_PIECE = 16
# A block of Gaussian noise has over 3.2 times the median energy once in 30,000.
_OUTLIER_RATIO = 3.2
# The log2 of a block's roughness has a variance of 0.42. A step must stand out by 5.7σ.
_STEP_SCORE = 0.42 * 5.7**2
# That log2 is clipped at 2.5 times its scatter, so that a glitch cannot make a step.
_INFLUENCE = 1.6
# Variance over roughness is 0.5 for white noise. Above this ratio, the residual is drift.
_DRIFT_RATIO = 3
# A second fit doubles the time, so it is made only past these limits, which were set by trial:
# the outlier blocks' energy as a share of the others', and the ratio of the pieces' variances.
_HARMLESS_EXCESS, _HARMLESS_CONTRAST = 0.03, 8
COST_BIAS = 0.15
"""A Gaussian block's mean log2 variance, as `Residual.cost` reads it, is low by this much."""
_TINY = 2.0**-80

_BLOCKS = Workspace()


class Residual(NamedTuple):
    """Arrays with a column for each track. The first three have a line for each piece."""

    starts: Array
    variances: Array
    samples: Array
    cost: Array
    """The mean log2 of the blocks' variances: twice the bits a sample, less a constant."""
    disturbed: Array
    """1 where something loud may have misled the fit, and a second one could avoid it."""
    outlier_blocks: Array
    """(groups, blocks, 16): 1 in and beside blocks that are too loud to be noise."""


class SubblockStats(NamedTuple):
    """Working memory with a line for each block of one group."""

    variances: Array
    roughness: Array
    weights: Array
    outliers: Array
    counts: Array
    sums: Array


@per_thread
def new_subblock_stats(blocks: int) -> SubblockStats:
    return SubblockStats(*_BLOCKS.array((len(SubblockStats._fields), blocks + 1, LANES)))


def new_residual(groups: int, blocks: int, window: int, space: Workspace) -> Residual:
    """`outlier_blocks` lives in `space`."""
    pieces = blocks // min(_SHORTEST_PIECE, window // SUBBLOCK) + 1
    starts = np.empty((pieces, groups * LANES), np.int32)
    numbers = np.zeros((2 * pieces + 2, groups * LANES), np.float32)
    outlier_blocks = space.array((groups, blocks, LANES))
    return Residual(
        starts=starts,
        variances=numbers[:pieces],
        samples=numbers[pieces:-2],
        cost=numbers[-2],
        disturbed=numbers[-1],
        outlier_blocks=outlier_blocks,
    )


@inline
def _predict_ahead(x: Array, taps: Array, order: int, start: int, residuals: Array) -> None:
    """For a whole subblock. With no feedback to wait for, several samples share each tap."""
    sums = local_vectors(ACCUMULATORS, np.float32)
    for first in range(0, SUBBLOCK, ACCUMULATORS):
        for step in range(ACCUMULATORS):
            store(sums, step, load(x, start + first + step))
        for lag in range(order):
            tap, t = -load(taps, lag), start + first - lag - 1
            for step in range(ACCUMULATORS):
                store(sums, step, fma(tap, reload(x, t + step), load(sums, step)))
        for step in range(ACCUMULATORS):
            store(residuals, first + step, load(sums, step))


@inline
def measure_subblocks(
    x: Array,
    live: Array,
    length: int,
    predictor: Predictor,
    first: int,
    state: FilterState,
    work: SubblockStats,
) -> None:
    """Roughness is the variance of the residual's differences, which drift does not raise."""
    order, mean = start_filter(state, predictor, first), mean_of(predictor, first)
    previous = unexplained_mean = floats(0)
    for block in range(len(live)):
        start, count = block * SUBBLOCK, min(SUBBLOCK, length - block * SUBBLOCK)
        residuals, offset = x[start:], mean
        if order and start <= MAX_ORDER:
            residuals, offset, unexplained_mean = state.history[-SUBBLOCK:], floats(0), mean
            for t in range(start, start + count):
                remember(state, t, load(x, t) - mean)
                guess = predict(state, predictor, first, order, t, recall(state, t - 1))
                store(residuals, t - start, recall(state, t) - guess)
            for lag in range(order):
                unexplained_mean -= load(state.taps, lag) * mean
        elif order:
            residuals, offset = state.history[-SUBBLOCK:], unexplained_mean
            _predict_ahead(x, state.taps, order, start, residuals)
        energy = roughness = floats(_TINY)
        for step in range(count):
            residual = load(residuals, step) - offset
            change, previous = residual - previous, residual
            energy, roughness = fma(residual, residual, energy), fma(change, change, roughness)
        share = 1 / maximum(load(live, block) * SUBBLOCK, 1)
        store(work.variances, block, energy * share)
        store(work.roughness, block, roughness * share)


@inline
def start_up_variance(x: Array, predictor: Predictor, first: int) -> Lanes:
    """What drift may add to the first block, whose samples have little past to be predicted from.

    It is judged from the second block, so that a glitch in the first does not pass for drift.
    """
    mean, squares = mean_of(predictor, first), floats(0)
    for t in range(SUBBLOCK, min(2 * SUBBLOCK, len(x))):
        squares = fma(load(x, t) - mean, load(x, t) - mean, squares)
    return where(load(predictor.order, first) > 0, squares * (1 / SUBBLOCK), 0)


@inline
def _select(live: Array, low: Lanes, high: Lanes, weights: Array) -> tuple[int, int]:
    """Weigh only each lane's blocks from `low` to `high`. Returns a range that covers them all."""
    start, stop = 0, len(live)
    while start < stop and not any_lane(low <= start):
        start += 1
    while stop > start and not any_lane((high >= stop) & (low < stop)):
        stop -= 1
    for block in range(start, stop):
        store(weights, block, where((low <= block) & (high > block), load(live, block), 0))
    return start, stop


@inline
def _find_step(work: SubblockStats, start: int, stop: int, low: Lanes, high: Lanes) -> Lanes:
    """The block at which the noise most clearly steps, or `high`."""
    usual = 1 / quantile(work.roughness, work.weights, start, stop, 0.5, 2)
    count = total = floats(0)
    for block in range(start, stop + 1):
        store(work.counts, block, count)
        store(work.sums, block, total)
        if block < stop:
            level = rough_log2(load(work.roughness, block) * usual)
            weight = load(work.weights, block)
            count += weight
            total += weight * minimum(maximum(level, -_INFLUENCE), _INFLUENCE)
    step, best = high, floats(_STEP_SCORE)
    # The short reach finds a loud or quiet stretch in the middle, the long one a small step.
    for reach in (_SHORTEST_PIECE, NEVER):
        for block in range(start + _SHORTEST_PIECE, stop - _SHORTEST_PIECE + 1):
            left, right = max(start, block - reach), min(stop, block + reach)
            count, total = load(work.counts, block), load(work.sums, block)
            before, after = count - load(work.counts, left), load(work.counts, right) - count
            contrast = (total - load(work.sums, left)) * after - (
                load(work.sums, right) - total
            ) * before
            score = contrast * contrast / (before * after * (before + after) + 1)
            inside = (low <= block - _SHORTEST_PIECE) & (high >= block + _SHORTEST_PIECE)
            better = inside & (score > best)
            step, best = where(better, block, step), where(better, score, best)
    return step


@inline
def _trimmed(work: SubblockStats, start: int, stop: int) -> tuple[Lanes, Lanes, Lanes]:
    """The weight and energy of a piece without its outliers, which are marked, and their energy."""
    median = quantile(work.variances, work.weights, start, stop, 0.5, 4)
    # Where drift makes the blocks scatter more than white noise does, so may the outliers. For
    # log-normal blocks `spread` is one standard deviation, so spread**3.5 is 3.5 of them.
    spread = minimum(quantile(work.variances, work.weights, start, stop, 0.84, 4) / median, 4)
    limit = median * maximum(spread * spread * spread * sqrt(spread), _OUTLIER_RATIO)
    count = energy = excess = floats(0)
    for block in range(start, stop):
        variance, weight = load(work.variances, block), load(work.weights, block)
        outlier = ~(variance <= limit) & (weight > 0)
        store(work.outliers, block, where(outlier, 1, load(work.outliers, block)))
        count = where(outlier, count, count + weight)
        energy = where(outlier | (weight == 0), energy, energy + weight * variance)
        excess = where(outlier, excess + weight * variance, excess)
    return count, energy, excess


@inline
def measure_pieces(
    live: Array, window: int, start_up: Lanes, work: SubblockStats, result: Residual, group: int
) -> int:
    """From the measured blocks, in pieces of at most `window` samples. Returns their number."""
    blocks, first = len(live), group * LANES
    logs, roughness, weight = floats(0), floats(0), floats(_TINY)
    for block in range(blocks):
        store(work.outliers, block, 0)
        logs += load(live, block) * rough_log2(load(work.variances, block))
        roughness += load(work.roughness, block)
        weight += load(live, block)
    store(result.cost, first, logs / weight)
    for piece in range(len(result.starts)):
        store(result.starts, (piece, first), NEVER)

    low, piece = floats(0), 0
    usual_energy, outlier_energy = floats(_TINY), floats(0)
    quietest, loudest = floats(np.inf), floats(0)
    while any_lane(low < blocks):
        high = minimum(low + window // SUBBLOCK, blocks)
        while True:
            start, stop = _select(live, low, high, work.weights)
            step = _find_step(work, start, stop, low, high)
            if not any_lane(step < high):
                break
            high = step
        count, energy, excess = _trimmed(work, start, stop)
        store(result.starts, (piece, first), where(low < blocks, low, NEVER))
        # A piece that is all holes gets the track's unit.
        variance = where(count > 0, energy / count, 1)
        store(result.variances, (piece, first), variance)
        quietest = where(low < blocks, minimum(variance, quietest), quietest)
        loudest = where(low < blocks, maximum(variance, loudest), loudest)
        store(result.samples, (piece, first), count * SUBBLOCK)
        usual_energy, outlier_energy = usual_energy + energy, outlier_energy + excess
        low, piece = high, piece + 1

    first_block = load(work.outliers, 0) * load(live, 0) * load(work.variances, 0)
    outlier_energy -= minimum(first_block, start_up)
    drifting = usual_energy > _DRIFT_RATIO * roughness
    bursts = ~drifting & (outlier_energy > _HARMLESS_EXCESS * usual_energy)
    store(result.disturbed, first, floats(bursts | (loudest > _HARMLESS_CONTRAST * quietest)))
    for block in range(blocks):
        before = load(work.outliers, max(block - 1, 0))
        after = load(work.outliers, min(block + 1, blocks - 1))
        nearby = maximum(maximum(before, after), load(work.outliers, block))
        store(result.outlier_blocks, (group, block), nearby)
    return piece
