"""Spectra of overlapping segments, and the level of a band between its lines."""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, special

from ...codec.internal import Array

# Resolves a comb whose teeth are 0.4% of the sample rate apart.
_LONGEST_SEGMENT = 4096
# The four-term Blackman-Harris window, whose side lobes are 92 dB down.
_WINDOW_TERMS = (0.35875, -0.48829, 0.14128, -0.01168)
# Under that window neighbouring bins are nearly the same, so every second one is kept.
_BIN_STRIDE = 2
_FEWEST_BINS = 2
# The share of noise's bins that is taken for lines.
_FALSE_LINES = 1e-3
# Lines may fill most of a band, so the search for its level starts from a low quantile.
_START = 0.3


class Segments:
    """How a stretch is cut up and transformed. `bands` are slices of the bins that are kept."""

    def __init__(self, samples: int, edges: tuple[float, ...]) -> None:
        length = min(_LONGEST_SEGMENT, fft.next_fast_len(samples // 2, real=True))
        # The window is narrow: segments must overlap by two thirds to use all the samples.
        count = 1 + int(np.ceil(3 * (samples - length) / length))
        self._starts = np.linspace(0, samples - length, count).astype(np.intp)
        angles = np.outer(np.arange(4), 2 * np.pi * np.arange(length) / length)
        window = _WINDOW_TERMS @ np.cos(angles)
        self._window = (window / np.linalg.norm(window)).astype(np.float32)
        bins = np.arange(2, length // 2, _BIN_STRIDE)
        self._bins = bins[(bins >= edges[0] * length) & (bins < edges[-1] * length)]
        cuts = np.searchsorted(self._bins, length * np.array(edges))
        self.bands = [slice(a, b) for a, b in pairwise(cuts) if b - a >= _FEWEST_BINS]
        self.shape = (count, len(self._bins))
        lags = np.minimum(np.abs(self._starts[:, None] - self._starts), length)
        overlap = fft.irfft(np.abs(fft.rfft(self._window, 2 * length)) ** 2)
        self._covariance = overlap[lags] ** 2
        self._coverage = np.zeros(samples, np.float32)
        for start in self._starts:
            self._coverage[start : start + length] += self._window**2

    def transform(self, residuals: Array, used: Array, taps: Array) -> tuple[Array, Array, Array]:
        """Spectra as (detectors, segments, bins), whose mean power is 1 for unit white noise.

        Also, for each detector: how many independent segments they are worth, and how many
        independent real numbers a bin is worth.
        """
        length = len(self._window)
        cut = sliding_window_view(residuals, length, axis=1)[:, self._starts]
        spectra = fft.rfft(cut * self._window)[:, :, self._bins]
        shares = sliding_window_view(used, length, axis=1)[:, self._starts] @ self._window**2
        response = fft.rfft(taps, length)[:, self._bins] * np.sqrt(shares.mean(axis=1))[:, None]
        spectra *= np.where(response != 0, 1 / response, 0).astype(np.complex64)[:, None]
        averaged = shares.sum(axis=1) ** 2 / ((shares @ self._covariance) * shares).sum(axis=1)
        worth = 2 * _BIN_STRIDE * shares.sum(axis=1) / self._coverage.max() / length
        return spectra, np.fmax(averaged, 1), worth


def between_lines(power: Array, averaged: Array) -> tuple[Array, Array, Array]:
    """Each detector's mean power away from lines; the power that marks a line; the lines' bins.

    Noise's power is gamma-distributed, with the number of segments `averaged` as its shape.
    """
    limit = special.gammainccinv(averaged, _FALSE_LINES)
    kept_mean = special.gammainc(averaged + 1, limit) / (1 - _FALSE_LINES)
    level = np.quantile(power, _START, axis=1) * averaged / special.gammaincinv(averaged, _START)
    # In a narrow band the quantile may be far too low by chance, and noise would pass for lines.
    level *= np.exp(4 / np.sqrt(averaged * power.shape[1]))
    for _ in range(3):
        ceiling = level * limit / averaged
        # A line's skirts are under the ceiling, but not noise.
        lines = ndimage.maximum_filter1d(power > ceiling[:, None], 3)
        clear = np.count_nonzero(~lines, axis=1)
        level = np.where(clear, power.sum(axis=1, where=~lines) / clear / kept_mean, level)
    return level, ceiling, lines
