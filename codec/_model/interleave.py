"""Rows to lanes and back: sixteen tracks are interleaved, so that a vector holds a sample of each.

Kernels see (groups, time, 16) float32. A sample x stands there as x / 2**exponent - offset. That
power of two is the track's unit, and is about as large as its noise.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from .._dtypes import Array
from .._simd.jit import brief_kernel, inline, kernel
from .._simd.load_store import PREFETCH_DISTANCE, load, local_vectors, prefetch, store, transpose
from .._simd.vector import (
    LANES,
    bits_float,
    doubles,
    float_bits,
    floats,
    fma,
    ints,
    maximum,
    minimum,
    where,
)
from .._simd.workspace import Workspace
from .piecewise import SUBBLOCK, subblocks_in

MAX_EXPONENT = 1000
MAX_OFFSET = 1 << 54
MAX_JUMP = 1 << 47
# The rms of Gaussian noise over the geometric mean of its size, as float bits estimate that.
RMS_OVER_TYPICAL = 1.96
# A track's unit is guessed from four changes at each of eight places: enough for a power of two.
_SURVEY_PLACES, _SURVEY_RUN = 8, 4
_MAGNITUDE = 0x7FFFFFFF
# So many samples of sixteen tracks are turned at a time, in the fastest cache.
_STAGED = 256

_SAMPLES = Workspace()


class Units(NamedTuple):
    exponents: Array
    offsets: Array


class TrackStats(NamedTuple):
    """For each track, in its unit. A change is the size of the difference of two neighbours."""

    peak: Array  # not finite if any sample is not
    largest_change: Array
    smallest_change: Array  # of those that are not 0
    typical_change: Array  # their geometric mean
    repeats: Array  # how many changes are 0
    longest_run: Array  # of equal samples
    extreme_hits: Array  # how often the highest or the lowest value occurs


def padded(tracks: int) -> int:
    return -(-tracks // LANES) * LANES


def lane_array(space: Workspace, tracks: int, length: int, dtype: type = np.float32) -> Array:
    return space.array((padded(tracks) // LANES, subblocks_in(length) * SUBBLOCK, LANES), dtype)


@lru_cache(maxsize=8)
def full_blocks(groups: int, length: int) -> Array:
    """(groups, blocks, 16): the share of each block that tracks of this length fill.

    Every caller gets the same array, so none may write to it.
    """
    shares = np.ones((groups, subblocks_in(length), LANES), np.float32)
    shares[:, -1] = ((length - 1) % SUBBLOCK + 1) / SUBBLOCK
    return shares


def by_track(tracks: Array) -> tuple[Array, slice, Array]:
    """An index that picks `tracks` from a lane array, as (tracks, time)."""
    return tracks // LANES, slice(None), tracks % LANES


def to_lanes(tracks: Array) -> tuple[Array, Units, TrackStats]:
    """From native float32, float64 or int32 tracks, with units guessed from a few samples."""
    count, length = tracks.shape
    if not _is_direct(tracks):
        tracks = tracks.copy()
    flat, stride = _flatten(tracks, writeable=False)
    units = Units(np.zeros(padded(count), np.int64), np.zeros(padded(count), np.int64))
    lanes = lane_array(_SAMPLES, count, length)
    scan = np.empty((len(TrackStats._fields), padded(count)), np.float32)
    _interleave(flat, stride, count, length, units, lanes, scan)
    return lanes, units, TrackStats(*scan)


def from_lanes(lanes: Array, units: Units, out: Array) -> None:
    """Into native float32 or float64 tracks."""
    target = out if _is_direct(out) else np.empty(out.shape, out.dtype)
    flat, stride = _flatten(target, writeable=True)
    _deinterleave(lanes, units, flat, stride, count=len(out), length=out.shape[1])
    if target is not out:
        out[:] = target


def track_sums(blocks: Array) -> Array:
    """Of (groups, blocks, 16) float32, over the blocks. numpy is slow along a middle axis."""
    sums = np.empty(len(blocks) * LANES, np.float32)
    _sum_blocks(blocks, sums)
    return sums


@brief_kernel
def _sum_blocks(blocks: Array, sums: Array) -> None:
    for group in range(len(blocks)):
        total = floats(0)
        for block in range(blocks.shape[1]):
            total += load(blocks, (group, block))
        store(sums, group * LANES, total)


@kernel
def copy_tracks(source: Array, tracks: Array, start: int, target: Array, places: Array) -> None:
    """Between lane arrays: each of `tracks`, from `start` on, fills its place."""
    for first in range(0, target.shape[1], _STAGED // 4):
        for index in range(len(tracks)):
            track = source[tracks[index] // LANES, start + first :, tracks[index] % LANES]
            place = target[
                places[index] // LANES, first : first + _STAGED // 4, places[index] % LANES
            ]
            for t in range(len(place)):
                place[t] = track[t]


def _is_direct(tracks: Array) -> bool:
    between, along = tracks.strides
    return tracks.flags.aligned and along == tracks.itemsize and between >= 0 == between % along


def _flatten(tracks: Array, writeable: bool) -> tuple[Array, int]:
    """One array type for every row stride, so that each kernel compiles once for each dtype."""
    if tracks.flags.c_contiguous:
        flat = tracks.ravel()
        flat.flags.writeable = writeable
        return flat, tracks.shape[1]
    stride = tracks.strides[0] // tracks.itemsize
    size = (len(tracks) - 1) * stride + tracks.shape[1]
    return as_strided(tracks, (size,), (tracks.itemsize,), writeable=writeable), stride


@inline
def _survey(flat: Array, start: int, length: int) -> tuple[int, int]:
    level = change = 0.0
    changes = 0
    for place in range(_SURVEY_PLACES):
        first = start + (length - 1 - _SURVEY_RUN) * place // (_SURVEY_PLACES - 1)
        level += flat[first] / _SURVEY_PLACES
        for t in range(first, first + _SURVEY_RUN):
            change += abs(np.float64(flat[t + 1]) - flat[t])
            changes += flat[t + 1] != flat[t]
    if not 2.0**-MAX_EXPONENT <= change / changes < 2.0**MAX_EXPONENT:
        return 0, 0
    exponent = math.frexp(change / changes)[1] - 1
    offset = np.rint(math.ldexp(level, -exponent))
    return exponent, int(offset) if abs(offset) < MAX_OFFSET else 0


@inline
def _scan(x: Array, length: int, scan: Array, first: int) -> None:
    """Sizes are compared by their bits, which keeps their order and puts NaN above infinity."""
    # Two passes, since AVX2 has too few registers for all of this at once.
    largest, smallest = ints(0), ints(_MAGNITUDE)
    logs = changes = ints(0)
    high = low = load(x, 0)
    for t in range(1, length):
        sample = load(x, t)
        change = float_bits(abs(sample - load(x, t - 1)))
        # Changes of 0 must not count: subtracting 1 wraps them round to the largest value.
        largest, smallest = maximum(change, largest), minimum((change - 1) & _MAGNITUDE, smallest)
        logs, changes = logs + (change >> 16), changes + minimum(change, 1)
        high, low = maximum(sample, high), minimum(sample, low)
    peak = maximum(abs(high), abs(low))
    store(scan, (0, first), where(bits_float(largest) < np.inf, peak, np.inf))
    store(scan, (1, first), bits_float(largest))
    store(scan, (2, first), bits_float(smallest + 1))
    store(scan, (3, first), bits_float(ints(floats(logs) / floats(maximum(changes, 1))) << 16))
    store(scan, (4, first), length - 1 - changes)

    run = longest = high_hits = low_hits = ints(0)
    previous = load(x, 0)
    for t in range(length):
        sample = load(x, t)
        run, previous = where(sample == previous, run, 0) + 1, sample
        longest = maximum(run, longest)
        high_hits, low_hits = high_hits + ints(sample == high), low_hits + ints(sample == low)
    store(scan, (5, first), longest)
    store(scan, (6, first), maximum(high_hits, low_hits))


@kernel
def _interleave(
    flat: Array, stride: int, count: int, length: int, units: Units, lanes: Array, scan: Array
) -> None:
    stage, scales = local_vectors(_STAGED, np.float32), local_vectors(2, np.float64)
    for group in range(len(lanes)):
        first, present = group * LANES, min(LANES, count - group * LANES)
        for lane in range(present):
            exponent, offset = _survey(flat, (first + lane) * stride, length)
            units.exponents[first + lane], units.offsets[first + lane] = exponent, offset
            scales[0, lane], scales[1, lane] = math.ldexp(1.0, -exponent), offset
        for start in range(0, length, _STAGED):
            size = min(_STAGED, length - start)
            whole = size - size % SUBBLOCK
            for t in range(whole if present == LANES else 0, _STAGED):
                store(stage, t, 0)
            for lane in range(present):
                row = (first + lane) * stride + start
                factor, level = scales[0, lane], scales[1, lane]
                for t in range(0, whole, SUBBLOCK):
                    prefetch(flat, row + t, _STAGED)
                    store(stage, t + lane, fma(doubles(load(flat, row + t)), factor, -level))
                for t in range(whole, size):
                    stage[whole + lane, t - whole] = flat[row + t] * factor - level
            for t in range(0, size, SUBBLOCK):
                for row in range(start + t, start + t + SUBBLOCK):
                    prefetch(lanes, (group, row), PREFETCH_DISTANCE)
                transpose(stage, t, lanes, (group, start + t))
        _scan(lanes[group], length, scan, first)


@kernel
def _deinterleave(
    lanes: Array, units: Units, flat: Array, stride: int, count: int, length: int
) -> None:
    stage, scales = local_vectors(_STAGED, np.float32), local_vectors(1, np.float64)[0]
    for group in range(len(lanes)):
        first, present = group * LANES, min(LANES, count - group * LANES)
        for lane in range(present):
            scales[lane] = math.ldexp(1.0, units.exponents[first + lane])
        for start in range(0, length, _STAGED):
            size = min(_STAGED, length - start)
            whole = size - size % SUBBLOCK
            for t in range(0, whole, SUBBLOCK):
                for row in range(start + t, start + t + SUBBLOCK):
                    prefetch(lanes, (group, row), PREFETCH_DISTANCE)
                transpose(lanes, (group, start + t), stage, t)
            for lane in range(present):
                row, unit = (first + lane) * stride + start, scales[lane]
                offset = float(units.offsets[first + lane])
                for t in range(0, whole, SUBBLOCK):
                    prefetch(flat, row + t, _STAGED)
                    store(flat, row + t, (doubles(load(stage, t + lane)) + offset) * unit)
                for t in range(whole, size):
                    flat[row + t] = (lanes[group, start + t, lane] + offset) * unit
