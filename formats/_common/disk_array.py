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
from operator import mul
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class DiskArray:
    """An array in C order from `offset` on."""

    file: IO[bytes]
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def read(self, axis: int, start: int, stop: int) -> NDArray[Any]:
        box = [slice(0, length) for length in self.shape]
        box[axis] = slice(start, stop)
        return self[tuple(box)]

    def __getitem__(self, box: tuple[slice, ...]) -> NDArray[Any]:
        """Read a box, with a start and a stop for every axis."""
        out = np.empty([part.stop - part.start for part in box], self.dtype)
        for offset, buffer in self._runs(out, tuple(part.start for part in box)):
            while buffer:
                if not (count := os.preadv(self.file.fileno(), [buffer], offset)):
                    raise EOFError("the file ends before its data does")
                buffer, offset = buffer[count:], offset + count
        return out

    def __setitem__(self, corner: tuple[slice, ...], values: NDArray[Any]) -> None:
        """Write a box, indexed as an h5py dataset would be."""
        values = np.ascontiguousarray(values, self.dtype)
        for offset, buffer in self._runs(values, tuple(part.start or 0 for part in corner)):
            while buffer:
                count = os.pwrite(self.file.fileno(), buffer, offset)
                buffer, offset = buffer[count:], offset + count

    def _runs(
        self, values: NDArray[Any], corner: tuple[int, ...]
    ) -> Iterator[tuple[int, memoryview]]:
        """Each part of a box that is contiguous in the file: its offset and its bytes."""
        if not values.size:
            return
        axes = range(len(self.shape))
        strides = [self.dtype.itemsize * math.prod(self.shape[axis + 1 :]) for axis in axes]
        origin = self.offset + sum(map(mul, corner, strides))
        last_cut = max((axis for axis in axes if values.shape[axis] < self.shape[axis]), default=0)
        for index in np.ndindex(values.shape[:last_cut]):
            run = values[index].reshape(-1).view(np.uint8)
            yield origin + sum(map(mul, index, strides)), run.data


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
