"""Each track's noise floor: the lowest level of white noise that an analysis can reach in it.

The white level is the most precise measure, so it stands unless another is significantly lower:

- `periodogram` looks between the lines, in each broad band;
- `shared_noise` takes out what the tracks share;
- `steadiness` finds when the track is quiet, and the other two look there again.

`readings` gathers those, and here they are pooled with earlier frames and weighed.
A floor that is too high damages data for good, and one that is too low only costs bits. So where
measures disagree, the lower one counts.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._model.interleave import by_track, track_sums
from ..._model.piecewise import SUBBLOCK, PiecewiseScale
from ..._simd.jit import brief_kernel, inline
from ..._simd.vector import LANES
from ..prepare import Prepared
from .periodogram import BINS_PER_MODE, EFFICIENCY
from .readings import SLACK, Readings, View
from .running_window import RunningWindow, cap_floors, pool_band
from .significance import keep_significant
from .steadiness import SPARSE, Steadiness

# The variance of the logarithm of `evenness` on white noise, times the number of subblocks.
_EVENNESS_SCATTER = 0.2
# Lines with more power than the noise beat with each other, and make it look uneven.
_MOSTLY_LINES = 2.0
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


def settle_floor(
    prepared: Prepared, readings: Readings | None, white: Array, window: RunningWindow, past: Array
) -> NoiseFloor:
    """From the pooled `white` levels. The noise history, `past`, is brought up to date."""
    if not readings:
        cap_floors(window, past, level := white.copy(), white, prepared.coded > 0)
        return NoiseFloor(level, level, None)
    middle, above, quiet = readings.middle, readings.above, readings.quiet
    both, level = np.empty((2, len(quiet.levels) + 1, len(white))), np.empty_like(white)
    logs, scatter = both[0], both[1]
    _measure_deviations(
        quiet, _efficiencies(readings.edges), white, middle, window, past, logs, scatter
    )
    keep_significant(logs, scatter, prepared.coded, window.overlap)
    _lowest_levels(logs, white, readings.whole, middle, above, readings.masked, level)
    if readings.lined is not None and (broadened := readings.gated & readings.lined).any():
        # Where no stretch is long enough to resolve the lines, assume the array's usual ratio.
        usual = np.median((level / white)[readings.lined]) * white
        level = np.where(broadened, np.minimum(usual * SLACK, level), level)
    cap_floors(window, past, level, white, readings.gated)
    if not readings.loud:
        return NoiseFloor(level, level, None)
    return _with_loud_stretches(prepared, level, middle, readings.loud)


def _with_loud_stretches(
    prepared: Prepared, level: Array, steadiness: Steadiness, view: View
) -> NoiseFloor:
    """A louder stretch gets a higher floor only as far as it is the track's own, even noise."""
    lowest = np.fmin.reduce(view.levels * view.shares * (1 + np.sqrt(view.scatter)))
    share = np.minimum(lowest / steadiness.loud_mean, level / steadiness.quiet_level)
    loud_level = steadiness.loud_level * np.minimum(share, 1) / SLACK
    brief = steadiness.loud.sum(axis=1).ravel() < _LONG_ENOUGH
    loud_level /= np.where(brief, _BRIEF_CAUTION, 1)
    chosen = (prepared.coded > 0) & np.isfinite(lowest) & (loud_level > 2 * level)
    if not chosen.any():
        return NoiseFloor(level, level, None)
    loud = np.zeros_like(prepared.live)
    loud[:, : steadiness.loud.shape[1]] = steadiness.loud * chosen.reshape(-1, 1, LANES)
    return NoiseFloor(level, np.where(chosen, loud_level, level), loud)


@cache
def _efficiencies(edges: tuple[float, ...]) -> Array:
    return np.diff(edges) * (2 * EFFICIENCY / BINS_PER_MODE)


@brief_kernel
def _measure_deviations(
    view: View,
    efficiencies: Array,
    white: Array,
    steadiness: Steadiness,
    window: RunningWindow,
    past: Array,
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
                window, past, band, track, own, view.scatter[band, track], efficiencies[band]
            )
            known = math.isfinite(level + variance)
            # The logarithm of an unbiased level is low at the median, by a third of its variance.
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
def _above_lines(whole: View, above: Steadiness, track: int) -> float:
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
    whole: View,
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
