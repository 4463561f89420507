"""The HEALPix pixels of a patch on the equator, held as (rings, columns) arrays."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from ducc0.healpix import Healpix_Base
from numpy.typing import NDArray
from scipy.signal.windows import tukey

from ..._measures import Floats

Map = NDArray[np.float32]
Indices = NDArray[np.int64]

CHANNELS = ("TT", "EE", "BB")
# The share of each side that the cosine taper takes, both ends together.
_TAPER = 0.2


@dataclass(frozen=True)
class Patch:
    """`rings` (an even number) from north to south, and `columns` from right ascension 0."""

    nside: int
    rings: int
    columns: int

    @classmethod
    def square(cls, nside: int, area: float) -> Self:
        """As wide as high, covering `area` square degrees."""
        side = math.radians(math.sqrt(area))
        return cls(nside, 2 * round(side * 3 * nside / 4), round(side * 2 * nside / math.pi))

    @property
    def shape(self) -> tuple[int, int]:
        return self.rings, self.columns

    @property
    def column_step(self) -> float:
        """Radians of right ascension."""
        return math.pi / (2 * self.nside)

    @property
    def ring_step(self) -> float:
        """In sin(declination), in which the equatorial rings are evenly spaced."""
        return 2 / (3 * self.nside)

    @property
    def pixel_area(self) -> float:
        return self.column_step * self.ring_step

    @property
    def width(self) -> float:
        return self.columns * self.column_step

    @property
    def theta(self) -> Floats:
        return self._layout["theta"]

    @property
    def phi0(self) -> Floats:
        """Where each ring's first pixel is: every other ring is shifted by half a column."""
        return self._layout["phi0"]

    @property
    def phi(self) -> Floats:
        """Of each column, from the first."""
        return np.arange(self.columns, dtype=np.float64) * self.column_step

    @cached_property
    def mask(self) -> Map:
        return np.asarray(np.outer(*(tukey(side, _TAPER) for side in self.shape)), np.float32)

    def locate(self, z: float, phi: Floats) -> tuple[Indices, Indices]:
        """The ring and column of points at sin(declination) = z.

        What leaves the patch on one side enters on the other, where the mask is zero, so that
        the edges get as many hits as the middle.
        """
        points = np.column_stack([np.full_like(phi, math.acos(z)), phi])
        pixels = Healpix_Base(self.nside, "RING").ang2pix(points)
        ring, column = np.divmod(pixels - int(self._layout["ringstart"][0]), 4 * self.nside)
        return ring, column % self.columns

    def crop(self, maps: Map) -> Map:
        """This patch's part of the maps of a larger one."""
        first = (maps.shape[-2] - self.rings) // 2
        return maps[..., first : first + self.rings, : self.columns]

    @cached_property
    def _layout(self) -> dict[str, Floats]:
        first = 2 * self.nside - 1 - self.rings // 2
        layout = Healpix_Base(self.nside, "RING").sht_info()
        return {name: values[first : first + self.rings] for name, values in layout.items()}
