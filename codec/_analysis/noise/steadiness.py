"""When in a track the noise is quiet: an analysis weights each time by its inverse variance.

The energy around a quarter of the sample rate is measured in overlapping pairs of subblocks. Means
of its *inverse* give the quiet level, since no loud stretch can raise them. Gates then mark where
a track is at that level, and where it is louder for long enough to have a floor of its own.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._model.piecewise import SUBBLOCK
from ..._simd.approx import quantile
from ..._simd.jit import inline, kernel
from ..._simd.load_store import PREFETCH_DISTANCE, load, prefetch, store
from ..._simd.vector import LANES, Lanes, any_lane, floats, fma, maximum, minimum, where
from ..._simd.workspace import Workspace, per_thread
from ..prepare import Prepared

MIDDLE_BAND, HIGHEST_BAND = range(2)
"""The filter (1 - z²)³ peaks at a quarter of the sample rate. (1 - z)⁶ is deaf to lines below."""

SPARSE = 0.25
"""A gate that is open for less of a track tells little more than the quiet level."""

# MIDDLE_BAND leaves white noise this many degrees of freedom in two subblocks. HIGHEST_BAND leaves
# ten, so its quiet level reads about 15% low.
_FREEDOM = 14
# Steady noise has five times its mean energy in one pair of 10⁹; filtered noise, far more often.
_BURST = 5.0
# A stretch is loud if the harmonic mean over this many pairs on each side is this much too high.
_REACH, _LOUD = 4, 3.0
# Bursts that add less than this share to a track's energy are not worth a second spectrum.
_HARMLESS = 0.15
# Glitches and sources take less of the time than this. Noise that follows a scan takes more.
_RARE = 0.15
# A rare stretch with under this share of the quieter noise's energy is a smooth fill, not noise.
_FILLED = 1e-6
# Steady noise whose tails are a little heavy must not pass for uneven.
_TAIL_MARGIN = 0.87
# In subblocks. A shorter stretch has too coarse a spectrum to be trusted with a higher floor.
_SHORTEST_LOUD = 28
# With fewer real samples than this, a subblock counts as a hole.
_LEAST_LIVE = 0.7
# A steep filter halves the degrees of freedom, which alone lowers the quiet level to this share.
_COLOUR_MARGIN = 0.7
# Differences are sampled at this many places, which gives their quiet variance to about 12%.
_SPIKE_SAMPLES = 512
# mean(|x|)² / mean(x²) is 0.64 ± 0.01 for so many Gaussian samples. Spikes lower it.
_HEAVY_TAIL = 0.56
# Clipping at 2σ leaves this share of a Gaussian's variance. The estimate falls slowly from above.
_CLIPPED_VARIANCE, _CLIPPING_ROUNDS = 0.774, 16
_TINY = 2.0**-60

_PAIRS = Workspace()


class Steadiness(NamedTuple):
    """Three gates of 0 and 1, as (groups, whole subblocks, 16), then a value for each track."""

    quiet: Array
    longest_quiet: Array
    loud: Array
    quiet_share: Array
    """Of the track, in the quiet gate. 1 for a steady track."""
    quiet_level: Array
    """The variance there, with each time weighted as an analysis would."""
    mean: Array
    """The plain variance of the whole track, with rare bursts clipped."""
    evenness: Array
    """The quiet level over the plain variance in its gate: 1 unless the noise changes there."""
    loud_level: Array
    """The same weighted variance in the loud gate, or 0 if that is shut."""
    loud_mean: Array
    between_spikes: Array
    """The variance of the quieter samples, where spikes are too dense for any gate. Else inf."""


class _Pairs(NamedTuple):
    """Working memory with a line for each subblock, which stands for it and the next."""

    energy: Array
    size: Array  # the mean absolute value
    inverse: Array  # 0 where there is no noise to measure
    lasting: Array
    open: Array
    changes: Array


def measure_steadiness(prepared: Prepared, band: int, wanted: Array) -> Steadiness:
    """Valid for the tracks where `wanted` is 1. A group that has none is skipped."""
    groups, blocks = len(prepared.lanes), prepared.length // SUBBLOCK
    gates = np.empty((3, groups, blocks, LANES), np.float32)
    values = np.empty((len(Steadiness._fields) - len(gates), groups * LANES), np.float32)
    result = Steadiness(*gates, *values)
    grid, work = prepared.grid, _new_pairs(max(blocks, _SPIKE_SAMPLES))
    _measure(prepared.lanes, wanted, prepared.noisy, band, prepared.noiseless, grid, work, result)
    return result


@per_thread
def _new_pairs(blocks: int) -> _Pairs:
    return _Pairs(*_PAIRS.array((len(_Pairs._fields), blocks, LANES)))


@inline
def _filtered(x: Array, t: int, band: int) -> Lanes:
    """Scaled to keep a white level. Differences come first, so rounding lets no offset through."""
    if band == MIDDLE_BAND:
        inner, outer = load(x, t + 1) - load(x, t - 1), load(x, t - 3) - load(x, t + 3)
        return fma(inner, 3 / math.sqrt(20), outer * (1 / math.sqrt(20)))
    y, middle = floats(0), load(x, t)
    for reach, tap in ((1, 15), (2, -6), (3, 1)):
        y = fma(
            (load(x, t - reach) - middle) + (load(x, t + reach) - middle), tap / math.sqrt(924), y
        )
    return y


@inline
def _measure_pairs(
    x: Array, noisy: Array, band: int, blocks: int, noiseless: Lanes, grid: Lanes, work: _Pairs
) -> None:
    """A pair with holes or no noise, as in a gap that someone has filled, has energy 0."""
    before = size_before = floats(0)
    for block in range(blocks):
        start, stop = max(block * SUBBLOCK, 3), min((block + 1) * SUBBLOCK, blocks * SUBBLOCK - 3)
        total = size = floats(0)
        for t in range(start, stop):
            y = _filtered(x, t, band)
            prefetch(x, t, PREFETCH_DISTANCE)
            total, size = fma(y, y, total), size + abs(y)
        share = load(noisy, block)
        # Counts may repeat by chance, but keep their rounding.
        energy = maximum(total / (share * (stop - start)), grid * grid * (1 / 12))
        size /= share * (stop - start)
        energy = where((share > _LEAST_LIVE) & (energy > noiseless), energy, 0)
        if block:
            pair = where((before > 0) & (energy > 0), (before + energy) * 0.5, 0)
            store(work.energy, block - 1, pair)
            store(work.size, block - 1, (size_before + size) * 0.5)
        before, size_before = energy, size
    store(work.energy, blocks - 1, load(work.energy, blocks - 2))
    store(work.size, blocks - 1, load(work.size, blocks - 2))
    for block in range(blocks):
        store(work.open, block, floats(load(work.energy, block) > 0))
    least = quantile(work.energy, work.open, 0, blocks, _RARE, 0) * _FILLED
    for block in range(blocks):
        store(work.open, block, floats(load(work.energy, block) > least))
    for block in range(blocks):
        # A pair beside a gap is partly gap, and would pass for a quiet time.
        beside = load(work.open, max(block - 1, 0)) * load(work.open, min(block + 1, blocks - 1))
        real, energy = load(work.open, block) * beside > 0, load(work.energy, block)
        store(work.energy, block, where(real, energy, 0))
        store(work.inverse, block, where(real, 1 / energy, 0))


@inline
def _weighted_level(work: _Pairs, gate: Array, blocks: int) -> tuple[Lanes, Lanes]:
    """mean(σ⁻²) / mean(σ⁻⁴) in the gate, and mean(σ²). Both are 0 if it is shut."""
    first, energy, second, count = floats(0), floats(0), floats(_TINY), floats(_TINY)
    for block in range(blocks):
        inverse = load(work.inverse, block) * load(gate, block)
        first, second = first + inverse, fma(inverse, inverse, second)
        energy = where(inverse > 0, energy + load(work.energy, block), energy)
        count = where(inverse > 0, count + 1, count)
    return first / second * (_FREEDOM / (_FREEDOM - 4)), energy / count


@inline
def _clipped_mean(work: _Pairs, blocks: int) -> Lanes:
    limit, total = quantile(work.energy, work.open, 0, blocks, 1 - _RARE, 1), floats(0)
    for block in range(blocks):
        total += minimum(load(work.energy, block), limit)
    return total / blocks


@inline
def _evenness(work: _Pairs, blocks: int) -> Lanes:
    """mean(σ⁻²) / mean(σ⁻⁴) / mean(σ²), for noise that changes more slowly than the pairs.

    Products of neighbours that share no samples make it 1 on steady noise of any colour.
    """
    energies = inverses = mixed = squares = floats(_TINY)
    for block in range(blocks - 2):
        one = load(work.inverse, block) * load(work.open, block)
        other = load(work.inverse, block + 2) * load(work.open, block + 2)
        both = one * other > 0
        first, second = load(work.energy, block), load(work.energy, block + 2)
        energies = where(both, energies + first + second, energies)
        inverses = where(both, inverses + one + other, inverses)
        mixed, squares = (
            mixed + where(both, first * other + second * one, 0),
            fma(one, other, squares),
        )
    return where(inverses > _TINY, (mixed / energies) * (inverses / squares) * 0.5, 1)


@inline
def _quick_evenness(work: _Pairs, blocks: int) -> Lanes:
    """The same for changes of any speed, from the heavy tails that they give the samples.

    It is the eighth power of mean(σ)² / mean(σ²) if σ is log-normal, and about the tenth if σ has
    two values.
    """
    sizes = energies = count = floats(_TINY)
    for block in range(blocks):
        counts = load(work.inverse, block) * load(work.open, block) > 0
        sizes = where(counts, sizes + load(work.size, block), sizes)
        energies = where(counts, energies + load(work.energy, block), energies)
        count += floats(counts)
    ratio = (sizes / count) * (sizes / energies) * (math.pi / 2)
    square = ratio * ratio
    # Far from 1, as with dense spikes, the power would overdo it.
    return maximum(square * square * square * square * square * (1 / _TAIL_MARGIN), 0.25)


@inline
def _mark_lasting(work: _Pairs, blocks: int, level: Lanes) -> None:
    for block in range(blocks):
        inverses = count = floats(0)
        for near in range(max(block - _REACH, 0), min(block + _REACH + 1, blocks)):
            inverse = load(work.inverse, near)
            inverses, count = inverses + inverse, where(inverse > 0, count + 1, count)
        lasting = count > inverses * level * _LOUD
        store(work.lasting, block, floats(lasting))
        store(work.open, block, floats(~lasting))


@inline
def _erode(source: Array, target: Array, blocks: int, reach: int) -> Lanes:
    """Shut the gate within `reach` of wherever it is shut. Returns how much stays open."""
    total = floats(0)
    for block in range(blocks):
        least = floats(1)
        for near in range(max(block - reach, 0), min(block + reach + 1, blocks)):
            least = minimum(load(source, near), least)
        store(target, block, least)
        total += least
    return total


@inline
def _shut_on_bursts(work: _Pairs, blocks: int, level: Lanes) -> None:
    """Also on holes and lasting noise; but not at all in a track where none of that matters."""
    excess = missing = floats(0)
    for block in range(blocks):
        energy, before = load(work.energy, block), load(work.energy, max(block - 1, 0))
        loud = (maximum(energy, before) > _BURST * level) | (load(work.lasting, block) > 0)
        hole = maximum(energy, before) == 0
        store(work.open, block, floats(~(loud | hole)))
        excess, missing = where(loud, excess + energy - level, excess), missing + floats(hole)
    steady = ((excess < level * (_HARMLESS * blocks)) & (missing == 0)) | (level == 0)
    for block in range(blocks):
        store(work.open, block, where(steady, 1, load(work.open, block)))


@inline
def _keep_long_runs(source: Array, gate: Array, blocks: int, shortest: int) -> None:
    """With a `shortest` of 0, keep only the longest."""
    run = longest = floats(0)
    for block in range(blocks):
        run = (run + 1) * load(source, block)
        store(gate, block, run)
        longest = maximum(run, longest)
    long, least = floats(0), floats(shortest) if shortest else maximum(longest, 1)
    for block in range(blocks - 1, -1, -1):
        run = load(gate, block)
        long = where(run >= least, 1, where(run > 0, long, 0))
        if not shortest:
            least = where(long > 0, np.inf, least)
        store(gate, block, long)


@inline
def _between_spikes(
    x: Array, noisy: Array, blocks: int, grid: Lanes, sparse: Lanes, work: _Pairs
) -> Lanes:
    """From the differences of neighbours in the open gate, or everywhere if that is `sparse`."""
    # An odd stride, so that spikes with a period of a power of two are not all met or all missed.
    stride = (max(blocks * SUBBLOCK // _SPIKE_SAMPLES, 1) - 1) | 1
    count = min(_SPIKE_SAMPLES, blocks * SUBBLOCK - 1)
    used = sizes = squares = floats(0)
    for index in range(count):
        t = 1 + index * stride
        counts = (load(noisy, t // SUBBLOCK) == 1) & (sparse | (load(work.open, t // SUBBLOCK) > 0))
        size = where(counts, abs(load(x, t) - load(x, t - 1)), 0)
        # A sample that is held twice is no quieter than the others.
        counts &= size > 0
        store(work.changes, index, where(counts, size * size, np.inf))
        used, sizes, squares = used + floats(counts), sizes + size, fma(size, size, squares)
    spiky = (sizes * sizes < _HEAVY_TAIL * squares * used) & (used > _SPIKE_SAMPLES // 4)
    variance = squares / used
    for _ in range(_CLIPPING_ROUNDS if any_lane(spiky) else 0):
        # Differences of a count or two are never spikes.
        total, kept, limit = floats(0), floats(0), 4 * maximum(variance, grid * grid * 1.1)
        for index in range(count):
            square = load(work.changes, index)
            total, kept = (
                where(square < limit, total + square, total),
                kept + floats(square < limit),
            )
        variance = total / kept * (1 / _CLIPPED_VARIANCE)
    return where(spiky & (variance > 0), variance * 0.5, np.inf)


@kernel
def _measure(
    lanes: Array,
    wanted: Array,
    noisy: Array,
    band: int,
    noiseless: Array,
    grids: Array,
    work: _Pairs,
    result: Steadiness,
) -> None:
    blocks = result.quiet.shape[1]
    for group in range(len(lanes)):
        first, quiet, loud = group * LANES, result.quiet[group], result.loud[group]
        if not any_lane(load(wanted, first) > 0):
            continue
        grid = load(grids, first)
        _measure_pairs(lanes[group], noisy[group], band, blocks, load(noiseless, first), grid, work)
        for block in range(blocks):
            store(work.open, block, 1)
        store(result.mean, first, _clipped_mean(work, blocks))
        _mark_lasting(work, blocks, _weighted_level(work, work.open, blocks)[0])
        _shut_on_bursts(work, blocks, _weighted_level(work, work.open, blocks)[0])
        # The window rises over one more subblock on each side.
        share = _erode(work.open, quiet, blocks, 1) / blocks
        store(result.quiet_share, first, share)
        _keep_long_runs(quiet, result.longest_quiet[group], blocks, 0)
        spiky = _between_spikes(lanes[group], noisy[group], blocks, grid, share < SPARSE, work)
        store(result.between_spikes, first, spiky)

        level, mean = _weighted_level(work, work.open, blocks)
        brief = where(level > 0, level / mean * (1 / _COLOUR_MARGIN), 1)
        # A gate that is mostly shut has found the changes already.
        brief = minimum(where(share > 0.5, _quick_evenness(work, blocks), 1), brief)
        store(result.evenness, first, minimum(_evenness(work, blocks), brief))
        for block in range(blocks):
            store(work.open, block, 1 - load(work.lasting, block))
        level = _weighted_level(work, work.open, blocks)[0]
        store(result.quiet_level, first, where(level > 0, level, np.inf))

        _erode(work.lasting, loud, blocks, _REACH)
        _keep_long_runs(loud, loud, blocks, _SHORTEST_LOUD)
        level, mean = _weighted_level(work, loud, blocks)
        store(result.loud_level, first, level)
        store(result.loud_mean, first, mean)
