"""What counts as samples, and the types that they decode to."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ._errors import InputError

Array = NDArray[Any]

_REMEDIES = {
    "c": "send the real and imaginary parts as separate rows",
    "m": "convert it to float64 seconds or int64 ticks",
    "M": "convert it to float64 seconds or int64 ticks",
    "V": "pick one numeric field",
}


def sample_type(dtype: DTypeLike) -> np.dtype[Any]:
    try:
        checked = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        raise InputError(f"{dtype!r} is not a numpy dtype: name one such as 'float32'") from None
    if checked.kind not in "biuf":
        remedy = _REMEDIES.get(checked.kind, "convert it with .astype(float)")
        raise InputError(f"samples must be real numbers, not {checked.name}: {remedy}")
    return checked


def native(dtype: DTypeLike) -> np.dtype[Any]:
    return np.dtype(dtype).newbyteorder("=")


def lossy_type(source: DTypeLike) -> np.dtype[Any]:
    """What a lossy codec decodes `source` samples to."""
    return np.dtype(np.float32 if native(source) == np.float32 else np.float64)


def as_samples(tod: ArrayLike) -> Array:
    """`tod` as a real array of one or two dimensions, not copied if it is one."""
    rows = tod if isinstance(tod, list | tuple) and len(tod) and np.ndim(tod[0]) else [tod]
    if any(np.ma.is_masked(row) for row in rows):
        raise InputError(
            "the array has masked samples, and todpack would lose the mask: pass "
            "tod.astype(float).filled(numpy.nan), since NaN comes back in place"
        )
    try:
        array = np.asarray(tod)
    except ValueError:
        raise InputError("the rows differ in length: pad them with NaN") from None
    sample_type(array.dtype)
    if array.ndim not in (1, 2):
        raise InputError(
            f"samples must be 1-D, or 2-D as (detectors, samples), but have shape {array.shape}: "
            "reshape them, as with tod.reshape(-1, tod.shape[-1])"
        )
    return array


def power_of_two(exponents: ArrayLike) -> Array:
    """Exact on every platform, which `2.0 ** exponents` need not be."""
    powers: Array = np.ldexp(1.0, np.asarray(exponents, np.int32))
    return powers
