"""Cross-spectra of independent halves: unbiased with γ, and low by 1/γ² without it."""

import math
from functools import partial

import numpy as np

from .. import figures
from ..check import GAIN_ALLOWANCE, Case, Estimate
from ..context import Lab
from ..estimators.theory import gamma
from ..simulation.noise import WHITE
from ..simulation.observe import Observation
from ..simulation.round_trip import PLAIN, label_without_gamma
from ..sphere.patch import Map
from ..sphere.sht import Alm

# A codec keeps the mean of some 10° of scan apart, and γ does not act on that. So each ring's mean
# is left out, and so are the modes that hardly vary over such a length.
_LOWEST_M = 100
_HIGHEST_ELL = 2000


def check_halves(lab: Lab, first: Observation, second: Observation) -> None:
    """Each codec's TT cross-spectrum over the control's, so that the sky's own scatter cancels."""
    analyser = lab.analyser
    edges = analyser.edges(_LOWEST_M, min(_HIGHEST_ELL, lab.plan.lmax))
    spectrum = partial(analyser.spectra, lowest_m=_LOWEST_M)
    binned = partial(analyser.bin, edges=edges, lowest_m=_LOWEST_M)

    def modes(*parts: Map) -> Alm:
        temperature = lab.sky[:1] + sum(part[:1] for part in parts)
        return analyser.alm(temperature - temperature.mean(axis=2, keepdims=True))

    controls = [modes(half.noise) for half in (first, second)]
    control = binned(spectrum(*controls))
    signal = binned(spectrum(modes())).power[0]
    total = np.mean([binned(spectrum(alm)).power[0] for alm in controls], axis=0)
    # Best for a comparison in which only the added noise is new.
    weights = control.modes * signal / total

    expected = {settings.label: 1.0 for settings in lab.plan.codecs}
    expected |= {label_without_gamma(settings): gamma(settings) ** -2 for settings in PLAIN}
    shown = {}
    for label, factor in expected.items():
        maps = [modes(half.noise, half.added[label]) for half in (first, second)]
        cross = binned(spectrum(*maps)).power[0]
        # What is not the control, scaled as predicted, is independent between the halves.
        new = binned(spectrum(maps[0] - math.sqrt(factor) * controls[0])).power[0]
        errors = np.sqrt((2 * factor * total + new) * new / control.modes)
        scale = weights @ control.power[0]
        found = Estimate(weights @ cross / scale, np.linalg.norm(weights * errors) / abs(scale))
        codec, _, without = label.partition("-no-")
        case = Case(WHITE.name, codec, first.depth + second.depth)
        subject = "TT without γ" if without else "TT"
        lab.record(case.check("halves", subject, found, factor, 2 * GAIN_ALLOWANCE))
        shown[label] = (found, factor, cross)
    lab.findings.figures["halves"] = partial(figures.halves, control, shown)
