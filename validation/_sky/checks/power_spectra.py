"""The spectra of the compressed maps against the input."""

from dataclasses import replace
from functools import partial

import numpy as np

from ....codec import Settings
from ..._measures import Floats
from .. import figures
from ..check import GAIN_ALLOWANCE, POWER_ALLOWANCE, Case, Estimate, MapMethod
from ..context import RunContext
from ..estimators.spectra import Spectra
from ..estimators.theory import added_variance
from ..simulation.noise import SIGMAS, WHITE
from ..simulation.observe import Observation
from ..sphere.patch import CHANNELS


def check_sky(context: RunContext) -> None:
    """The realisation's power over what CAMB's spectra give under the mask.

    It is not judged. It says nothing of a codec, and in a small patch it scatters more than its
    count of modes says, because the mask spreads the power of a few large ones over every bin.
    """
    whole = context.estimator.bin(context.estimator.spectra(context.sky_alm), context.signal_edges)
    ratios = np.average(whole.power / context.coupling.expect(context.cmb[:3]), 1, whole.modes)
    for channel, ratio in zip(CHANNELS, ratios, strict=True):
        found = Estimate(ratio, np.sqrt(2 / whole.modes.sum()))
        context.record(Case("none", "none").check("sky", channel, found, 1, allowance=None))


def check_recovery(
    context: RunContext,
    observed: Observation,
    method: MapMethod,
    control: Spectra,
    added: dict[str, Spectra],
) -> None:
    """Each map's spectra must be those of the sky that went in plus the predicted noise."""
    estimator, edges = context.estimator, context.signal_edges
    sky = estimator.spectra(context.sky_alm)
    signal = estimator.bin(sky, edges).power
    exposure = np.average(1 / observed.hits, weights=context.patch.mask**2)
    white = (SIGMAS**2 * context.patch.pixel_area * exposure)[:, None]
    shown = {}
    for label, spectra in {"control": control, **added}.items():
        extra = 0.0 if label == "control" else _added_share(context, label, spectra, white)
        noise = white * (1 + extra)
        found = estimator.bin(spectra.total, edges)
        # The sky is known, so only the terms with noise in them scatter.
        variance = 2 * noise * (2 * signal + noise) / found.modes
        variance += (2 * GAIN_ALLOWANCE * signal) ** 2 + (POWER_ALLOWANCE * extra * white) ** 2
        chi2 = ((found.power - signal - noise) ** 2 / variance).sum(axis=1)
        case = Case(WHITE.name, label, observed.depth, method)
        for channel, value in zip(CHANNELS, chi2, strict=True):
            context.record(case.check_fit("recovery", channel, value, len(found.ell)))
        power, error = context.coupling.decouple(found)
        expected, _ = context.coupling.decouple(replace(found, power=signal + noise))
        shown[label] = figures.RecoveredSpectra(found.ell, power, error, expected, noise)
    context.results.figures[f"recovery {method}"] = partial(
        figures.recovery, context.cmb[:3], shown
    )


def _added_share(context: RunContext, label: str, added: Spectra, white: Floats) -> Floats | float:
    """The added power to expect, over the detector's.

    Theory is exact for the plain codecs. The others may add less than their limit, and to expect
    the limit would let that shortfall cancel a gain that is too high.
    """
    settings = Settings.from_label(label)
    limit = added_variance(settings, WHITE, 0)
    if settings.plain:
        return limit
    measured = context.estimator.bin(added.all_m, np.array([2, context.config.lmax])).power
    return np.asarray(np.minimum(measured / white, limit))
