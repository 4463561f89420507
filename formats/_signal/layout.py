"""Which of an array's numbers are which detector's, and along which axis time runs.

The codec takes real rows. So the other axes of a cube are laid end to end, a complex detector
becomes two rows, and table cells that each hold a block of time are joined.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...codec import InputError
from .._common.datasets import Dataset, numeric_attr
from .._common.gaps import SAME_RATE
from .._common.shapes import DetectorShape
from .classify import is_time

_TIME_DIMENSION = re.compile(r"n?_?(t|times?|time_?(stamp|step|sample)s?|samps?|samples?)")
_DETECTOR_DIMENSION = re.compile(r"n?_?(det(ector)?|chan(nel)?|bolo(meter)?|kid|tes|pix(el)?)s?")

# Rules of thumb for a table that does not say whether its cells hold blocks of time.
_SHORTEST_BLOCK = 8
_SHORTEST_RECORDING = 256  # In a table of one row, as IDL writes a structure.
_SLOW_ROW_SECONDS = 0.5  # Detectors are sampled faster than this, and blocks often last a second.
_SURVEYED_VALUES = 1 << 20
_ALIKE = 1.5  # Typical steps between samples count as equal within this factor.


@dataclass(frozen=True)
class Layout:
    """How a stored array maps to rows × samples."""

    shape: tuple[int, ...]
    time_axis: int
    block_axis: int | None = None
    """Time also runs along this axis, within each step of `time_axis`."""
    is_complex: bool = False

    @property
    def block(self) -> int:
        return 1 if self.block_axis is None else self.shape[self.block_axis]

    @property
    def samples(self) -> int:
        return self.shape[self.time_axis] * self.block

    @property
    def detector_axes(self) -> list[int]:
        return [axis for axis in range(len(self.shape)) if axis not in self._time_axes]

    @property
    def detector_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.detector_axes)

    @property
    def detectors(self) -> int:
        return math.prod(self.detector_shape)

    @property
    def rows(self) -> int:
        return self.detectors * (1 + self.is_complex)

    @property
    def _time_axes(self) -> list[int]:
        return [self.time_axis] if self.block_axis is None else [self.time_axis, self.block_axis]

    def read(self, dataset: Dataset, start: int, stop: int) -> NDArray[Any]:
        """Those samples of every row."""
        first, last = start // self.block, -(-stop // self.block)
        values = dataset.read(self.time_axis, first, last)
        rows = values.transpose(*self.detector_axes, *self._time_axes)
        rows = rows.reshape(self.detectors, (last - first) * self.block)
        if self.is_complex:
            rows = np.stack([rows.real, rows.imag], axis=1).reshape(self.rows, rows.shape[1])
        return rows[:, start - first * self.block :][:, : stop - start]

    def fold(self, rows: NDArray[Any]) -> NDArray[Any]:
        """The inverse of `read`, for whole blocks."""
        values = DetectorShape(self.detector_shape, self.is_complex).fold(rows)
        blocks = () if self.block_axis is None else (self.block,)
        values = values.reshape(*self.detector_shape, -1, *blocks)
        return values.transpose(np.argsort([*self.detector_axes, *self._time_axes]))


def along_axis(dataset: Dataset, time_axis: int, block_axis: int | None = None) -> Layout:
    return Layout(dataset.shape, time_axis, block_axis, is_complex=dataset.dtype.kind == "c")


def row_type(dataset: Dataset) -> np.dtype[Any]:
    return np.empty(0, dataset.dtype).real.dtype.newbyteorder("=")


def stated_time_axis(
    dataset: Dataset, attrs: Mapping[str, Any], beside: Mapping[str, Dataset], names: int | None
) -> int | None:
    """As the file states it, or as its dimensions, times or number of detector `names` fix it."""
    shape, axes = dataset.shape, range(len(dataset.shape))
    if len(shape) == 1:
        return 0
    if (stated := numeric_attr(attrs, "timeaxis")) in axes:
        return int(stated or 0)
    clocks = {name: one for name, one in beside.items() if is_time(name, squeezed(one))}
    lengths = {squeezed(clock).shape[0] for clock in clocks.values()}
    timed = {dim for name, clock in clocks.items() for dim in (name, *squeezed(clock).dims[:1])}
    dims = list(enumerate(dataset.dims))
    for fitting in (
        [axis for axis, dim in dims if dim and dim in timed],
        [axis for axis, dim in dims if _TIME_DIMENSION.fullmatch(dim.lower())],
        [axis for axis, dim in dims if not _DETECTOR_DIMENSION.fullmatch(dim.lower())],
        [axis for axis in axes if shape[axis] in lengths],
        [axis for axis in axes if math.prod(shape[:axis] + shape[axis + 1 :]) == names],
    ):
        if len(fitting) == 1:
            return fitting[0]
    return None


def usual_time_axis(
    dataset: Dataset, in_table: bool, what: str, *, trusted: bool
) -> tuple[int, str]:
    """The format's habit, if it is `trusted` or gives the most samples, and a notice of it."""
    shape = dataset.shape
    axis = 0 if in_table else len(shape) - 1
    readings = [_reading(along_axis(dataset, one)) for one in range(len(shape))]
    is_longest = shape[axis] == max(shape) or 0 in shape
    if not (is_longest or trusted):
        choices = "".join(f"\n  --time-axis {one}   {text}" for one, text in enumerate(readings))
        raise InputError(f"nothing says which axis of {what} is time: choose one{choices}")
    remedy = f"--time-axis {1 - axis} swaps them" if len(shape) == 2 else "--time-axis changes that"
    return axis, "" if is_longest and trusted else f"read as {readings[axis]}: {remedy}"


def squeezed(dataset: Dataset) -> Dataset:
    """A row or column vector as a 1-D array. Any other is returned as it is."""
    long = [axis for axis, length in enumerate(dataset.shape) if length != 1]
    if len(dataset.shape) < 2 or len(long) != 1:
        return dataset
    return as_column(dataset, Layout(dataset.shape, long[0]))


def as_column(dataset: Dataset, layout: Layout) -> Dataset:
    """The one row of `layout`."""
    return replace(
        dataset,
        shape=(layout.samples,),
        dims=dataset.dims[layout.time_axis :][:1],
        read=lambda _, start, stop: layout.read(dataset, start, stop)[0],
    )


def find_blocks(
    column: Dataset, beside: Mapping[str, Dataset], rate: float | None, row_rate: float | None
) -> tuple[Layout, str]:
    """Whether each cell of a table's column holds a block of time. Returns a notice with it.

    rate: samples a second, if that is stated.
    row_rate: rows a second, if the table has a clock.
    """
    plain = along_axis(column, 0)
    # FITS's first axis, which is numpy's last, wins a tie.
    cell_axes = range(len(column.shape) - 1, 0, -1)
    # A pair of numbers in a time column is a date and its fraction.
    widths = {
        one.shape[1]
        for name, one in beside.items()
        if len(one.shape) == 2 and one.shape[1] > 2
        if is_time(name, as_column(one, Layout(one.shape, 0, 1)))
    }
    for axis in cell_axes:
        length, dim = column.shape[axis], "".join(column.dims[axis:][:1]).lower()
        fits_rate = rate and row_rate and abs(rate / row_rate / length - 1) < SAME_RATE
        if length > 1 and (fits_rate or length in widths or _TIME_DIMENSION.fullmatch(dim)):
            return along_axis(column, 0, axis), ""
    if rate and row_rate and abs(rate / row_rate - 1) < SAME_RATE:
        return plain, ""
    if column.shape[0] == 1 and max(column.shape) >= _SHORTEST_RECORDING:
        whole = along_axis(column, 0, max(cell_axes, key=column.shape.__getitem__))
        return whole, f"the table's one row is read as {_reading(whole)}: --time-axis changes that"
    return _guess_blocks(column, row_rate)


def timed_blocks(dataset: Dataset, beside: Mapping[str, Dataset]) -> Layout | None:
    """Of a (scan, detector, sample) array, if its (scan, sample) times run on from row to row."""
    for name, times in beside.items():
        if len(times.shape) != 2 or times.shape[0] != dataset.shape[0] or times.fault:
            continue
        (rows, block), cell = times.shape, dataset.shape[1:]
        if rows < 2 or block < _SHORTEST_BLOCK or block not in cell or not times.numeric:
            continue
        if is_time(name, as_column(times, Layout(times.shape, 0, 1))):
            first, second = times.read(0, 0, 2)
            if first[0] < first[-1] < second[0]:
                return along_axis(dataset, 0, len(cell) - cell[::-1].index(block))
    return None


def _guess_blocks(column: Dataset, row_rate: float | None) -> tuple[Layout, str]:
    """Time runs along a cell if samples step alike within it and from one cell to the next."""
    plain, cell = along_axis(column, 0), column.shape[1:]
    axes = [axis for axis in range(len(cell), 0, -1) if column.shape[axis] >= _SHORTEST_BLOCK]
    rows = min(column.shape[0], max(_SURVEYED_VALUES // max(math.prod(cell), 1), 8))
    if not axes or rows < 2 or 0 in cell:
        return plain, ""
    values = column.read(0, 0, rows).real.astype(np.float64)
    between_rows = _typical_step(values[1:], values[:-1])
    slow = row_rate is not None and 1 / row_rate >= _SLOW_ROW_SECONDS
    doubt = ""
    for axis in sorted(axes, key=lambda axis: -column.shape[axis]):
        blocks, along = along_axis(column, 0, axis), np.moveaxis(values, axis, -1)
        within = _typical_step(along[..., 1:], along[..., :-1])
        seam = _typical_step(along[1:, ..., 0], along[:-1, ..., -1])
        if not 0 < within <= _ALIKE * between_rows or seam > _ALIKE**2 * within:
            continue
        # White noise steps alike in every direction, so only the clock can tell.
        if between_rows > _ALIKE**2 * within or (slow and len(cell) > 1):
            remedy = f"--time-axis 0 reads {_reading(plain)}"
            return blocks, f"each cell is taken for a block of time, {_reading(blocks)}: {remedy}"
        if slow:
            doubt = f"read as {_reading(plain)}: if each cell is a block of time, give --rate"
    return plain, doubt


def _typical_step(after: NDArray[Any], before: NDArray[Any]) -> float:
    with np.errstate(all="ignore"):
        steps = np.abs(after - before)
    steps = steps[np.isfinite(steps) & (steps > 0)]
    return float(np.median(steps)) if steps.size else 0.0


def _reading(layout: Layout) -> str:
    detectors = " × ".join(map(str, layout.detector_shape)) or "1"
    return f"{detectors} detectors × {layout.samples} samples"
