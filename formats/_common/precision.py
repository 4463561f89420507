"""Where floats are too coarse for the numbers that pass through them."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

_WHOLE_IN_A_DOUBLE = 1 << 53
# A step of this share of the noise adds under 0.005% to it.
_NEGLIGIBLE_STEP = 1 / 30


def beyond_doubles(values: NDArray[Any]) -> NDArray[np.bool_]:
    """The integers that float64, to which a lossy codec decodes them, may not hold."""
    if not is_wide_integer(values.dtype):
        return np.zeros(values.shape, bool)
    return (values > _WHOLE_IN_A_DOUBLE) | (
        values < -_WHOLE_IN_A_DOUBLE * (values.dtype.kind == "i")
    )


def is_wide_integer(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "iu" and dtype.itemsize == 8


def single_steps(rows: NDArray[Any]) -> NDArray[np.float64]:
    """The spacing of float32 at each row's level, or 0 where that is lost in its noise."""
    with warnings.catch_warnings(action="ignore"):  # A row may be all NaN.
        steps = np.spacing(np.nanmedian(np.abs(rows), axis=1).astype(np.float32))
        noise = np.nanmedian(np.abs(np.diff(rows)), axis=1)
        is_felt = (steps > _NEGLIGIBLE_STEP * noise) & (np.ptp(np.nan_to_num(rows), axis=1) > 0)
    return np.where(is_felt, steps, 0).astype(np.float64)
