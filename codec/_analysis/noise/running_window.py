"""The running window: a detector's earlier estimates steady the new one, while they agree."""

import math

import numpy as np

from ..._dtypes import Array
from ..._simd.jit import kernel

SIGMA, WHITE = 0, 1
_AGREEMENT_SIGMAS = 3


def new_history(rows: int) -> Array:
    """For each row, for σ and the white level: a log variance and the samples behind it."""
    return np.zeros((rows, 2, 2))


@kernel
def pool(
    variances: Array,
    samples: Array,
    exponents: Array,
    per_row: int,
    efficiency: float,
    window: int,
    history: Array,
    which: int,
) -> None:
    """Update (pieces, tracks) variances and the history, in the order of time.

    An estimate from n samples has a relative variance of 2 / (n × efficiency).
    """
    for track in range(len(history) * per_row):
        past = history[track // per_row, which]
        # Logarithms, because the variance of samples near 1e-200 is no float.
        unit = exponents[track] * math.log(4)
        for piece in range(len(variances)):
            count, variance = samples[piece, track], variances[piece, track]
            if not (count >= 1 and 0 < variance < np.inf):
                continue
            change = past[0] - unit - math.log(variance)
            scatter = 2 / efficiency * (1 / count + 1 / past[1])
            agrees = past[1] > 0 and change**2 < _AGREEMENT_SIGMAS**2 * scatter
            older = max(0.0, min(past[1], window - count)) if agrees else 0.0
            if older:
                variances[piece, track] *= (count + older * math.exp(change)) / (count + older)
            past[0], past[1] = math.log(variances[piece, track]) + unit, count + older
