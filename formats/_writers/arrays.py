"""Where a Layout's arrays go: an .npy, .npz or HDF5 file."""

import math
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from .._common.disk_array import DiskArray
from .._common.extras import needs_extra


class _NumpySink:
    """Arrays laid end to end in one file, each with its .npy header."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.extents: dict[str, tuple[int, int]] = {}

    def create(self, name: str, shape: tuple[int, ...], dtype: np.dtype[Any], units: str) -> Any:
        begin = self._file.seek(0, 2)
        header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
        npy.write_array_header_1_0(self._file, header)
        offset = self._file.tell()
        self.extents[name] = begin, self._file.truncate(offset + math.prod(shape) * dtype.itemsize)
        return DiskArray(self._file, offset, shape, dtype)

    def put(self, name: str, value: NDArray[Any]) -> None:
        begin = self._file.seek(0, 2)
        npy.write_array(self._file, value, allow_pickle=False)
        self.extents[name] = begin, self._file.tell()

    def drop(self, name: str) -> None:
        del self.extents[name]


@contextmanager
def npy_sink(path: Path) -> Iterator[_NumpySink]:
    with path.open("w+b", buffering=0) as file:
        yield _NumpySink(file)


@contextmanager
def npz_sink(path: Path) -> Iterator[_NumpySink]:
    """A zip member is written front to back, but `data` arrives a column at a time."""
    with ExitStack() as stack:
        scratch = stack.enter_context(TemporaryFile(dir=path.parent, buffering=0))
        sink = _NumpySink(scratch)
        yield sink
        archive = stack.enter_context(zipfile.ZipFile(path, "w"))
        for name in sorted(sink.extents, key=lambda name: name != "data"):
            begin, end = sink.extents[name]
            scratch.seek(begin)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                while chunk := scratch.read(min(end - scratch.tell(), 1 << 20)):
                    member.write(chunk)


class _Hdf5Sink:
    def __init__(self, file: Any) -> None:
        self._file = file

    def create(self, name: str, shape: tuple[int, ...], dtype: np.dtype[Any], units: str) -> Any:
        dataset = self._file.create_dataset(_storable(name), shape, dtype, fill_time="never")
        if units:
            dataset.attrs["units"] = _storable(units)
        if len(shape) == 2:
            dataset.attrs["time_axis"] = 1
        return dataset

    def put(self, name: str, value: NDArray[Any]) -> None:
        if value.dtype.kind == "U":
            self._file[name] = np.vectorize(_storable, [object])(value).tolist()
        else:
            self._file[name] = value

    def drop(self, name: str) -> None:
        del self._file[name]


def _storable(text: str) -> str:
    """HDF5's text is UTF-8 without NUL."""
    return text.replace("\0", "\\x00").encode(errors="backslashreplace").decode()


@contextmanager
def hdf5_sink(path: Path) -> Iterator[_Hdf5Sink]:
    with needs_extra("formats", "writing HDF5"):
        import h5py

    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    # Buffered samples are written as their dataset is collected, where an error is only printed.
    access.set_sieve_buf_size(0)
    access.set_file_locking(False, True)
    try:
        with h5py.File(h5py.h5f.create(os.fsencode(path), fapl=access)) as file:
            yield _Hdf5Sink(file)
    except RuntimeError as error:
        if found := re.search(r"errno = (\d+)", str(error)):
            raise OSError(int(found[1]), os.strerror(int(found[1]))) from error
        raise
