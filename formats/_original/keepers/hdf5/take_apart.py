"""Where an HDF5 file keeps its samples.

A contiguous dataset is a stretch of the file. A chunked one gets a file of its own, its image: its
records in C order, without filters. So every array, and every field of a table, is plain bytes.
"""

import io
import math
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, cast

import h5py

from ...._common.datasets import Dataset
from ...._common.disk_array import DiskArray
from ...._readers.hdf5.sources import open_file
from ...._signal.beside import Member
from ...skeleton import Extent, merged
from ..base import ONLY_FILE, Pieces, Source, Storage, source_of
from .copy import standing_alone
from .flacarray import flac_storage
from .storage import (
    boxes,
    cell_of,
    chunk_extents,
    own_names,
    read_records,
    record_type,
    writes_exactly,
)


def take_apart(path: Path, members: Sequence[Member], resources: ExitStack) -> Pieces:
    addresses = [member.dataset.address for member in members]
    file, nodes, notices = standing_alone(
        resources.enter_context(open_file(path)), [one and one.node for one in addresses], resources
    )
    parts = _Parts(file)
    storages = [
        None if node is None else parts.storage(node, member.dataset)
        for node, member in zip(nodes, members, strict=True)
    ]
    own = source_of(Path(file.filename))._replace(holes=parts.chunks)
    about = {"chunked": list(parts.images)}
    return Pieces([own, *parts.images.values()], storages, about, notices=notices)


class _Parts:
    def __init__(self, file: Any) -> None:
        self._names = own_names(file)
        self.images: dict[str, Source] = {}
        self.chunks: list[Extent] = []

    def storage(self, node: Any, listed: Dataset) -> Storage | None:
        if isinstance(node, h5py.Group):
            return flac_storage(node, self._names[node.id], listed)
        fields, cell = listed.address.fields, cell_of(node, listed.address.fields)
        if cell is None:
            return None
        # netCDF lists a variable that stopped early at the full length of its dimension.
        numbers = math.prod(listed.shape) * (1 + cell.is_pair)
        if numbers * cell.dtype.itemsize != node.size * cell.size:
            return None
        is_counts = cell.is_pair and cell.dtype.kind != "f"
        if cell.is_pair and ((is_counts and fields) or cell.dtype.str[1:] == "f2"):
            return None
        if not (place := self._place(node)):
            return None
        (file, start), stride = place, record_type(node).itemsize
        extent = Extent(start + cell.offset, cell.size, node.size, stride)
        if cell.size == stride:
            extent = Extent(start, node.size * stride)
        storage = Storage(file, [extent])
        if is_counts:
            address = {"pairs": cell.dtype.str, "file": file, "offset": start}
            return replace(storage, address=address, quanta=1)
        if cell.is_pair:
            return replace(storage, dtype=f"{cell.dtype.str[0]}c{2 * cell.dtype.itemsize}")
        return storage

    def _place(self, dataset: Any) -> tuple[str, int] | None:
        """The file that holds its records, and where they start."""
        if not dataset.chunks:
            start = dataset.id.get_offset() if dataset.id.get_storage_size() else None
            return None if start is None else (ONLY_FILE, start)
        if (name := self._names[dataset.id]) not in self.images:
            if not (writes_exactly(dataset) and (chunks := chunk_extents(dataset))):
                return None
            self.chunks += merged(chunks)
            size = dataset.size * record_type(dataset).itemsize
            self.images[name] = Source(
                str(len(self.images)), size, lambda: cast(IO[bytes], _Image(dataset))
            )
        return self.images[name].name, 0


class _Image(io.RawIOBase):
    """It is made only if it is read, as most images are one hole."""

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset
        self._file: IO[bytes] | None = None

    def _made(self) -> IO[bytes]:
        if self._file is None:
            dataset, self._file = self._dataset, tempfile.TemporaryFile(prefix="todpack-")  # noqa: SIM115
            image = DiskArray(self._file, 0, dataset.shape, record_type(dataset))
            for box in boxes(dataset):
                image[box] = read_records(dataset, box)
        return self._file

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._made().seek(offset, whence)

    def read(self, size: int = -1) -> bytes:
        return self._made().read(size)

    def close(self) -> None:
        if self._file:
            self._file.close()
        super().close()
