"""Spherical harmonic transforms of a patch, at a cost that falls with its area."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from ducc0 import sht
from numpy.typing import NDArray

from ..._measures import Floats
from .patch import Indices, Map, Patch

# Harmonic coefficients. The axes are the channel (T, E, B, or only T), the m in use, and ℓ from 0.
Alm = NDArray[np.complex64]

# Maps are transformed as if repeated around the equator, at least this many widths apart.
_PERIOD = 1.5
# A bin is this many times the patch's resolution in ℓ, 2π / width, so that bins hardly correlate.
_BIN_RESOLUTIONS = 3


def synthesise(patch: Patch, alm: Alm, ms: Indices) -> Map:
    """What the modes with these m add to the I, Q and U maps."""
    flat = alm.reshape(len(alm), -1)
    layout = _layout(patch, ms, alm.shape[2] - 1)
    legs = np.concatenate([sht.alm2leg(alm=flat[at], spin=s, **layout) for at, s in _spins(flat)])
    legs *= _phasors(patch.phi0, ms) * np.where(ms, 2, 1).astype(np.float32)
    waves = _phasors(patch.phi, ms)
    return np.asarray(legs.view(np.float32) @ waves.conj().view(np.float32).T)


@dataclass(frozen=True)
class Bandpowers:
    """Spectra in bins: `power` is (channels, bins), and `modes` counts the independent ones."""

    ell: Floats
    power: Floats
    modes: Floats

    @property
    def error(self) -> Floats:
        return np.asarray(np.abs(self.power) * np.sqrt(2 / self.modes))


class SpectrumEstimator:
    """Spectra of apodised maps.

    A patch that spans 1/k of the equator has only one independent m in k, so the others are not
    computed. Spectra are divided by the mask's mean square, which is all that a flat one needs.
    """

    def __init__(self, patch: Patch, lmax: int, threads: int = 1) -> None:
        self.patch = patch
        self.lmax = lmax
        self.ell = np.arange(lmax + 1.0)
        self.bin_width = 100 * math.ceil(_BIN_RESOLUTIONS * 2 * math.pi / patch.width / 100)
        self._stride = max(1, int(2 * math.pi / (_PERIOD * patch.width)))
        self._ms = np.arange(0, lmax + 1, self._stride)
        self._threads = threads
        w2, w4 = (np.sum(patch.mask**n, dtype=float) * patch.pixel_area / 4 / np.pi for n in (2, 4))
        self._sine = np.average(np.sin(patch.theta), weights=(patch.mask**2).sum(axis=1))
        self._mean_square = float(w2)
        self.sky_fraction = float(w2**2 / w4)
        waves = _phasors(patch.phi, self._ms)
        self._waves = waves.conj().view(np.float32)

    def alm(self, maps: Map) -> Alm:
        """The modes of I, or of I, Q and U."""
        legs = ((maps * self.patch.mask) @ self._waves).view(np.complex64)
        legs *= _phasors(self.patch.phi0, self._ms).conj() * np.float32(self.patch.pixel_area)
        alm = np.zeros((len(maps), len(self._ms) * (self.lmax + 1)), np.complex64)
        layout = _layout(self.patch, self._ms, self.lmax)
        for at, spin in _spins(alm):
            sht.leg2alm(leg=legs[at], alm=alm[at], spin=spin, nthreads=self._threads, **layout)
        return alm.reshape(len(maps), len(self._ms), -1)

    def spectra(self, first: Alm, second: Alm | None = None, lowest_m: float = 0) -> Floats:
        """(channels, ℓ): the auto- or cross-spectra of the modes with m ≥ lowest_m."""
        start = int(np.searchsorted(self._ms, lowest_m))
        a, b = (x[:, start:].view(np.float32) for x in (first, first if second is None else second))
        weights = np.where(self._ms[start:], 2, 1).astype(np.float32) * self._stride
        sums = np.einsum("cml,cml,m->cl", a, b, weights).reshape(len(a), -1, 2).sum(2, dtype=float)
        count = self._mode_count(lowest_m) * self._mean_square
        return np.asarray(np.divide(sums, count, out=np.zeros_like(sums), where=count > 0))

    def bin(self, spectra: Floats, edges: Indices, lowest_m: float = 0) -> Bandpowers:
        """Means over edges[i] ≤ ℓ < edges[i + 1], each mode with the same weight."""
        count = self._mode_count(lowest_m)

        def total(values: Floats) -> Floats:
            return np.add.reduceat((values * count)[..., : edges[-1]], edges[:-1], axis=-1)

        modes = total(np.ones_like(count))
        ell = total(self.ell) / modes
        return Bandpowers(ell, total(spectra) / modes, modes * self.sky_fraction)

    def edges(self, low: float, high: float) -> Indices:
        """As many bins as fit between two multipoles."""
        bins = max(1, int((high - low) // self.bin_width))
        return np.linspace(low, high, bins + 1).astype(np.int64)

    def _mode_count(self, lowest_m: float) -> Floats:
        # m / (ℓ sin θ) is the cosine of a wave's angle to the scan, which is uniform.
        cut = max(0.0, (math.ceil(lowest_m / self._stride) - 0.5) * self._stride)
        share = np.arccos(np.minimum(cut / (self.ell + 0.5) / self._sine, 1)) * 2 / np.pi
        return np.asarray((2 * self.ell + 1) * share)


def _phasors(angles: Floats, ms: Indices) -> Alm:
    return np.exp(1j * np.outer(angles, ms)).astype(np.complex64)


def _spins(alm: Alm) -> list[tuple[slice, int]]:
    """The channels of each transform, and its spin: T, then E and B if they are there."""
    return [(slice(0, 1), 0), (slice(1, 3), 2)][: 1 + len(alm) // 3]


def _layout(patch: Patch, ms: Indices, lmax: int) -> dict[str, Any]:
    starts = np.arange(len(ms), dtype=np.uint64) * (lmax + 1)
    return {"lmax": lmax, "theta": patch.theta, "mval": ms.astype(np.uint64), "mstart": starts}
