"""The quantisers of least mean square error for a unit Gaussian."""

import math
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist

import numpy as np

from .._dtypes import Array


@dataclass(frozen=True)
class Quantiser:
    """The positive half of a symmetric quantiser. The first threshold is 0."""

    thresholds: Array
    levels: Array
    gamma: float
    """The factor on the levels that gives a weak signal a gain of 1."""


@cache
def lloyd_max(bits: int) -> Quantiser:
    """Each level is its interval's centroid, and each threshold lies midway between two levels."""
    count = 1 << (bits - 1)
    # With many levels, their density tends to that of a Gaussian √3 times as wide.
    wide = NormalDist(sigma=math.sqrt(3))
    thresholds = np.array([wide.inv_cdf(0.5 + index / (2 * count)) for index in range(count)])
    # Newton's method: Lloyd's own iteration needs 100,000 rounds at 8 bits.
    for _ in range(8):
        density, mass, levels = _intervals(thresholds)
        by_lower = density * (levels - thresholds) / mass
        by_upper = density[1:] * (thresholds[1:] - levels[:-1]) / mass[:-1]
        slopes = np.diag(2 - by_upper - by_lower[1:])
        inner = np.arange(count - 2)
        slopes[inner + 1, inner], slopes[inner, inner + 1] = -by_lower[1:-1], -by_upper[1:]
        thresholds[1:] -= np.linalg.solve(slopes, 2 * thresholds[1:] - levels[:-1] - levels[1:])
    density, _, levels = _intervals(thresholds)
    # A weak signal moves probability across each threshold in proportion to the density there.
    response = 2 * float(density @ np.diff(levels, prepend=0))
    return Quantiser(thresholds, levels, 1 / response)


def _intervals(thresholds: Array) -> tuple[Array, Array, Array]:
    """The density at each threshold, and the probability and centroid of the interval above it."""
    density = np.exp(-(thresholds**2) / 2) / math.sqrt(2 * math.pi)
    tails = np.array([math.erfc(threshold / math.sqrt(2)) / 2 for threshold in thresholds])
    mass = -np.diff(tails, append=0)
    return density, mass, -np.diff(density, append=0) / mass
