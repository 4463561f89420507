"""The complex Fourier transform of sixteen tracks at once."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._simd.jit import inline
from ..._simd.load_store import load, store
from ..._simd.vector import Lanes, fma


class FftPlan(NamedTuple):
    cosines: Array
    sines: Array
    places: Array  # where each frequency ends up


@cache
def fft_plan(size: int) -> FftPlan:
    angles = 2 * np.pi * np.arange(size) / size
    digits = size.bit_length() - 1
    places = np.array([int(f"{index:0{digits}b}"[::-1], 2) for index in range(size)])
    cosines, sines = np.array([np.cos(angles), -np.sin(angles)], np.float32)
    return FftPlan(cosines, sines, places)


@inline
def _store_turned(
    z: Array, row: int, real: Lanes, imaginary: Lanes, cos: float, sin: float
) -> None:
    if sin:
        real, imaginary = fma(real, cos, imaginary * -sin), fma(real, sin, imaginary * cos)
    store(z, (row, 0), real)
    store(z, (row, 1), imaginary)


@inline
def fft(z: Array, transform: FftPlan) -> None:
    """In place, by decimation in frequency, two halvings at a time."""
    size = span = len(transform.places)
    cosines, sines = transform.cosines, transform.sines
    while span >= 4:
        quarter, turn = span // 4, size // span
        for offset in range(quarter):
            angle = offset * turn
            cos1, cos2, cos3 = cosines[angle], cosines[2 * angle], cosines[3 * angle]
            sin1, sin2, sin3 = sines[angle], sines[2 * angle], sines[3 * angle]
            for a in range(offset, size, span):
                b, c, d = a + quarter, a + 2 * quarter, a + 3 * quarter
                ar, ai, br, bi = load(z, (a, 0)), load(z, (a, 1)), load(z, (b, 0)), load(z, (b, 1))
                cr, ci, dr, di = load(z, (c, 0)), load(z, (c, 1)), load(z, (d, 0)), load(z, (d, 1))
                ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
                br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
                store(z, (a, 0), ar + br)
                store(z, (a, 1), ai + bi)
                _store_turned(z, b, ar - br, ai - bi, cos2, sin2)
                _store_turned(z, c, cr + di, ci - dr, cos1, sin1)
                _store_turned(z, d, cr - di, ci + dr, cos3, sin3)
        span = quarter
    for a in range(0, size if span == 2 else 0, 2):
        for part in range(2):
            one, other = load(z, (a, part)), load(z, (a + 1, part))
            store(z, (a, part), one + other)
            store(z, (a + 1, part), one - other)
