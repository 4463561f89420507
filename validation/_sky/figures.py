"""The report's figures. Each paints on the matplotlib figure that it is given last."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...codec import Settings
from .._measures import Floats
from .._report import COLOURS
from .check import Check, Estimate
from .simulation.observe import Observation
from .sphere.patch import CHANNELS, Map, Patch
from .sphere.sht import Bandpowers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# How much of the spectra and the maps is drawn.
_HIGHEST_ELL = 4000
_MOST_COLUMNS = 300
_FAMILIES = ("plain-3", "default", "budget", "plain-2", "plain-1")


@dataclass(frozen=True)
class RecoveredSpectra:
    """D_ℓ in bins, what the input realisation and the noise would give, and that noise's C_ℓ."""

    ell: Floats
    power: Floats
    error: Floats
    expected: Floats
    noise: Floats


def maps(
    patch: Patch, sky: Map, observed: Observation, codecs: Sequence[Settings]
) -> Callable[["Figure"], None]:
    """Copies out a corner of the maps, so that the whole need not be kept."""
    share = min(1, _MOST_COLUMNS / patch.columns)
    corner = np.s_[:2, : round(share * patch.rings), : round(share * patch.columns)]
    side = math.degrees(share * patch.width)
    panels = {"input": sky[corner].copy(), "control": sky[corner] + observed.noise[corner]}
    panels[codecs[-1].label] = panels["control"] + observed.added[codecs[-1].label][corner]
    for settings in (codecs[0], codecs[-1]):
        panels[f"{settings.label} − control"] = observed.added[settings.label][corner].copy()

    def paint(figure: "Figure") -> None:
        grid = figure.subplots(2, len(panels), sharex=True, sharey=True)
        for stokes, row in enumerate(grid):
            for axes, (name, panel) in zip(row, panels.items(), strict=True):
                limit = 3 * panels["input" if name == "input" else "control"][stokes].std()
                image = axes.imshow(panel[stokes], "RdBu_r", vmin=-limit, vmax=limit)
                image.set_extent((0, side, 0, side))
                axes.set(title=f"{'IQ'[stokes]}: {name}", aspect="auto")
                if axes in (row[0], row[-1]):
                    figure.colorbar(image).ax.set_title("µK", size="small")
            row[0].set_ylabel("degrees")

    return paint


def differences(control: Bandpowers, added: Mapping[str, Bandpowers], figure: "Figure") -> None:
    row = figure.subplots(1, 3, sharey=True)
    for at, axes in enumerate(row):
        for index, (label, binned) in enumerate({"control": control, **added}.items()):
            x = _offset_ell(binned.ell, index, len(added))
            name = "control − input" if label == "control" else f"{label} − control"
            axes.errorbar(x, binned.power[at], binned.error[at], **_point_style(label, name))
        axes.set(title=CHANNELS[at], xlabel="ℓ", yscale="log")
    row[0].set_ylabel("$C_ℓ$ (µK²)")
    _legend(figure, row[0])


def recovery(cmb: Floats, found: Mapping[str, RecoveredSpectra], figure: "Figure") -> None:
    grid = figure.subplots(2, 3, sharex=True, height_ratios=(2, 1))
    control = found["control"]
    top = min(_HIGHEST_ELL, control.ell[-1] + 1)
    ell, used = np.arange(30, int(top)), control.ell < top
    factor = ell * (ell + 1) / (2 * np.pi)
    for at, (upper, lower) in enumerate(grid.T):
        upper.plot(ell, factor * cmb[at, ell], ":", color="0.4", label="CAMB")
        total = factor * (cmb[at, ell] + control.noise[at])
        upper.plot(ell, total, color="0.4", label="CAMB + detector noise")
        for index, (label, mine) in enumerate(found.items()):
            x = _offset_ell(mine.ell, index, len(found))[used]
            upper.errorbar(x, mine.power[at, used], mine.error[at, used], **_point_style(label))
            lower.plot(
                x, ((mine.power - mine.expected) / mine.error)[at, used], **_point_style(label)
            )
        upper.set(title=CHANNELS[at], yscale="log", ylim=(total.min() / 5, total.max() * 3))
        lower.axhline(0, color="0.4", linewidth=0.6)
        lower.set(xlabel="ℓ", ylim=(-4, 4))
    grid[0, 0].set_ylabel("$D_ℓ$ (µK²)")
    grid[1, 0].set_ylabel("residual / σ")
    _legend(figure, grid[0, 0])


def halves(
    control: Bandpowers, found: Mapping[str, tuple[Estimate, float, Floats]], figure: "Figure"
) -> None:
    left, right = figure.subplots(1, 2)
    factor = control.ell * (control.ell + 1) / (2 * np.pi)
    left.plot(control.ell, factor * control.power[0], color="k", label="control")
    for index, (label, (ratio, expected, cross)) in enumerate(found.items()):
        style = _point_style(label) | {"markersize": 5}
        if label.endswith("gamma"):
            style |= {"markerfacecolor": "white", "label": label.replace("-no-gamma", " without γ")}
        left.plot(control.ell, factor * cross, **style)
        right.hlines(expected, index - 0.35, index + 0.35, "0.4")
        right.errorbar(index, ratio.value, ratio.error, **style)
    left.set(xlabel="ℓ", ylabel="TT cross-spectrum $D_ℓ$ (µK²)")
    right.set(xticks=[], ylabel="over the control's; lines are predictions")
    _legend(figure, left)


def histograms(found: Mapping[str, tuple[Floats, Floats]], figure: "Figure") -> None:
    axes = figure.subplots()
    for label, (density, edges) in found.items():
        axes.plot((edges[1:] + edges[:-1]) / 2, density, **_point_style(label))
    x = np.linspace(-5, 5, 200)
    axes.plot(x, np.exp(-x * x / 2) / np.sqrt(2 * np.pi), color="0.4", label="Gaussian")
    axes.set(yscale="log", xlabel="added noise in a pixel / its rms", ylabel="density")
    _legend(figure, axes)


def sources(
    checks: Sequence[Check], peaks: Mapping[Any, Sequence[float]], figure: "Figure"
) -> None:
    row = figure.subplots(1, 2)
    for label in dict.fromkeys(check.codec for check in checks):
        for axes, test in zip(row, ("flux", "significance"), strict=True):
            for kind, marker in zip(peaks, "so", strict=True):
                wanted = (label, test, kind)
                mine = [c for c in checks if (c.codec, c.test, c.subject.split()[0]) == wanted]
                base = np.array([1 if test == "flux" else c.expected for c in mine])
                kept = np.array([c.value + (test == "flux") for c in mine]) / base
                errors = np.array([c.error for c in mine]) / base
                style = _point_style(label, f"{label}, {kind}")
                style |= {"marker": marker, "markersize": 4, "linestyle": "-"}
                axes.errorbar(np.abs(peaks[kind]), kept, errors, **style)
            axes.set(xscale="log", xlabel="peak / a sample's noise", ylabel=f"share of {test} kept")
            axes.grid(visible=True)
    _legend(figure, row[0])


def floors(checks: Sequence[Check], figure: "Figure") -> None:
    """`checks` holds each `floor` check, followed by that of its receipts."""
    pairs = list(zip(checks[::2], checks[1::2], strict=True))
    scenes = list(dict.fromkeys(check.noise for check in checks))
    row = figure.subplots(1, len(scenes), sharey=True, squeeze=False)[0]
    for axes, scene in zip(row, scenes, strict=True):
        # Q and U agree, so one map stands for each codec.
        shown = {found.codec: (found, missed) for found, missed in pairs if found.noise == scene}
        for at, (label, (found, missed)) in enumerate(shown.items()):
            named = at == len(shown) - 1
            style = _point_style(label) | {"markersize": 5, "label": "in the map" * named}
            axes.errorbar(at - 0.1, 100 * found.value, 100 * found.error, **style)
            style |= {"markerfacecolor": "white", "label": "receipts" * named}
            axes.plot(at + 0.1, 100 * found.value * (1 - missed.value), **style)
            if found.expected and found.tolerance:
                promise = 100 * found.expected
                axes.hlines(promise, at - 0.35, at + 0.35, "0.4", label="promise" * named)
        axes.set_xticks(range(len(shown)), list(shown))
        axes.set(title=scene, yscale="log", xlim=(-0.5, len(shown) - 0.5))
    row[0].set_ylabel("Δσ/σ (%)")
    _legend(figure, row[0])


def _offset_ell(ell: Floats, index: int, count: int) -> Floats:
    """So that the points of codecs that agree do not hide each other."""
    return np.asarray(ell + (index - count / 2) * np.ptp(ell) / len(ell) / 10)


def _point_style(label: str, name: str | None = None) -> dict[str, Any]:
    """A codec has the same colour in every figure."""
    pairs = zip(_FAMILIES, COLOURS, strict=False)
    colour = next((colour for family, colour in pairs if label.startswith(family)), "k")
    return {
        "color": colour,
        "label": name or label,
        "marker": "o",
        "markersize": 2.5,
        "linestyle": "none",
    }


def _legend(figure: "Figure", axes: Any) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right center")
