"""Reading .npy and .npz files."""

import math
import os
import struct
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ...codec import InputError
from .._common.datasets import Dataset, Group, record_columns
from .._common.disk_array import DiskArray, unpacked

# Where a member's .npy bytes can be read from: a file and an offset in it.
Locator = Callable[[], tuple[IO[bytes], int]]

# A zip member's local header. It ends with the lengths of the name and extra field that follow it.
_LOCAL_HEADER = struct.Struct("<26xHH")


def list_npy(path: Path, resources: ExitStack) -> list[Group]:
    file = resources.enter_context(path.open("rb"))
    dataset = _dataset(file, os.fstat(file.fileno()).st_size, lambda: (file, 0))
    if dataset.dtype.names and not dataset.dtype.hasobject and len(dataset.shape) == 1:
        columns = record_columns(dataset.shape[0], dataset.dtype, partial(dataset.read, 0))
        return [Group("", columns, usual_time_axis=0)]
    return [Group("", {"data": dataset})]


def list_npz(path: Path, resources: ExitStack) -> list[Group]:
    file = resources.enter_context(path.open("rb"))
    archive = resources.enter_context(zipfile.ZipFile(file))
    datasets, attrs = {}, {}
    for member in archive.infolist():
        if not member.filename.endswith(".npy"):
            continue
        name = member.filename.removesuffix(".npy")
        locate = cache(partial(_locate, file, archive, member, resources))
        with archive.open(member) as stream:
            dataset = _dataset(stream, member.file_size, locate)
        if dataset.dtype.hasobject:
            # Reading it would run a pickle. As opaque bytes, it is reported as left out.
            datasets[name] = Dataset(dataset.shape, np.dtype("V8"), dataset.read)
        elif dataset.shape == () or (dataset.shape == (1,) and name == "rate"):
            with archive.open(member) as stream:
                attrs[name] = npy.read_array(stream, allow_pickle=False)
        else:
            datasets[name] = dataset
    return [Group("", datasets, attrs)]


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


def _dataset(stream: IO[bytes], size: int, locate: Locator) -> Dataset:
    short = npy.read_magic(stream) == (1, 0)
    header = npy.read_array_header_1_0 if short else npy.read_array_header_2_0
    shape, fortran, dtype = header(stream, max_header_size=1 << 20)
    skip = stream.tell()
    if not dtype.hasobject and size < (needed := skip + math.prod(shape) * dtype.itemsize):
        raise EOFError(f"an array of shape {shape} needs {needed} bytes, and has {size}")

    def read(axis: int, start: int, stop: int) -> NDArray[Any]:
        if dtype.hasobject:
            raise InputError("arrays of Python objects are never read: save plain numbers or text")
        file, offset = locate()
        stored = shape[::-1] if fortran else shape
        disk = DiskArray(file, offset + skip, stored, dtype)
        out = disk.read(len(shape) - 1 - axis if fortran else axis, start, stop)
        return out.T if fortran else out

    return Dataset(shape, dtype, read)
