"""An rANS coder for sixteen tracks that share one stream of words, and its Gaussian model.

A symbol owns `width` of the 2**15 slots, from `start` on. Its slots come from a formula, not a
table, so the centre and σ can be anything at every sample. Each lane's state stays from 2**16 to
2**32: to renormalise it, the encoder writes out its low 16 bits, and the decoder reads them back.
"""

from typing import NamedTuple

from .._dtypes import Array
from .._simd.approx import rough_log2
from .._simd.jit import inline
from .._simd.load_store import compress_store, expand_load, popcount
from .._simd.vector import (
    LANES,
    Lanes,
    any_lane,
    bits_float,
    float_bits,
    floats,
    ints,
    maximum,
    minimum,
    rint,
    shift_unsigned,
    sqrt,
    where,
)

SLOT_BITS = 15
SLOTS = 1 << SLOT_BITS
ESCAPE_WIDTH = 2
ESCAPE_START = SLOTS - ESCAPE_WIDTH
FIRST_STATE = 1 << 16
MAX_SYMBOL = 1 << 12
_HALF = ESCAPE_START // 2


class GaussianModel(NamedTuple):
    """Symbol j starts at (j × spacing - origin) σ from the centre."""

    spacing: Lanes
    origin: Lanes
    low_bits: Lanes
    """How many bits of an index are sent as they are. The rest are its symbol."""


@inline
def gaussian_for(fraction: Lanes, sigma: Lanes) -> GaussianModel:
    """For whole numbers around `fraction`. Low bits are shed until σ is under 16 symbols."""
    # A float32's exponent is biased by 127, so this is floor(log2 σ) - 3.
    low_bits = minimum(maximum((float_bits(sigma) >> 23) - 130, 0), SLOT_BITS)
    inverse = 1 / sigma
    return GaussianModel(
        bits_float((low_bits + 127) << 23) * inverse, (fraction + 0.5) * inverse, low_bits
    )


@inline
def first_slot(gaussian: GaussianModel, symbol: Lanes) -> Lanes:
    """Abramowitz and Stegun 26.2.18: a Gaussian to 0.0003, with tails that are kinder to outliers.

    Every operation is monotonic even when rounded, so symbols never overlap.
    """
    z = floats(symbol) * gaussian.spacing - gaussian.origin
    size = minimum(abs(z), 16)
    root = (((size * 0.019527 + 0.000344) * size + 0.115194) * size + 0.196854) * size + 1
    square = root * root
    tail = ints(_HALF / (square * square) + 0.5)
    return where(z < 0, tail, ESCAPE_START - tail)


@inline
def find_symbol(gaussian: GaussianModel, slot: Lanes, wanted: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The symbol that owns `slot`, with its start and width, in the `wanted` lanes."""
    # Pólya's inverse of the Gaussian, z² = -π/2 × ln(1 - centred²), where π/2 × ln 2 is 1.0888.
    # 0.35 corrects the rough logarithm, and 0.0165 stretches the tails. They only save time: the
    # loop below walks from the guess to the true owner.
    centred = (floats(slot) + 0.5) * (1 / _HALF) - 1
    inside = maximum(1 - centred * centred, 1e-5)
    mantissa = bits_float((float_bits(inside) & 0x7FFFFF) | 0x3F800000) - 1
    depth = maximum(-rough_log2(inside) - 0.35 * mantissa * (1 - mantissa), 0)
    z = sqrt(depth * (1.0888 + 0.0165 * depth))
    guess = (where(centred < 0, -z, z) + gaussian.origin) * (1 / gaussian.spacing)
    symbol = ints(rint(minimum(maximum(guess, -MAX_SYMBOL), MAX_SYMBOL)))
    for _ in range(2 * MAX_SYMBOL):
        below, start, above = (
            first_slot(gaussian, symbol - 1),
            first_slot(gaussian, symbol),
            first_slot(gaussian, symbol + 1),
        )
        too_high, too_low = (slot < below) & wanted, (slot >= above) & wanted
        if not any_lane(too_high | too_low):
            break
        symbol = where(too_high, symbol - 2, where(too_low, symbol + 2, symbol))
    lower = slot < start
    return (
        where(lower, symbol - 1, symbol),
        where(lower, below, start),
        where(lower, start - below, above - start),
    )


@inline
def renormalise_out(state: Lanes, full: Lanes, words: Array, position: int) -> tuple[Lanes, int]:
    """Write a word from each `full` lane. The encoder works backwards, from the end."""
    compress_store(words, position - LANES, full, state & 0xFFFF)
    return where(full, shift_unsigned(state, 16), state), position - popcount(full)


@inline
def push(
    state: Lanes, start: Lanes, width: Lanes, words: Array, position: int
) -> tuple[Lanes, int]:
    state, position = renormalise_out(
        state, shift_unsigned(state, 32 - SLOT_BITS) >= width, words, position
    )
    # The quotient is under 2**17, so float32 misses it by one at most, which the rest then shows.
    quotient = ints(floats(shift_unsigned(state, 1)) * (2 / floats(width)))
    rest, unused = state - quotient * width, SLOTS - width
    correction = (((width - 1 - rest) >> 31) & unused) - ((rest >> 31) & unused)
    return (quotient << SLOT_BITS) + start + rest + correction, position


@inline
def renormalise_in(
    state: Lanes, low: Lanes, words: Array, position: int, end: int
) -> tuple[Lanes, int]:
    """Read a word into each `low` lane.

    `words` is padded beyond `end`, and a position that passes `end` stays just past it.
    """
    state = where(low, (state << 16) | expand_load(words, position, low), state)
    return state, min(position + popcount(low), end + 1)


@inline
def pop(
    state: Lanes, start: Lanes, width: Lanes, coded: Lanes, words: Array, position: int, end: int
) -> tuple[Lanes, int]:
    state = width * shift_unsigned(state, SLOT_BITS) + (state & (SLOTS - 1)) - start
    return renormalise_in(state, (shift_unsigned(state, 16) == 0) & coded, words, position, end)
