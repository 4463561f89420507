"""How loss is measured: white level, noise floor, noise increase and gain.

The functions take whole arrays, (detectors, samples) or 1-D. WhiteMeter gives the same level
piece by piece. Roots of sums of squares are kept, never the squares, so that data in any units
from 1e-200 to 1e200 neither underflows nor overflows.
"""

from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from ..codec import InputError
from ..codec.internal import DEFAULT_BAND
from ._floor import BLOCK, in_blocks, stretch_floors, stretch_length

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
    rows = _rows(tod)
    meter = WhiteMeter(len(rows), _in_range(band), segment=max(min(SEGMENT, rows.shape[1]), 2))
    meter.add(rows)
    return meter.level


def noise_floor(tod: ArrayLike, band: Band = DEFAULT_BAND) -> Floats:
    """Each detector's floor: the rms of white noise at the lowest level an analysis can reach.

    That is between lines, without the noise that detectors share, and in the quietest broad band.
    On white, steady, independent noise it is the white level. Where it changes in time, the result
    is mean(1 / floor²)^−½, which is what a map with inverse-variance weights is left with.

    Args:
        tod: The samples, as (detectors, samples) or 1-D. Pass the whole array, or the noise that
            it shares cannot be seen.
        band: Confines the search, as fractions of the sample rate. Left out, the search is from
            0.004 to 0.25.

    Returns:
        One rms for each detector. It is 0 or NaN where the white level is.
    """
    rows = _rows(tod)
    return steady_floor(block_floors(rows, _in_range(band)), finite_counts(rows))


def noise_increase(original: ArrayLike, decoded: ArrayLike, band: Band = DEFAULT_BAND) -> Floats:
    """sqrt(1 + mean(error² / floor²)) − 1 for each detector, with the original's floor at the time.

    Args:
        original: The samples before compression, as (detectors, samples) or 1-D.
        decoded: The samples after it, in the same shape.
        band: Confines the search for the floor, as in `noise_floor`.

    Returns:
        One fraction for each detector. It is NaN for a detector without a white level, and
        otherwise infinite for one that has lost or gained a NaN or an infinity.

    Raises:
        InputError: The shapes differ.
    """
    before, after = _rows(original), _rows(decoded)
    _check_shapes(before, after)
    return increase_over(block_floors(before, _in_range(band)), before, after)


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
    error = difference(_unmasked(original), _unmasked(decoded))
    known = np.where(np.isfinite(_unmasked(original)), np.asarray(signal, np.float64), 0.0)
    unit = np.abs(known).max(initial=0.0)
    if not unit > 0:
        raise InputError("the signal is zero everywhere: inject one to measure the gain")
    known /= unit
    return float(1 + np.vdot(error / unit, known) / np.vdot(known, known))


def block_floors(tod: NDArray[Any], band: Band = DEFAULT_BAND) -> Floats:
    """The floor as (detectors, blocks of BLOCK samples). It is 0 or NaN where the white level is.

    A stretch that cannot be measured takes the floor of the others, or else the white level.
    """
    step, samples = stretch_length(len(tod)), tod.shape[1]
    cuts = [0, *range(step, samples - step + 1, step), samples]
    floors = np.hstack(
        [stretch_floors(tod[:, a:b], np.ones(b - a, bool), band) for a, b in pairwise(cuts)]
    )
    white = white_level(tod, band)
    floors[~(white > 0)] = np.nan
    others = steady_floor(floors, finite_counts(tod))
    return np.where(np.isnan(floors), np.where(others > 0, others, white)[:, None], floors)


def steady_floor(floors: Floats, counts: NDArray[Any]) -> Floats:
    """mean(1 / floor²)^−½ over the blocks that have a floor, of `counts` samples each."""
    known = ~np.isnan(floors) & (counts > 0)
    with np.errstate(all="ignore"):
        weight = root_of_squares(np.where(known, np.sqrt(counts) / floors, 0))
        return np.asarray(np.sqrt(counts.sum(axis=1, where=known)) / weight)


def increase_over(floors: Floats, original: NDArray[Any], decoded: NDArray[Any]) -> Floats:
    """The noise increase over `block_floors`; NaN for a detector that has none."""
    with np.errstate(all="ignore"):
        root = root_of_squares(block_errors(original, decoded) / floors)
        relative = root / np.sqrt(finite_counts(original).sum(axis=1))
    return np.where((floors > 0).all(axis=1), np.hypot(1, relative) - 1, np.nan)


def block_errors(original: NDArray[Any], decoded: NDArray[Any]) -> Floats:
    """The root of the sum of the squared errors in each block."""
    _check_shapes(original, decoded)
    roots = np.empty((len(original), -(-original.shape[1] // BLOCK)))
    for rows in row_groups(*original.shape):
        error = difference(original[rows], decoded[rows])
        unit = _unit(error)
        blocks = in_blocks(error / unit[:, None])
        with np.errstate(over="ignore"):
            roots[rows] = unit[:, None] * np.sqrt(np.einsum("ijk,ijk->ij", blocks, blocks))
    return roots


def finite_counts(tod: NDArray[Any]) -> Floats:
    """How many samples of each block are finite."""
    counts = np.empty((len(tod), -(-tod.shape[1] // BLOCK)))
    for rows in row_groups(*tod.shape):
        counts[rows] = np.einsum("ijk->ij", in_blocks(np.isfinite(tod[rows])).view(np.uint8))
    return counts


def root_of_squares(rows: Floats) -> Floats:
    unit = _unit(rows)
    with np.errstate(over="ignore"):
        return np.asarray(unit * np.linalg.norm(rows / unit[:, None], axis=1))


def _unit(rows: Floats) -> Floats:
    """A size for each row, by which it can be divided and then squared."""
    peak = np.abs(rows).max(axis=1, initial=0.0)
    return np.where((peak > 0) & np.isfinite(peak), peak, 1.0)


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
    _check_shapes(original, decoded)
    with np.errstate(invalid="ignore", over="ignore"):
        # In float64, the original would lose the very digits that a lossy codec has lost.
        is_wide = original.itemsize >= 8 and original.dtype != np.float64
        exact = np.subtract(decoded, original, dtype=np.longdouble if is_wide else np.float64)
        error: Floats = exact.astype(np.float64, copy=False)
    odd = ~np.isfinite(error)
    if odd.any():
        before, after = original[odd], decoded[odd]
        error[odd] = np.where((before == after) | (np.isnan(before) & np.isnan(after)), 0, np.inf)
    return error


def _in_range(band: Band) -> Band:
    if not band[0] <= min(band[1], 0.5):
        raise InputError(
            f"the band {band!r} holds no frequency: give rising fractions of the sample rate, "
            f"up to 0.5, such as {BAND}"
        )
    return band


def _rows(tod: ArrayLike) -> NDArray[Any]:
    return np.atleast_2d(_unmasked(tod))


def _unmasked(tod: ArrayLike) -> NDArray[Any]:
    """A masked sample is missing, as a NaN is."""
    if np.ma.is_masked(tod):
        tod = np.ma.asarray(tod, np.float64).filled(np.nan)
    return np.asarray(tod)


def _check_shapes(original: NDArray[Any], decoded: NDArray[Any]) -> None:
    if original.shape != decoded.shape:
        raise InputError(
            f"the original has shape {original.shape} and the decoded data {decoded.shape}: "
            "pass arrays of one shape"
        )


def row_groups(detectors: int, samples: int) -> Iterator[slice]:
    """Runs of detectors whose temporaries stay in the processor's cache."""
    # 2¹⁶ float64 values are 512 kB.
    step = max(1, 2**16 // max(samples, 1))
    return (slice(first, first + step) for first in range(0, detectors, step))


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
        self._root = merged(np.hypot, self._root, other._root, rows)
        self._segments = merged(np.add, self._segments, other._segments, rows)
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


def merged(how: np.ufunc, sums: NDArray[Any], more: NDArray[Any], rows: Rows) -> NDArray[Any]:
    """`sums` with `more` counted in at `rows`, which may lie beyond its end."""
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
