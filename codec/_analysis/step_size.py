"""The lattice for each track: as coarse as the noise budget allows, or the data's own grid."""

import math
from typing import NamedTuple

import numpy as np

from .._coders.tcq import DISTORTION, MAX_POINT
from .._container.header import FrameHeader
from .._dtypes import Array, power_of_two
from .._model.piecewise import PiecewiseScale, to_codes
from .._simd.jit import brief_kernel, inline
from .._simd.vector import LANES
from .measured import MeasuredFrame
from .noise.running_window import RunningWindow, quantum_of
from .noise.white_level import median_over_mean
from .prepare import Prepared
from .rounding import before_rounding

# With more steps than this, float32 rounding would use up a noticeable part of the budget.
_MAX_TRELLIS_POINT = 1 << 19
_EXACT_INTEGERS = 1 << 52
_HEAD_SAMPLES = 64
# The trellis spends as many bits as plain rounding to nearly twice its step would.
_EQUAL_RATE_GRID = 1.95


class Lattice(NamedTuple):
    step: PiecewiseScale
    on_trellis: Array
    error: Array
    """The variance of the error where the floor is lowest."""
    too_fine: Array


def choose_lattice(frame: MeasuredFrame, share: float) -> Lattice:
    """For an error whose variance is this share of the floor's."""
    prepared, level = frame.prepared, frame.floor.level
    peak = np.maximum(prepared.peak, 1)
    if not share:
        grid = _own_grid(frame.tracks, prepared, prepared.coded > 0)
        none, error = np.zeros_like(prepared.coded), np.zeros_like(level)
        return Lattice(PiecewiseScale.of(grid), none, error, ~(peak < grid * MAX_POINT / 2))
    sizes, digits = np.abs(prepared.units.offsets) + prepared.peak, fraction_digits(frame.header)
    error = np.empty_like(level)
    _allowed_error(float(share), level, frame.white.samples, frame.window, sizes, digits, error)
    squared_step = error * (1 / DISTORTION)
    finest, step = np.sqrt(squared_step), frame.floor.root(squared_step / level)
    on_trellis, reach = prepared.coded, finest * _MAX_TRELLIS_POINT
    if np.count_nonzero(coarse := prepared.grid >= _EQUAL_RATE_GRID * finest):
        grid = _own_grid(frame.tracks, prepared, coarse)
        exact = grid >= _EQUAL_RATE_GRID * finest
        step = PiecewiseScale(step.starts, np.where(exact, to_codes(grid), step.codes))
        on_trellis, reach = on_trellis * ~exact, np.where(exact, grid * MAX_POINT / 2, reach)
        error *= ~exact
    return Lattice(step, on_trellis, error, ~(peak < reach))


def fraction_digits(header: FrameHeader) -> int:
    """The binary digits after the point, in the type that a lossy frame decodes to."""
    return 23 if header.dtype == np.float32 else 52


@inline
def output_rounding(size: float, digits: int) -> float:
    """The spacing of the decoded type at a value of this size."""
    return math.ldexp(1.0, math.frexp(size)[1] - 1 - digits)


@brief_kernel
def _allowed_error(
    share: float,
    floors: Array,
    samples: Array,
    window: RunningWindow,
    sizes: Array,
    digits: int,
    errors: Array,
) -> None:
    for track in range(len(floors)):
        # A level that rests on few samples is uncertain, so the step backs off.
        allowed = share * floors[track] * median_over_mean(samples[track])
        if window.coded[track]:
            allowed = before_rounding(allowed, quantum_of(window, track))
        rounding = output_rounding(sizes[track], digits)
        # Rounding to the output type takes its part of the budget, but at most three quarters.
        errors[track] = np.maximum(allowed - rounding**2 / 12, allowed / 4)


def common_grid(tracks: Array) -> Array:
    """The largest power of two that divides all of each track's finite samples."""
    if tracks.dtype.kind in "iu":
        ones = np.bitwise_or.reduce(tracks[:, :_HEAD_SAMPLES], axis=1).astype(np.int64)
        # Most counts show an odd one at once.
        even = ones & 1 == 0
        ones[even] = np.bitwise_or.reduce(tracks[even], axis=1).astype(np.int64)
        grids: Array = np.abs((ones & -ones).astype(float))
    else:
        grids = np.empty(len(tracks))
        # A few at a time, so that the temporaries stay in the cache.
        for first in range(0, len(tracks), LANES):
            grids[first : first + LANES] = _lowest_digits(tracks[first : first + LANES])
    return grids


def _lowest_digits(tracks: Array) -> Array:
    """A sample, less itself without its last binary 1, is the value of that 1."""
    sizes = np.abs(tracks.astype(np.float32 if tracks.itemsize <= 4 else np.float64))
    bits = sizes.view(f"u{sizes.itemsize}")
    # A power of two has no 1 in its fraction, and loses all.
    has_fraction = (bits & ((1 << np.finfo(sizes.dtype).nmant) - 1)) != 0
    digits = sizes - ((bits & (bits - 1)) * has_fraction).view(sizes.dtype)
    lowest: Array = digits.min(axis=1, where=digits > 0, initial=np.inf)
    return lowest


def fits_exactly(tracks: Array) -> Array:
    """Whether float32 lanes, and a float64 offset, can hold each track to the last bit."""
    if tracks.dtype.kind == "b" or tracks.itemsize > 8:
        return np.zeros(len(tracks), bool)
    if tracks.dtype.kind in "iu" and tracks.itemsize < 8:
        return np.ones(len(tracks), bool)
    if tracks.dtype.kind in "iu":
        small: Array = tracks.max(axis=1) < _EXACT_INTEGERS
        small &= tracks.min(axis=1) > -_EXACT_INTEGERS
        return small
    # Most floats are on no such grid, and their first few samples show it.
    head = tracks[:, :_HEAD_SAMPLES]
    fits: Array = ~(np.ptp(head.astype(float), axis=1) >= MAX_POINT / 2 * common_grid(head))
    # A lattice has no negative zero.
    fits[fits] = ~(np.signbit(tracks[fits]) & (tracks[fits] == 0)).any(axis=1)
    return fits


def _own_grid(tracks: Array, prepared: Prepared, wanted: Array) -> Array:
    """`common_grid` of the `wanted` tracks, in their units, and no coarser than those. Else 0."""
    grids, chosen = np.zeros(len(wanted)), np.flatnonzero(wanted & (prepared.coded > 0))
    if len(chosen):
        units = power_of_two(prepared.units.exponents[chosen])
        some = tracks if len(chosen) == len(tracks) else tracks[chosen]
        grids[chosen] = np.minimum(common_grid(some) / units, 1)
    return grids
