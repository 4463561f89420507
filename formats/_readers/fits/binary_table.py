"""Reading FITS binary tables."""

import math
import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._common.datasets import Dataset, unreadable
from ..._signal.classify import is_time
from ..._signal.clock.time_keywords import fits_seconds
from .axes import Cards, axis_name, axis_step
from .heap import HeapColumn
from .rows import RowField, Rows, columns

_TYPES = {
    **{"L": "u1", "X": "u1", "A": "S1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8"},
    **{"E": ">f4", "D": ">f8", "C": ">c8", "M": ">c16", "P": "2>u4", "Q": "2>u8"},
}


def binary_table(cards: Cards, rows: Rows) -> dict[str, Dataset]:
    fields, start = [], 0
    for number, name, attrs in columns(cards):
        form = re.match(r"(\d*)([PQ]?)([LXABIJKEDCM])", str(attrs.get("TFORM")).strip().upper())
        if not form:
            return _undivided(rows, f"TFORM{number} is {attrs.get('TFORM')!r}, which is no format")
        repeat, pointer, code = int(form[1] or 1), form[2], form[3]
        width = repeat * np.dtype(_TYPES[pointer or code]).itemsize
        width = -(-width // 8) if (pointer or code) == "X" else width
        fields.append((number, name, attrs, RowField(rows, start, width), repeat, pointer, code))
        start += width
    if start != rows.width:
        return _undivided(rows, "their TFORM widths do not add up to NAXIS1")

    size = rows.count * rows.width
    heap_start = max(size, cards.get("THEAP", size))
    heap_size = size + cards.get("PCOUNT", 0) - heap_start
    heap = replace(rows.disk, offset=rows.disk.offset + heap_start, shape=(heap_size,))
    datasets, ragged = {}, {}
    for number, name, attrs, field, repeat, pointer, code in fields:
        dtype, cell = np.dtype(_TYPES[code]), _cell(attrs, repeat)
        if pointer and repeat:
            pointers = field.array((2,), np.dtype(_TYPES[pointer]).base)
            column = HeapColumn(pointers, heap, dtype, rows.pieces())
            if code in "AXL":
                fault = "it is a variable-length column of text or flags, which is not read"
                datasets[name] = replace(unreadable(fault, (rows.count,), "V1"), ancillary=True)
                continue
            if column.length is None:
                datasets[name] = replace(column.refused(), attrs=attrs)
                if column.sound and "TDIM" not in attrs:
                    ragged[name] = column, replace(column.joined(), attrs=attrs)
                continue
            cell = _cell(attrs, column.length)
            dataset = column.rectangular(_squeezed(cell))
        else:
            dataset = _fixed(field, code, cell)
        dataset = replace(dataset, attrs={**attrs, **dataset.attrs})
        datasets[name] = _with_axes(dataset, cell, cards, number)
    datasets |= _joined_runs(ragged)
    if any(
        is_time(name, replace(one, shape=one.shape[:1], dims=())) for name, one in datasets.items()
    ):
        return datasets
    return {name: _row_by_row(one) for name, one in datasets.items()}


def _undivided(rows: Rows, cause: str) -> dict[str, Dataset]:
    return {"columns": unreadable(f"{cause}: correct the header", (rows.count, rows.width), "V1")}


def _cell(attrs: Cards, length: int) -> tuple[int, ...]:
    """In numpy's order, which is the reverse of TDIM's."""
    stated = tuple(int(size) for size in re.findall(r"\d+", str(attrs.get("TDIM", ""))))
    return stated[::-1] if stated and math.prod(stated) <= length else (length,)


def _squeezed(cell: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in cell if length != 1)


def _fixed(field: RowField, code: str, cell: tuple[int, ...]) -> Dataset:
    if code == "A" and cell[-1]:
        return field.array(_squeezed(cell[:-1]), np.dtype(f"S{cell[-1]}"))
    if code == "X":
        bits = partial(np.unpackbits, axis=1, count=math.prod(cell))
        return field.dataset(_squeezed(cell), bool, lambda part: bits(part).view(bool))
    stored = field.array(_squeezed(cell), np.dtype(_TYPES[code]))
    if code != "L":
        return stored
    if all(stored.read(0, *piece).all() for piece in field.rows.pieces()):
        return Dataset(stored.shape, np.dtype(bool), lambda *at: stored.read(*at) == ord("T"))

    def read(*where: int) -> NDArray[Any]:
        """A zero byte is neither true nor false."""
        letters = stored.read(*where)
        return np.where(letters == 0, -1, letters == ord("T")).astype(np.int8)

    return Dataset(stored.shape, np.dtype(np.int8), read, {"TNULL": -1}, ancillary=True)


def _with_axes(column: Dataset, cell: tuple[int, ...], cards: Cards, number: int) -> Dataset:
    """With the names of its cells' axes, and the rate along a time axis among them."""
    axes = [len(cell) - index for index, length in enumerate(cell) if length != 1]
    dims = ("", *(axis_name(cards.get(f"{axis}CTYP{number}")) for axis in axes))
    if not any(dims) or len(dims) != len(column.shape):
        return column
    attrs = dict(column.attrs)
    if "time" in dims:
        axis = axes[dims.index("time") - 1]
        keys = (f"{axis}CDLT", f"{axis}{axis}PC", f"{axis}{axis}CD")
        step = axis_step(*(cards.get(f"{key}{number}") for key in keys))
        unit = fits_seconds(str(cards.get(f"{axis}CUNI{number}") or cards.get("TIMEUNIT", "s")))
        if step and unit:
            attrs["rate"] = float(1 / unit) / step
    return replace(column, dims=dims, attrs=attrs)


def _row_by_row(column: Dataset) -> Dataset:
    """Without a time column, every row's time axis has the same times: rows are detectors."""
    if column.dims != ("", "time"):
        return column
    return replace(column, dims=(), attrs={**column.attrs, "time_axis": 1})


def _joined_runs(runs: dict[str, tuple[HeapColumn, Dataset]]) -> dict[str, Dataset]:
    """Rows of any length are one series if each sample has a time, and those run on in order."""
    for name, (times, dataset) in runs.items():
        if is_time(name, dataset) and times.rows_ascend():
            return {
                name: dataset
                for name, (column, dataset) in runs.items()
                if np.array_equal(column.edges, times.edges)
            }
    return {}
