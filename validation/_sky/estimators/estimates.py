"""Estimators that several studies share, each with its one-σ error."""

import math

import numpy as np

from ..._measures import Floats
from ..check import Estimate
from ..sphere.patch import Map
from ..sphere.sht import Analyser
from .theory import increase

# A scan reaches over three rings, so blocks of this many are nearly independent.
_RINGS_PER_BLOCK = 4


def noise_increase(
    analyser: Analyser, added: Floats, control: Floats, band: tuple[int, int], lowest_m: float
) -> Estimate:
    """Δσ/σ = sqrt(1 + C^added / C^noise) − 1 over a band, from one channel's two spectra."""
    binned = analyser.bin(np.stack([added, control]), np.array(band), lowest_m)
    ratio = float(binned.power[0, 0] / binned.power[1, 0])
    # The two are independent, and each is known to sqrt(2 / modes).
    error = ratio * math.sqrt(4 / binned.modes[0])
    return Estimate(increase(ratio), error / (2 * math.sqrt(1 + ratio)))


def share_of(template: Map, maps: Map) -> Estimate:
    """How much of a template the maps hold, by least squares.

    The error comes from the scatter between blocks of rings, so it holds for striped noise too.
    """

    def blocks(product: Map) -> Floats:
        rings = product.sum(axis=-1, dtype=float).ravel()
        return np.add.reduceat(rings, np.arange(0, len(rings), _RINGS_PER_BLOCK))

    cross, square = blocks(template * maps), blocks(template * template)
    share = cross.sum() / square.sum()
    return Estimate(share, float(np.linalg.norm(cross - share * square) / square.sum()))
