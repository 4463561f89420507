"""The lattice for each track: as coarse as the noise budget allows, or the data's own grid."""

from typing import NamedTuple

import numpy as np

from ._header import FrameHeader
from ._prepare import Prepared
from ._samples import Array, power_of_two
from ._schedule import Schedule
from ._settings import Method
from ._trellis import DISTORTION, MAX_POINT
from ._white import White

# With more steps than this, float32 rounding would use up a noticeable part of the budget.
_MAX_TRELLIS_POINT = 1 << 19


class Lattice(NamedTuple):
    step: Schedule
    on_trellis: Array
    error: Array
    """The variance of the error over most of the track."""
    too_fine: Array


def choose_lattice(tracks: Array, prepared: Prepared, white: White, header: FrameHeader) -> Lattice:
    if header.method is Method.LOSSLESS:
        grid = _integer_grid(tracks, prepared)
        none = np.zeros_like(prepared.coded)
        return Lattice(Schedule.of(grid), none, 0 * grid, ~(prepared.peak < grid * MAX_POINT / 2))
    allowed = ((1 + header.max_noise) ** 2 - 1) * white.level
    rounding = output_rounding(prepared.units.offsets, prepared.peak, header)
    error = np.maximum(allowed - rounding**2 / 12, allowed / 4)
    step = np.sqrt(error / DISTORTION)
    # The trellis spends as many bits as plain rounding to nearly twice its step would.
    grid = _coarse_grid(tracks, prepared, 1.95 * step)
    exact = grid > 0
    steps = np.where(exact, grid, step * np.sqrt(white.shape))
    most = np.where(exact, MAX_POINT / 2, _MAX_TRELLIS_POINT)
    too_fine = ~(prepared.peak < most * steps.min(axis=0))
    on_trellis = (prepared.coded * ~exact).astype(np.int32)
    return Lattice(Schedule.of(steps, white.starts), on_trellis, error * ~exact, too_fine)


def output_rounding(offsets: Array, reach: Array, header: FrameHeader) -> Array:
    """The spacing of the decoded type at each track's largest value, in its unit."""
    exponents = np.frexp(np.abs(offsets) + reach)[1]
    return power_of_two(exponents - 1 - np.finfo(header.dtype).nmant)


def _integer_grid(tracks: Array, prepared: Prepared) -> Array:
    """The largest power of two that divides all of a track's integers."""
    ones = np.ones(len(prepared.coded), np.int64)
    ones[: len(tracks)] = np.bitwise_or.reduce(tracks, axis=1)
    grid: Array = (ones & -ones) * power_of_two(-prepared.units.exponents)
    return grid


def _coarse_grid(tracks: Array, prepared: Prepared, least: Array) -> Array:
    """A power of two, from `least` up to the unit, that divides all of a track. Otherwise 0."""
    fraction, exponents = np.frexp(prepared.grid.astype(float))
    digits = np.ldexp(fraction, 53).astype(np.int64)
    grid: Array = np.minimum((digits & -digits) * power_of_two(exponents - 53), 1)
    grid[~(grid >= least)] = 0
    for track in np.flatnonzero(grid):
        spacing = grid[track] * power_of_two(prepared.units.exponents[track])
        if tracks.dtype.kind == "f" or spacing > 1:
            counts = tracks[track] / spacing
            grid[track] *= not (np.abs(counts - np.rint(counts)) > 0).any()
    return grid
