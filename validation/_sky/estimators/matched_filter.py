"""Sources on a strip of sky, and the matched filter that finds them."""

import math
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..._measures import Floats
from ..sphere.patch import Patch

SourceKind = Literal["cluster", "point"]

# 4° by 0.7°, at the resolution that the beam needs: small enough to be flat, and taken as periodic.
STRIP = Patch(4096, 72, 180)

_ARCMINUTE = math.radians(1 / 60)
# The beam's σ, for a full width at half maximum of 1.2 arcminutes.
_BEAM = 1.2 * _ARCMINUTE / math.sqrt(8 * math.log(2))
_CLUSTER_CORE, _CLUSTER_EDGE = 1.1 * _ARCMINUTE, 4 * _ARCMINUTE


class MatchedFilter:
    """The least-variance estimate of a source's peak beneath the CMB and white noise.

    A point source has the beam's shape, and a cluster a tapered β = 1 profile. `sigma` is the
    estimate's error in µK. Sources stand on even rings, where the filter is exact.
    """

    def __init__(self, kind: SourceKind, cmb: Floats, pixel_variance: float) -> None:
        shifts = (STRIP.phi0 - STRIP.phi0[0])[:, None] / STRIP.column_step
        rings, columns = (fft.fftfreq(side) for side in STRIP.shape)
        self._stagger = np.exp(-2j * np.pi * columns * shifts)
        radius = np.hypot(
            rings[:, None] * STRIP.rings * STRIP.ring_step,
            (columns * STRIP.columns + shifts) * STRIP.column_step,
        )
        if kind == "point":
            profile = np.exp(-((radius / _BEAM) ** 2) / 2)
        else:
            taper = np.exp(-((radius / _CLUSTER_EDGE) ** 2) / 2)
            profile = taper / (1 + (radius / _CLUSTER_CORE) ** 2)
        self._template = self._to_modes(profile).real

        ell = 2 * np.pi * np.hypot(rings[:, None] / STRIP.ring_step, columns / STRIP.column_step)
        sky = np.interp(ell, np.arange(2, len(cmb)), cmb[2:], right=0)
        variance = pixel_variance + sky / STRIP.pixel_area
        information = float(np.mean(self._template**2 / variance))
        self._weights = self._template / variance / information
        self.sigma = 1 / math.sqrt(information)

    def __call__(self, sky: NDArray[Any]) -> Floats:
        """The peak that a source on each pixel would have."""
        return self._to_map(self._to_modes(sky) * self._weights)

    def place(self, peaks: NDArray[Any]) -> Floats:
        """A map with a source on each pixel that is not zero."""
        return self._to_map(self._to_modes(peaks) * self._template)

    def _to_modes(self, sky: NDArray[Any]) -> NDArray[np.complex128]:
        return np.asarray(fft.fft(fft.fft(sky, axis=1) * self._stagger, axis=0))

    def _to_map(self, modes: NDArray[np.complex128]) -> Floats:
        return np.asarray(fft.ifft(fft.ifft(modes, axis=0) / self._stagger, axis=1).real)
