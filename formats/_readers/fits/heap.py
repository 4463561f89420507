"""A FITS table's variable-length columns, whose rows point to arrays in a heap after the table."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..._common.datasets import Dataset, along, unreadable
from ..._common.disk_array import DiskArray
from .place import FitsPlace


class HeapColumn:
    def __init__(
        self,
        pointers: Dataset,
        heap: DiskArray,
        dtype: np.dtype[Any],
        pieces: Iterable[tuple[int, int]],
    ) -> None:
        """`pointers` has each row's length and place. It is searched by the rows of `pieces`."""
        self._pointers, self._heap, self._dtype = pointers, heap, dtype
        self._rows, self._pieces = pointers.shape[0], list(pieces)
        self._total, self._longest = 0, 0
        self.sound = True
        for piece in self._pieces:
            lengths, places = pointers.read(0, *piece).astype(np.float64).T
            self._total += int(lengths.sum())
            self._longest = max(self._longest, int(lengths.max(initial=0)))
            ends = (places + lengths * dtype.itemsize)[lengths > 0]
            self.sound &= bool(np.all(ends <= heap.shape[0]))

    @property
    def length(self) -> int | None:
        """That of every row, if they have one and can be read."""
        return self._longest if self.sound and self._total == self._rows * self._longest else None

    def refused(self) -> Dataset:
        fault = (
            "it is a variable-length column whose rows differ in length: pad them to one length"
            if self.sound
            else "it is a variable-length column that points outside its heap: the file is damaged"
        )
        mean = -(-self._total // max(1, self._rows))
        return unreadable(fault, (self._rows, mean), self._dtype)

    def rectangular(self, cell: tuple[int, ...]) -> Dataset:
        def read(axis: int, start: int, stop: int) -> NDArray[Any]:
            if axis == 0:
                return self._gather(start, stop, 0, math.prod(cell)).reshape(stop - start, *cell)
            if axis == 1:
                inner = math.prod(cell[1:])
                values = self._gather(0, self._rows, start * inner, (stop - start) * inner)
                return values.reshape(self._rows, stop - start, *cell[1:])
            rows = (read(0, row, row + 1)[along(axis, start, stop)] for row in range(self._rows))
            return np.concatenate([row.copy() for row in rows], dtype=self._dtype)

        place = FitsPlace("heap", partial(self._extents, math.prod(cell)))
        return Dataset((self._rows, *cell), self._dtype, read, address=place)

    def _extents(self, most: int) -> Iterator[tuple[int, int]]:
        """Of the first `most` values of each row that has any."""
        for piece in self._pieces:
            for length, place in self._pointers.read(0, *piece).tolist():
                if length:
                    yield self._heap.offset + place, min(length, most) * self._dtype.itemsize

    def _gather(self, start: int, stop: int, skip: int, count: int) -> NDArray[Any]:
        """`count` values of each of those rows, after the first `skip`."""
        size = count * self._dtype.itemsize
        if start == stop or not size:
            return np.empty((stop - start, count), self._dtype)
        places = self._pointers.read(0, start, stop)[:, 1].astype(np.int64)
        places += skip * self._dtype.itemsize
        first, last = int(places.min()), int(places.max()) + size
        if last - first <= 4 * size * len(places):  # Near enough for one read: a rule of thumb.
            found = sliding_window_view(self._heap.read(0, first, last), size)[places - first]
        else:
            found = np.array([self._heap.read(0, at, at + size) for at in places.tolist()])
        return found.view(self._dtype)

    @cached_property
    def edges(self) -> NDArray[np.int64]:
        """Where each row starts if they are put end to end, and where the last stops."""
        lengths = [self._pointers.read(0, *piece)[:, 0].astype(np.int64) for piece in self._pieces]
        return np.concatenate([[0], *lengths]).cumsum()

    def joined(self) -> Dataset:
        place = FitsPlace("heap", partial(self._extents, self._longest))
        return Dataset((self._total,), self._dtype, lambda _, *at: self._run(*at), address=place)

    def _run(self, start: int, stop: int) -> NDArray[Any]:
        parts = [np.empty(0, self._dtype)]
        while start < stop:
            row = int(np.searchsorted(self.edges, start, "right")) - 1
            count = min(stop, int(self.edges[row + 1])) - start
            parts.append(self._gather(row, row + 1, start - int(self.edges[row]), count)[0])
            start += count
        return np.concatenate(parts, dtype=self._dtype)

    def rows_ascend(self) -> bool:
        """Whether each row starts above the end of the one before."""
        joints = (self._run(edge - 1, edge + 1) for edge in np.unique(self.edges)[1:-1].tolist())
        return all(before < after for before, after in joints)
