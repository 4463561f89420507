"""All that a frame shows of its floor on its own: its spectra, at all times and through gates.

None of it needs the frames before, so successive frames can take their readings at once.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._model.interleave import full_blocks
from ..._model.piecewise import SUBBLOCK
from ..._settings import floor_bands
from ..._simd.jit import brief_kernel
from ..._simd.vector import LANES
from ..prepare import Prepared
from .periodogram import measure_spectra
from .running_window import RunningWindow
from .shared_noise import own_shares
from .steadiness import HIGHEST_BAND, MIDDLE_BAND, Steadiness, measure_steadiness

# A shorter track has no band with enough bins, and no room for a gate.
_SHORTEST_TRACK = 128
# Without lines, a band's mean power is within about 5% of its level.
_SOME_LINES = 1.2
# With a smaller quiet share, the loud noise can drown lines that matter at the quiet times.
_OFTEN_LOUD = 0.8
# Above this share of the tracks, gates have a common cause, and may hide or reveal shared noise.
_FEW = 0.25
# How much higher than another measure a floor may be, where that measure is the less apt one.
SLACK = 1.25


class View(NamedTuple):
    """The tracks as they are through one gate. The first three are (bands, tracks)."""

    levels: Array
    shares: Array
    scatter: Array  # the variance of a level's logarithm
    line_ratio: Array


class Readings(NamedTuple):
    edges: tuple[float, ...]
    middle: Steadiness
    above: Steadiness
    """In the highest band, for the tracks that are `masked`."""
    masked: Array
    whole: View
    quiet: View
    """With the tracks that are `gated` at their quiet times."""
    gated: Array
    lined: Array | None
    """The tracks that have lines, if any is gated."""
    loud: View | None
    """For the tracks that have a loud stretch, if any has."""


def take_readings(
    prepared: Prepared, band: tuple[float, float], window: RunningWindow
) -> Readings | None:
    """None if the tracks are too short."""
    if prepared.length < _SHORTEST_TRACK:
        return None
    viewer, coded = _Viewer(prepared, floor_bands(band), window), prepared.coded
    middle = above = measure_steadiness(prepared, MIDDLE_BAND, coded)
    whole = viewer.view(full_blocks(len(prepared.lanes), prepared.length // SUBBLOCK * SUBBLOCK))
    masked, gated = np.empty(len(coded), np.int32), np.empty(len(coded), bool)
    if _find_masked(coded, whole.line_ratio, middle.quiet_share, masked):
        above = measure_steadiness(prepared, HIGHEST_BAND, masked)
    quiet, lined, loud = whole, None, None
    if _find_gated(coded, masked, middle.quiet_share, above.quiet_share, gated):
        quiet, lined = viewer.quiet_view(whole, middle, above, gated)
    if np.count_nonzero(louder := np.logical_and(middle.loud_level > 0, coded)):
        loud = viewer.gated_view(middle.loud, louder, whole)
    return Readings(viewer.edges, middle, above, masked, whole, quiet, gated, lined, loud)


@dataclass
class _Viewer:
    prepared: Prepared
    edges: tuple[float, ...]
    window: RunningWindow

    def quiet_view(
        self, whole: View, middle: Steadiness, above: Steadiness, gated: Array
    ) -> tuple[View, Array]:
        """With the `gated` tracks at their quiet times. Also tells which tracks have lines."""
        use_above = (gated & (middle.quiet_share == 1)).reshape(-1, 1, LANES)
        gates = np.where(use_above, above.quiet, middle.quiet)
        view = _lower(self.gated_view(gates, gated, whole), whole, gated)
        lined = (self.prepared.coded > 0) & (view.line_ratio > _SOME_LINES)
        # A gate's gaps broaden every line. One unbroken stretch may show more between them.
        if (broadened := gated & lined).any():
            gates = np.where(use_above, above.longest_quiet, middle.longest_quiet)
            view = _lower(self.gated_view(gates, broadened, view), view, broadened)
        return view, lined

    def view(self, gates: Array) -> View:
        spectra = measure_spectra(self.prepared.lanes, self.prepared.noisy, gates, self.edges)
        shares = own_shares(spectra, self.prepared.noiseless, self.window)
        return View(spectra.levels, shares, spectra.scatter, spectra.line_ratio)

    def gated_view(self, gates: Array, chosen: Array, before: View) -> View:
        """Valid for the `chosen` tracks. A few that have no partners are measured on their own."""
        lanes, noisy, coded = self.prepared.lanes, self.prepared.noisy, self.prepared.coded > 0
        if chosen.sum() > _FEW * coded.sum():
            return self.view(gates)
        usual = np.median(before.shares[:, coded & ~chosen], axis=1, keepdims=True)
        if (SLACK * before.shares[-1] < usual[-1])[chosen].any():
            return self.view(gates)
        levels, scatter, line_ratio = map(
            np.copy, (before.levels, before.scatter, before.line_ratio)
        )
        for group in np.unique(np.flatnonzero(chosen) // LANES):
            one, tracks = slice(group, group + 1), slice(group * LANES, (group + 1) * LANES)
            spectra = measure_spectra(lanes[one], noisy[one], gates[one], self.edges)
            levels[:, tracks], scatter[:, tracks] = spectra.levels, spectra.scatter
            line_ratio[tracks] = spectra.line_ratio
        # A burst hides what a track shares with the array, so it gets the others' usual share.
        own = np.fmax(before.shares, before.shares * before.levels / levels)
        return View(levels, np.minimum(own, usual), scatter, line_ratio)


@brief_kernel
def _find_masked(coded: Array, line_ratio: Array, quiet_share: Array, masked: Array) -> int:
    """Steady lines hide when the noise is quiet, and how quiet. Above them it shows."""
    count = 0
    for track in range(len(coded)):
        hidden = line_ratio[track] > _SOME_LINES or quiet_share[track] < _OFTEN_LOUD
        masked[track] = coded[track] > 0 and hidden
        count += masked[track]
    return count


@brief_kernel
def _find_gated(coded: Array, masked: Array, quiet_share: Array, above: Array, gated: Array) -> int:
    count = 0
    for track in range(len(coded)):
        sharper = masked[track] > 0 and quiet_share[track] == 1 and above[track] < 1
        gated[track] = sharper or (coded[track] > 0 and quiet_share[track] < 1)
        count += gated[track]
    return count


def _lower(view: View, other: View, chosen: Array) -> View:
    """`view` for the `chosen` tracks, except in bands where `other` is clearly lower."""
    better = chosen & (view.levels * view.shares < SLACK * other.levels * other.shares)
    return View(
        levels=np.where(better, view.levels, other.levels),
        shares=np.where(better, view.shares, other.shares),
        scatter=np.where(better, view.scatter, other.scatter),
        line_ratio=np.where(chosen, np.fmax(view.line_ratio, other.line_ratio), other.line_ratio),
    )
