"""An rANS coder for sixteen tracks that share one stream of words, and its bell-shaped model.

A symbol owns `width` of the 2**15 slots, from `start` on. Its slots come from a formula, not a
table, so the centre and σ can be anything at every sample.
"""

from typing import NamedTuple

from .._dtypes import Array
from .._simd.approx import rough_log2
from .._simd.jit import inline
from .._simd.load_store import collect, count_of, deal
from .._simd.vector import (
    Lanes,
    any_of,
    bits_float,
    doubles,
    float_bits,
    floats,
    ints,
    maximum,
    minimum,
    rint,
    shift_unsigned,
    sqrt,
    unsigned_doubles,
    where,
)

SLOT_BITS = 15
SLOTS = 1 << SLOT_BITS
ESCAPE_WIDTH = 2
ESCAPE_START = SLOTS - ESCAPE_WIDTH
FIRST_STATE = 1 << 16
MAX_SYMBOL = 1 << 12
_HALF = ESCAPE_START // 2


class Bell(NamedTuple):
    """Symbol j starts at (j × spacing - origin) σ from the centre."""

    spacing: Lanes
    origin: Lanes
    low_bits: Lanes
    """How many bits of an index are sent as they are. The rest are its symbol."""


@inline
def bell_for(fraction: Lanes, sigma: Lanes) -> Bell:
    """For whole numbers around `fraction`. Low bits are shed until σ is under 16 symbols."""
    low_bits = minimum(maximum((float_bits(sigma) >> 23) - 130, 0), SLOT_BITS)
    inverse = 1 / sigma
    return Bell(bits_float((low_bits + 127) << 23) * inverse, (fraction + 0.5) * inverse, low_bits)


@inline
def first_slot(bell: Bell, symbol: Lanes) -> Lanes:
    """Abramowitz and Stegun 7.1.27: a Gaussian to 0.0003, with tails that are kinder to outliers.

    Every operation is monotonic even when rounded, so symbols never overlap.
    """
    z = floats(symbol) * bell.spacing - bell.origin
    size = minimum(abs(z), 16)
    root = (((size * 0.019527 + 0.000344) * size + 0.115194) * size + 0.196854) * size + 1
    square = root * root
    tail = ints(_HALF / (square * square) + 0.5)
    return where(z < 0, tail, ESCAPE_START - tail)


@inline
def find_symbol(bell: Bell, slot: Lanes, wanted: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The symbol that owns `slot`, with its start and width, in the `wanted` lanes."""
    # Pólya's inverse of the Gaussian, stretched in the tails, is mostly right to half a symbol.
    centred = (floats(slot) + 0.5) * (1 / _HALF) - 1
    inside = maximum(1 - centred * centred, 1e-5)
    mantissa = bits_float((float_bits(inside) & 0x7FFFFF) | 0x3F800000) - 1
    depth = maximum(-rough_log2(inside) - 0.35 * mantissa * (1 - mantissa), 0)
    z = sqrt(depth * (1.0888 + 0.0165 * depth))
    guess = (where(centred < 0, -z, z) + bell.origin) / bell.spacing
    symbol = ints(rint(minimum(maximum(guess, -MAX_SYMBOL), MAX_SYMBOL)))
    for _ in range(2 * MAX_SYMBOL):
        below, start, above = (
            first_slot(bell, symbol - 1),
            first_slot(bell, symbol),
            first_slot(bell, symbol + 1),
        )
        too_high, too_low = (slot < below) & wanted, (slot >= above) & wanted
        if not any_of(too_high | too_low):
            break
        symbol = where(too_high, symbol - 2, where(too_low, symbol + 2, symbol))
    lower = slot < start
    return (
        where(lower, symbol - 1, symbol),
        where(lower, below, start),
        where(lower, start - below, above - start),
    )


@inline
def spill(state: Lanes, full: Lanes, words: Array, position: int) -> tuple[Lanes, int]:
    """Write a word from each `full` lane. The encoder works backwards, from the end."""
    position -= count_of(full)
    collect(words, position, full, state & 0xFFFF)
    return where(full, shift_unsigned(state, 16), state), position


@inline
def push(
    state: Lanes, start: Lanes, width: Lanes, words: Array, position: int
) -> tuple[Lanes, int]:
    state, position = spill(state, shift_unsigned(state, 32 - SLOT_BITS) >= width, words, position)
    quotient = ints(unsigned_doubles(state) / doubles(width))
    return (quotient << SLOT_BITS) + (state - quotient * width) + start, position


@inline
def refill(state: Lanes, hungry: Lanes, words: Array, position: int, end: int) -> tuple[Lanes, int]:
    """`words` is padded beyond `end`, and a position that passes `end` stays just past it."""
    state = where(hungry, (state << 16) | deal(words, position, hungry), state)
    return state, min(position + count_of(hungry), end + 1)


@inline
def pop(
    state: Lanes, start: Lanes, width: Lanes, coded: Lanes, words: Array, position: int, end: int
) -> tuple[Lanes, int]:
    state = width * shift_unsigned(state, SLOT_BITS) + (state & (SLOTS - 1)) - start
    return refill(state, (shift_unsigned(state, 16) == 0) & coded, words, position, end)
