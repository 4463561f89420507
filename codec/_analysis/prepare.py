"""A frame's tracks, made ready for modelling: in lanes, in their units, without holes or jumps."""

from typing import NamedTuple

import numpy as np

from .._dtypes import Array, power_of_two
from .._model.golomb import NO_EVENTS
from .._model.interleave import Units, by_track, to_lanes
from .._model.piecewise import SUBBLOCK, subblocks_in
from .._simd.vector import LANES
from .._simd.workspace import Workspace
from .deglitch import GlitchLimits, bridge_holes, deglitch, needs_deglitching

# Beyond this, float32 lanes could not hold every whole unit.
_MAX_PEAK = 2.0**24

_LIVE = Workspace()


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
    at_an_end = np.zeros(count, bool)
    if limits.short_runs and source.kind in "iu":
        at_an_end = (tracks.min(axis=1) <= limits.lowest) | (tracks.max(axis=1) >= limits.highest)
    if tracks.dtype not in (np.float32, np.float64, np.int32):
        tracks = tracks.astype(np.float32 if tracks.itemsize <= 2 else np.float64)
    lanes, units, scan = to_lanes(tracks)
    coded = np.zeros(len(scan.peak), np.int32)
    coded[:count] = ~refused
    peak, grid = scan.peak, np.where(scan.repeats > 0, scan.smallest_change, 0)
    live = _LIVE.array((len(lanes), subblocks_in(length), LANES))
    live[:] = 1
    live[:, -1] = (length - 1) % SUBBLOCK / SUBBLOCK + 1 / SUBBLOCK

    suspect = needs_deglitching(scan, length, limits)[:count] | at_an_end
    broken, noisy = (suspect & ~refused).nonzero()[0], live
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
        live[by_track(holed)] -= _block_shares(holes)
        noisy = live.copy()
        noisy[by_track(broken)] -= _block_shares(mended.flattened & ~mended.holes)
    if len(idle := (coded[:count] == 0).nonzero()[0]):
        lanes[by_track(idle)] = peak[idle] = grid[idle] = 0
    spacing = peak * 2.0**-23
    if source.kind == "f":
        spacing = np.maximum((np.abs(units.offsets) + peak) * float(np.finfo(source).eps), spacing)
    else:
        spacing = np.maximum(power_of_two(-units.exponents), spacing)
    return Prepared(
        lanes=lanes,
        length=length,
        coded=coded,
        units=units,
        peak=peak,
        grid=grid,
        live=live,
        noisy=noisy,
        noiseless=(spacing**2 / 5).astype(np.float32),
        holed=holed,
        holes=holes,
        jumps=jumps,
    )


def _block_shares(marked: Array) -> Array:
    starts = np.arange(0, marked.shape[1], SUBBLOCK)
    shares: Array = np.add.reduceat(marked, starts, axis=1, dtype=np.float32) / SUBBLOCK
    return shares
