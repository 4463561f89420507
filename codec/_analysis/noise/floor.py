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
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._model.piecewise import SUBBLOCK, PiecewiseScale
from ..._settings import Settings, floor_bands
from ..._simd.vector import LANES
from ..prepare import Prepared
from .periodogram import BINS_PER_MODE, EFFICIENCY, measure_spectra
from .running_window import RunningWindow
from .shared_noise import own_shares
from .steadiness import Steadiness, measure_steadiness
from .white_level import WhiteLevel

# A shorter track has no band with enough bins, and no room for a gate.
_SHORTEST_TRACK = 128
# A deviation under this many standard errors is taken for chance. On white noise, the lowest of
# the bands then costs under 0.01 bits a sample.
_SIGNIFICANT = 2.7
# The variance of the logarithm of `evenness` on white noise, times the number of subblocks.
_EVENNESS_SCATTER = 0.2
# Lines with more power than the noise beat with each other, and make it look uneven.
_MOSTLY_LINES = 2.0
# Below this share of a track, a gate's spectrum is poor. Above this share of the tracks, gates have
# a common cause, and so may hide or reveal shared noise.
_FEW = 0.25
# How much higher than another measure a floor may be, where that measure is the less apt one.
_SLACK = 1.25
# The quiet level of a gated track lacks colour: a steep filter can halve it.
_COLOUR = 2.0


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
        harm: Array = squared_errors.sum(axis=1).ravel() / self.level
        return harm

    def of(self, tracks: Array) -> "NoiseFloor":
        """For these tracks alone, closed up."""
        index = np.resize(tracks, -(-len(tracks) // LANES) * LANES)
        loud = None
        if self.loud is not None:
            picked = self.loud[index // LANES, :, index % LANES]
            loud = picked.reshape(-1, LANES, picked.shape[1]).transpose(0, 2, 1)
        return NoiseFloor(self.level[index], self.loud_level[index], loud)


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
        level = window.cap_floor(white.level, white.level, doubtful=prepared.coded > 0)
        return NoiseFloor(level, level, None)
    return _FloorSearch(prepared, white.level, floor_bands(settings.band), window).run()


@dataclass
class _FloorSearch:
    prepared: Prepared
    white: Array
    edges: tuple[float, ...]
    window: RunningWindow

    def run(self) -> NoiseFloor:
        steadiness = measure_steadiness(self.prepared, self.prepared.noiseless)
        gated = (steadiness.quiet_share < 1) & (self.prepared.coded > 0)
        whole = view = self._view(np.ones_like(steadiness.quiet))
        if gated.any():
            view = self._quiet_view(steadiness.quiet, gated, whole)
        level = self.white * self._lowest_band(view) * self._evenness(steadiness, view)
        colour = np.where(steadiness.quiet_share < _FEW, 1, _COLOUR)
        level = np.where(gated, np.minimum(steadiness.quiet_level * colour, level), level)
        level = np.where(2 * steadiness.between_spikes < level, steadiness.between_spikes, level)
        level = self.window.cap_floor(level, self.white, doubtful=gated)
        return self._with_loud_stretches(level.astype(np.float32), steadiness, whole)

    def _view(self, gates: Array, chosen: Array | None = None, whole: _View | None = None) -> _View:
        """Only the `chosen` tracks count. If they are few, their shares are those of `whole`."""
        lanes, noisy = self.prepared.lanes, self.prepared.noisy
        if whole is None or chosen is None or chosen.sum() > _FEW * self.prepared.coded.sum():
            spectra = measure_spectra(lanes, noisy, gates, self.edges)
            shares = own_shares(spectra, self.prepared.noiseless)
            return _View(
                spectra.levels, shares, 1 / (EFFICIENCY * spectra.modes), spectra.line_ratio
            )
        # What set such a track apart also hides its likeness to the others.
        usual = np.median(whole.shares[:, self.prepared.coded > 0], axis=1, keepdims=True)
        view = _View(*map(np.copy, whole._replace(shares=np.minimum(whole.shares, usual))))
        for group in np.unique(np.flatnonzero(chosen) // LANES):
            one, tracks = slice(group, group + 1), slice(group * LANES, (group + 1) * LANES)
            spectra = measure_spectra(lanes[one], noisy[one], gates[one], self.edges)
            view.levels[:, tracks], view.line_ratio[tracks] = spectra.levels, spectra.line_ratio
            view.scatter[:, tracks] = 1 / (EFFICIENCY * spectra.modes)
        return view

    def _quiet_view(self, gates: Array, gated: Array, whole: _View) -> _View:
        """A gate broadens lines, and hides what tracks share if theirs differ: `whole` may win."""
        quiet = self._view(gates, gated, whole)
        better = gated & (quiet.levels * quiet.shares < _SLACK * whole.levels * whole.shares)
        return _View(
            levels=np.where(better, quiet.levels, whole.levels),
            shares=np.where(better, quiet.shares, whole.shares),
            scatter=np.where(better, quiet.scatter, whole.scatter),
            line_ratio=np.where(better[-1], quiet.line_ratio, whole.line_ratio),
        )

    def _lowest_band(self, view: _View) -> Array:
        """Over the white level. The others are judged against the highest band, the widest."""
        levels, scatter = view.levels * view.shares, view.scatter.copy()
        for band, (low, high) in enumerate(pairwise(self.edges)):
            efficiency = 2 * EFFICIENCY * (high - low) / BINS_PER_MODE
            scatter[band] = self.window.pool_band(band, levels[band], scatter[band], efficiency)
        known = np.isfinite(levels) & np.isfinite(scatter)
        # The logarithm of an unbiased level is low by half its variance.
        logs = np.where(known, np.log(levels / self.white) + scatter / 2, 0)
        scatter = np.where(known, scatter, np.inf)
        highest = self._significant(logs[-1:], scatter[-1:])[0]
        others = self._significant(logs[:-1] - logs[-1], scatter[:-1])
        lowest = highest + others.min(axis=0, initial=0)
        ratio: Array = np.exp(np.minimum(lowest, 0))
        return ratio

    def _evenness(self, steadiness: Steadiness, view: _View) -> Array:
        blocks = steadiness.quiet_share * (self.prepared.length // SUBBLOCK)
        logs = np.where(view.line_ratio > _MOSTLY_LINES, 0, np.log(steadiness.evenness))
        kept = self._significant(logs[None], _EVENNESS_SCATTER / blocks[None])[0]
        evenness: Array = np.exp(np.minimum(kept, 0))
        return evenness

    def _significant(self, deviations: Array, scatter: Array) -> Array:
        """What is real in each line of deviations, for the array as a whole or for one track.

        The least of several noisy levels is too low, and would waste bits on white noise.
        """
        kept = np.zeros(deviations.shape)
        for line, (values, variances) in enumerate(zip(deviations, scatter, strict=True)):
            known = np.isfinite(variances) & np.isfinite(values) & (self.prepared.coded > 0)
            if not (count := np.count_nonzero(known)):
                continue
            values, variances = values[known], variances[known]
            typical, centre = _median(variances), _median(values)
            # Beyond what chance gives, by a margin for the scatter of that comparison itself.
            spread = (1.48 * _median(np.abs(values - centre))) ** 2
            spread = max(spread - typical * (1 + 4 / math.sqrt(count)), 0)
            # A median is 2/π as efficient as a mean, and a row's tracks share their running window.
            centre *= float(_garrote(centre, typical * math.pi / 2 / count * self.window.overlap))
            own = values - centre
            belief = np.maximum(_garrote(own, variances), spread / (spread + variances))
            kept[line, known] = centre + own * belief
        return kept

    def _with_loud_stretches(
        self, level: Array, steadiness: Steadiness, whole: _View
    ) -> NoiseFloor:
        """A louder stretch gets a higher floor only as far as it is the track's own, even noise."""
        chosen = (steadiness.loud_level > 0) & (self.prepared.coded > 0)
        if not chosen.any():
            return NoiseFloor(level, level, None)
        view = self._view(steadiness.loud, chosen, whole)
        lowest = np.fmin.reduce(view.levels * view.shares * (1 + np.sqrt(view.scatter)))
        share = np.minimum(lowest / steadiness.loud_mean, level / steadiness.quiet_level)
        loud_level = steadiness.loud_level * np.minimum(share, 1) / _SLACK
        chosen &= np.isfinite(lowest) & (loud_level > 2 * level)
        if not chosen.any():
            return NoiseFloor(level, level, None)
        loud = np.zeros_like(self.prepared.live)
        loud[:, : steadiness.loud.shape[1]] = steadiness.loud * chosen.reshape(-1, 1, LANES)
        return NoiseFloor(level, np.where(chosen, loud_level, level), loud)


def _median(values: Array) -> float:
    middle = np.sort(values)[(len(values) - 1) // 2 : len(values) // 2 + 1]
    return float(middle[0] + middle[-1]) / 2


def _garrote(deviation: Array | float, variance: Array | float) -> Array:
    """The share of a deviation to keep: none within the noise, and nearly all of a large one."""
    share: Array = np.maximum(1 - _SIGNIFICANT**2 * variance / (np.square(deviation) + 1e-30), 0)
    return share
