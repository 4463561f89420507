"""The paper's detector noise, as a function of the multipole along the scan."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..._measures import BAND, Floats
from ..._simulate import Tod
from ..sphere.patch import Patch

# In Hz, about SPT-3G's, and in radians a second. The paper states neither.
RATE = 152.0
SCAN_SPEED = math.radians(0.6)
# µK a sample in I, Q and U: 500 µK√s, and √2 more in polarisation.
SIGMAS = 500 * math.sqrt(RATE) * np.sqrt([1.0, 2.0, 2.0])

# The 1/f model's ℓ0, and the ℓ of its high-pass filter, for I, Q and U.
# The paper prints ℓ0 = 0 for polarisation, but its knee of 90 needs 50.
_KNEES = (1000.0, 50.0, 50.0)
_HIGH_PASSES = (336.3, 16.8, 16.8)
# At 6 ℓ0 the 1/f model is within 15% of white.
_M_CUT_IN_KNEES = 6
# Coloured noise is made in pieces far longer than it stays correlated.
_PIECE = 1 << 17
# Normal numbers are made in batches that stay in the processor's cache.
_BATCH = 1 << 14


@dataclass(frozen=True)
class NoiseModel:
    """A kind of noise, and the angle in radians between samples along the scan."""

    name: str
    coloured: bool
    step: float

    @property
    def nyquist(self) -> float:
        return math.pi / self.step

    def power(self, ell: Floats, stokes: int) -> Floats:
        """The spectrum along the scan, in units of the white level."""
        if not self.coloured:
            return np.ones_like(ell)
        ell = np.maximum(np.abs(ell), 1.0)
        rise = (1 + (_KNEES[stokes] / ell) ** 1.5) ** 2
        return np.asarray(rise * np.exp(-2 * (_HIGH_PASSES[stokes] / ell) ** 6))

    def variance(self, stokes: int) -> float:
        """The total variance of a sample, in the same units."""
        ell = np.geomspace(1, self.nyquist, 4000)
        return 1 + float(np.trapezoid(self.power(ell, stokes) - 1, ell)) / self.nyquist

    def white_level(self, stokes: int) -> float:
        """The w² that a noise budget refers to, in the same units."""
        return float(self.power(np.array(sum(BAND) * self.nyquist), stokes))

    def lowest_m(self, stokes: int) -> float:
        """Modes with a lower m, which vary slowly along the scan, are left out of spectra."""
        return _M_CUT_IN_KNEES * _KNEES[stokes] if self.coloured else 0

    def draw(self, rng: np.random.Generator, samples: int, stokes: int) -> Tod:
        """A timestream in µK."""
        sigma = np.float32(SIGMAS[stokes])
        if not self.coloured:
            tod = complex_normal(rng, -(-samples // 2)).view(np.float32)[:samples]
            tod *= sigma
            return tod
        shape = np.sqrt(self.power(np.linspace(0, self.nyquist, _PIECE // 2 + 1), stokes) / 2)
        pieces = -(-samples // _PIECE)
        modes = complex_normal(rng, pieces * len(shape)).reshape(pieces, -1)
        modes *= sigma * shape.astype(np.float32)
        return np.asarray(fft.irfft(modes, norm="ortho")).ravel()[:samples]


def _paper_step(hits: int) -> float:
    """The paper reaches every depth in 100 passes, so its deeper maps are sampled more densely."""
    return Patch(4096, 0, 0).column_step / (hits / 100)


# White and 1/f noise, sampled as for the paper's shallowest map of each; then 1/f noise as a real
# telescope samples it.
WHITE = NoiseModel("white", coloured=False, step=_paper_step(800))
DENSE = NoiseModel("1/f", coloured=True, step=_paper_step(8000))
REAL = NoiseModel("1/f-152Hz", coloured=True, step=SCAN_SPEED / RATE)


def at_depth(noise: NoiseModel, hits: int) -> NoiseModel:
    """The same noise, sampled as the paper does for a map of so many hits."""
    return NoiseModel(noise.name, noise.coloured, min(noise.step, _paper_step(hits)))


def complex_normal(rng: np.random.Generator, count: int) -> NDArray[np.complex64]:
    """Numbers whose real and imaginary parts are unit normal, and reach 5.7σ.

    Box and Muller's method vectorises, and so is five times as fast as rng.standard_normal.
    """
    values = np.empty(count, np.complex64)
    for first in range(0, count, _BATCH):
        batch = values[first : first + _BATCH]
        radius, angle = rng.random((2, len(batch)), np.float32)
        radius = np.sqrt(-2 * np.log(1 - radius))
        angle *= np.float32(2 * np.pi)
        batch.real, batch.imag = radius * np.cos(angle), radius * np.sin(angle)
    return values
