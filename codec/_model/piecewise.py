"""Scales, such as σ, in sixteen bits, and their steps along a track.

A scale can change only between subblocks of sixteen samples, which variables call blocks.
"""

from typing import NamedTuple, Self

import numpy as np

from .._dtypes import Array
from .._simd.jit import brief_kernel, inline
from .._simd.load_store import load
from .._simd.vector import Lanes, bits_float, where
from .golomb import TableReader, TableWriter, ValueRange

SUBBLOCK = 16
NEVER = 1 << 20

# A magnitude's code is a positive float32 without its last 15 bits: steps of 0.2 to 0.4%.
_DROPPED_BITS = 15
MAX_CODE = (255 << 8) - 1
UNIT_CODE = 127 << 8
# σ and steps stay within 2**±40 of a track's unit, so their products are ordinary float32s.
_SCALES = ValueRange("σ or step", UNIT_CODE - (40 << 8), UNIT_CODE + (40 << 8))
CODE_DIFFERENCES = ValueRange.around_zero("magnitude", MAX_CODE)


@inline
def to_code(magnitude: float) -> int:
    bits = int(np.float32(magnitude).view(np.uint32))
    return min((bits + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS, MAX_CODE)


@inline
def magnitude_of(code: int) -> float:
    return float(np.int32(code << _DROPPED_BITS).view(np.float32))


def to_codes(magnitudes: Array) -> Array:
    codes = np.empty(magnitudes.shape, np.int32)
    _to_codes(magnitudes.astype(np.float32).ravel(), codes.ravel())
    return codes


@brief_kernel
def _to_codes(magnitudes: Array, codes: Array) -> None:
    for index in range(len(codes)):
        codes[index] = to_code(magnitudes[index])


def from_code(codes: Array) -> Array:
    return (codes.astype(np.int32) << _DROPPED_BITS).view(np.float32)


def subblocks_in(length: int) -> int:
    return -(-length // SUBBLOCK)


class PiecewiseScale(NamedTuple):
    """A magnitude for each block of each track: codes[i] holds from block starts[i] on.

    Both are (pieces, tracks). A track with fewer pieces has NEVER for its other starts.
    """

    starts: Array
    codes: Array

    @classmethod
    def of(cls, magnitudes: Array, starts: Array | None = None) -> Self:
        lines = np.ascontiguousarray(magnitudes, np.float32).reshape(-1, magnitudes.shape[-1])
        both = np.zeros((2, *lines.shape), np.int32)
        if starts is not None:
            both[0] = starts
        pieces = _merge_pieces(lines, both[0], both[1])
        return cls(both[0, :pieces], both[1, :pieces])

    def at(self, blocks: Array) -> Array:
        """The magnitudes at `blocks`, which has a column for each track, or the steady ones."""
        codes = self.codes[0]
        for starts, later in zip(self.starts[1:], self.codes[1:], strict=True):
            codes = np.where(starts <= blocks, later, codes)
        return from_code(codes)

    def rms(self, length: int) -> Array:
        edges = np.minimum(self.starts * SUBBLOCK, length)
        spans = np.diff(edges, axis=0, append=length)
        result: Array = np.sqrt((spans * from_code(self.codes).astype(float) ** 2).sum(0) / length)
        return result

    def write(self, tables: TableWriter, coded: Array) -> None:
        tables.table(self.codes[0], coded)
        if len(self.starts) == 1:
            tables.table(self.starts, coded)  # No changes: all zeros.
            return
        changes = (self.starts[1:] < NEVER).sum(axis=0) * coded
        tables.table(changes, coded)
        tables.table(self.starts[1:] - self.starts[:-1], changes)
        tables.table(self.codes[1:] - self.codes[:-1], changes)

    @classmethod
    def read(cls, tables: TableReader, coded: Array, length: int) -> Self:
        first = tables.line(coded, _SCALES)
        first[coded == 0] = UNIT_CODE
        blocks = ValueRange("change of σ or step", 0, subblocks_in(length) - 1)
        changes = tables.line(coded, blocks)
        if not np.count_nonzero(changes):
            return cls(np.zeros((1, len(first)), np.int32), first[None].astype(np.int32))
        lines = int(changes.max())
        gaps = tables.table(lines, changes, blocks._replace(low=1))
        starts = blocks.check(np.cumsum(np.vstack([0 * first, gaps]), axis=0))
        starts[np.arange(lines + 1)[:, None] > changes] = NEVER
        differences = tables.table(lines, changes, CODE_DIFFERENCES)
        codes = _SCALES.check(np.cumsum(np.vstack([first, differences]), axis=0))
        return cls(starts.astype(np.int32), codes.astype(np.int32))


@brief_kernel
def _merge_pieces(magnitudes: Array, starts: Array, codes: Array) -> int:
    """Close up the pieces that change a track's code. Returns the most that a track has."""
    most = 1
    for track in range(starts.shape[1]):
        for piece in range(len(starts)):
            codes[piece, track] = min(
                max(to_code(magnitudes[piece, track]), _SCALES.low), _SCALES.high
            )
        kept = 1
        for piece in range(1, len(starts)):
            start, code = starts[piece, track], codes[piece, track]
            starts[piece, track] = NEVER
            if start < NEVER and code != codes[kept - 1, track]:
                starts[kept, track], codes[kept, track] = start, code
                kept += 1
        most = max(most, kept)
    return most


@inline
def scale_at(scale: PiecewiseScale, first: int, block: int) -> Lanes:
    """The magnitudes in `block` of the sixteen tracks from `first` on."""
    code = load(scale.codes, (0, first))
    for piece in range(1, len(scale.starts)):
        begun = load(scale.starts, (piece, first)) <= block
        code = where(begun, load(scale.codes, (piece, first)), code)
    return bits_float(code << _DROPPED_BITS)
