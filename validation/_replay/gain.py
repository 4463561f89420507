"""Gain, measured by adding a known weak signal to a recording's own samples."""

import math
from dataclasses import dataclass

import numpy as np

from ...codec.internal import Array
from .._measures import Floats, difference

# The injected signal's rms, in white levels. It adds only 9% to the variance that a codec sees.
_STRENGTH = 0.3


@dataclass(frozen=True)
class GainSums:
    """The sums behind 1 + Σ error·s / Σ s², in white levels, so that they add over files.

    `overlap` is Σ error·s, `scatter` is Σ (error·s)², and `power` is Σ s².
    """

    overlap: float = 0.0
    scatter: float = 0.0
    power: float = 0.0

    def __add__(self, other: "GainSums") -> "GainSums":
        return GainSums(
            self.overlap + other.overlap, self.scatter + other.scatter, self.power + other.power
        )

    @property
    def value(self) -> float:
        return 1 + self.overlap / self.power if self.power else math.nan

    @property
    def uncertainty(self) -> float:
        return math.sqrt(self.scatter) / self.power if self.power else math.nan


class GainProbe:
    """Live detectors with a random signal added. They keep their type, and so their codec path."""

    def __init__(self, tod: Array, white: Floats, rng: np.random.Generator) -> None:
        self.white = white
        signal = _STRENGTH * white[:, None] * rng.standard_normal(tod.shape)
        if tod.dtype.kind == "f":
            with np.errstate(over="ignore"):
                added = (tod + signal).astype(tod.dtype)
            self.tod = np.where(np.isfinite(added), added, tod)
        else:
            # Whole counts, rounded at random so that a signal under one count is still there.
            counts = np.floor(signal + rng.random(tod.shape))
            added = tod + counts.astype(np.int64).astype(tod.dtype)
            wrapped = (added < tod) != (counts < 0)
            self.tod = np.where(wrapped, tod, added)
        self._signal = difference(tod, self.tod) / white[:, None]

    def measure(self, decoded: Array) -> GainSums:
        with np.errstate(all="ignore"):
            products = difference(self.tod, decoded) / self.white[:, None] * self._signal
            # Not np.vdot, whose rounding depends on how many threads a worker has.
            sums = products.sum(), np.square(products).sum(), np.square(self._signal).sum()
        return GainSums(*map(float, sums))
