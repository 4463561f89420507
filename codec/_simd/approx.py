"""Statistics that outliers do not move, for sixteen tracks at once."""

from .._dtypes import Array
from .jit import inline
from .load_store import load
from .vector import Lanes, bits_float, float_bits, floats, ints, where


@inline
def rough_log2(value: Lanes) -> Lanes:
    """Read from the bits of a float32. It is low by 0 to 0.09."""
    return floats(float_bits(value)) * 2.0**-23 - 127


@inline
def rough_exp2(value: Lanes) -> Lanes:
    """The inverse of `rough_log2`."""
    return bits_float(ints((value + 127) * 2.0**23))


@inline
def quantile(
    values: Array, weights: Array, start: int, stop: int, share: float, digits: int
) -> Lanes:
    """Of positive values, to `digits` binary digits, by bisection of their bit patterns."""
    total = floats(0)
    for row in range(start, stop):
        total += load(weights, row)
    found = ints(0)
    for bit in range(30, 22 - digits, -1):
        trial = bits_float(found | (1 << bit))
        even = odd = floats(0)
        for row in range(start, stop):
            # Two sums, so that no addition waits for the one before.
            even, odd = odd, where(load(values, row) < trial, even + load(weights, row), even)
        found = where(even + odd <= share * total, float_bits(trial), found)
    return bits_float(found | (1 << (22 - digits)))
