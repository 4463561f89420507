"""The noise of rounding decoded samples back to whole counts, for a file that stores counts.

A stream whose `meta` has `round_to` will be rounded to that quantum: one number, or one for each
detector, with 0 for none. The samples were whole quanta, so it is the error that gets rounded.
"""

import math

import numpy as np

from .._container.description import Stream
from .._dtypes import Array
from .._simd.jit import inline

ROUND_TO = "round_to"

# The variance of the lattice coder's error after and before rounding, in quanta squared, measured
# on white noise. A smaller error seldom reaches half a quantum, so rounding lessens it. To a larger
# one it adds 1/12.
_AFTER = (0.0, 0.083, 0.115, 0.184, 0.256, 0.406)
_BEFORE = (0.0, 0.083, 0.098, 0.135, 0.182, 0.322)
# From an error of this many quanta rms, rounding adds an independent 1/12 to within 0.1%.
SMOOTH_QUANTA = 1.5


def quanta_of(stream: Stream) -> Array:
    """For each detector."""
    stated = stream.meta.get(ROUND_TO, 0)
    listed = stated if isinstance(stated, list) else [stated]
    is_sound = all(isinstance(one, int | float) and 0 <= one < math.inf for one in listed)
    fits = is_sound and len(listed) in (1, stream.detectors)
    return np.full(stream.detectors, listed if fits else 0, np.float64)


@inline
def before_rounding(allowed: float, quantum: float) -> float:
    """The variance of an error that is within `allowed` both before and after it is rounded."""
    after = allowed / quantum**2
    if not 0 < after < math.inf:
        return allowed
    for knot in range(1, len(_AFTER)):
        if after <= _AFTER[knot]:
            slope = (_BEFORE[knot] - _BEFORE[knot - 1]) / (_AFTER[knot] - _AFTER[knot - 1])
            return (_BEFORE[knot] + slope * (after - _AFTER[knot])) * quantum**2
    return allowed - quantum**2 / 12


def worse_squares(errors: Array, quanta: Array) -> Array:
    """Each row's sum of squared errors, before or after rounding, whichever is larger."""
    rounded = np.rint(errors / np.where(quanta > 0, quanta, 1)[:, None]) * quanta[:, None]
    squares: Array = np.maximum(np.nansum(errors**2, axis=1), np.nansum(rounded**2, axis=1))
    return squares
