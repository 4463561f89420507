"""What the encoder measured, so that the ground knows the loss without the originals."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._coders.lloyd_max import lloyd_max
from .._container.header import FrameHeader
from .._container.partition import Tracks
from .._dtypes import Array, power_of_two
from .._model.piecewise import from_code
from .._settings import Method
from .body import RESCUED, VERBATIM, CodedTracks

# A budget is met on average. The error of a track of 256 samples scatters by 8% around that.
_BUDGET_TOLERANCE = 1.25


def nominal_noise(bits: int) -> float:
    """The noise increase of a fixed rate on white noise."""
    return math.sqrt(lloyd_max(bits).gamma) - 1


def promised_noise(header: FrameHeader) -> float:
    """The noise increase above which a detector is over its codec's promise."""
    if header.method.is_fixed_rate:
        return 2 * nominal_noise(header.bits)
    return _BUDGET_TOLERANCE * header.max_noise if header.method is Method.BUDGET else 0.0


@dataclass(frozen=True)
class Receipt:
    """One rms for each row of a frame, in the data's units. All are 0 for a row sent verbatim."""

    sigma: Array
    white: Array
    floor: Array
    """Where it changes in time, the steady floor that the same error would harm as much."""
    error: Array
    rescued: Array
    """Whether some of the row left the fixed rate for a lattice, to keep its promise."""
    promise: float
    has_floor: bool
    """Version 1 measured no floor. The white level stands in, which can understate the harm."""

    @property
    def noise_increase(self) -> Array:
        result: Array = np.hypot(1, _ratio(self.error, self.floor)) - 1
        return result

    @classmethod
    def of(cls, header: FrameHeader, coded: CodedTracks | None) -> Self:
        tracks, has_floor = Tracks(header.count, header.samples), header.version > 1
        sigma, white, floor, error = np.zeros((4, tracks.rows))
        rescued = np.zeros(tracks.rows, bool)
        if coded:
            # A version 1 frame that was converted has white levels, but floors of 0.
            has_floor &= bool(coded.receipts.floor.any() or not coded.receipts.white.any())
            kinds = coded.kinds[: tracks.number].reshape(tracks.rows, -1)
            sigmas = coded.by_track(lambda model: model.sigma.rms(model.length))
            sizes = np.array([sigmas, *map(from_code, coded.receipts)])
            sizes = (sizes * power_of_two(coded.units.exponents))[:, : tracks.number]
            sizes = sizes.reshape(4, *kinds.shape) * (kinds != VERBATIM)
            roots = np.sqrt(np.maximum((kinds != VERBATIM).sum(axis=1), 1))
            # hypot, because the square of 1e-200 is no float.
            sigma, white, floor, error = np.hypot.reduce(sizes, axis=2) / roots
            # A quiet track's harm must not hide behind a loud one's floor.
            harm = np.hypot.reduce(_ratio(sizes[3], sizes[2]), axis=1) / roots
            floor = np.where(harm > 0, _ratio(error, harm), floor) if has_floor else white
            rescued = (kinds == RESCUED).any(axis=1)
        return cls(sigma, white, floor, error, rescued, promised_noise(header), has_floor)


def _ratio(above: Array, below: Array) -> Array:
    ratio: Array = np.divide(above, below, out=np.zeros_like(above), where=below > 0)
    return ratio
