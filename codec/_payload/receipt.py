"""What the encoder measured, so that the ground knows the loss without the originals."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._container.partition import Tracks
from .._dtypes import Array, power_of_two
from .._model.piecewise import from_code
from .body import CodedTracks


@dataclass(frozen=True)
class Receipt:
    """One rms for each row of a frame, in the data's units. All are 0 for a row sent verbatim."""

    sigma: Array
    white: Array
    error: Array

    @property
    def noise_increase(self) -> Array:
        ratio = np.divide(
            self.error, self.white, out=np.zeros_like(self.error), where=self.white > 0
        )
        result: Array = np.hypot(1, ratio) - 1
        return result

    @classmethod
    def of(cls, coded: CodedTracks | None, tracks: Tracks) -> Self:
        if coded is None:
            return cls(*np.zeros((3, tracks.rows)))
        model = coded.signal.model
        sizes = np.array([model.sigma.rms(model.length), *from_code(coded.receipts)]) * model.coded
        sizes = (sizes * power_of_two(coded.units.exponents))[:, : tracks.number]
        counts = model.coded[: tracks.number].reshape(tracks.rows, -1).sum(axis=1)
        # hypot, because the square of 1e-200 is no float.
        totals = np.hypot.reduce(sizes.reshape(3, tracks.rows, -1), axis=2)
        sigma, white, error = totals / np.sqrt(np.maximum(counts, 1))
        return cls(sigma, white, error)
