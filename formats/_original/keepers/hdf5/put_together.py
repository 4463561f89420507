"""Finishing an HDF5 file: its chunks, its FLAC streams and its mark."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from .....codec import InputError
from ...._common.datasets import Dataset
from ...._common.disk_array import DiskArray
from ...._readers.hdf5.sources import filters, lacking_filters
from ...._signal.packing import Packing
from ...._signal.scans import ranges
from ..base import MARK, ONLY_FILE, Assembly
from .copy import repack
from .flacarray import write_flac
from .process import run_apart, step
from .storage import (
    Box,
    own_object,
    read_records,
    record_type,
    write_records,
    writes_exactly,
    written_boxes,
)

_VALUES_AT_ONCE = 1 << 21
_MOST_WASTE = 0.05  # The share of a file that rewriting may leave unused: a round number.


def put_together(assembly: Assembly, output: Path) -> None:
    for address, values in assembly.arrays:
        if "pairs" in address:
            _write_pairs(assembly.folder, address, values)
    run_apart(lambda: _finish(assembly), assembly.folder / ONLY_FILE)
    (assembly.folder / ONLY_FILE).rename(output)


def _write_pairs(folder: Path, address: Mapping[str, Any], values: Dataset) -> None:
    """Complex numbers, as pairs of integers."""
    name, dtype = address["file"], np.dtype(address["pairs"])
    path = folder / (name if name == ONLY_FILE else str(int(name)))
    end = address["offset"] + 2 * math.prod(values.shape) * dtype.itemsize
    if dtype.kind not in "iu" or address["offset"] < 0 or end > path.stat().st_size:
        raise ValueError("an array does not fit its file")
    rounding, axis = Packing(dtype.name, dtype.name, dtype.name), int(np.argmax(values.shape))
    length = values.shape[axis]
    with path.open("r+b") as file:
        pairs = DiskArray(file, address["offset"], (*values.shape, 2), dtype)
        for start, stop in ranges(
            length, max(_VALUES_AT_ONCE * length // math.prod(values.shape), 1)
        ):
            part = values.read(axis, start, stop)
            corner = (*(slice(None),) * axis, slice(start, stop))
            pairs[corner] = rounding.pack(np.stack([part.real, part.imag], axis=-1))


def _finish(assembly: Assembly) -> None:
    path, chunked = assembly.folder / ONLY_FILE, assembly.about["chunked"]
    flac = {one["flac"]: values for one, values in assembly.arrays if "pairs" not in one}
    if not (chunked or flac or assembly.mark):
        return
    size = path.stat().st_size
    # It is not closed after an error, since closing a file on a full disk can crash the library.
    file = h5py.File(path, "r+", locking=False, rdcc_nbytes=0)
    # All room is freed first, so that the chunks of several datasets leave gaps that join.
    written = {name: _empty(own_object(file, name)) for name in chunked}
    for dataset, box, records in _images(file, written, assembly.folder):
        write_records(dataset, box, records)
    for name, values in flac.items():
        write_flac(file, name, values, assembly.folder)
    if assembly.mark:
        _add_mark(file, assembly.mark)
    is_wasteful = file.id.get_freespace() > _MOST_WASTE * size
    file.close()
    if is_wasteful and path.stat().st_size > (1 + _MOST_WASTE) * size:
        repack(path, assembly.folder / "repacked")
    with h5py.File(path, "r", locking=False) as file:
        for dataset, box, records in _images(file, written, assembly.folder):
            if read_records(dataset, box).tobytes() != records.tobytes():
                raise InputError(
                    f"this h5py does not read {dataset.name!r} as it wrote it: upgrade h5py and "
                    "hdf5plugin, or drop --original"
                )


def _empty(dataset: Any) -> list[Box]:
    """Drop its chunks, which are zeros that no filter could read. Returns where they were."""
    step(dataset.nbytes)
    if lacking := lacking_filters(dataset):
        raise InputError(
            f"restoring {dataset.name!r} needs HDF5 filter {' and '.join(lacking)}, which is not "
            "installed: install hdf5plugin"
        )
    if dataset.dtype.hasobject or not dataset.chunks:
        raise ValueError(f"{dataset.name!r} is no chunked array of numbers")
    if not writes_exactly(dataset):
        raise InputError(
            f"this h5py cannot write the filters of {dataset.name!r}: install h5py from PyPI"
        )
    shape, written = dataset.shape, written_boxes(dataset)
    # A lone chunk is replaced unread. Dropping it would corrupt the newer formats' record of it.
    if filters(dataset) and dataset.chunks != shape:
        dataset.id.set_extent((0,) * len(shape))
        dataset.id.set_extent(shape)
    return written


def _images(
    file: Any, written: dict[str, list[Box]], folder: Path
) -> Iterator[tuple[Any, Box, NDArray[Any]]]:
    """The records that belong in each box of each chunked dataset."""
    for number, (name, boxes) in enumerate(written.items()):
        dataset, path = own_object(file, name), folder / str(number)
        dtype = record_type(dataset)
        if path.stat().st_size != dataset.size * dtype.itemsize:
            raise ValueError(f"{dataset.name!r} is not the size of its samples")
        with path.open("rb") as image:
            for box in boxes:
                records = DiskArray(image, 0, dataset.shape, dtype)[box]
                step(records.nbytes)
                yield dataset, box, records


def _add_mark(file: Any, mark: str) -> None:
    step()
    name = MARK
    while not isinstance(earlier := file.attrs.get(name, b""), bytes):
        name += "_"
    # netCDF's classic model has text of fixed length alone.
    file.attrs[name] = np.bytes_(b"\n".join(filter(None, [earlier, mark.encode()])))
