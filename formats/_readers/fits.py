"""Reading FITS images and tables."""

import gzip
import os
import warnings
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .._common.datasets import Dataset, Group, along, in_memory, numeric_attr, record_columns
from .._common.detect import is_gzip
from .._common.disk_array import DiskArray, unpacked
from .._common.extras import needs_extra

# FITS stores int8 and the unsigned types with a zero point: (stored type, BZERO) -> the true type.
_SHIFTED_TYPES = {("u1", -128): "i1", **{(f"i{n}", 1 << 8 * n - 1): f"u{n}" for n in (2, 4, 8)}}
_FITS_BLOCK = 2880


def list_fits(path: Path, resources: ExitStack) -> list[Group]:
    with needs_extra("formats", "reading FITS"):
        from astropy.io import fits

    file: IO[bytes] = resources.enter_context(path.open("rb"))
    if is_gzip(path):
        with gzip.open(file) as stream:
            file = unpacked(stream, resources)
    # Reopened read-only, since astropy takes a writable scratch copy as one to update.
    file = resources.enter_context(open(file.fileno(), "rb", closefd=False))  # noqa: SIM115
    with warnings.catch_warnings(action="ignore"):
        units = resources.enter_context(fits.open(file, memmap=False, lazy_load_hdus=False))
        _check_complete(units, file)
        names = [unit.name for unit in units]
        groups = []
        for index, unit in enumerate(units):
            name = unit.name if unit.name and names.count(unit.name) == 1 else f"HDU{index}"
            attrs = {**_cards(units[0]), **_cards(unit)}
            if unit.is_image:
                group = Group("", {name: _image(unit)} if unit.shape else {}, attrs)
            elif isinstance(unit, fits.BinTableHDU):
                group = Group(name, _binary_table(unit, file), attrs, usual_time_axis=0)
            elif isinstance(unit, fits.TableHDU):
                group = Group(name, _text_table(unit), attrs, usual_time_axis=0)
            else:
                continue
            if (scale := attrs.get("TIMESYS", "UTC")) != "UTC":
                group = replace(group, notices=(f"times stay in {scale!r}, which is not UTC",))
            groups.append(group)
    return groups


def _check_complete(units: Any, file: IO[bytes]) -> None:
    """astropy only warns of a truncated file, and goes on with the units that it could read."""
    last = units[-1].fileinfo()
    end = last["datLoc"] + last["datSpan"]
    missing = end - os.fstat(file.fileno()).st_size
    padding = -units[-1].size % _FITS_BLOCK if type(units[-1]).__name__ != "CompImageHDU" else 0
    if missing > padding:
        raise EOFError(f"its last {missing} bytes are missing")
    if os.pread(file.fileno(), 80, end).strip(b"\0 \n"):
        raise EOFError(f"the header at byte {end} is incomplete")


def _cards(unit: Any) -> dict[str, Any]:
    from astropy.io.fits import VerifyError

    cards = {}
    for card in unit.header.cards:
        try:
            cards[card.keyword] = card.value
        except VerifyError:
            continue
    return cards


def _image(unit: Any) -> Dataset:
    attrs = _cards(unit)
    for axis in range(len(unit.shape)):
        index = len(unit.shape) - axis
        if str(attrs.get(f"CTYPE{index}")).upper() in ("TIME", "UTC"):
            attrs["time_axis"] = axis
            step = numeric_attr(attrs, f"cdelt{index}")
            if step and attrs.get(f"CUNIT{index}", "s") == "s":
                attrs["rate"] = 1 / step
    if 0 in unit.shape:
        return replace(in_memory(np.empty(unit.shape)), attrs=attrs)
    dtype = unit.section[(slice(0, 1),) * len(unit.shape)].dtype
    return Dataset(unit.shape, dtype, lambda *where: unit.section[along(*where)], attrs)


def _binary_table(unit: Any, file: IO[bytes]) -> dict[str, Dataset]:
    """Rows are read here because astropy would load and convert each column whole."""
    rows, record = unit.header["NAXIS2"], unit.columns.dtype.newbyteorder(">")
    if record.itemsize != unit.header["NAXIS1"]:
        raise ValueError(f"the columns of {unit.name!r} do not add up to its rows")
    table = DiskArray(file, unit.fileinfo()["datLoc"], (rows,), record)
    stored = record_columns(rows, record, partial(table.read, 0))
    return {column.name: _column(column, stored[column.name]) for column in unit.columns}


def _column(column: Any, stored: Dataset) -> Dataset:
    if column.format.format in "PQX":  # Pointers into the heap, or packed bits.
        return replace(stored, dtype=np.dtype("V8"))

    def read(axis: int, start: int, stop: int) -> NDArray[Any]:
        return _physical(column, stored.read(axis, start, stop))

    dtype = _physical(column, np.empty(0, stored.dtype)).dtype
    return Dataset(stored.shape, dtype, read, {"units": column.unit})


def _physical(column: Any, stored: NDArray[Any]) -> NDArray[Any]:
    if column.format.format == "L":
        return np.equal(stored.view(np.uint8), ord("T"))
    if stored.dtype.kind not in "iuf":
        return stored
    scale, zero = column.bscale or 1, column.bzero or 0
    values = stored
    if scale == 1 and (shifted := _SHIFTED_TYPES.get((stored.dtype.str[1:], zero))):
        values = stored.astype(shifted) ^ np.array(zero, shifted)
    elif (scale, zero) != (1, 0):
        values = stored.astype(np.float64) * scale + zero
    # A float64 cannot hold every 64-bit count, so those keep their marker for "no value".
    if isinstance(column.null, int) and (values.dtype.kind == "f" or values.itemsize < 8):
        values = np.where(stored == column.null, np.nan, values.astype(np.float64))
    return values


def _text_table(unit: Any) -> dict[str, Dataset]:
    return {
        column.name: replace(
            in_memory(np.asarray(unit.data[column.name])), attrs={"units": column.unit}
        )
        for column in unit.columns
    }
