"""The spectra of the compressed maps against the input."""

from dataclasses import replace
from functools import partial

import numpy as np

from ....codec import Settings
from .. import figures
from ..check import GAIN_ALLOWANCE, POWER_ALLOWANCE, Case, Estimate, Method
from ..context import Lab
from ..estimators.spectra import Spectra
from ..estimators.theory import added_variance
from ..simulation.noise import SIGMAS, WHITE
from ..simulation.observe import Observation
from ..sphere.patch import CHANNELS


def check_sky(lab: Lab) -> None:
    """The realisation's power over what CAMB's spectra give under the mask.

    It is not judged. It says nothing of a codec, and in a small patch it scatters more than its
    count of modes says, because the mask spreads the power of a few large ones over every bin.
    """
    whole = lab.analyser.bin(lab.analyser.spectra(lab.sky_alm), lab.signal_edges)
    ratios = np.average(whole.power / lab.coupling.expect(lab.cmb[:3]), 1, whole.modes)
    for channel, ratio in zip(CHANNELS, ratios, strict=True):
        found = Estimate(ratio, np.sqrt(2 / whole.modes.sum()))
        lab.record(Case("none", "none").check("sky", channel, found, 1, allowance=None))


def check_recovery(
    lab: Lab, seen: Observation, method: Method, control: Spectra, added: dict[str, Spectra]
) -> None:
    """Each map's spectra must be those of the sky that went in plus the predicted noise."""
    analyser, edges = lab.analyser, lab.signal_edges
    sky = analyser.spectra(lab.sky_alm)
    signal = analyser.bin(sky, edges).power
    exposure = np.average(1 / seen.hits, weights=lab.patch.mask**2)
    white = (SIGMAS**2 * lab.patch.pixel_area * exposure)[:, None]
    shown = {}
    for label, spectra in {"control": control, **added}.items():
        extra = 0 if label == "control" else added_variance(Settings.from_label(label), WHITE, 0)
        noise = white * (1 + extra)
        found = analyser.bin(spectra.total, edges)
        # The sky is known, so only the terms with noise in them scatter.
        variance = 2 * noise * (2 * signal + noise) / found.modes
        variance += (2 * GAIN_ALLOWANCE * signal) ** 2 + (POWER_ALLOWANCE * extra * white) ** 2
        chi2 = ((found.power - signal - noise) ** 2 / variance).sum(axis=1)
        case = Case(WHITE.name, label, seen.depth, method)
        for channel, value in zip(CHANNELS, chi2, strict=True):
            lab.record(case.check_fit("recovery", channel, value, len(found.ell)))
        power, error = lab.coupling.decouple(found)
        expected, _ = lab.coupling.decouple(replace(found, power=signal + noise))
        shown[label] = figures.Recovered(found.ell, power, error, expected, noise)
    lab.findings.figures[f"recovery {method}"] = partial(figures.recovery, lab.cmb[:3], shown)
