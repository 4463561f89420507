"""The complex Fourier transform of sixteen tracks at once."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._simd.jit import inline
from ..._simd.load_store import broadcast, load, store
from ..._simd.vector import Lanes, fma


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
def _store_turned(
    z: Array, row: int, real: Lanes, imaginary: Lanes, transform: FftPlan, angle: int
) -> None:
    if angle:
        cos, sin = broadcast(transform.cosines, angle), broadcast(transform.sines, angle)
        real, imaginary = fma(real, cos, -imaginary * sin), fma(real, sin, imaginary * cos)
    store(z, row, real)
    store(z, row + 1, imaginary)


@inline
def fft(z: Array, transform: FftPlan) -> None:
    """In place, by decimation in frequency, two halvings at a time.

    Real and imaginary parts alternate along the rows of `z`.
    """
    span = len(z)
    while span >= 8:
        quarter, turn = span // 4, len(z) // span
        for start in range(0, len(z), span):
            for offset in range(quarter // 2):
                a, angle = start + 2 * offset, offset * turn
                b, c, d = a + quarter, a + 2 * quarter, a + 3 * quarter
                ar, ai, br, bi = load(z, a), load(z, a + 1), load(z, b), load(z, b + 1)
                cr, ci, dr, di = load(z, c), load(z, c + 1), load(z, d), load(z, d + 1)
                ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
                br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
                store(z, a, ar + br)
                store(z, a + 1, ai + bi)
                _store_turned(z, b, ar - br, ai - bi, transform, 2 * angle)
                _store_turned(z, c, cr + di, ci - dr, transform, angle)
                _store_turned(z, d, cr - di, ci + dr, transform, 3 * angle)
        span = quarter
    for start in range(0, len(z) if span == 4 else 0, 4):
        for a in range(start, start + 2):
            one, other = load(z, a), load(z, a + 2)
            store(z, a, one + other)
            store(z, a + 2, one - other)
