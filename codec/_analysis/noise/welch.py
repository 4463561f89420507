"""Welch spectra of sixteen tracks at once. Two real segments share one complex transform."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._simd.jit import inline
from ..._simd.load_store import broadcast, load, prefetch, store
from ..._simd.vector import LANES, Lanes, floats, fma

SEGMENT = 256  # part of the white level's definition


class FftPlan(NamedTuple):
    window: Array  # Hann, scaled so that the power of white noise is its variance
    cosines: Array
    sines: Array
    places: Array  # where each frequency ends up


@cache
def fft_plan(size: int) -> FftPlan:
    angles = 2 * np.pi * np.arange(size) / size
    window = 1 - np.cos(angles)
    window /= 2 * np.linalg.norm(window)
    digits = size.bit_length() - 1
    places = np.array([int(f"{index:0{digits}b}"[::-1], 2) for index in range(size)])
    window, cosines, sines = np.array([window, np.cos(angles), -np.sin(angles)], np.float32)
    return FftPlan(window, cosines, sines, places)


@inline
def _load_segment(x: Array, start: int, reach: int, window: Array, z: Array, part: int) -> None:
    """Without the chord from its first sample to its last, so that drift does not leak."""
    size = len(window)
    line, steps = load(x, start), floats(0)
    slope = (load(x, start + size - 1) - line) * (1 / (size - 1))
    for t in range(size):
        store(z, (t, part), (load(x, start + t) - fma(slope, steps, line)) * broadcast(window, t))
        prefetch(x, start + t, reach * LANES)
        steps += 1


@inline
def _put_turned(z: Array, row: int, real: Lanes, imaginary: Lanes, cos: float, sin: float) -> None:
    if sin:
        real, imaginary = fma(real, cos, imaginary * -sin), fma(real, sin, imaginary * cos)
    store(z, (row, 0), real)
    store(z, (row, 1), imaginary)


@inline
def _fft(z: Array, transform: FftPlan) -> None:
    """In place, by decimation in frequency, two halvings at a time."""
    size = span = len(transform.window)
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
                _put_turned(z, b, ar - br, ai - bi, cos2, sin2)
                _put_turned(z, c, cr + di, ci - dr, cos1, sin1)
                _put_turned(z, d, cr - di, ci + dr, cos3, sin3)
        span = quarter
    for a in range(0, size if span == 2 else 0, 2):
        for part in range(2):
            one, other = load(z, (a, part)), load(z, (a + 1, part))
            store(z, (a, part), one + other)
            store(z, (a + 1, part), one - other)


@inline
def pair_power(
    x: Array, start: int, other_start: int, transform: FftPlan, z: Array, power: Array
) -> None:
    """The mean power of two segments of `x`, at each frequency above 0."""
    size = len(transform.window)
    reach = 2 * (other_start - start)  # To the next pair.
    _load_segment(x, start, reach, transform.window, z, 0)
    _load_segment(x, other_start, reach, transform.window, z, 1)
    _fft(z, transform)
    for frequency in range(1, size // 2 + 1):
        up, down = transform.places[frequency], transform.places[size - frequency]
        a, b, c, d = load(z, (up, 0)), load(z, (up, 1)), load(z, (down, 0)), load(z, (down, 1))
        store(power, frequency, fma(a, a, b * b) + fma(c, c, d * d))
