"""Floats on no grid, as a cell of fixed width, which can be predicted, and the bits below it.

Those bits are noise, so they travel raw. How many there are follows from the cell's exponent.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._container.records import Bytes, damaged
from .._dtypes import Array
from .._simd.jit import kernel

# Bits move a word at a time, since an int64 holds one beside a part of another.
_WORD = 32


class Cells(NamedTuple):
    """Cell n ≥ 0 starts at n × width, and cell −1 − n mirrors it."""

    zero: float
    """The cell of the count 0."""
    width: float
    """A power of two."""
    unused: float
    """So many of the lowest bits are 0 in every sample, as in a float32 held in a float64."""

    def are_possible(self, dtype: np.dtype[Any]) -> bool:
        return math.frexp(self.width)[0] == 0.5 and self.unused in range(np.finfo(dtype).nmant + 1)

    def counts(self, track: Array) -> Array:
        cells = np.floor(np.abs(track).astype(np.float64) / self.width)
        counts: Array = np.where(np.signbit(track), -1 - cells, cells) - self.zero
        return counts

    def low_bits(self, track: Array, counts: Array) -> bytes:
        _, widths = self._edges(counts, track.dtype)
        patterns = track.view(f"i{track.itemsize}").astype(np.int64)
        data = np.empty(-(-widths.sum() // _WORD), "<u4")
        _write_bits(patterns >> int(self.unused), widths, data)
        return data.tobytes()

    def restore(self, counts: Array, data: Bytes, out: Array) -> int:
        """Takes the low bits from the start of `data`, and returns how many bytes they were."""
        edges, widths = self._edges(counts, out.dtype)
        if (size := 4 * int(-(-widths.sum() // _WORD))) > len(data):
            raise damaged("a frame lacks some of its low bits")
        low = np.empty(len(counts), np.int64)
        _read_bits(np.frombuffer(bytes(data[:size]), "<u4"), widths, low)
        out.view(edges.dtype)[:] = edges | (low << int(self.unused))
        return size

    def _edges(self, counts: Array, dtype: np.dtype[Any]) -> tuple[Array, Array]:
        """The bit pattern at each cell's edge nearer to 0, and the number of bits below it."""
        cells, limits = counts.astype(np.float64) + self.zero, np.finfo(dtype)
        sizes = np.maximum(cells, -1 - cells)
        edges = (sizes * self.width).astype(dtype)
        patterns = edges.view(f"i{dtype.itemsize}")
        last_place = np.maximum(patterns >> limits.nmant, 1) + (limits.minexp - 1 - limits.nmant)
        widths = np.minimum(math.frexp(self.width)[1] - 1 - last_place, limits.nmant)
        widths[sizes == 0] = limits.bits - 1
        np.copysign(edges, 0.5 - (cells < 0), out=edges)
        return patterns, np.maximum(widths - int(self.unused), 0).astype(np.int64)


@kernel
def _write_bits(values: Array, widths: Array, data: Array) -> None:
    held = count = at = 0
    for index in range(len(values)):
        for done in range(0, widths[index], _WORD):
            piece = min(widths[index] - done, _WORD)
            held |= ((values[index] >> done) & ((1 << piece) - 1)) << count
            count += piece
            if count >= _WORD:
                data[at] = held & ((1 << _WORD) - 1)
                held, count, at = held >> _WORD, count - _WORD, at + 1
    if count:
        data[at] = held


@kernel
def _read_bits(data: Array, widths: Array, values: Array) -> None:
    held = count = at = 0
    for index in range(len(values)):
        values[index] = 0
        for done in range(0, widths[index], _WORD):
            piece = min(widths[index] - done, _WORD)
            if count < piece:
                held, count, at = held | int(np.int64(data[at])) << count, count + _WORD, at + 1
            values[index] |= (held & ((1 << piece) - 1)) << done
            held, count = held >> piece, count - piece
