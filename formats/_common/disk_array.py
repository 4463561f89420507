"""Arrays on disk, by plain reads and writes. A memory map's pages would stay resident."""

import errno
import io
import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class DiskArray:
    """An array of one or two dimensions, in C order from `offset` on."""

    file: IO[bytes]
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def read(self, axis: int, start: int, stop: int) -> NDArray[Any]:
        shape = list(self.shape)
        shape[axis] = stop - start
        out = np.empty(shape, self.dtype)
        row, column = (0, start) if axis else (start, 0)
        for offset, buffer in self._runs(out, row, column):
            while buffer:
                if not (count := os.preadv(self.file.fileno(), [buffer], offset)):
                    raise EOFError("the file ends before its data does")
                buffer, offset = buffer[count:], offset + count
        return out

    def __setitem__(self, corner: tuple[slice, ...], values: NDArray[Any]) -> None:
        """Write a rectangle, indexed as an h5py dataset would be."""
        values = np.ascontiguousarray(values, self.dtype)
        for offset, buffer in self._runs(values, *(part.start or 0 for part in corner)):
            while buffer:
                count = os.pwrite(self.file.fileno(), buffer, offset)
                buffer, offset = buffer[count:], offset + count

    def _runs(
        self, values: NDArray[Any], row: int, column: int = 0
    ) -> Iterator[tuple[int, memoryview]]:
        """Each part of a rectangle that is contiguous in the file: its offset and its bytes."""
        width = math.prod(self.shape[1:])
        for index, run in enumerate([values] if values.shape[1:] == self.shape[1:] else values):
            offset = self.offset + ((row + index) * width + column) * self.dtype.itemsize
            yield offset, run.reshape(-1).view(np.uint8).data


def scratch_file(resources: ExitStack) -> IO[bytes]:
    return resources.enter_context(tempfile.TemporaryFile(prefix="todpack-"))


def unpacked(source: IO[bytes] | io.BufferedIOBase, resources: ExitStack) -> IO[bytes]:
    """A scratch copy of a compressed stream, which cannot be read out of order itself."""
    copy = scratch_file(resources)
    try:
        shutil.copyfileobj(source, copy, 1 << 20)
        copy.seek(0)
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        remedy = "no room to unpack the input: point TMPDIR at a larger disk than"
        raise OSError(error.errno, remedy, tempfile.gettempdir()) from error
    return copy
