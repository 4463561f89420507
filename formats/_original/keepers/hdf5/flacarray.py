"""An array that flacarray compressed into an HDF5 group. Each stream keeps its offset and gain."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...._common.datasets import Dataset
from ...._common.disk_array import DiskArray
from ...._common.extras import needs_extra
from ...._signal.packing import Packing
from ...._signal.scans import ranges
from ...skeleton import Extent
from ..base import ONLY_FILE, Storage
from .copy import copy_attributes
from .process import step
from .storage import boxes, own_object

_VALUES_AT_ONCE = 1 << 20
# flacarray's arithmetic on floats is off by less than this many of their smallest steps.
_ROUNDINGS = 4


class _Scaling:
    """value = offset + count / gain, for each stream."""

    def __init__(self, group: Any) -> None:
        self.offsets, self.gains = (
            np.ravel(group[name][()]) if name in group else None
            for name in ("stream_offsets", "stream_gains")
        )
        is_wide = int(group.attrs.get("flac_channels", 1)) == 2  # Format 0 has one channel.
        self.counts = "int64" if is_wide else "int32"

    def to_counts(self, values: NDArray[Any], streams: slice) -> NDArray[Any]:
        if self.offsets is None or self.gains is None:
            return np.ascontiguousarray(values, self.counts)
        rows = zip(values, self.offsets[streams], self.gains[streams], strict=True)
        return np.stack([self._nearest(*row) for row in rows])

    def _nearest(self, values: NDArray[Any], offset: Any, gain: Any) -> NDArray[Any]:
        """Counts that flacarray reads as these very values, if there are any."""
        from flacarray.utils import int_to_float

        def read(counts: NDArray[Any]) -> NDArray[Any]:
            return np.asarray(int_to_float(counts, np.array([offset]), np.array([gain])))

        exact = (values.astype(np.float64) - offset) / np.float64(1 / gain)
        counts = self._whole(exact)
        # Where counts are about as fine as the floats, rounding can miss. Values rise with
        # counts, so bisection finds the count that hits.
        doubt = _ROUNDINGS * np.spacing(np.abs(values) + np.abs(offset)).astype(np.float64) * gain
        missed = np.flatnonzero((doubt > 0.5) & (read(counts) != values))
        if not missed.size:
            return counts
        low, high = (self._whole(exact[missed] + side * (doubt[missed] + 1)) for side in (-1, 1))
        wanted = values[missed]
        while (is_open := low < high).any():
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            is_below = is_open & (read(middle) < wanted)
            low, high = np.where(is_below, middle + 1, low), np.where(is_below, high, middle)
        counts[missed] = np.where(read(low) == wanted, low, counts[missed])
        return counts

    def _whole(self, numbers: NDArray[Any]) -> NDArray[Any]:
        return Packing(self.counts, self.counts, self.counts).pack(np.nan_to_num(numbers))


def flac_storage(group: Any, name: str, listed: Dataset) -> Storage | None:
    try:
        packed, *_ = _parts(group.file, name)
    except ValueError:
        return None
    if not packed.size or packed.id.get_offset() is None:
        return None
    scaling, quanta = _Scaling(group), np.zeros(1)
    if scaling.gains is not None and scaling.offsets is not None:
        if not np.all(
            np.isfinite(scaling.offsets) & (scaling.gains > 0) & (scaling.gains < np.inf)
        ):
            return None
        quanta = 1 / scaling.gains.astype(np.float64)
        # TOAST may keep several values for each sample in one stream.
        quanta = quanta.repeat(math.prod(listed.shape[group["stream_starts"].ndim + 1 :]))
    extent = Extent(packed.id.get_offset(), packed.size)
    return Storage(ONLY_FILE, [extent], {"flac": name}, quanta=quanta)


def _parts(file: Any, name: str) -> list[Any]:
    """The bytes, starts and sizes of the streams. No part may lie outside the file."""
    group = own_object(file, name)
    scaling = [key for key in ("stream_offsets", "stream_gains") if key in group.keys()]  # noqa: SIM118
    keys = ("compressed", "stream_starts", "stream_bytes", *scaling)
    return [own_object(file, f"{name}/{key}") for key in keys][:3]


def write_flac(file: Any, name: str, values: Dataset, folder: Path) -> None:
    """`folder` is for a scratch file, since the streams' size is known only at the end."""
    with needs_extra("formats", "restoring flacarray data"):
        from flacarray.compress import array_compress

    group, (packed, starts, sizes) = own_object(file, name), _parts(file, name)
    scaling, length = _Scaling(group), int(starts.attrs["stream_size"])
    if starts.size * length != math.prod(values.shape):
        raise ValueError(f"{name!r} is not the size of its samples")
    new_sizes = np.zeros(starts.size, np.int64)
    with tempfile.TemporaryFile(dir=folder) as scratch:
        for streams, batch in _batches(values, starts.size, length):
            step(batch.nbytes)
            content, _, counted, *_ = array_compress(scaling.to_counts(batch, streams))
            new_sizes[streams] = np.ravel(counted)
            scratch.write(content.data)
        scratch.flush()
        shape = (int(new_sizes.sum()),)
        if packed.shape != shape:
            old, packed = packed, group.create_dataset(None, shape, np.uint8)
            copy_attributes(old, packed)
            del group["compressed"]
            old.id.close()  # Its room is free now, and the new one's is not yet taken.
            group["compressed"] = packed
        for box in boxes(packed):
            step()
            packed[box] = DiskArray(scratch, 0, shape, np.dtype(np.uint8))[box]
    sizes[...] = new_sizes.reshape(sizes.shape)
    starts[...] = (np.cumsum(new_sizes) - new_sizes).reshape(starts.shape)


def _batches(values: Dataset, streams: int, length: int) -> Iterator[tuple[slice, NDArray[Any]]]:
    """Whole streams, a few at a time."""
    if streams == 1:
        yield slice(0, 1), values.whole().reshape(1, length)
        return
    each = streams // values.shape[0]
    for start, stop in ranges(values.shape[0], max(_VALUES_AT_ONCE // (each * length), 1)):
        yield slice(start * each, stop * each), values.read(0, start, stop).reshape(-1, length)
