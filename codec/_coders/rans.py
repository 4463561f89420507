"""An rANS coder for sixteen tracks that share one stream of words, and its Gaussian model.

A symbol owns `width` of the 2**15 slots, from `start` on. Its slots come from a formula, not a
table, so the centre and σ can be anything at every sample. Each lane's state stays from 2**16 to
2**32: to renormalise it, the encoder writes out its low 16 bits, and the decoder reads them back.
"""

from typing import NamedTuple

from .._dtypes import Array
from .._simd.jit import inline
from .._simd.load_store import compress_store, expand_load, popcount
from .._simd.vector import (
    LANES,
    Lanes,
    any_lane,
    bits_float,
    float_bits,
    floats,
    fma,
    ints,
    maximum,
    minimum,
    rint,
    shift_unsigned,
    where,
)

SLOT_BITS = 15
SLOTS = 1 << SLOT_BITS
ESCAPE_WIDTH = 2
ESCAPE_START = SLOTS - ESCAPE_WIDTH
FIRST_STATE = 1 << 16
MAX_SYMBOL = 1 << 12
_HALF = ESCAPE_START // 2
# A slot lies about u × (a + b |u| + c u²) σ from the centre, where u is log2 of its odds as the
# bits of two floats give it. This is a minimax fit, which errs by under 0.03σ within 2σ.
_A, _B, _C = 0.46602 * 2.0**-23, -0.020956 * 2.0**-46, 0.00058081 * 2.0**-69


class GaussianModel(NamedTuple):
    """Symbol j starts at (j × spacing - origin) σ from the centre."""

    spacing: Lanes
    origin: Lanes
    low_bits: Lanes
    """How many bits of an index are sent as they are. The rest are its symbol."""
    sigma: Lanes
    centre: Lanes
    """These two are in symbols, and only guide the search for one."""


@inline
def gaussian_for(fraction: Lanes, sigma: Lanes) -> GaussianModel:
    """For whole numbers around `fraction`. Low bits are shed until σ is under 16 symbols."""
    # A float32's exponent is biased by 127, so this is floor(log2 σ) - 3.
    low_bits = minimum(maximum((float_bits(sigma) >> 23) - 130, 0), SLOT_BITS)
    inverse, shrink = 1 / sigma, bits_float((127 - low_bits) << 23)
    return GaussianModel(
        spacing=bits_float((low_bits + 127) << 23) * inverse,
        origin=(fraction + 0.5) * inverse,
        low_bits=low_bits,
        sigma=minimum(sigma * shrink, MAX_SYMBOL // 8),
        centre=(fraction + 0.5) * shrink,
    )


@inline
def lower_edge(gaussian: GaussianModel, symbol: Lanes) -> Lanes:
    """In σ from the centre."""
    return floats(symbol) * gaussian.spacing - gaussian.origin


@inline
def first_slot(z: Lanes) -> Lanes:
    """Of the symbol with this edge, by Abramowitz and Stegun 26.2.18.

    That is a Gaussian to 0.0003, with tails that are kinder to outliers. Every operation is
    monotonic even when rounded, so symbols never overlap.
    """
    size = minimum(abs(z), 16)
    root = (((size * 0.019527 + 0.000344) * size + 0.115194) * size + 0.196854) * size + 1
    square = root * root
    tail = ints(_HALF / (square * square) + 0.5)
    return where(z < 0, tail, ESCAPE_START - tail)


@inline
def _guess_symbol(gaussian: GaussianModel, slot: Lanes) -> Lanes:
    """The nearest edge of a symbol, as a float. It need not be right, nor the same on every CPU."""
    # The slot becomes the last digits of 2**23, which is quicker than a conversion.
    shifted = bits_float(slot | (127 + 23) << 23)
    below, above = shifted - (2.0**23 - 0.5), (2.0**23 + ESCAPE_START) - shifted
    odds = floats(float_bits(below) - float_bits(above))
    slope = fma(odds * odds, _C, fma(abs(odds), _B, _A))
    return rint(fma(odds * gaussian.sigma, slope, gaussian.centre))


@inline
def find_symbol(gaussian: GaussianModel, slot: Lanes, wanted: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The symbol that owns `slot`, with its start and width, in the `wanted` lanes.

    Each sample waits for this, so it avoids masks, which are slow to make on AVX-512.
    """
    symbol = _guess_symbol(gaussian, slot)
    for _ in range(2 * MAX_SYMBOL):
        below, start, above = (
            first_slot(lower_edge(gaussian, symbol - 1)),
            first_slot(lower_edge(gaussian, symbol)),
            first_slot(lower_edge(gaussian, symbol + 1)),
        )
        # -1 if the symbol before is the owner.
        lower = (slot - start) >> 31
        low, high = start ^ lower & (start ^ below), above ^ lower & (above ^ start)
        too_high, too_low = (slot < low) & wanted, (slot >= high) & wanted
        if not any_lane(too_high | too_low):
            break
        symbol = where(too_high, symbol - 2, where(too_low, symbol + 2, symbol))
    return ints(symbol) + lower, low, high - low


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
