"""σ of the prediction's residual: robust to glitches, unbiased on noise, in pieces if it steps."""

from typing import NamedTuple

import numpy as np

from ._jit import inline, kernel
from ._lanes import LANES, Lanes, any_of, floats, fused, maximum, minimum, sqrt, where
from ._memory import get, put, workspace
from ._model import (
    Filter,
    Predictor,
    mean_of,
    new_filter,
    predict,
    remember,
    start_filter,
)
from ._robust import quantile, rough_log2
from ._samples import Array
from ._schedule import BLOCK, NEVER

# Anything shorter is a source or a glitch, and must not pass for a change of the noise.
_SHORTEST_PIECE = 16
# A block of Gaussian noise has over 3.2 times the median energy once in 30,000.
_OUTLIER_RATIO = 3.2
# The log2 of a block's roughness has a variance of 0.42. A step must stand out by 5.7σ.
_STEP_SCORE = 0.42 * 5.7**2
_INFLUENCE = 1.6
_TINY = 2.0**-80


class Residual(NamedTuple):
    """Arrays with a column for each track. The first three have a line for each piece."""

    starts: Array
    variances: Array
    samples: Array
    cost: Array
    """The mean log2 of the blocks' variances: twice the bits a sample, less a constant."""
    excess: Array
    """The energy of the bright blocks over that of the others."""
    bright: Array
    """(groups, blocks, 16): 1 in and beside blocks that are too loud to be noise."""

    def in_use(self) -> "Residual":
        """Without the lines for pieces that no track has."""
        pieces = np.count_nonzero(self.starts.min(axis=1) < NEVER)
        return Residual(
            self.starts[:pieces], self.variances[:pieces], self.samples[:pieces], *self[3:]
        )


class _Scratch(NamedTuple):
    variances: Array
    roughness: Array
    weights: Array
    outliers: Array
    counts: Array
    sums: Array


def measure_residual(
    lanes: Array, live: Array, length: int, predictor: Predictor, window: int, purpose: str
) -> Residual:
    """No piece is longer than `window` samples. `bright` lives in the workspace `purpose`."""
    groups, blocks, _ = live.shape
    longest = window // BLOCK
    pieces = blocks // min(_SHORTEST_PIECE, longest) + 1
    starts = np.full((pieces, groups * LANES), NEVER, np.int32)
    numbers = np.zeros((2 * pieces + 2, groups * LANES), np.float32)
    bright = workspace(purpose, live.shape)
    result = Residual(
        starts, numbers[:pieces], numbers[pieces:-2], numbers[-2], numbers[-1], bright
    )
    scratch = _Scratch(*workspace("blocks", (len(_Scratch._fields), blocks + 1, LANES)))
    _measure(lanes, live, length, predictor, longest, new_filter(length), scratch, result)
    return result


@inline
def _block_energies(
    lanes: Array,
    live: Array,
    length: int,
    predictor: Predictor,
    group: int,
    state: Filter,
    work: _Scratch,
) -> None:
    """Roughness is the variance of the residual's differences, which drift does not raise."""
    first = group * LANES
    order, mean = start_filter(state, predictor, first), mean_of(predictor, first)
    previous = floats(0)
    for block in range(len(live)):
        energy = roughness = floats(_TINY)
        for t in range(block * BLOCK, min(length, (block + 1) * BLOCK)):
            residual = get(lanes, (group, t)) - mean
            if order:
                remember(state, t, residual)
                residual -= predict(state, predictor, first, order, t)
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
def _find_step(work: _Scratch, start: int, stop: int, low: Lanes, high: Lanes) -> Lanes:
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
def _trimmed(work: _Scratch, start: int, stop: int) -> tuple[Lanes, Lanes, Lanes]:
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


@kernel
def _measure(
    lanes: Array,
    live: Array,
    length: int,
    predictor: Predictor,
    longest: int,
    state: Filter,
    work: _Scratch,
    result: Residual,
) -> None:
    blocks = live.shape[1]
    for group in range(len(lanes)):
        first, alive = group * LANES, live[group]
        _block_energies(lanes, alive, length, predictor, group, state, work)
        logs, weight = floats(0), floats(_TINY)
        for block in range(blocks):
            put(work.outliers, block, 0)
            logs += get(alive, block) * rough_log2(get(work.variances, block))
            weight += get(alive, block)
        put(result.cost, first, logs / weight)

        low, piece = floats(0), 0
        usual_energy, bright_energy = floats(_TINY), floats(0)
        while any_of(low < blocks):
            high = step = minimum(low + longest, blocks)
            while True:
                start, stop = _select(alive, low, high, work.weights)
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

        put(result.excess, first, bright_energy / usual_energy)
        for block in range(blocks):
            before = get(work.outliers, max(block - 1, 0))
            after = get(work.outliers, min(block + 1, blocks - 1))
            put(
                result.bright,
                (group, block),
                maximum(maximum(before, after), get(work.outliers, block)),
            )
