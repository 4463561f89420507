"""How loss is measured: white level, noise increase and gain.

The functions take whole arrays, (detectors, samples) or 1-D. The classes give the same numbers
block by block. Those keep roots of sums of squares, never the squares, so that data in any units
from 1e-200 to 1e200 neither underflows nor overflows.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from ..codec import InputError

Floats = NDArray[np.float64]
Rows = NDArray[np.intp]
Band = tuple[float, float]

# The band and Welch's segment length are part of the white level's definition (docs/codec.md).
BAND: Band = (0.1, 0.25)
SEGMENT = 256
# What detrending leaves of a noiseless ramp, relative to the ramp. Below it a detector is dead.
_ROUNDING = 1e-14


def white_level(tod: ArrayLike, band: Band = BAND) -> Floats:
    """Each detector's w: the rms of white noise with its median Welch power in the band.

    Args:
        tod: The samples, as (detectors, samples) or 1-D.
        band: Where the power is measured, as fractions of the sample rate.

    Returns:
        One level for each detector. It is 0 for a constant detector, and NaN for one with no
        segment free of NaN and infinity.
    """
    rows = np.atleast_2d(np.asarray(tod))
    meter = WhiteMeter(len(rows), band, segment=max(min(SEGMENT, rows.shape[1]), 2))
    meter.add(rows)
    return meter.level


def noise_increase(original: ArrayLike, decoded: ArrayLike, band: Band = BAND) -> Floats:
    """sqrt(1 + mean(error²) / w²) − 1 for each detector, where w is the original's white level.

    Args:
        original: The samples before compression, as (detectors, samples) or 1-D.
        decoded: The samples after it, in the same shape.
        band: Where w is measured, as fractions of the sample rate.

    Returns:
        One fraction for each detector. It is NaN for a detector without a white level, and
        otherwise infinite for one that has lost or gained a NaN or an infinity.

    Raises:
        InputError: The shapes differ.
    """
    rows = np.atleast_2d(np.asarray(original))
    meter = ErrorMeter(len(rows))
    meter.add(rows, np.atleast_2d(np.asarray(decoded)))
    return increase(meter.rms, white_level(rows, band))


def gain(original: ArrayLike, decoded: ArrayLike, signal: ArrayLike) -> float:
    """The share of a known weak signal, already added to `original`, that comes back.

    Args:
        original: The samples before compression, with the signal in them.
        decoded: The samples after it, in the same shape.
        signal: The signal alone, in that shape or one that broadcasts to it.

    Returns:
        1 + Σ error·signal / Σ signal², over all finite samples of the original.

    Raises:
        InputError: The original and the decoded data differ in shape, or the signal is all zero.
    """
    error = difference(np.asarray(original), np.asarray(decoded))
    known = np.where(np.isfinite(original), np.asarray(signal, np.float64), 0.0)
    unit = np.abs(known).max(initial=0.0)
    if not unit > 0:
        raise InputError("the signal is zero everywhere: inject one to measure the gain")
    known /= unit
    return float(1 + np.vdot(error / unit, known) / np.vdot(known, known))


def increase(error: Floats, white: Floats) -> Floats:
    """The noise increase for an rms error and a white level; NaN where there is no white level."""
    with np.errstate(all="ignore"):
        return np.where(white > 0, np.hypot(1, error / white) - 1, np.nan)


def median_and_p95(increases: Floats) -> tuple[float, float]:
    """The two figures to quote, over live detectors. Both are NaN if there is none."""
    live = increases[~np.isnan(increases)]
    if not live.size:
        return np.nan, np.nan
    # Interpolating towards a ruined detector must give infinity, not NaN.
    with np.errstate(invalid="ignore"):
        p95 = np.nan_to_num(np.percentile(live, 95), nan=np.inf, posinf=np.inf)
    return float(np.median(live)), float(p95)


def difference(original: NDArray[Any], decoded: NDArray[Any]) -> Floats:
    """decoded − original. A NaN or infinity kept in place is 0; one lost or made is infinite."""
    if original.shape != decoded.shape:
        raise InputError(
            f"the original has shape {original.shape} and the decoded data {decoded.shape}: "
            "pass arrays of one shape"
        )
    with np.errstate(invalid="ignore", over="ignore"):
        error: Floats = np.subtract(decoded, original, dtype=np.float64)
    odd = ~np.isfinite(error)
    if odd.any():
        before, after = original[odd], decoded[odd]
        error[odd] = np.where((before == after) | (np.isnan(before) & np.isnan(after)), 0, np.inf)
    return error


def row_groups(detectors: int, samples: int) -> Iterator[slice]:
    """Runs of detectors whose temporaries stay in the processor's cache."""
    # 2¹⁶ float64 values are 512 kB.
    step = max(1, 2**16 // max(samples, 1))
    return (slice(first, first + step) for first in range(0, detectors, step))


class ErrorMeter:
    """Each detector's rms error over the samples that were finite."""

    def __init__(self, detectors: int) -> None:
        self.samples = np.zeros(detectors, np.int64)
        self._root = np.zeros(detectors)

    def add(self, original: NDArray[Any], decoded: NDArray[Any]) -> None:
        for rows in row_groups(*original.shape):
            error = difference(original[rows], decoded[rows])
            peak = np.abs(error).max(axis=1, initial=0.0)
            unit = np.where((peak > 0) & np.isfinite(peak), peak, 1.0)
            error /= unit[:, None]
            root = unit * np.sqrt(np.einsum("ij,ij->i", error, error))
            self._root[rows] = np.hypot(self._root[rows], root)
            self.samples[rows] += np.isfinite(original[rows]).sum(axis=1)

    def absorb(self, other: "ErrorMeter", rows: Rows) -> None:
        """Count in another stretch of time, whose detectors are `rows` here and may be new."""
        self._root = _merged(np.hypot, self._root, other._root, rows)
        self.samples = _merged(np.add, self.samples, other.samples, rows)

    @property
    def rms(self) -> Floats:
        return self._root / np.sqrt(np.maximum(self.samples, 1))


class WhiteMeter:
    """Each detector's white level: Welch's method, Hann window, half overlap, linear detrend.

    scipy.signal.welch gives the same, but cannot go on from one block to the next or leave out
    the segments that hold a NaN.
    """

    def __init__(self, detectors: int, band: Band = BAND, segment: int = SEGMENT) -> None:
        self._segment = segment
        self._welch_matrix = _welch_matrix(segment, band[0], band[1])
        self._root = np.zeros((detectors, self._welch_matrix.shape[1] // 2))
        self._segments = np.zeros(detectors, np.int64)
        self._tail = np.empty((detectors, 0))

    def skip(self) -> None:
        """The next block does not follow the last, so no segment may straddle the two."""
        self._tail = self._tail[:, :0]

    def add(self, block: NDArray[Any]) -> None:
        hop = self._segment - self._segment // 2
        length = self._tail.shape[1] + block.shape[1]
        count = max((length - self._segment) // hop + 1, 0)
        tail = np.empty((len(block), length - count * hop))
        for rows in row_groups(len(block), length):
            joined = np.concatenate([self._tail[rows], block[rows]], axis=1, dtype=np.float64)
            tail[rows] = joined[:, count * hop :]
            if count:
                self._add_segments(rows, sliding_window_view(joined, self._segment, 1)[:, ::hop])
        self._tail = tail

    def absorb(self, other: "WhiteMeter", rows: Rows) -> None:
        """Count in another stretch of time, whose detectors are `rows` here and may be new."""
        self._root = _merged(np.hypot, self._root, other._root, rows)
        self._segments = _merged(np.add, self._segments, other._segments, rows)
        self._tail = np.empty((len(self._root), 0))

    def _add_segments(self, rows: slice, segments: Floats) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            centred = segments - segments[:, :, :1]
        peaks = np.maximum(centred.max(axis=2), -centred.min(axis=2))
        whole = np.isfinite(peaks)
        centred[~whole] = 0
        unit = peaks.max(axis=1, where=whole, initial=np.finfo(np.float64).tiny)
        centred /= unit[:, None, None]
        parts = (centred.reshape(-1, self._segment) @ self._welch_matrix).reshape(*whole.shape, -1)
        real, imaginary = np.split(np.einsum("ijk,ijk->ik", parts, parts), 2, axis=1)
        root = np.sqrt(real + imaginary)
        root[root < _ROUNDING * np.sqrt(whole.shape[1])] = 0
        self._root[rows] = np.hypot(self._root[rows], root * unit[:, None])
        self._segments[rows] += whole.sum(axis=1)

    @property
    def level(self) -> Floats:
        bins = self._root.shape[1]
        if not bins:
            return np.full(len(self._root), np.nan)
        ranked = np.sort(self._root, axis=1)
        median = np.hypot(ranked[:, (bins - 1) // 2], ranked[:, bins // 2]) / np.sqrt(2)
        segments = np.where(self._segments > 0, self._segments, np.nan)
        return np.asarray(median / np.sqrt(segments))


def _merged(how: np.ufunc, sums: NDArray[Any], more: NDArray[Any], rows: Rows) -> NDArray[Any]:
    grown = np.zeros((max(len(sums), rows.max() + 1), *sums.shape[1:]), sums.dtype)
    grown[: len(sums)] = sums
    how.at(grown, rows, more)
    return grown


@cache
def _welch_matrix(segment: int, low: float, high: float) -> Floats:
    """Detrend, window and Fourier transform as one matrix: the band's cosines, then its sines."""
    frequencies = np.fft.rfftfreq(segment)
    frequencies = frequencies[(frequencies >= low) & (frequencies <= high)]
    time = np.arange(segment)
    window = np.sin(np.pi * time / segment) ** 2
    waves = np.exp(2j * np.pi * np.outer(time, frequencies)) * window[:, None]
    # A one-sided spectrum doubles every bin but those at zero and at the Nyquist frequency.
    waves /= np.linalg.norm(window) * np.where(np.isin(frequencies, (0, 0.5)), np.sqrt(2), 1)
    trend = np.linalg.qr(np.vander(time - time.mean(), 2))[0]
    waves -= trend @ (trend.T @ waves)
    return np.hstack([waves.real, waves.imag])
