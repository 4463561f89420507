"""Each track's noise floor: the lowest level of white noise that an analysis can reach in it.

The white level is the most precise measure, so it stands unless another is significantly lower:

- `periodogram` looks between the lines, in each broad band;
- `shared_noise` takes out what the tracks share;
- `steadiness` finds when the track is quiet, and the other two look there again.

A floor that is too high damages data for good, and one that is too low only costs bits. So where
measures disagree, the lower one counts.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._model.interleave import by_track, full_blocks, track_sums
from ..._model.piecewise import SUBBLOCK, PiecewiseScale
from ..._settings import Settings, floor_bands
from ..._simd.jit import brief_kernel, inline
from ..._simd.vector import LANES
from ..prepare import Prepared
from .periodogram import BINS_PER_MODE, EFFICIENCY, measure_spectra
from .running_window import RunningWindow, cap_floors, pool_band
from .shared_noise import own_shares
from .significance import keep_significant
from .steadiness import HIGHEST_BAND, MIDDLE_BAND, SPARSE, Steadiness, measure_steadiness
from .white_level import WhiteLevel

# A shorter track has no band with enough bins, and no room for a gate.
_SHORTEST_TRACK = 128
# The variance of the logarithm of `evenness` on white noise, times the number of subblocks.
_EVENNESS_SCATTER = 0.2
# Lines with more power than the noise beat with each other, and make it look uneven.
_MOSTLY_LINES = 2.0
# Without lines, a band's mean power is within about 5% of its level.
_SOME_LINES = 1.2
# With a smaller quiet share, the loud noise can drown lines that matter at the quiet times.
_OFTEN_LOUD = 0.8
# Above this share of the tracks, gates have a common cause, and may hide or reveal shared noise.
_FEW = 0.25
# How much higher than another measure a floor may be, where that measure is the less apt one.
_SLACK = 1.25
# The quiet level of a gated track lacks colour: a steep filter can halve it.
_COLOUR = 2.0
# The edges of a gate let some of the louder noise in: about 10%, on noise that follows a scan.
_GATE_CAUTION = 0.9
# A loud stretch of fewer subblocks cannot resolve a comb or the lowest band. By choice, its floor
# then allows for lines that hide a level this many times lower, which costs three bits there.
_LONG_ENOUGH, _BRIEF_CAUTION = 64, 64
# A band further than this under the highest is a filter's stop band, whose depth has no limit.
_STOP_BAND = 1 / 2000


class NoiseFloor(NamedTuple):
    """Variances for each track, in its unit."""

    level: Array
    loud_level: Array
    loud: Array | None
    """(groups, subblocks, 16): 1 where `loud_level` holds. None if it holds nowhere."""

    def root(self, factors: Array) -> PiecewiseScale:
        """The root of floor × `factors` along each track."""
        if self.loud is None:
            return PiecewiseScale.of(np.sqrt(self.level * factors))
        loud = self.loud.transpose(1, 0, 2).reshape(self.loud.shape[1], -1)
        levels = np.where(loud > 0, self.loud_level, self.level)
        return PiecewiseScale.of(np.sqrt(levels * factors), np.arange(len(loud))[:, None])

    def harm(self, squared_errors: Array) -> Array:
        """Each track's Σ error² / floor, from its subblocks' Σ error²."""
        if self.loud is not None:
            lower = (self.level / self.loud_level).reshape(-1, 1, LANES)
            squared_errors = squared_errors * np.where(self.loud > 0, lower, 1)
        harm: Array = track_sums(squared_errors) / self.level
        return harm

    def of(self, tracks: Array) -> "NoiseFloor":
        """For these tracks, which fill whole groups."""
        loud = None
        if self.loud is not None:
            picked = self.loud[by_track(tracks)]
            loud = picked.reshape(-1, LANES, picked.shape[1]).transpose(0, 2, 1)
        return NoiseFloor(self.level[tracks], self.loud_level[tracks], loud)


class _View(NamedTuple):
    """The tracks as they are through one gate. The first three are (bands, tracks)."""

    levels: Array
    shares: Array
    scatter: Array  # the variance of a level's logarithm
    line_ratio: Array


def measure_floor(
    prepared: Prepared, white: WhiteLevel, settings: Settings, window: RunningWindow
) -> NoiseFloor:
    if prepared.length < _SHORTEST_TRACK:
        cap_floors(window, level := white.level.copy(), white.level, prepared.coded > 0)
        return NoiseFloor(level, level, None)
    return _FloorSearch(prepared, white.level, floor_bands(settings.band), window).run()


@dataclass
class _FloorSearch:
    prepared: Prepared
    white: Array
    edges: tuple[float, ...]
    window: RunningWindow

    def run(self) -> NoiseFloor:
        prepared, tracks = self.prepared, len(self.white)
        middle = above = measure_steadiness(prepared, MIDDLE_BAND, prepared.coded)
        view = whole = self._view(
            full_blocks(len(prepared.lanes), prepared.length // SUBBLOCK * SUBBLOCK)
        )
        masked, gated = np.empty(tracks, np.int32), np.empty(tracks, bool)
        if _find_masked(prepared.coded, whole.line_ratio, middle.quiet_share, masked):
            above = measure_steadiness(prepared, HIGHEST_BAND, masked)
        if is_gated := _find_gated(
            prepared.coded, masked, middle.quiet_share, above.quiet_share, gated
        ):
            view, lined = self._quiet_view(whole, middle, above, gated)

        level = np.empty(tracks, np.float32)
        _lowest_levels(
            self._deviations(view, middle), self.white, whole, middle, above, masked, level
        )
        if is_gated and (broadened := gated & lined).any():
            # Where no stretch is long enough to resolve the lines, assume the array's usual ratio.
            usual = np.median((level / self.white)[lined]) * self.white
            level = np.where(broadened, np.minimum(usual * _SLACK, level), level)
        cap_floors(self.window, level, self.white, gated)
        return self._with_loud_stretches(level, middle, whole)

    def _quiet_view(
        self, whole: _View, middle: Steadiness, above: Steadiness, gated: Array
    ) -> tuple[_View, Array]:
        """With the `gated` tracks at their quiet times. Also tells which tracks have lines."""
        use_above = (gated & (middle.quiet_share == 1)).reshape(-1, 1, LANES)
        gates = np.where(use_above, above.quiet, middle.quiet)
        view = _lower(self._gated_view(gates, gated, whole), whole, gated)
        lined = (self.prepared.coded > 0) & (view.line_ratio > _SOME_LINES)
        # A gate's gaps broaden every line. One unbroken stretch may show more between them.
        if (broadened := gated & lined).any():
            gates = np.where(use_above, above.longest_quiet, middle.longest_quiet)
            view = _lower(self._gated_view(gates, broadened, view), view, broadened)
        return view, lined

    def _view(self, gates: Array) -> _View:
        spectra = measure_spectra(self.prepared.lanes, self.prepared.noisy, gates, self.edges)
        shares = own_shares(spectra, self.prepared.noiseless, self.window)
        return _View(spectra.levels, shares, spectra.scatter, spectra.line_ratio)

    def _gated_view(self, gates: Array, chosen: Array, before: _View) -> _View:
        """Valid for the `chosen` tracks. A few that have no partners are measured on their own."""
        lanes, noisy, coded = self.prepared.lanes, self.prepared.noisy, self.prepared.coded > 0
        if chosen.sum() > _FEW * coded.sum():
            return self._view(gates)
        usual = np.median(before.shares[:, coded & ~chosen], axis=1, keepdims=True)
        if (_SLACK * before.shares[-1] < usual[-1])[chosen].any():
            return self._view(gates)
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
        return _View(levels, np.minimum(own, usual), scatter, line_ratio)

    def _deviations(self, view: _View, steadiness: Steadiness) -> Array:
        """What is significant of those that `_measure_deviations` gives."""
        both = np.empty((2, len(view.levels) + 1, len(self.white)))
        logs, scatter = both[0], both[1]
        _measure_deviations(
            view, _efficiencies(self.edges), self.white, steadiness, self.window, logs, scatter
        )
        keep_significant(logs, scatter, self.prepared.coded, self.window.overlap)
        return logs

    def _with_loud_stretches(
        self, level: Array, steadiness: Steadiness, whole: _View
    ) -> NoiseFloor:
        """A louder stretch gets a higher floor only as far as it is the track's own, even noise."""
        chosen = (steadiness.loud_level > 0) & (self.prepared.coded > 0)
        if not np.count_nonzero(chosen):
            return NoiseFloor(level, level, None)
        view = self._gated_view(steadiness.loud, chosen, whole)
        lowest = np.fmin.reduce(view.levels * view.shares * (1 + np.sqrt(view.scatter)))
        share = np.minimum(lowest / steadiness.loud_mean, level / steadiness.quiet_level)
        loud_level = steadiness.loud_level * np.minimum(share, 1) / _SLACK
        brief = steadiness.loud.sum(axis=1).ravel() < _LONG_ENOUGH
        loud_level /= np.where(brief, _BRIEF_CAUTION, 1)
        chosen &= np.isfinite(lowest) & (loud_level > 2 * level)
        if not chosen.any():
            return NoiseFloor(level, level, None)
        loud = np.zeros_like(self.prepared.live)
        loud[:, : steadiness.loud.shape[1]] = steadiness.loud * chosen.reshape(-1, 1, LANES)
        return NoiseFloor(level, np.where(chosen, loud_level, level), loud)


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


@cache
def _efficiencies(edges: tuple[float, ...]) -> Array:
    return np.diff(edges) * (2 * EFFICIENCY / BINS_PER_MODE)


@brief_kernel
def _measure_deviations(
    view: _View,
    efficiencies: Array,
    white: Array,
    steadiness: Steadiness,
    window: RunningWindow,
    logs: Array,
    scatter: Array,
) -> None:
    """Logarithms and their variances: a line for each band, and a last one for the evenness.

    The highest band is the widest. It is judged against the white level, and the others against it.
    """
    top = len(view.levels) - 1
    for track in range(len(white)):
        highest = view.levels[top, track] * view.shares[top, track]
        deepest = _STOP_BAND * highest if highest < np.inf else 0.0
        for band in range(top, -1, -1):
            own = np.maximum(view.levels[band, track] * view.shares[band, track], deepest)
            level, variance = pool_band(
                window, band, track, own, view.scatter[band, track], efficiencies[band]
            )
            known = math.isfinite(level + variance)
            # The logarithm of an unbiased level has a median that is low by a third of its variance.
            over_white = math.log(level / white[track]) + variance / 3 if known else 0.0
            logs[band, track] = over_white - logs[top, track] if band < top else over_white
            scatter[band, track] = variance if known else np.inf
        beating = view.line_ratio[track] > _MOSTLY_LINES
        logs[-1, track] = 0 if beating else math.log(steadiness.evenness[track])
        quiet_blocks = window.length // SUBBLOCK * steadiness.quiet_share[track]
        scatter[-1, track] = _EVENNESS_SCATTER / quiet_blocks


@inline
def _at_quietest(level: float, steadiness: Steadiness, track: int) -> float:
    """Lowered to what is measured in time alone, where no spectrum can follow the noise."""
    share = steadiness.quiet_share[track]
    if share < 1:
        quiet = steadiness.quiet_level[track] * (1 if share < SPARSE else _COLOUR)
        level = np.minimum(quiet, level) * max(1 - (1 - share) / 4, _GATE_CAUTION)
    return float(np.minimum(level, steadiness.between_spikes[track]))


@inline
def _above_lines(whole: _View, above: Steadiness, track: int) -> float:
    """The floor, if the noise above the lines is at times under half its mean. Otherwise inf."""
    fall, lowest = above.quiet_level[track] / above.mean[track], np.inf
    for band in range(len(whole.levels)):
        lowest = np.minimum(whole.levels[band, track] * whole.shares[band, track], lowest)
    # If what comes and goes is the lines themselves, the spectrum is already without them.
    return (
        float(np.maximum(lowest * fall, above.quiet_level[track])) if fall < 1 / _COLOUR else np.inf
    )


@brief_kernel
def _lowest_levels(
    deviations: Array,
    white: Array,
    whole: _View,
    middle: Steadiness,
    above: Steadiness,
    masked: Array,
    levels: Array,
) -> None:
    """The lowest band's level, and lower still if the noise is uneven."""
    for track in range(len(white)):
        lowest = 0.0
        for band in range(len(deviations) - 2):
            lowest = min(lowest, deviations[band, track])
        fall = min(deviations[-2, track] + lowest, 0.0) + min(deviations[-1, track], 0.0)
        levels[track] = _at_quietest(white[track] * math.exp(fall), middle, track)
        if masked[track]:
            levels[track] = np.minimum(_above_lines(whole, above, track), levels[track])


def _lower(view: _View, other: _View, chosen: Array) -> _View:
    """`view` for the `chosen` tracks, except in bands where `other` is clearly lower."""
    better = chosen & (view.levels * view.shares < _SLACK * other.levels * other.shares)
    return _View(
        levels=np.where(better, view.levels, other.levels),
        shares=np.where(better, view.shares, other.shares),
        scatter=np.where(better, view.scatter, other.scatter),
        line_ratio=np.where(chosen, np.fmax(view.line_ratio, other.line_ratio), other.line_ratio),
    )
