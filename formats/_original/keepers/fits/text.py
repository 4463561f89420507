"""Numbers in the fields of an ASCII table."""

import re
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...._common.datasets import Dataset
from ...._common.disk_array import DiskArray
from ...._signal.scans import ranges
from ...skeleton import Extent
from ..base import ONLY_FILE, Storage

_BYTES_AT_ONCE = 1 << 22  # A round number that bounds memory.


def text_storage(file: IO[bytes], column: Dataset, extent: Extent) -> Storage | None:
    """None unless its numbers, printed in its TFORM, are the text that the file has."""
    form = re.fullmatch(r"([IFED])\d+(?:\.(\d+))?", str(column.attrs["TFORM"]).strip().upper())
    if not form:
        return None
    letter, places = form[1], int(form[2] or 0)
    ends, squares = [], 0.0
    for start, stop in ranges(extent.count, max(1, _BYTES_AT_ONCE // extent.stride)):
        values = column.read(0, start, stop)
        _, fields = _rows(file, extent, start, stop)
        printed = _printed(values, letter, places, extent.size)
        if not np.isfinite(values).all() or printed != fields.tobytes():
            return None
        ends += [values.min().item(), values.max().item()]
        if letter in "ED":
            squares += float(np.sum(100 ** np.floor(np.log10(np.abs(values[values != 0])))))
    unit = (squares / extent.count) ** 0.5 if letter in "ED" else 1
    address = {"text": extent, "letter": letter, "places": places, "range": [min(ends), max(ends)]}
    return Storage(ONLY_FILE, [extent], address, quanta=unit / 10**places)


def write_text(file: IO[bytes], address: Mapping[str, Any], column: Dataset) -> None:
    extent = Extent(*address["text"])
    for start, stop in ranges(extent.count, max(1, _BYTES_AT_ONCE // extent.stride)):
        # Within the original's range, a number is sure to fit its field.
        values = column.read(0, start, stop).clip(*address["range"])
        printed = _printed(values, address["letter"], address["places"], extent.size)
        rows, fields = _rows(file, extent, start, stop)
        fields[:] = np.frombuffer(printed, np.uint8).reshape(fields.shape)
        DiskArray(file, extent.offset + start * extent.stride, rows.shape, rows.dtype)[()] = rows


def _rows(
    file: IO[bytes], extent: Extent, start: int, stop: int
) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
    """The bytes from the first of these rows' fields to the last, and a view of the fields."""
    size = (stop - start - 1) * extent.stride + extent.size
    disk = DiskArray(file, extent.offset + start * extent.stride, (size,), np.dtype("u1"))
    rows = disk.read(0, 0, size)
    shape = (stop - start, extent.size)
    return rows, np.ndarray(shape, np.uint8, rows.data, 0, (extent.stride, 1))


def _printed(values: NDArray[Any], letter: str, places: int, width: int) -> bytes:
    form = {"I": f"%{width}d", "F": f"%{width}.{places}f"}.get(letter, f"%{width}.{places}E")
    return (form * len(values) % tuple(values.tolist())).replace("E", letter).encode()
