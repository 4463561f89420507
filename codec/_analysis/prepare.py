"""A frame's tracks, made ready for modelling: in lanes, in their units, without holes or jumps."""

import math
from typing import NamedTuple

import numpy as np

from .._dtypes import Array
from .._model.golomb import NO_EVENTS
from .._model.interleave import TrackStats, Units, by_track, full_blocks, to_lanes
from .._model.piecewise import SUBBLOCK
from .._simd.jit import brief_kernel
from .._simd.vector import LANES
from .deglitch import GlitchLimits, bridge_holes, deglitch, needs_deglitching

# Beyond this, float32 lanes could not hold every whole unit.
_MAX_PEAK = 2.0**24


class Prepared(NamedTuple):
    lanes: Array
    length: int
    coded: Array
    units: Units
    peak: Array
    grid: Array
    """The smallest change of a track that has repeats, and so may lie on a grid. Otherwise 0."""
    live: Array
    """(groups, blocks, 16): the share of each block that is real samples."""
    noisy: Array
    """The same without flattened spikes: the share in which the noise can be measured."""
    noiseless: Array
    """For each track, the variance that rounding to its type, or to float32, alone could give."""
    holed: Array
    """The tracks that have holes."""
    holes: Array
    """A mask for each of those."""
    jumps: Array

    def bridge_again(self, own: Array, shared: Array | None = None) -> None:
        """Bridge the holes in `own`, the lanes less their `shared` modes, and so in `lanes`."""
        if len(self.holed):
            groups, places = np.divmod(self.holed, LANES)
            index = (groups, slice(self.length), places)
            bridged = np.ascontiguousarray(own[index])
            bridge_holes(bridged, self.holes)
            own[index] = bridged
            if shared is not None:
                self.lanes[index] = np.where(self.holes, bridged + shared[index], self.lanes[index])


def prepare(tracks: Array, refused: Array, limits: GlitchLimits) -> Prepared:
    """Tracks that are `refused`, or that have no noise to model, come out as not coded."""
    (count, length), source = tracks.shape, tracks.dtype
    suspect = np.zeros(count, bool)
    if limits.short_runs and source.kind in "iu":
        suspect = (tracks.min(axis=1) <= limits.lowest) | (tracks.max(axis=1) >= limits.highest)
    if source not in (np.float32, np.float64, np.int32):
        tracks = tracks.astype(np.float32 if tracks.itemsize <= 2 else np.float64)
    lanes, units, scan = to_lanes(tracks)
    peak = scan.peak
    coded, grid = np.zeros(len(peak), np.int32), np.zeros(len(peak), np.float32)
    _inspect(scan, length, limits, refused, suspect, coded, grid)

    broken = suspect.nonzero()[0]
    live = noisy = full_blocks(len(lanes), length)
    holed, holes, jumps = broken, np.zeros((0, length), bool), NO_EVENTS
    if len(broken):
        mended = deglitch(tracks[broken], limits._replace(jump=limits.jump[broken]))
        peak[broken], grid[broken] = np.abs(mended.samples).max(axis=1), mended.smallest_change
        coded[broken] = usable = mended.usable & (peak[broken] < _MAX_PEAK)
        units.exponents[broken], units.offsets[broken] = mended.exponents, mended.offsets
        lanes[broken // LANES, :length, broken % LANES] = mended.samples
        track, t = np.nonzero((mended.jumps != 0) & usable[:, None])
        jumps = np.array([broken[track] * length + t, mended.jumps[track, t]])
        with_holes = usable & mended.holes.any(axis=1)
        holed, holes = broken[with_holes], mended.holes[with_holes]
        live = live.copy()
        live[by_track(holed)] -= _block_shares(holes)
        noisy = live.copy()
        noisy[by_track(broken)] -= _block_shares(mended.flattened & ~mended.holes)
    if np.count_nonzero(coded) < count:
        idle = (coded[:count] == 0).nonzero()[0]
        lanes[by_track(idle)] = peak[idle] = grid[idle] = 0
    noiseless = np.empty_like(peak)
    _rounding_noise(
        peak, units, float(np.finfo(source).eps) if source.kind == "f" else 0.0, noiseless
    )
    return Prepared(
        lanes=lanes,
        length=length,
        coded=coded,
        units=units,
        peak=peak,
        grid=grid,
        live=live,
        noisy=noisy,
        noiseless=noiseless,
        holed=holed,
        holes=holes,
        jumps=jumps,
    )


@brief_kernel
def _inspect(
    scan: TrackStats,
    length: int,
    limits: GlitchLimits,
    refused: Array,
    suspect: Array,
    coded: Array,
    grid: Array,
) -> None:
    for track in range(len(refused)):
        coded[track] = not refused[track]
        suspect[track] = not refused[track] and (
            suspect[track] or needs_deglitching(scan, track, length, limits)
        )
        grid[track] = scan.smallest_change[track] if scan.repeats[track] > 0 else 0


@brief_kernel
def _rounding_noise(peak: Array, units: Units, epsilon: float, noiseless: Array) -> None:
    """`epsilon` is that of the source's type, or 0 for integers."""
    for track in range(len(peak)):
        spacing = (abs(units.offsets[track]) + peak[track]) * epsilon
        if not epsilon:
            spacing = math.ldexp(1.0, -units.exponents[track])
        noiseless[track] = max(spacing, peak[track] * 2.0**-23) ** 2 / 5


def _block_shares(marked: Array) -> Array:
    starts = np.arange(0, marked.shape[1], SUBBLOCK)
    shares: Array = np.add.reduceat(marked, starts, axis=1, dtype=np.float32) / SUBBLOCK
    return shares
