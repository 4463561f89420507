"""The white level of each track: the median of its Welch spectrum in a band."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._model.piecewise import SUBBLOCK
from ..._simd.approx import quantile, rough_exp2, rough_log2
from ..._simd.jit import inline, kernel
from ..._simd.load_store import broadcast, load, prefetch, store
from ..._simd.vector import LANES, Lanes, floats, fma, maximum, where
from ..._simd.workspace import Workspace, per_thread
from ..prepare import Prepared
from .fft import FftPlan, fft, fft_plan

SEGMENT = 256  # part of the white level's definition
_TINY = 2.0**-80
# One bin of a pair of segments scatters by 1.16 in log2, and Hann ties neighbours in twos.
_BIN_SCATTER = 1.16 * math.sqrt(2)
# Steady noise strays this far in under one pair of segments in 100,000.
_UNUSUAL_SIGMAS = 4.5

_TRANSFORM = Workspace()
_POWERS = Workspace()
_SPECTRUM = Workspace()


class WhiteLevel(NamedTuple):
    """Variances with a column for each track."""

    level: Array
    """The level over most of the track. Bursts are left out, so they do not raise the error."""
    samples: Array
    """How many samples `level` rests on."""
    efficiency: float
    """Each is worth this share of a sample in a plain estimate of variance."""
    unpredictable: Array
    """The geometric mean of the whole spectrum: what the best predictor would leave."""
    harmonic_mean: Array
    """Of the whole spectrum: what even the samples on both sides would leave."""


class _WelchPlan(NamedTuple):
    length: int
    hop: int
    low: int
    high: int
    window: Array
    transform: FftPlan


class _WelchScratch(NamedTuple):
    z: Array
    powers: Array
    spectrum: Array
    ones: Array
    levels: Array
    exposures: Array


def measure_white(prepared: Prepared, band: tuple[float, float], spacing: float) -> WhiteLevel:
    """Segments start `spacing` of their length apart, if the track is long enough."""
    plan, pairs, efficiency = _welch_plan(prepared.length, band, spacing)
    values = np.empty((4, len(prepared.coded)), np.float32)
    white = WhiteLevel(values[0], values[1], efficiency, values[2], values[3])
    _measure(prepared.lanes, prepared.live, plan, _new_scratch(len(plan.window), pairs), white)
    return white


@lru_cache(maxsize=32)
def _welch_plan(
    length: int, band: tuple[float, float], spacing: float
) -> tuple[_WelchPlan, int, float]:
    """Also the number of pairs of segments, and the efficiency."""
    size = min(SEGMENT, 1 << length.bit_length() - 1)
    hop = size // 2 if length < 8 * size else int(size * spacing)
    pairs = (length - size) // (2 * hop) + 1
    # In the lowest two bins, the chord that each segment loses adds power of its own.
    low = min(max(math.ceil(band[0] * size), 2), size // 2)
    high = max(math.floor(band[1] * size), low) + 1
    # A median is 2/π as efficient as a mean, and Hann ties neighbouring bins in twos.
    efficiency = 2 / math.pi * (high - low) / hop
    return _WelchPlan(length, hop, low, high, _hann(size), fft_plan(size)), pairs, efficiency


@inline
def median_over_mean(samples: float) -> float:
    """How far below the truth the median of a Welch spectrum of so many samples lies."""
    return (1 - 1 / (9 * max(samples // (SEGMENT // 2) - 1, 1.0))) ** 3


@per_thread
def _new_scratch(size: int, pairs: int) -> _WelchScratch:
    bins = size // 2 + 1
    return _WelchScratch(
        z=_TRANSFORM.array((2 * size, LANES)),
        powers=_POWERS.array((pairs, bins, LANES)),
        spectrum=_SPECTRUM.array((bins, LANES)),
        ones=np.ones((bins, LANES), np.float32),
        levels=np.empty((pairs, LANES), np.float32),
        exposures=np.empty((pairs, LANES), np.float32),
    )


def _hann(size: int) -> Array:
    """Scaled so that the power of white noise is its variance."""
    window = 1 - np.cos(2 * np.pi * np.arange(size) / size)
    scaled: Array = (window / (2 * np.linalg.norm(window))).astype(np.float32)
    return scaled


@inline
def _load_segment(x: Array, start: int, reach: int, window: Array, z: Array, part: int) -> None:
    """Without the chord from its first sample to its last, so that drift does not leak."""
    size = len(window)
    line, steps = load(x, start), floats(0)
    slope = (load(x, start + size - 1) - line) * (1 / (size - 1))
    for t in range(size):
        store(
            z, 2 * t + part, (load(x, start + t) - fma(slope, steps, line)) * broadcast(window, t)
        )
        prefetch(x, start + t, reach * LANES)
        steps += 1


@inline
def _pair_power(
    x: Array, start: int, other_start: int, plan: _WelchPlan, z: Array, power: Array
) -> None:
    """The mean power at each frequency above 0 of two segments, which share one transform."""
    size = len(plan.window)
    reach = 2 * (other_start - start)  # To the next pair.
    _load_segment(x, start, reach, plan.window, z, 0)
    _load_segment(x, other_start, reach, plan.window, z, 1)
    fft(z, plan.transform)
    places = plan.transform.places
    for frequency in range(1, size // 2 + 1):
        up, down = places[frequency], places[size - frequency]
        a, b, c, d = load(z, up), load(z, up + 1), load(z, down), load(z, down + 1)
        store(power, frequency, fma(a, a, b * b) + fma(c, c, d * d))


@inline
def _exposure(live: Array, start: int, stop: int, length: int) -> Lanes:
    """The share of real samples in a stretch."""
    first, last = start // SUBBLOCK, (stop - 1) // SUBBLOCK
    total = floats(0)
    for block in range(first, last + 1):
        total += load(live, block)
    return total * (SUBBLOCK / (min(length, (last + 1) * SUBBLOCK) - first * SUBBLOCK))


@inline
def _measure_pairs(x: Array, live: Array, plan: _WelchPlan, work: _WelchScratch) -> None:
    length, hop, low, high, window, _ = plan
    size = len(window)
    fullest = floats(0)
    for pair in range(len(work.powers)):
        start, other = 2 * pair * hop, min((2 * pair + 1) * hop, length - size)
        _pair_power(x, start, other, plan, work.z, work.powers[pair])
        exposure = _exposure(live, start, other + size, length)
        # The geometric mean, since a line in the band must not hide a change of the noise.
        logs = floats(0)
        for frequency in range(low, high):
            logs += rough_log2(load(work.powers, (pair, frequency)) + _TINY)
        level = rough_exp2(logs / (high - low))
        store(work.levels, pair, level / maximum(exposure, 1 / SEGMENT))
        store(work.exposures, pair, exposure)
        fullest = maximum(exposure, fullest)
    for pair in range(len(work.powers)):
        exposure = load(work.exposures, pair)
        # A bridged hole has no noise, so pairs with many holes would read low.
        store(work.exposures, pair, where(exposure >= 0.7 * fullest, exposure, 0))


@inline
def _drop_unusual_pairs(work: _WelchScratch, bins: int) -> None:
    """Take away the exposure of pairs that are off the usual level."""
    pairs = len(work.powers)
    usual = quantile(work.levels, work.exposures, 0, pairs, 0.499, 5)
    tolerance = _UNUSUAL_SIGMAS * _BIN_SCATTER / math.sqrt(bins)
    for pair in range(pairs):
        unusual = abs(rough_log2(load(work.levels, pair) / usual)) > tolerance
        store(work.exposures, pair, where(unusual, 0, load(work.exposures, pair)))


@kernel
def _measure(
    lanes: Array, live: Array, plan: _WelchPlan, work: _WelchScratch, white: WhiteLevel
) -> None:
    size, pairs = len(plan.window), len(work.powers)
    # Overlapping Hann segments are 95% independent.
    freedom_per_pair = (
        ((plan.length - size) / plan.hop + 1) * (1.9 if plan.hop < size else 2) / pairs
    )
    for group in range(len(lanes)):
        first = group * LANES
        _measure_pairs(lanes[group], live[group], plan, work)
        _drop_unusual_pairs(work, plan.high - plan.low)
        exposure = floats(_TINY)
        for pair in range(pairs):
            exposure += load(work.exposures, pair)
        inverses = logs = floats(0)
        for frequency in range(1, size // 2 + 1):
            power = floats(0)
            for pair in range(pairs):
                used = load(work.exposures, pair) > 0
                power = where(used, power + load(work.powers, (pair, frequency)), power)
            power = maximum(power / exposure, _TINY)
            store(work.spectrum, frequency, power)
            inverses, logs = inverses + 1 / power, logs + rough_log2(power)
        # The median of χ² with ν degrees of freedom is (1 - 2/(9ν))³ of its mean.
        freedom = maximum(exposure * min(freedom_per_pair, 4), 2)
        bias = 1 - (2 / 9) / freedom
        median = quantile(work.spectrum, work.ones, plan.low, plan.high, 0.499, 12)
        store(white.level, first, median / (bias * bias * bias))
        store(white.samples, first, exposure * (plan.length / pairs))
        store(white.unpredictable, first, rough_exp2(logs / (size // 2)) * (1 + 1 / freedom))
        store(white.harmonic_mean, first, (size // 2) / inverses)
