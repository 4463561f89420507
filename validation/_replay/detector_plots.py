"""A second look at single detectors: their timestreams and spectra before and after a codec."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy import signal

from ...codec import Settings
from ...codec.internal import Array
from .._measures import Floats, difference
from .._report import COLOURS
from .config import ReplayConfig
from .results import DetectorNoise
from .round_trip import RoundTrip, Usage, pieces

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Samples in the timestream's panel, and in the close-up of the largest error.
_SHOWN, _CLOSE_UP = 8192, 150
_SHORTEST_SEGMENT, _LONGEST_SEGMENT = 64, 4096
# Larger values are left out, so that their squares and the axes' limits stay finite.
_LARGEST = 1e100
# Error over noise is averaged in this many bands, evenly spaced in the frequency's logarithm.
_RATIO_BANDS = 40
_ORIGINAL, _DECODED, _ERROR = COLOURS[6], COLOURS[5], COLOURS[1]


class DetectorPlot:
    """Keeps the stretch around a detector's largest error, and its spectra over the whole file.

    Everything is in units of the detector's floor.
    """

    def __init__(self, detector: DetectorNoise, rate: float | None, samples: int) -> None:
        self.detector, self.rate = detector, rate
        self._segment = max(samples // 8, _SHORTEST_SEGMENT)
        self._power = np.zeros((3, 0))
        self._segments = 0
        self._peak = -1.0
        self._stretch = np.empty((3, 0))
        self._first = self._seen = 0

    def add(self, original: Array, decoded: Array) -> None:
        with np.errstate(all="ignore"):
            lines = np.stack([original, decoded, difference(original, decoded)], dtype=np.float64)
            lines /= self.detector.floor
            lines[2, ~np.isfinite(original)] = np.nan
            self._add_spectra(lines)
        sizes = np.nan_to_num(np.abs(lines[2]), nan=-1)
        if sizes.max() > self._peak:
            self._peak = float(sizes.max())
            start = max(0, min(int(sizes.argmax()) - _SHOWN // 2, len(sizes) - _SHOWN))
            self._stretch, self._first = lines[:, start : start + _SHOWN].copy(), self._seen + start
        self._seen += len(original)

    def _add_spectra(self, lines: Floats) -> None:
        if not self._power.size and lines.shape[1] >= _SHORTEST_SEGMENT:
            # Segments cannot span a gap, so scans that are short need short ones.
            self._segment = 2 ** int(np.log2(min(self._segment, lines.shape[1], _LONGEST_SEGMENT)))
            self._power = np.zeros((3, self._segment // 2 + 1))
        if lines.shape[1] < self._segment:
            return
        segments = np.lib.stride_tricks.sliding_window_view(lines, self._segment, axis=1)
        segments = segments[:, :: self._segment // 2]
        segments = segments[:, (np.abs(segments) < _LARGEST).all(axis=(0, 2))]
        if segments.size:
            power = signal.periodogram(segments, window="hann", detrend="linear")[1]
            self._power += power.sum(axis=1) / 2
            self._segments += segments.shape[1]

    @property
    def has_error_spectrum(self) -> bool:
        return bool(self._power[2, 2:-1].any())

    def error_over_noise(self) -> tuple[Floats, Floats, Floats]:
        """Cycles a sample, and the error's power there over the original's and over the floor's."""
        # Detrending has taken power from the first two bins.
        starts = np.unique(np.geomspace(2, self._segment // 2, _RATIO_BANDS + 1).astype(int))[:-1]
        bins = np.stack([np.ones(self._power.shape[1]), np.fft.rfftfreq(self._segment)])
        sums = np.add.reduceat(np.vstack([bins, self._power])[:, :-1], starts, axis=1)
        count, frequency, original, _, error = sums
        with np.errstate(all="ignore"):
            return frequency / count, error / original, error / count / self._segments

    def paint(self, figure: "Figure") -> None:
        axes = figure.subplot_mosaic("ACS;BDS", width_ratios=(3, 2, 3))
        lines = np.where(np.abs(self._stretch) < _LARGEST, self._stretch, np.nan)
        known = lines[0, np.isfinite(lines[0])]
        lines[:2] -= np.median(known) if known.size else 0
        time = (self._first + np.arange(lines.shape[1])) / (self.rate or 1)
        peak = int(np.nan_to_num(np.abs(lines[2])).argmax()) if lines.size else 0
        close = slice(max(0, peak - _CLOSE_UP // 2), peak + _CLOSE_UP // 2)
        for top, bottom, part, width in (("A", "B", slice(None), 0.5), ("C", "D", close, 1.0)):
            original, decoded, error = lines[:, part]
            axes[top].plot(time[part], original, color=_ORIGINAL, lw=2 * width)
            axes[top].plot(time[part], decoded, color=_DECODED, lw=width)
            axes[bottom].plot(time[part], error, color=_ERROR, lw=width)
            axes[bottom].sharex(axes[top])
            axes[bottom].locator_params(axis="x", nbins=5)
            axes[bottom].set_xlabel("seconds of data" if self.rate else "sample")
            axes[top].tick_params(labelbottom=False)
        axes["A"].set(title="Timestream, less its median", ylabel="floors")
        axes["B"].set(title="Error: decoded − original", ylabel="floors")
        axes["C"].set(title="Around the largest error")
        frequency = np.fft.rfftfreq(self._segment, 1 / (self.rate or 1))
        styles = (("original", _ORIGINAL, 1.8), ("decoded", _DECODED, 0.7), ("error", _ERROR, 0.7))
        for power, (label, colour, width) in zip(self._power, styles, strict=True):
            if power[1:-1].any():
                mean = power[1:-1] / self._segments
                axes["S"].loglog(frequency[1:-1], mean, color=colour, lw=width, label=label)
                axes["S"].legend()
        unit = "Hz" if self.rate else "cycles a sample"
        axes["S"].set(title="Spectra of the whole file", xlabel=unit, ylabel="power / floor²")
        axes["S"].grid()


def paint_error_over_noise(plots: list[DetectorPlot], figure: "Figure") -> None:
    own, floor = figure.subplots(1, 2, sharex=True, sharey=True)
    in_hertz = all(plot.rate for plot in plots)
    several_files = len({plot.detector.file for plot in plots}) > 1
    for plot, colour in zip(plots, COLOURS, strict=False):
        frequency, *ratios = plot.error_over_noise()
        frequency *= plot.rate if in_hertz and plot.rate else 1
        for axes, ratio in zip((own, floor), ratios, strict=True):
            axes.loglog(frequency, 100 * ratio, color=colour, lw=1)
    labels = [
        plot.detector.name + (f" of {Path(plot.detector.file).name}" if several_files else "")
        for plot in plots
    ]
    legend = figure.legend(own.lines, labels, loc="outside right upper", title="detector")
    for text in legend.get_texts():
        text.set_parse_math(False)
    own.set(title="Over the detector's own spectrum", ylabel="error power / noise power, %")
    floor.set(title="Over its floor")
    for axes in (own, floor):
        axes.set_xlabel("Hz" if in_hertz else "cycles a sample")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.grid()


def plot_detectors(
    config: ReplayConfig, settings: Settings, detectors: list[DetectorNoise], samples: int
) -> list[DetectorPlot]:
    """Replay the file of these detectors again, with one setting."""
    round_trip = RoundTrip(settings, Usage())
    with config.open(Path(detectors[0].file)) as recording:
        plots = [DetectorPlot(detector, recording.stream.rate, samples) for detector in detectors]
        for piece in pieces(recording, config.side_channels):
            decoded = round_trip(piece)
            for plot in plots:
                if plot.detector.name in piece.names:
                    row = piece.names.index(plot.detector.name)
                    plot.add(piece.data[row], decoded[row])
    return plots
