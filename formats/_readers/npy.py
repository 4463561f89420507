"""Reading .npy and .npz files."""

import math
import os
import struct
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from .._common.datasets import Dataset, Group, record_columns, unreadable
from .._common.disk_array import DiskArray, unpacked

# Where a member's .npy bytes can be read from: a file and an offset in it.
Locator = Callable[[], tuple[IO[bytes], int]]

# A zip member's local header. It ends with the lengths of the name and extra field that follow it.
_LOCAL_HEADER = struct.Struct("<26xHH")


def list_npy(path: Path, resources: ExitStack) -> list[Group]:
    file = resources.enter_context(path.open("rb"))
    dataset = _dataset(file, os.fstat(file.fileno()).st_size, lambda: (file, 0))
    return [_records("", dataset, {}) if dataset.dtype.names else Group("", {"data": dataset})]


def list_npz(path: Path, resources: ExitStack) -> list[Group]:
    file = resources.enter_context(path.open("rb"))
    archive = resources.enter_context(zipfile.ZipFile(file))
    datasets, attrs = {}, {}
    for member in archive.infolist():
        if member.is_dir():
            continue
        if not member.filename.endswith(".npy"):
            other = unreadable("it is not an .npy array", (member.file_size,), "V1")
            datasets[member.filename] = replace(other, ancillary=True)
            continue
        name = member.filename.removesuffix(".npy")
        locate = cache(partial(_locate, file, archive, member, resources))
        with archive.open(member) as stream:
            dataset = _dataset(stream, member.file_size, locate)
        is_scalar = dataset.shape == () or (dataset.shape == (1,) and name == "rate")
        if is_scalar and not dataset.fault:
            with archive.open(member) as stream:
                attrs[name] = npy.read_array(stream, allow_pickle=False)
        else:
            datasets[name] = dataset
    tables = [_records(name, one, attrs) for name, one in datasets.items() if one.dtype.names]
    arrays = {name: one for name, one in datasets.items() if not one.dtype.names}
    return [Group("", arrays, attrs), *tables]


def _records(name: str, array: Dataset, attrs: dict[str, Any]) -> Group:
    """A structured array's fields. With one dimension, it is a table."""
    if len(array.shape) == 1:
        columns = record_columns(array.shape[0], array.dtype, partial(array.read, 0))
        return Group(name, columns, attrs, usual_time_axis=0)
    return Group(name, {key: _field(array, key) for key in array.dtype.names or ()}, attrs)


def _field(array: Dataset, key: str) -> Dataset:
    if array.dtype[key].shape:
        fault = "it is an array within each record of an array: save it as an array of its own"
        return unreadable(fault, array.shape + array.dtype[key].shape, array.dtype[key].base)
    return Dataset(array.shape, array.dtype[key], lambda *where: array.read(*where)[key])


def _unmasked(flexible: Dataset) -> Dataset:
    """What `MaskedArray.toflex` gives, with NaN where it is masked."""
    dtype = np.result_type(flexible.dtype["_data"], np.float32)

    def read(*where: int) -> NDArray[Any]:
        records = flexible.read(*where)
        return np.where(records["_mask"], np.nan, records["_data"].astype(dtype))

    return Dataset(flexible.shape, dtype, read)


def _locate(
    file: IO[bytes], archive: zipfile.ZipFile, member: zipfile.ZipInfo, resources: ExitStack
) -> tuple[IO[bytes], int]:
    with archive.open(member) as stream:
        if member.compress_type != zipfile.ZIP_STORED:
            return unpacked(stream, resources), 0
        while stream.read(1 << 20):  # Reading to the end is what checks the member's CRC.
            pass
    header = os.pread(file.fileno(), _LOCAL_HEADER.size, member.header_offset)
    return file, member.header_offset + _LOCAL_HEADER.size + sum(_LOCAL_HEADER.unpack(header))


def read_npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether the order is Fortran's, and the type."""
    short = npy.read_magic(stream) == (1, 0)
    header = npy.read_array_header_1_0 if short else npy.read_array_header_2_0
    return header(stream, max_header_size=1 << 20)


def _dataset(stream: IO[bytes], size: int, locate: Locator) -> Dataset:
    shape, fortran, dtype = read_npy_header(stream)
    skip = stream.tell()
    if dtype.hasobject:  # Reading it would run a pickle.
        fault = "arrays of Python objects are never read: save plain numbers or text"
        return unreadable(fault, shape, "V8")
    if size < (needed := skip + math.prod(shape) * dtype.itemsize):
        raise EOFError(f"an array of shape {shape} needs {needed} bytes, and has {size}")

    def read(axis: int, start: int, stop: int) -> NDArray[Any]:
        file, offset = locate()
        stored = shape[::-1] if fortran else shape
        disk = DiskArray(file, offset + skip, stored, dtype)
        out = disk.read(len(shape) - 1 - axis if fortran else axis, start, stop)
        return out.T if fortran else out

    array = Dataset(shape, dtype, read)
    # No float holds every 64-bit integer, so those keep their mask as a field beside them.
    is_masked = dtype.names == ("_data", "_mask") and dtype[0].kind in "iufc"
    return _unmasked(array) if is_masked and dtype[0].name not in ("int64", "uint64") else array
