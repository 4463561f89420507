"""What the codecs should do, worked out without them."""

import math

import numpy as np
from scipy.special import ndtr

from ....codec import Settings
from ..._measures import Floats
from ..simulation.noise import WHITE, NoiseModel
from ..simulation.round_trip import Levels
from ..sphere.patch import Patch

# The Lloyd-Max quantiser for a Gaussian, by its bits: γ = 1 / (1 − distortion), and the entropy of
# its codes. They are not imported from the codec, so that a wrong value there fails the checks.
GAMMA = {1: math.pi / 2, 2: 1.133121, 3: 1.035784}
ENTROPY = {1: 1.0, 2: 1.911, 3: 2.825}
# The thresholds and levels of the same quantiser at 3 bits, with γ.
IDEAL_3_BITS = Levels(
    np.array([-1.74793, -1.04996, -0.50055, 0, 0.50055, 1.04996, 1.74793]),
    GAMMA[3]
    * np.array([-2.15195, -1.34391, -0.75601, -0.24509, 0.24509, 0.75601, 1.34391, 2.15195]),
)

# The default codec sends a sample beyond this many σ as an escape, with a fine step.
ESCAPE = 4.0
# The images of the spectrum that are summed for a pixel's window, which falls as 1 / alias².
_ALIASES = np.arange(-48, 49)


def gamma(settings: Settings) -> float:
    return GAMMA[settings.bits or 0]


def added_variance(settings: Settings, noise: NoiseModel, stokes: int) -> float:
    """A sample's error variance over the white level's: exact if plain, else an upper limit."""
    if settings.max_noise is not None:
        return ((1 + settings.max_noise) ** 2 - 1) * noise.white_level(stokes)
    return (gamma(settings) - 1) * noise.variance(stokes)


def increase(ratio: float) -> float:
    """Δσ/σ for a ratio of added to original noise power."""
    return math.sqrt(1 + ratio) - 1


def promise(settings: Settings) -> float:
    """The most Δσ/σ in any map: the budget, or twice what a fixed rate adds to white noise."""
    return settings.max_noise or 2 * increase(gamma(settings) - 1)


def most_bits(settings: Settings, extra_bits: float) -> float:
    """The bits a sample for data whose entropy is `extra_bits` above white noise's at its floor.

    A budget should do as well as a dithered uniform quantiser with an entropy coder. The default
    may spend as much to come back to its nominal noise.
    """
    if settings.bits and (settings.plain or not extra_bits):
        return settings.bits
    error = added_variance(settings, WHITE, 0)
    return math.log2(2 * math.pi * math.e / 12 * (1 + 1 / error)) / 2 + extra_bits


def scan_increase(settings: Settings, noise: NoiseModel, band: tuple[int, int]) -> float:
    """sqrt(1 + (γ − 1) σ²_total / P(ℓ)) − 1 in temperature, averaged over a band of the scan."""
    ratios = added_variance(settings, noise, 0) / noise.power(np.arange(*band, dtype=float), 0)
    return float(np.sqrt(1 + ratios).mean() - 1)


def map_power(
    patch: Patch, noise: NoiseModel, stokes: int, band: tuple[int, int], lowest_m: float
) -> float:
    """The mean of P over the map's modes in a band, with what its pixels alias into them.

    A scan that runs a share u of the way from one ring to the next spends 1 − u of each column in
    the first ring's pixel and u in the second's, which lies half a column further on. Sampling
    repeats P at twice the Nyquist frequency, so a pixel of few samples also lets slow noise in.
    """
    ell, turn, u, alias = np.meshgrid(
        np.linspace(*band, 41)[1::2], *[np.arange(0.05, 1, 0.1)] * 2, _ALIASES, sparse=True
    )
    opening = np.arccos(np.minimum(lowest_m / ell, 1))
    m, across = ell * np.cos(turn * opening), ell * np.sin(turn * opening)
    along = m + alias * 2 * np.pi / patch.column_step
    upper, lower = (s * np.sinc(s * along * patch.column_step / (2 * np.pi)) for s in (1 - u, u))
    window = np.abs(upper + (-1.0) ** alias * lower * np.exp(1j * across * patch.ring_step)) ** 2
    folded = (along + noise.nyquist) % (2 * noise.nyquist) - noise.nyquist
    excess = ((noise.power(folded, stokes) - 1) * window).sum(axis=3).mean(axis=(0, 2))
    return 1 + float(np.average(excess, weights=(ell * opening).ravel()))


def response(levels: Levels, signal: Floats, escape: float) -> Floats:
    """The mean decoded value of a signal in unit noise, if samples beyond `escape` are kept."""
    z = np.array([-escape, *levels.thresholds, escape]) - signal[..., None]
    below = ndtr(z)
    density = np.exp(-(z[..., [0, -1]] ** 2) / 2) / np.sqrt(2 * np.pi)
    kept = signal * (1 - below[..., -1] + below[..., 0]) + density[..., 1] - density[..., 0]
    return np.asarray(np.diff(below) @ levels.values + kept)
