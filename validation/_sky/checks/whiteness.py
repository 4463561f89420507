"""The shape of the added noise: flat in ℓ, and how far from Gaussian."""

from functools import partial

import numpy as np
from scipy import stats

from .. import figures
from ..check import Case, Estimate
from ..context import RunContext
from ..estimators.spectra import Spectra
from ..simulation.noise import SIGMAS, WHITE, NoiseModel
from ..simulation.observe import Observation
from ..simulation.round_trip import probe_noise, round_trips
from ..sphere.patch import CHANNELS
from ..sphere.sht import Bandpowers

# A quantiser's errors are correlated as the cube of its input. For the 1/f model at 152 Hz and
# 1 bit, that raises the modes of lowest m by 3%, and tilts the spectrum by less than this.
_TILT_ALLOWANCE = 0.02
# The error's own kurtosis rests on its rare largest values, so the probe knows it only this well.
_KURTOSIS_ALLOWANCE = 0.2


def check_flatness(
    context: RunContext, noise: NoiseModel, hits: int, control: Spectra, added: dict[str, Spectra]
) -> None:
    edges = context.estimator.edges(context.estimator.bin_width, context.config.lmax)
    shown = {label: context.estimator.bin(spectra.all_m, edges) for label, spectra in added.items()}
    for label, binned in shown.items():
        case = Case(noise.name, label, hits)
        for index, channel in enumerate(CHANNELS):
            tilt, chi2 = fit_flat(binned, index)
            allowance = _TILT_ALLOWANCE if noise.coloured else 0
            context.record(case.check("tilt", channel, tilt, 0, allowance))
            context.record(case.check_fit("flat", channel, chi2, len(binned.ell) - 1))
    painter = partial(figures.differences, context.estimator.bin(control.all_m, edges), shown)
    context.results.figures[f"differences {noise.name}"] = painter


def fit_flat(binned: Bandpowers, channel: int) -> tuple[Estimate, float]:
    """A straight line's rise over the whole range as a share of the level, and a constant's χ²."""
    weights = binned.modes / 2
    level = np.average(binned.power[channel], weights=weights)
    deviations = binned.power[channel] / level - 1 if level else np.zeros_like(weights)
    x = (binned.ell - np.average(binned.ell, weights=weights)) / np.ptp(binned.ell)
    information = float(weights @ x**2)
    tilt = Estimate(float(weights @ (x * deviations)) / information, information**-0.5)
    return tilt, float(weights @ deviations**2)


def check_moments(context: RunContext, observed: Observation) -> None:
    """A pixel averages its hits, which divides the excess kurtosis of a sample's error by them."""
    probe = probe_noise(context.rng("moments"))
    scale = (np.sqrt(observed.hits) / SIGMAS[:, None, None]).astype(np.float32)
    histograms = {}
    for label, decoded in round_trips(probe, context.config.codecs):
        pixels = (observed.added[label] * scale).ravel()
        case = Case(WHITE.name, label, observed.depth)
        sample = float(stats.kurtosis((decoded - probe).astype(float), axis=None))
        expected, count = sample / observed.depth, len(pixels)
        skewness = Estimate(stats.skew(pixels), (6 / count) ** 0.5)
        kurtosis = Estimate(stats.kurtosis(pixels), (24 / count) ** 0.5)
        allowance = _KURTOSIS_ALLOWANCE * abs(expected)
        context.record(
            case.check("moments", "skewness", skewness, 0),
            case.check("moments", "excess kurtosis", kurtosis, expected, allowance),
            Case(WHITE.name, label, 1).check("moments", "excess kurtosis", Estimate(sample)),
        )
        histograms[label] = np.histogram(pixels / (pixels.std() or 1), 50, (-5, 5), density=True)
    context.results.figures["moments"] = partial(figures.histograms, histograms)
