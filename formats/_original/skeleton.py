"""A file's skeleton: its bytes without the holes where its samples lie."""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...codec.internal import damaged
from .observation import PIECE_SIZE, incomplete

_WINDOW = 1 << 22  # Bytes of a file that are handled at once: a round number.


class Extent(NamedTuple):
    """`count` runs of `size` bytes, `stride` apart: a table's column, or with one run an array."""

    offset: int
    size: int
    count: int = 1  # type: ignore[assignment]
    stride: int = 0

    @property
    def end(self) -> int:
        return self.offset + (self.count - 1) * self.stride + self.size


class Filling(NamedTuple):
    """The bytes for an extent's runs, end to end from `offset` of an open file."""

    extent: Extent
    descriptor: int
    offset: int


def merged(extents: Iterable[Extent]) -> list[Extent]:
    """In order, and with neighbours joined."""
    joined: list[Extent] = []
    for extent in sorted(one for one in extents if one.size and one.count):
        last = joined[-1] if joined else None
        if last and last[2:] == extent[2:] and last.offset + last.size == extent.offset:
            joined[-1] = last._replace(size=last.size + extent.size)
        else:
            joined.append(extent)
    return joined


def bones(file: IO[bytes], size: int, holes: Sequence[Extent]) -> Iterator[bytes]:
    """The first `size` bytes of the file, but for the holes."""
    for start, is_hole in _windows(size, holes):
        if not is_hole.all():
            file.seek(start)
            window = np.frombuffer(file.read(len(is_hole)), np.uint8)
            if len(window) < len(is_hole):
                raise EOFError("it became shorter while it was read")
            yield window[~is_hole].tobytes()


def in_pieces(parts: Iterable[bytes]) -> Iterator[bytearray]:
    piece = bytearray()
    for part in parts:
        piece += part
        while len(piece) >= PIECE_SIZE:
            yield piece[:PIECE_SIZE]
            del piece[:PIECE_SIZE]
    if piece:
        yield piece


class Bones:
    """Skeletons' bytes, from the pieces in which they travelled."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._piece = pieces, memoryview(b"")

    def take(self, size: int) -> NDArray[np.uint8]:
        parts = []
        while size:
            if not self._piece:
                if (piece := next(self._pieces, None)) is None:
                    raise incomplete("its last attachments are missing")
                self._piece = memoryview(piece)
            parts.append(self._piece[:size])
            self._piece, size = self._piece[size:], size - len(parts[-1])
        return np.frombuffer(b"".join(parts), np.uint8)

    def finish(self) -> None:
        if self._piece or next(self._pieces, None) is not None:
            raise damaged("the attachments hold more bytes than their files")


def lay_out(
    path: Path, size: int, holes: Sequence[Extent], skeleton: Bones, fillings: Sequence[Filling]
) -> None:
    """Write a new file. Holes that nothing fills are zeros."""
    reach = _Reach([filling.extent for filling in fillings])
    with path.open("xb") as file:
        for start, is_hole in _windows(size, holes):
            window = np.zeros(len(is_hole), np.uint8)
            if kept := len(window) - int(np.count_nonzero(is_hole)):
                window[~is_hole] = skeleton.take(kept)
            for index in reach.overlapping(start, start + len(window)):
                extent, descriptor, offset = fillings[index]
                for runs, before in _runs(window, start, extent):
                    content = os.pread(descriptor, runs.size, offset + before)
                    runs[:] = np.frombuffer(content, np.uint8).reshape(runs.shape)
            file.write(window.data)


class _Reach:
    def __init__(self, extents: Sequence[Extent]) -> None:
        self._starts = np.array([extent.offset for extent in extents], np.int64)
        self._ends = np.array([extent.end for extent in extents], np.int64)

    def overlapping(self, start: int, stop: int) -> list[int]:
        found: list[int] = np.flatnonzero((self._starts < stop) & (self._ends > start)).tolist()
        return found


def _windows(size: int, holes: Sequence[Extent]) -> Iterator[tuple[int, NDArray[np.bool_]]]:
    """Each stretch of a file: where it starts, and which of its bytes are in holes."""
    reach = _Reach(holes)
    for start in range(0, size, _WINDOW):
        is_hole = np.zeros(min(_WINDOW, size - start), bool)
        for index in reach.overlapping(start, start + len(is_hole)):
            for runs, _ in _runs(is_hole, start, holes[index]):
                runs[:] = True
        yield start, is_hole


def _runs(window: NDArray[Any], start: int, extent: Extent) -> Iterator[tuple[NDArray[Any], int]]:
    """2-D views of the extent within a window, each with the extent's bytes that precede it."""
    origin, size, stride = extent.offset - start, extent.size, extent.stride or extent.size
    # Runs from `first` to `last` lie wholly inside. The one on either side may be cut.
    first = min(max(-(origin // stride), 0), extent.count)
    last = max(min((len(window) - size - origin) // stride + 1, extent.count), first)
    if last > first:
        shape, at = (last - first, size), origin + first * stride
        yield np.ndarray(shape, window.dtype, window.data, at, (stride, 1)), first * size
    for run in (first - 1, last):
        begins = origin + run * stride
        low, high = max(begins, 0), min(begins + size, len(window))
        if 0 <= run < extent.count and low < high:
            yield window[None, low:high], run * size + low - begins
