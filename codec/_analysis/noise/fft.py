"""The complex Fourier transform of sixteen tracks at once."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._simd.jit import inline
from ..._simd.load_store import broadcast, load, store
from ..._simd.vector import Lanes, fma

# So many rows stay in the fastest cache.
_CACHED_ROWS = 512


class FftPlan(NamedTuple):
    cosines: Array
    sines: Array
    places: Array  # the row in which each frequency ends up


@cache
def fft_plan(size: int) -> FftPlan:
    angles = 2 * np.pi * np.arange(size) / size
    digits = size.bit_length() - 1
    places = 2 * np.array([int(f"{index:0{digits}b}"[::-1], 2) for index in range(size)])
    cosines, sines = np.array([np.cos(angles), -np.sin(angles)], np.float32)
    return FftPlan(cosines, sines, places)


@inline
def _put(z: Array, row: int, real: Lanes, imaginary: Lanes, transform: FftPlan, angle: int) -> None:
    if angle >= 0:
        cos, sin = broadcast(transform.cosines, angle), broadcast(transform.sines, angle)
        real, imaginary = fma(real, cos, -imaginary * sin), fma(real, sin, imaginary * cos)
    store(z, row, real)
    store(z, row + 1, imaginary)


@inline
def _butterfly(z: Array, a: int, quarter: int, transform: FftPlan, angle: int) -> None:
    """Two halvings at a time. A negative `angle` is no turn at all."""
    b, c, d = a + quarter, a + 2 * quarter, a + 3 * quarter
    ar, ai, br, bi = load(z, a), load(z, a + 1), load(z, b), load(z, b + 1)
    cr, ci, dr, di = load(z, c), load(z, c + 1), load(z, d), load(z, d + 1)
    ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
    br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
    store(z, a, ar + br)
    store(z, a + 1, ai + bi)
    _put(z, b, ar - br, ai - bi, transform, 2 * angle)
    _put(z, c, cr + di, ci - dr, transform, angle)
    _put(z, d, cr - di, ci + dr, transform, 3 * angle)


@inline
def _split(z: Array, span: int, least: int, transform: FftPlan) -> int:
    """Transforms of `span` rows become ones of at most `least`, which is returned."""
    while span > least:
        quarter, turn = span // 4, 2 * len(transform.cosines) // span
        for start in range(0, len(z), span):
            for offset in range(quarter // 2):
                # The mask changes nothing, but shows LLVM that the angle is not negative.
                _butterfly(z, start + 2 * offset, quarter, transform, offset * turn & 0xFFFF)
        span = quarter
    return span


@inline
def fft(z: Array, transform: FftPlan) -> None:
    """In place, by decimation in frequency.

    Real and imaginary parts alternate along the rows of `z`.
    """
    size = _split(z, len(z), _CACHED_ROWS, transform)
    for first in range(0, len(z), size):
        part = z[first : first + size]
        if _split(part, size, 8, transform) == 8:
            for start in range(0, size, 8):
                _butterfly(part, start, 2, transform, -1)
        else:
            for start in range(0, size, 4):
                for a in range(start, start + 2):
                    one, other = load(part, a), load(part, a + 2)
                    store(part, a, one + other)
                    store(part, a + 2, one - other)
