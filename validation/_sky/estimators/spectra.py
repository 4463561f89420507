"""What is estimated from an observation's maps: spectra, noise increase and amplitudes."""

import math
from dataclasses import dataclass

import numpy as np

from ..._measures import Floats
from ..check import Estimate
from ..simulation.observe import Observation
from ..sphere.patch import Map
from ..sphere.sht import Alm, SpectrumEstimator
from .theory import increase

# A scan reaches over three rings, so blocks of this many are nearly independent.
_RINGS_PER_BLOCK = 4


@dataclass(frozen=True)
class Spectra:
    """A noise map's spectra, (channels, ℓ) each.

    `all_m` uses every mode, and `high_m` leaves out those that 1/f noise dominates. `total` is
    that of the whole map: this noise, the sky, and for a codec the control's noise too.
    """

    all_m: Floats
    high_m: Floats
    total: Floats


def spectra_of(
    estimator: SpectrumEstimator, observed: Observation, sky: Alm | None, lowest_ms: list[float]
) -> tuple[Spectra, dict[str, Spectra]]:
    """Those of the control's noise, and those of what each codec added to it."""

    def measure(alm: Alm, beneath: Alm | None) -> Spectra:
        """Adds `beneath` to `alm` in place: a copy for a full patch takes hundreds of megabytes."""
        all_m = estimator.spectra(alm)
        cut = [estimator.spectra(alm[at, None], lowest_m=m) for at, m in enumerate(lowest_ms)]
        if beneath is not None:
            alm += beneath
        return Spectra(all_m, np.vstack(cut), estimator.spectra(alm))

    control = estimator.alm(observed.noise)
    noise = measure(control, sky)
    return noise, {name: measure(estimator.alm(m), control) for name, m in observed.added.items()}


def noise_increase(
    estimator: SpectrumEstimator,
    added: Floats,
    control: Floats,
    band: tuple[int, int],
    lowest_m: float,
) -> Estimate:
    """Δσ/σ = sqrt(1 + C^added / C^noise) − 1 over a band, from one channel's two spectra."""
    binned = estimator.bin(np.stack([added, control]), np.array(band), lowest_m)
    ratio = float(binned.power[0, 0] / binned.power[1, 0])
    # The two are independent, and each is known to sqrt(2 / modes).
    error = ratio * math.sqrt(4 / binned.modes[0])
    return Estimate(increase(ratio), error / (2 * math.sqrt(1 + ratio)))


def fit_amplitude(template: Map, maps: Map) -> Estimate:
    """How much of a template the maps hold, by least squares.

    The error comes from the scatter between blocks of rings, so it holds for striped noise too.
    """

    def blocks(product: Map) -> Floats:
        rings = product.sum(axis=-1, dtype=float).ravel()
        return np.add.reduceat(rings, np.arange(0, len(rings), _RINGS_PER_BLOCK))

    cross, square = blocks(template * maps), blocks(template * template)
    share = cross.sum() / square.sum()
    return Estimate(share, float(np.linalg.norm(cross - share * square) / square.sum()))
