"""An array that flacarray compressed into an HDF5 group, read a range of samples at a time."""

import json
import math
import os
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._common.datasets import Dataset, along
from ..._common.extras import needs_extra
from .arrays import Address

PARTS = ("compressed", "stream_starts", "stream_bytes", "stream_offsets", "stream_gains")
_STREAMS_AT_ONCE = 32  # A round number that bounds how much of the memory map is resident.
_FLAC_FRAME = 4096  # samples, at libFLAC's usual levels
_STDERR = 2
_stderr_lock = threading.Lock()


@contextmanager
def _raising_decode_errors() -> Iterator[None]:
    """On a damaged stream, flacarray only prints a line from C, and returns wrong samples."""
    with _stderr_lock, tempfile.TemporaryFile() as log:
        original = os.dup(_STDERR)
        try:
            os.dup2(log.fileno(), _STDERR)
            yield
        finally:
            os.dup2(original, _STDERR)
            os.close(original)
        log.seek(0)
        printed = log.read()
    if b"FLAC decode error" in printed:
        raise ValueError("a FLAC stream does not decode")
    os.write(_STDERR, printed)


def _with_run_up(decode: Callable[[int, int], NDArray[Any]], start: int, stop: int) -> NDArray[Any]:
    """libFLAC's seeks often fail near the end of a sound stream, so begin earlier and earlier."""
    run_up = 0
    while True:
        first = max(0, start - run_up)
        try:
            with _raising_decode_errors():
                return decode(first, stop)[:, start - first :]
        except (RuntimeError, ValueError):
            if not first:
                raise
        run_up = max(2 * run_up, _FLAC_FRAME)


def flac_dataset(group: Any, attrs: Mapping[str, Any]) -> Dataset:
    with needs_extra("formats", "reading flacarray data"):
        from flacarray.decompress import array_decompress
        from flacarray.hdf5 import read_array

    length = int(group["stream_starts"].attrs["stream_size"])
    leading = group["stream_starts"].shape or (1,)
    # TOAST flattens each detector's values, which may be several for each sample.
    samples, *cell = json.loads(attrs.get("detector_shape", f"[{length}]"))
    shape, time_axis, width = (*leading, samples, *cell), len(leading), math.prod(cell)
    starts, sizes, offsets, gains = (
        np.ravel(group[f"stream_{name}"][()]) if f"stream_{name}" in group else None
        for name in ("starts", "bytes", "offsets", "gains")
    )
    packed = group["compressed"]
    if (
        starts is None
        or sizes is None
        or np.any((starts < 0) | (sizes < 0) | (starts + sizes > packed.size))
    ):
        raise ValueError(f"the streams of {group.name} lie outside its data")
    mappable = int(attrs["flacarray_format_version"]) <= 1 and packed.id.get_offset() is not None

    def decode(rows: slice, start: int, stop: int) -> NDArray[Any]:
        # flacarray's own reader would load every stream whole for each range of samples.
        content = np.memmap(
            packed.file.filename, np.uint8, "c", packed.id.get_offset(), packed.size
        )
        return np.asarray(
            array_decompress(
                content,
                stream_size=length,
                stream_starts=starts[rows],
                stream_nbytes=sizes[rows],
                stream_offsets=None if offsets is None else offsets[rows],
                stream_gains=None if gains is None else gains[rows],
                first_stream_sample=start,
                last_stream_sample=stop,
                is_int64=int(attrs.get("flac_channels", 1)) == 2,  # Format 0 has one channel.
                no_flatten=True,
            )
        )

    def decode_all(start: int, stop: int) -> NDArray[Any]:
        return np.reshape(read_array(group, stream_slice=slice(start, stop)), (len(starts), -1))

    def streams(rows: range, start: int, stop: int) -> NDArray[Any]:
        if not mappable:
            return _with_run_up(decode_all, start, stop)[rows.start : rows.stop]
        batches = (
            slice(at, min(at + _STREAMS_AT_ONCE, rows.stop)) for at in rows[::_STREAMS_AT_ONCE]
        )
        return np.vstack([_with_run_up(partial(decode, batch), start, stop) for batch in batches])

    # TOAST widens the types that FLAC lacks, and notes the original.
    dtype = np.dtype(attrs["dtype"]) if "dtype" in attrs else streams(range(1), 0, 1).dtype

    def read(axis: int, start: int, stop: int) -> NDArray[Any]:
        wanted = (*shape[:axis], stop - start, *shape[axis + 1 :])
        if 0 in wanted:
            return np.empty(wanted, dtype)
        if axis == time_axis:
            values = streams(range(len(starts)), start * width, stop * width)
        elif axis == 0:
            each = math.prod(leading[1:])
            values = streams(range(start * each, stop * each), 0, length)
        else:
            values = streams(range(len(starts)), 0, length).reshape(shape)[along(axis, start, stop)]
        return values.reshape(wanted).astype(dtype, copy=False)

    return Dataset(shape, dtype, read, {"time_axis": time_axis, **attrs}, address=Address(group))
