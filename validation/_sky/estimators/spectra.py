"""What is estimated from an observation's maps: spectra, noise increase and amplitudes."""

import math
from dataclasses import dataclass

import numpy as np

from ..._measures import Floats
from ..._simulate import Tod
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
    return _increase_of(float(binned.power[0, 0] / binned.power[1, 0]), binned.modes[0])


def pixel_increase(added: Map, control: Map) -> Estimate:
    """The same over every scale, from two maps of white noise."""
    powers = [np.square(values).mean(dtype=float) for values in (added, control)]
    return _increase_of(float(powers[0] / powers[1]), control.size)


def _increase_of(ratio: float, modes: float) -> Estimate:
    # The two powers are independent, and each is known to sqrt(2 / modes).
    error = ratio * math.sqrt(4 / modes)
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
    # Blocks count by their weight (Satterthwaite), and the fit takes up one of them.
    count = max(2.0, float(square.sum() ** 2 / (square @ square)))
    error = np.linalg.norm(cross - share * square) / square.sum() * math.sqrt(count / (count - 1))
    return Estimate(share, float(error), freedom=count - 1)


def worst_amplitude(templates: Tod, timestreams: Tod) -> Estimate:
    """The most significant share of a row of `templates` in its row of white `timestreams`.

    The error comes from the scatter between samples. Blocks of them would be too few, since a few
    scans hold most of the atmosphere's power.
    """
    shares = []
    for template, timestream in zip(templates, timestreams, strict=True):
        square = np.square(template, dtype=float)
        cross = np.multiply(template, timestream, dtype=float)
        share = cross.sum() / square.sum()
        error = float(np.linalg.norm(cross - share * square) / square.sum())
        shares.append(Estimate(share, error, trials=len(templates)))
    return max(shares, key=lambda share: abs(share.value) / (share.error or 1))
