"""From a stretch of samples to its floor in every block."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...codec.internal import Array, floor_bands
from .profile import noise_profile
from .shared import derived_rows, own_share
from .spectra import Segments, between_lines
from .whiten import BLOCK, in_blocks, whiten

# Fewer samples have no spectrum worth the name.
_FEWEST_SAMPLES = 128
# Values that are whitened and transformed at once.
_GROUP_VALUES = 1 << 19
# Standard errors by which a band must be louder than the quietest to be left out.
_SIGNIFICANT = 4.0
# Bands whose power differs by this share count as alike, however many detectors show it.
_ALIKE = 0.01
# Bursts matter if they raise the variance by this factor, and are shared if so few modes hold them.
_BURSTY, _BURST_MODES = 1.2, 3


class _BandLevels(NamedTuple):
    """Each detector's variance without and with shared noise, and the number of modes removed."""

    own: Array
    total: Array
    modes: int


def stretch_length(detectors: int) -> int:
    """The samples that are measured together. The last stretch may be up to twice as long."""
    return 4096 * min(max(1024 // max(detectors, 1), 1), 4)


def stretch_floors(tod: Array, present: Array, band: tuple[float, float]) -> Array:
    """The floor's rms as (detectors, blocks), or NaN for a detector with too little to measure.

    `present` is False for columns that stand for a gap.
    """
    detectors, samples = tod.shape
    unknown = np.full((detectors, -(-samples // BLOCK)), np.nan)
    if samples < _FEWEST_SAMPLES or not detectors:
        return unknown
    segments = Segments(samples, floor_bands(band))
    if not segments.bands:
        return unknown
    with np.errstate(all="ignore"):
        stretch = _Stretch(tod, present, segments)
        steady = stretch.levels()
        profile = stretch.follow_changes()
        variance = np.broadcast_to(steady.own[:, None], profile.shape)
        if not np.isnan(profile[:, 0]).all():
            variance = _lower(steady, stretch.levels(), profile)
        floors = np.sqrt(variance) * stretch.unit[:, None]
    return np.where(np.isfinite(floors) & (floors > 0), floors, np.nan)


def _lower(steady: _BandLevels, changing: _BandLevels, profile: Array) -> Array:
    """The steady variance or the changing one, whichever gives a map more weight.

    A periodic signal, or bursts that the array shares, only seem to change the noise.
    """
    variance, least = changing.own[:, None] * profile, profile.min(axis=1)
    # A burst has few samples, so enough modes explain it even if no detectors share it.
    is_bursty = steady.total > _BURSTY * changing.total * least
    bound = changing.own * least if steady.modes <= changing.modes + _BURST_MODES else np.inf
    level = np.where(is_bursty, np.maximum(steady.own, bound), steady.own)
    # Following the profile gains this much if a detector's own noise has it, and nothing if only
    # shared noise has. A quarter of the gain, in the logarithm, tells the two apart.
    promised = np.mean(profile, axis=1) * np.mean(1 / profile, axis=1)
    is_lower = np.mean(1 / variance, axis=1) > np.nan_to_num(promised**0.25 / level)
    return np.where(is_lower[:, None], variance, level[:, None])


class _Stretch:
    """Holds every detector's spectra, since noise may be shared across the whole array."""

    def __init__(self, tod: Array, present: Array, segments: Segments) -> None:
        self._tod, self._present, self._segments = tod, present, segments
        self._derived = derived_rows(tod, present)
        self._spectra = np.empty((len(tod), *segments.shape), np.complex64)
        self._averaged, self._worth, self.unit = np.empty((3, len(tod)))
        self._profile = np.full((len(tod), -(-tod.shape[1] // BLOCK)), np.nan)
        # The typical variance by which `follow_changes` has divided each detector.
        self._divisor = np.ones(len(tod))
        self._transient = np.zeros(self._profile.shape, bool)
        for rows in self._groups(np.arange(len(tod))):
            white = whiten(tod[rows], present)
            self.unit[rows] = white.unit
            self._transform(rows, white.residuals, white.valid, white.taps)
            noise, transient = noise_profile(white.residuals, white.valid)
            changes = (transient | (noise != noise[:, :1])).any(axis=1) & ~white.coarse
            self._profile[rows[changes]], self._transient[rows] = noise[changes], transient

    def follow_changes(self) -> Array:
        """Divide the noise by its profile, and drop transients. The profile is NaN if steady."""
        for rows in self._groups(np.flatnonzero(~np.isnan(self._profile[:, 0]))):
            white = whiten(self._tod[rows], self._present)
            quiet, samples = ~self._transient[rows, :, None], self._tod.shape[1]
            gains = (quiet / np.sqrt(self._profile[rows, :, None])).astype(np.float32)
            residuals = (in_blocks(white.residuals) * gains).reshape(len(rows), -1)[:, :samples]
            used = (in_blocks(white.valid) & quiet).reshape(len(rows), -1)[:, :samples]
            self._transform(rows, residuals, used, white.taps)
            self._divisor[rows] = 1 / np.mean(1 / self._profile[rows], axis=1)
        return self._profile

    def levels(self) -> _BandLevels:
        """`own` is of the quietest bands. `total` is of the highest, where bursts show best."""
        bands, counts = zip(*map(self._band, self._segments.bands), strict=True)
        own, total, modes = zip(*bands, strict=True)
        quietest = _quietest(np.stack(own, axis=1), np.stack(counts, axis=1))
        return _BandLevels(quietest, total[-1], max(modes))

    def _groups(self, rows: Array) -> Iterator[Array]:
        step = max(1, _GROUP_VALUES // self._tod.shape[1])
        return (rows[first : first + step] for first in range(0, len(rows), step))

    def _transform(self, rows: Array, residuals: Array, used: Array, taps: Array) -> None:
        spectra, self._averaged[rows], worth = self._segments.transform(residuals, used, taps)
        is_enough = used.sum(axis=1) >= _FEWEST_SAMPLES // 2
        self._spectra[rows], self._worth[rows] = spectra * is_enough[:, None, None], worth

    def _band(self, band: slice) -> tuple[_BandLevels, Array]:
        """One band's variances, and the independent numbers that each rests on."""
        spectra = self._spectra[:, :, band]
        power = np.square(np.abs(spectra)).mean(axis=1, dtype=np.float64)
        level, ceiling, lines = between_lines(power, self._averaged)
        numbers = self._worth * np.maximum(np.count_nonzero(~lines, axis=1), 1)
        sharing = np.isfinite(power).all(axis=1) & (level > 0)
        sharing[[derived.row for derived in self._derived]] = False
        total, modes = level.copy(), 0
        if sharing.sum() > 1:
            crowding = lines[sharing].mean(axis=0)
            clear = crowding <= np.quantile(crowding, 0.1) + 0.1
            # What lines remain are cut down, not out, and only if they are beyond doubt: a
            # change to one detector's noise would keep strong modes from cancelling.
            gains = np.maximum(power, 1.5 * ceiling[:, None])[np.ix_(sharing, clear)] ** -0.5
            noise = spectra[sharing].compress(clear, axis=2)
            noise *= gains[:, None].astype(np.float32)
            independent = float(np.median(self._worth[sharing]) * clear.sum())
            share, modes = own_share(noise.reshape(len(noise), -1).view(np.float32), independent)
            level[sharing] *= share
        # A sum of rows has the sum of their own noise, unless less than that is there.
        for derived in self._derived:
            own = level[derived.sources] * self._divisor[derived.sources]
            inherited = np.square(derived.weights) @ own / self._divisor[derived.row]
            level[derived.row] = np.fmin(level[derived.row], inherited)
        return _BandLevels(level, total, modes), numbers


def _quietest(levels: Array, numbers: Array) -> Array:
    """The mean over the bands that are as quiet as any. The least of them would read low."""
    result = np.full(len(levels), np.nan)
    live = (np.isfinite(levels) & (levels > 0)).all(axis=1)
    if not live.any():
        return result
    levels, numbers = levels[live], numbers[live]
    logs, errors = np.log(levels), np.sqrt(2 / numbers)
    own = _as_quiet(logs, errors)
    # The array shows a slope that is too slight for one detector. A median errs 1.25 times as
    # much as a mean, and the median of a variance's logarithm is low by a third of its variance.
    typical = np.median(logs - logs.mean(axis=1, keepdims=True) + errors**2 / 3, axis=0)
    error = np.hypot(1.25 * np.median(errors, axis=0) / np.sqrt(len(logs)), _ALIKE / _SIGNIFICANT)
    agreed = own & _as_quiet(typical[None], error[None])
    weights = numbers * np.where(agreed.any(axis=1, keepdims=True), agreed, own)
    result[live] = np.average(levels, axis=1, weights=weights)
    return result


def _as_quiet(logs: Array, errors: Array) -> Array:
    """Which bands are not significantly above the one with the lowest upper bound."""
    best = np.arange(len(logs)), (logs + 2 * errors).argmin(axis=1)
    margin = _SIGNIFICANT * np.hypot(errors, errors[best][:, None])
    # A variance's cube root is nearly Gaussian, where its logarithm has a long low tail.
    return np.asarray(-3 * np.expm1((logs[best][:, None] - logs) / 3) < margin)
