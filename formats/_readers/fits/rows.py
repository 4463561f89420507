"""Reading FITS tables a range of rows at a time. astropy would load and convert columns whole."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..._common.datasets import Dataset, along
from ..._common.disk_array import DiskArray
from ..._signal.values import IN_FITS
from .axes import Cards
from .place import FitsPlace

Bytes = NDArray[np.uint8]
SharedRead = Callable[[DiskArray, int, int, int], Bytes]

_COLUMN_KEYS = "TFORM TBCOL TSCAL TZERO TNULL TDIM TCTYP TCUNI TCRPX TCRVL TCDLT TRPOS"
_PIECE_BYTES = 1 << 22  # Read at once when every row is needed: a round number.


def shared_read() -> SharedRead:
    """Rows are stored whole, so columns share each read. A file keeps one for all its tables."""
    return lru_cache(1)(DiskArray.read)


class Rows:
    """A table's bytes."""

    def __init__(self, cards: Cards, file: IO[bytes], offset: int, read: SharedRead) -> None:
        self.count, self.width = cards["NAXIS2"], cards["NAXIS1"]
        self.disk = DiskArray(file, offset, (self.count, self.width), np.dtype("u1"))
        self.read = partial(read, self.disk, 0)

    def pieces(self) -> Iterator[tuple[int, int]]:
        step = max(1, _PIECE_BYTES // max(1, self.width))
        return ((at, min(at + step, self.count)) for at in range(0, self.count or 1, step))


@dataclass(frozen=True)
class RowField:
    """The same bytes of every row."""

    rows: Rows
    start: int
    width: int

    def read(self, start: int, stop: int) -> Bytes:
        part = self.rows.read(start, stop)[:, self.start : self.start + self.width]
        return np.ascontiguousarray(part)

    def extents(self) -> list[tuple[int, ...]]:
        return [(self.rows.disk.offset + self.start, self.width, self.rows.count, self.rows.width)]

    def dataset(
        self, cell: tuple[int, ...], dtype: Any, decode: Callable[[Bytes], NDArray[Any]]
    ) -> Dataset:
        def read(axis: int, start: int, stop: int) -> NDArray[Any]:
            if axis == 0:
                return decode(self.read(start, stop)).reshape(stop - start, *cell)
            parts = (read(0, *piece)[along(axis, start, stop)] for piece in self.rows.pieces())
            return np.concatenate([part.copy() for part in parts], dtype=dtype)

        return Dataset((self.rows.count, *cell), np.dtype(dtype), read)

    def array(self, cell: tuple[int, ...], dtype: np.dtype[Any]) -> Dataset:
        size = math.prod(cell) * dtype.itemsize  # TDIM may leave the field's end unused.
        by_rows = replace(self, width=size).dataset(cell, dtype, lambda part: part.view(dtype))

        def read(axis: int, start: int, stop: int) -> NDArray[Any]:
            if axis != 1 or not size:
                return by_rows.read(axis, start, stop)
            # With a row for each detector, this spares reading the table for each chunk of time.
            first, last = (self.start + size // cell[0] * index for index in (start, stop))
            values = self.rows.disk.read(1, first, last).view(dtype)
            return values.reshape(self.rows.count, stop - start, *cell[1:])

        return replace(
            by_rows, read=read, address=FitsPlace("raw", replace(self, width=size).extents)
        )


def columns(cards: Cards) -> Iterator[tuple[int, str, Cards]]:
    """Each column's number, name and keywords. The standard lets names be absent or repeat."""
    numbers = range(1, cards["TFIELDS"] + 1)
    names = [str(cards.get(f"TTYPE{number}", "")).strip() or f"col{number}" for number in numbers]
    counts = Counter(names)
    for number, stated in enumerate(names, 1):
        name = stated
        while counts[stated] > 1 and name in counts:
            name += f"_{number}"
        keys = [key for key in _COLUMN_KEYS.split() if cards.get(f"{key}{number}", "") != ""]
        attrs = {key: cards[f"{key}{number}"] for key in keys}
        yield number, name, {**attrs, "units": cards.get(f"TUNIT{number}"), IN_FITS: True}
