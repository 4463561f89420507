"""Reads a span back from the journal, a few rows at a time."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby, takewhile
from pathlib import Path
from typing import IO

import numpy as np

from ...codec import FormatError
from ...codec.internal import HEAD_SIZE, Array, peek, unpack
from .._common.errors import ServiceError
from .._protocol.ingest_messages import array_layout
from .._protocol.runs import Run
from .journal import PIECE_HEAD


class RawSpan:
    """A run's first pending samples. Any thread may read them, until they are released."""

    def __init__(self, run: Run, samples: int) -> None:
        self.position, self.stop = run.position, run.position + samples
        self._layout = array_layout(run.stream)
        self._pieces = list(takewhile(lambda piece: piece.position < self.stop, run.pieces))

    def verify(self) -> None:
        """Check each record when it is first used, or its damage would get a fresh checksum."""
        for piece in self._pieces:
            if piece.position >= self.position:
                with _opened(piece.path) as file:
                    start = piece.offset - PIECE_HEAD.size - HEAD_SIZE
                    _, size = peek(os.pread(file.fileno(), HEAD_SIZE, start))
                    unpack(os.pread(file.fileno(), size, start))

    def read(self, array: int, rows: slice) -> Array:
        """Array 0 is the detectors, 1 the first side channel."""
        dtype, earlier = self._layout[array][1], self._layout[:array]
        before = sum(n * kind.itemsize for n, kind in earlier) + rows.start * dtype.itemsize
        out = np.empty((rows.stop - rows.start, self.stop - self.position), dtype)
        for path, neighbours in groupby(self._pieces, lambda piece: piece.path):
            with _opened(path) as file:
                for piece in neighbours:
                    first, last = max(piece.position, self.position), min(piece.stop, self.stop)
                    target = out[:, first - self.position : last - self.position]
                    offset, skipped = piece.offset + before * piece.samples, first - piece.position
                    _read_columns(file.fileno(), offset, piece.samples, skipped, target)
        return out


def _read_columns(descriptor: int, offset: int, width: int, first: int, out: Array) -> None:
    """Fill `out` from column `first` on, of rows of this width."""
    if 4 * out.shape[1] >= width:
        whole = _read(descriptor, offset, np.empty((len(out), width), out.dtype))
        out[:] = whole[:, first : first + out.shape[1]]
    else:
        for index, row in enumerate(out):
            _read(descriptor, offset + (index * width + first) * out.itemsize, row)


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb", buffering=0) as file:
            yield file
    except (OSError, FormatError) as error:
        raise ServiceError(
            f"cannot read {path} ({error}): start the uplink again, and it sets the damage aside"
        ) from None


def _read(descriptor: int, offset: int, out: Array) -> Array:
    if os.preadv(descriptor, [out.view(np.uint8).data], offset) != out.nbytes:
        raise OSError("it has shrunk")
    return out
