"""A replay as one HTML page."""

from functools import partial
from heapq import nlargest
from typing import TYPE_CHECKING, Any

import numpy as np

from ...codec import Settings
from ...codec.internal import floor_bands
from .._report import COLOURS, draw, render
from .config import ReplayConfig
from .detector_plots import DetectorPlot, paint_error_over_noise, plot_detectors
from .results import ContenderResult, FileResult, ReplayResult, TableRow
from .summary import COLUMNS, ReplaySummary, cells, noise_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOTTED_FILES = 4
# How many detectors share the plot of error over noise.
_COMPARED = 5
# A matplotlib style and an index into COLOURS for each codec.
_FAMILIES = {"default": ("o-", 0), "budget": ("s-", 2), "plain": ("^:", 6)}
_PEER_MARKS = {"flacarray": ("x", 1), "pcodec": ("+", 3), "SZ3": ("1", 4), "zfp": ("2", 5)}


def replay_page(config: ReplayConfig, summary: ReplaySummary) -> str:
    featured = _featured(config, summary)
    rows = summary.total.figures(summary.detectors)
    cost = _cost(summary.total, featured)
    lossy = bool((cost.increases > 0).any())
    shown, compared = _detector_plots(config, summary, featured)
    return render(
        "_replay/report.html",
        title="todpack replay",
        summary=summary,
        featured=next(row for row in rows if row.codec == featured.label),
        band=featured.band,
        floor_edges=floor_bands(featured.band),
        trade_off=draw(partial(_paint_trade_off, rows, cost), (10, 3.8)) if lossy else None,
        detector_plots=shown,
        error_spectra=compared and draw(partial(paint_error_over_noise, compared), (10, 3.8)),
        row_of=lambda file: file.figures(summary.detectors)[config.settings.index(featured)],
        columns=COLUMNS,
        cells=cells,
        noise_text=noise_text,
    )


def _featured(config: ReplayConfig, summary: ReplaySummary) -> Settings:
    """The setting to look at closely: the quota's choice, else the default, else the first."""
    best = summary.verdict and summary.verdict.best
    preferred = [best.codec if best else None, Settings().label]
    by_label = {settings.label: settings for settings in config.settings}
    return next((by_label[label] for label in preferred if label in by_label), config.settings[0])


def _cost(result: ReplayResult, settings: Settings) -> ContenderResult:
    return next(cost for cost in result.costs if cost.name == settings.label)


def _detector_plots(
    config: ReplayConfig, summary: ReplaySummary, settings: Settings
) -> tuple[list[dict[str, Any]], list[DetectorPlot]]:
    """The worst and the median detector of the worst files, drawn; and the very worst of them."""

    def worst_increase(file: FileResult) -> float:
        return max((d.noise_increase for d in _cost(file, settings).worst), default=0.0)

    shown: list[dict[str, Any]] = []
    compared: list[DetectorPlot] = []
    for file in nlargest(_PLOTTED_FILES, summary.files, key=worst_increase):
        cost = _cost(file, settings)
        worst = [detector for detector in cost.worst if detector.white_level > 0][:_COMPARED]
        roles = dict.fromkeys(worst[:1], "worst")
        if cost.typical:
            roles.setdefault(cost.typical, "median")
        detectors = list(dict.fromkeys([*roles, *worst]))
        for plot in plot_detectors(config, settings, detectors, file.samples) if roles else []:
            if plot.detector in roles:
                detector, image = plot.detector, draw(plot.paint, (10, 3.8))
                shown.append({"detector": detector, "role": roles[detector], "image": image})
            if plot.detector in worst and plot.has_error_spectrum:
                compared.append(plot)
    return shown, nlargest(_COMPARED, compared, key=lambda plot: plot.detector.noise_increase)


def _paint_trade_off(rows: list[TableRow], featured: ContenderResult, figure: "Figure") -> None:
    curve, spread = figure.subplots(1, 2, width_ratios=(3, 2))
    for name, (style, colour) in (_FAMILIES | _PEER_MARKS).items():
        points = sorted(
            (100 * row.noise_increase_median, row.bits_per_sample)
            for row in rows
            if row.codec.split("-")[0] == name and 0 < row.noise_increase_median < 1e30
        )
        if points:
            curve.semilogx(*zip(*points, strict=True), style, color=COLOURS[colour], label=name)
    curve.set(title="Size against noise", xlabel="median noise increase, %", ylabel="bits a sample")
    curve.xaxis.set_major_formatter("{x:g}")
    low, high = curve.get_xlim()
    curve.xaxis.set_minor_formatter("{x:g}" if high < 10 * low else "")
    if curve.lines:
        figure.legend(loc="outside upper left", ncols=len(curve.lines))
    curve.grid()
    increases = featured.increases[np.isfinite(featured.increases)].astype(np.float64)
    ranked = np.percentile(increases, np.linspace(0, 100, 501)) if increases.size else increases
    spread.plot(np.linspace(0, 100, len(ranked)), 100 * ranked)
    spread.set(title=f"Every detector at {featured.name}", xlabel="percentile of live detectors")
    spread.set(ylabel="noise increase, %", ylim=(0, None))
    spread.grid()
