"""The running window: a detector's earlier estimates steady the new one, while they agree."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._dtypes import Array
from ..._simd.jit import kernel

# Steady noise disagrees with its past by this much in one frame of 370.
_AGREEMENT_SIGMAS = 3
# A logarithm, because the variance of samples near 1e-200 is no float.
_ESTIMATE = np.dtype([("log_variance", float), ("samples", float)])


@dataclass(frozen=True)
class History:
    """For each row, the estimates so far, and the samples behind them. A slice is a view."""

    sigma: Array
    white: Array

    def __getitem__(self, rows: slice) -> Self:
        return type(self)(self.sigma[rows], self.white[rows])

    def copy(self) -> Self:
        return type(self)(self.sigma.copy(), self.white.copy())

    def adopt(self, other: Self) -> None:
        self.sigma[:], self.white[:] = other.sigma, other.white


def new_history(rows: int) -> History:
    return History(sigma=np.zeros(rows, _ESTIMATE), white=np.zeros(rows, _ESTIMATE))


@kernel
def pool(
    variances: Array,
    samples: Array,
    exponents: Array,
    per_row: int,
    efficiency: float,
    window: int,
    estimates: Array,
) -> None:
    """Update (pieces, tracks) variances and one part of a history, in the order of time.

    An estimate from n samples has a relative variance of 2 / (n × efficiency).
    """
    for track in range(len(estimates) * per_row):
        past = estimates[track // per_row]
        unit = exponents[track] * math.log(4)
        for piece in range(len(variances)):
            count, variance = samples[piece, track], variances[piece, track]
            if not (count >= 1 and 0 < variance < np.inf):
                continue
            change = past["log_variance"] - unit - math.log(variance)
            scatter = 2 / efficiency * (1 / count + 1 / past["samples"])
            agrees = past["samples"] > 0 and change**2 < _AGREEMENT_SIGMAS**2 * scatter
            older = max(0.0, min(past["samples"], window - count)) if agrees else 0.0
            if older:
                variances[piece, track] *= (count + older * math.exp(change)) / (count + older)
            past["log_variance"] = math.log(variances[piece, track]) + unit
            past["samples"] = count + older
