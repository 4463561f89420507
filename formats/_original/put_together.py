"""A file of arrays from its attachments and its decoded samples.

The samples come a stretch of time at a time, while a file may want them in any order. So they are
first gathered in a scratch file, as the numbers that the original stored.
"""

import math
import shutil
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from ...codec.internal import damaged
from .._common.atomic import no_room
from .._common.datasets import Dataset
from .._common.disk_array import DiskArray
from .._signal.packing import Packing
from .._signal.scans import ranges
from . import manifest
from .keepers.base import Assembly, Keeper
from .observation import ObservationReader, Samples, incomplete
from .skeleton import Bones, Filling, lay_out
from .take_apart import BONES, MANIFEST, PATCH, PATCH_HEAD

_VALUES_AT_ONCE = 1 << 22  # A round number that bounds memory.


def read_manifest(reader: ObservationReader) -> manifest.Manifest:
    text = b"".join(reader.take(MANIFEST))
    if reader.next_kind is None:
        raise incomplete("its last attachments are missing")
    try:
        return manifest.Manifest.model_validate_json(text)
    except (ValidationError, TypeError, IndexError) as error:
        cause = error.errors()[0]["msg"] if isinstance(error, ValidationError) else error
        raise damaged(f"its manifest is invalid: {cause}") from None


class _Gathered:
    """One array in the scratch file."""

    def __init__(self, array: manifest.StoredArray, file: IO[bytes], offset: int) -> None:
        self.array, self.offset = array, offset
        self._order = slice(None, None, -1 if array.fortran else 1)
        self._disk = DiskArray(file, offset, array.layout.shape[self._order], np.dtype(array.dtype))

    def read(self, axis: int, start: int, stop: int) -> NDArray[Any]:
        if self.array.fortran:
            return self._disk.read(len(self._disk.shape) - 1 - axis, start, stop).T
        return self._disk.read(axis, start, stop)

    def write(self, start: int, stored: NDArray[Any]) -> None:
        """From `start` along the time axis."""
        axis = self.array.layout.time_axis
        corner = [slice(start if one == axis else 0, None) for one in range(stored.ndim)]
        self._disk[tuple(corner[self._order])] = stored.T if self.array.fortran else stored

    def take(self, start: int, data: NDArray[Any], channels: dict[str, NDArray[Any]]) -> None:
        array, layout = self.array, self.array.layout
        if array.row is None:
            rows = np.stack([channels[name] for name in array.channels])
        else:
            rows = data[array.row :][: layout.rows]
        # Without a packing, that still rounds to whole numbers and keeps within the type.
        stored = np.dtype(array.dtype).name
        packing = array.packing or Packing(stored, stored, stored)
        values = layout.fold(rows)
        if array.packing or values.dtype != packing.stored:
            values = values > 0.5 if packing.stored == "bool" else packing.pack(values)
        self.write(start // layout.block, values)

    def patch(self, start: int, stop: int, content: bytes) -> None:
        axis = self.array.layout.time_axis
        if not start < stop <= self.array.layout.shape[axis]:
            raise damaged("a patch lies outside its array")
        stored = self.read(axis, start, stop)
        mask_size = -(-stored.size // 8)
        differs = np.unpackbits(np.frombuffer(content, np.uint8, mask_size), count=stored.size)
        stored[differs.reshape(stored.shape) > 0] = np.frombuffer(content[mask_size:], stored.dtype)
        self.write(start, stored)


def put_together(
    keeper: Keeper,
    described: manifest.Manifest,
    reader: ObservationReader,
    samples: Samples,
    mark: str | None,
    output: Path,
) -> None:
    """`output` is in a private folder."""
    arrays = [array for scan in described.scans for array in scan.arrays]
    needed = sum(array.size for array in arrays) + sum(file.size for file in described.files)
    if needed > shutil.disk_usage(output.parent).free:
        raise no_room(Path(output.name))
    folder = Path(tempfile.mkdtemp(dir=output.parent), "recording")
    folder.mkdir()
    with tempfile.TemporaryFile(dir=output.parent, buffering=0) as scratch:
        gathered = _gather(described, samples, scratch)
        for patch in reader.take(PATCH):
            number, start, stop = PATCH_HEAD.unpack_from(patch)
            gathered[number].patch(start, stop, patch[PATCH_HEAD.size :])
        fillings = defaultdict(list)
        for one in gathered:
            if one.array.address is None and one.array.extent:
                filling = Filling(one.array.extent, scratch.fileno(), one.offset)
                fillings[one.array.file].append(filling)
        skeleton = Bones(reader.take(BONES))
        for file in described.files:
            (folder / file.name).parent.mkdir(parents=True, exist_ok=True)
            lay_out(folder / file.name, file.size, file.holes, skeleton, fillings[file.name])
        skeleton.finish()
        if not reader.has_ended:
            raise incomplete("its last attachments are missing")
        addressed = [
            (
                one.array.address,
                Dataset(one.array.layout.shape, np.dtype(one.array.dtype), one.read),
            )
            for one in gathered
            if one.array.address is not None
        ]
        keeper.put_together(Assembly(folder, described.about, addressed, mark), output)


def _gather(described: manifest.Manifest, samples: Samples, scratch: IO[bytes]) -> list[_Gathered]:
    gathered, offset = [], 0
    for scan in described.scans:
        own = []
        for array in scan.arrays:
            own.append(_Gathered(array, scratch, offset))
            offset += array.size
        block = math.lcm(*(array.layout.block for array in scan.arrays))
        step = block * max(1, _VALUES_AT_ONCE // max(scan.rows, 1) // block)
        for start, stop in ranges(scan.samples, step):
            decoded = samples.take_at(scan.position + start, stop - start, scan.rows)
            for one in own:
                one.take(start, decoded.data, decoded.channels)
        gathered += own
    return gathered
