"""Undoes the mask's mixing of multipoles, and of E with B (the MASTER method).

The mask multiplies the correlation function by its own, so the coupling between two bins is one
integral over angle. That avoids the matrix between single multipoles, which has 10⁸ entries.
"""

import numpy as np
from ducc0 import misc, sht

from ..._measures import Floats
from .patch import Indices
from .sht import Bandpowers, SpectrumEstimator


class ModeCoupling:
    """Turns masked TT, EE and BB spectra into D_ℓ = ℓ(ℓ + 1) C_ℓ / 2π, flat in each bin."""

    def __init__(self, estimator: SpectrumEstimator, edges: Indices) -> None:
        self._estimator = estimator
        self._edges = edges
        # Gauss-Legendre nodes for a product of three Legendre series of degree lmax.
        nodes = 3 * estimator.lmax // 2
        self._theta = misc.GL_thetas(nodes)
        ell = estimator.ell
        mask = estimator.spectra(estimator.alm(np.ones((1, *estimator.patch.shape), np.float32)))
        self._weights = misc.GL_weights(nodes, 1) * self._correlation(mask[0])[0] * 4 * np.pi

        inside = (ell >= edges[:-1, None]) & (ell < edges[1:, None])
        means = inside / (inside @ (2 * ell + 1))[:, None]
        self._means = np.stack([self._correlation(mean) for mean in means], axis=1)
        flat = inside * 2 * np.pi / np.maximum(ell * (ell + 1), 1)
        t, same, other = self._couple(np.stack([self._correlation(c) for c in flat], axis=2))
        zero = np.zeros_like(t)
        matrix = np.block([[t, zero, zero], [zero, same, other], [zero, other, same]])
        self._inverse = np.linalg.inv(matrix)

    def decouple(self, binned: Bandpowers) -> tuple[Floats, Floats]:
        """D_ℓ and its error, from the sample variance of all that is in each bin."""
        power = self._inverse @ binned.power.ravel()
        error = np.sqrt(self._inverse**2 @ binned.error.ravel() ** 2)
        return power.reshape(3, -1), error.reshape(3, -1)

    def expect(self, spectra: Floats) -> Floats:
        """The binned spectra that the estimator finds, on average, in a sky with these C_ℓ."""
        t, same, other = self._couple(np.stack([self._correlation(c) for c in spectra], axis=2))
        return np.stack([t[:, 0], same[:, 1] + other[:, 2], same[:, 2] + other[:, 1]])

    def _couple(self, sky: Floats) -> tuple[Floats, Floats, Floats]:
        """Into each bin: T from T, E from E (as B from B), and E from B (as B from E)."""
        t, plus, minus = (self._means * self._weights) @ sky
        return t, (plus + minus) / 2, (plus - minus) / 2

    def _correlation(self, spectrum: Floats) -> Floats:
        """Σ (2ℓ + 1) C_ℓ d(θ) / 4π for Wigner's d00, ±d22 and ±d2−2."""
        lmax = int(np.flatnonzero(spectrum).max(initial=2))
        alm = np.zeros((2, lmax + 1), complex)
        alm[0] = (spectrum * np.sqrt((2 * self._estimator.ell + 1) / (4 * np.pi)))[: lmax + 1]
        layout = {"lmax": lmax, "theta": self._theta, "mstart": np.array([0], np.uint64)}
        [t] = sht.alm2leg(alm=alm[:1], spin=0, mval=np.array([0], np.uint64), **layout)[..., 0]
        q, u = sht.alm2leg(alm=alm, spin=2, mval=np.array([2], np.uint64), **layout)[..., 0]
        # Of the two sums, d22 is the one that does not vanish at θ = 0.
        plus, minus = sorted([q.real + u.imag, q.real - u.imag], key=lambda d: -abs(d[0]))
        return np.stack([t.real, plus, minus])
