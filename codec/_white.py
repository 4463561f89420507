"""The white level of each track: the median of its Welch spectrum in a band."""

import math
from typing import NamedTuple

import numpy as np

from ._jit import inline, kernel
from ._lanes import LANES, Lanes, bits_float, floats, floor, ints, maximum, minimum, where
from ._memory import get, put, workspace
from ._robust import quantile, rough_log2
from ._samples import Array
from ._schedule import BLOCK
from ._spectrum import SEGMENT, Transform, pair_power, transform_of

_TINY = 2.0**-80
# One bin of a pair of segments scatters by 1.16 in log2, and Hann ties neighbours in twos.
_BIN_SCATTER = 1.16 * math.sqrt(2)
_UNUSUAL_SIGMAS = 4.5


class White(NamedTuple):
    """Variances with a column for each track."""

    level: Array
    """The level over most of the track. Bursts are left out, so they do not raise the error."""
    samples: Array
    """How many samples `level` rests on."""
    shape: Array
    """The local level over `level`, from each block in `starts` on. Never above the truth."""
    starts: Array
    floor: Array
    """The harmonic mean of the whole spectrum: what is left when all else is explained."""


class _Scratch(NamedTuple):
    z: Array
    powers: Array
    spectrum: Array
    ones: Array
    levels: Array
    exposures: Array


def measure_white(lanes: Array, live: Array, length: int, band: tuple[float, float]) -> White:
    size = min(SEGMENT, 1 << length.bit_length() - 1)
    pairs = (length + size // 2) // size
    # In the lowest two bins, the chord that each segment loses adds power of its own.
    low = min(max(math.ceil(band[0] * size), 2), size // 2)
    high = max(math.floor(band[1] * size), low) + 1
    bins, tracks = size // 2 + 1, len(lanes) * LANES
    scratch = _Scratch(
        workspace("transform", (size, 2, LANES)),
        workspace("powers", (pairs, bins, LANES)),
        workspace("spectrum", (bins, LANES)),
        np.ones((bins, LANES), np.float32),
        *np.empty((2, pairs, LANES), np.float32),
    )
    level, samples, floor = np.empty((3, tracks), np.float32)
    starts = np.arange(pairs)[:, None] * (size // BLOCK)
    white = White(level, samples, np.empty((pairs, tracks), np.float32), starts, floor)
    _measure(lanes, live, length, low, high, transform_of(size), scratch, white)
    return white


@inline
def _exposure(live: Array, start: int, stop: int, length: int) -> Lanes:
    """The share of real samples in a stretch."""
    first, last = start // BLOCK, (stop - 1) // BLOCK
    total = floats(0)
    for block in range(first, last + 1):
        total += get(live, block)
    return total * (BLOCK / (min(length, (last + 1) * BLOCK) - first * BLOCK))


@inline
def _measure_pairs(
    x: Array, live: Array, length: int, low: int, high: int, transform: Transform, work: _Scratch
) -> None:
    size = len(transform.window)
    fullest = floats(0)
    for pair in range(len(work.powers)):
        start, other = min(pair * size, length - size), min(pair * size + size // 2, length - size)
        pair_power(x, start, other, transform, work.z, work.powers[pair])
        exposure = _exposure(live, start, other + size, length)
        # The geometric mean, since a line in the band must not hide a change of the noise.
        logs = floats(0)
        for frequency in range(low, high):
            logs += rough_log2(get(work.powers, (pair, frequency)) + _TINY)
        level = bits_float(ints((logs * (1 / (high - low)) + 127) * 2.0**23))
        put(work.levels, pair, level / maximum(exposure, 1 / SEGMENT))
        put(work.exposures, pair, exposure)
        fullest = maximum(exposure, fullest)
    for pair in range(len(work.powers)):
        exposure = get(work.exposures, pair)
        put(work.exposures, pair, where(exposure >= 0.7 * fullest, exposure, 0))


@inline
def _find_shape(work: _Scratch, bins: int, shape: Array, first: int) -> None:
    """Fill `shape`, and take away the exposure of the pairs that are not at the usual level."""
    pairs = len(work.powers)
    usual = quantile(work.levels, work.exposures, 0, pairs, 0.499, 5)
    tolerance = _UNUSUAL_SIGMAS * _BIN_SCATTER / math.sqrt(bins)
    for pair in range(pairs):
        octaves = rough_log2(get(work.levels, pair) / usual)
        exposure = get(work.exposures, pair)
        unusual = (abs(octaves) > tolerance) & (exposure > 0)
        put(work.levels, pair, where(unusual, minimum(maximum(floor(octaves + 0.3), -60), 60), 0))
        put(work.exposures, pair, where(unusual, 0, exposure))
    for pair in range(pairs):
        # The least of three neighbours: a rise counts only if it lasts, and a fall at once.
        before, after = (
            get(work.levels, max(pair - 1, 0)),
            get(work.levels, min(pair + 1, pairs - 1)),
        )
        octaves = minimum(minimum(before, after), get(work.levels, pair))
        put(shape, (pair, first), bits_float((ints(octaves) + 127) << 23))


@kernel
def _measure(
    lanes: Array,
    live: Array,
    length: int,
    low: int,
    high: int,
    transform: Transform,
    work: _Scratch,
    white: White,
) -> None:
    size, pairs = len(transform.window), len(work.powers)
    for group in range(len(lanes)):
        first = group * LANES
        _measure_pairs(lanes[group], live[group], length, low, high, transform, work)
        _find_shape(work, high - low, white.shape, first)
        exposure = floats(_TINY)
        for pair in range(pairs):
            exposure += get(work.exposures, pair)
        inverses = floats(0)
        for frequency in range(1, size // 2 + 1):
            power = floats(0)
            for pair in range(pairs):
                used = get(work.exposures, pair) > 0
                power = where(used, power + get(work.powers, (pair, frequency)), power)
            power = maximum(power / exposure, _TINY)
            put(work.spectrum, frequency, power)
            inverses += 1 / power
        # The median of χ² with ν degrees of freedom is (1 - 2/(9ν))³ of its mean.
        freedom = maximum(exposure * (3.8 * (length - size / 2) / (size * pairs)), 2)
        bias = 1 - (2 / 9) / freedom
        median = quantile(work.spectrum, work.ones, low, high, 0.499, 12)
        put(white.level, first, median / (bias * bias * bias))
        put(white.samples, first, exposure * (length / pairs))
        put(white.floor, first, (size // 2) / inverses)
