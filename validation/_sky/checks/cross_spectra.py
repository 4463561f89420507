"""Cross-spectra of independent halves: unbiased with γ, and low by 1/γ² without it."""

import math
from functools import partial

import numpy as np

from .. import figures
from ..check import GAIN_ALLOWANCE, Case, Estimate
from ..context import RunContext
from ..estimators.theory import gamma
from ..simulation.noise import WHITE
from ..simulation.observe import Observation
from ..simulation.round_trip import PLAIN, label_without_gamma
from ..sphere.patch import Map
from ..sphere.sht import Alm

# The codec subtracts each track's mean, over some 10° of scan, and sends it apart, so γ does not
# scale it. Each ring's mean and the modes of low m are therefore left out of the comparison.
_LOWEST_M = 100
# Beyond this the CMB is too weak to add to the comparison.
_HIGHEST_ELL = 2000


def check_halves(context: RunContext, first: Observation, second: Observation) -> None:
    """Each codec's TT cross-spectrum over the control's, so that the sky's own scatter cancels."""
    estimator = context.estimator
    edges = estimator.edges(_LOWEST_M, min(_HIGHEST_ELL, context.config.lmax))
    spectrum = partial(estimator.spectra, lowest_m=_LOWEST_M)
    binned = partial(estimator.bin, edges=edges, lowest_m=_LOWEST_M)

    def modes(*parts: Map) -> Alm:
        temperature = context.sky[:1] + sum(part[:1] for part in parts)
        return estimator.alm(temperature - temperature.mean(axis=2, keepdims=True))

    controls = [modes(half.noise) for half in (first, second)]
    control = binned(spectrum(*controls))
    signal = binned(spectrum(modes())).power[0]
    total = np.mean([binned(spectrum(alm)).power[0] for alm in controls], axis=0)
    # Inverse-variance weights, given that codec and control differ only by the added noise.
    weights = control.modes * signal / total

    expected = {settings.label: 1.0 for settings in context.config.codecs}
    expected |= {label_without_gamma(settings): gamma(settings) ** -2 for settings in PLAIN}
    shown = {}
    for label, factor in expected.items():
        maps = [modes(half.noise, half.added[label]) for half in (first, second)]
        cross = binned(spectrum(*maps)).power[0]
        # Only the map less the scaled control scatters, and it is independent between the halves.
        residual = binned(spectrum(maps[0] - math.sqrt(factor) * controls[0])).power[0]
        errors = np.sqrt((2 * factor * total + residual) * residual / control.modes)
        scale = weights @ control.power[0]
        found = Estimate(weights @ cross / scale, np.linalg.norm(weights * errors) / abs(scale))
        codec, _, without = label.partition("-no-")
        case = Case(WHITE.name, codec, first.depth + second.depth)
        subject = "TT without γ" if without else "TT"
        context.record(case.check("halves", subject, found, factor, 2 * GAIN_ALLOWANCE))
        shown[label] = (found, factor, cross)
    context.results.figures["halves"] = partial(figures.halves, control, shown)
