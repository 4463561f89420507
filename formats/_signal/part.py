"""What one group holds of a signal: its arrays, and the clock, names and channels beside them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...codec import InputError
from .._common.datasets import Dataset, Group, as_text, find_attr, numeric_attr, stated_units
from .._common.read_options import ReadOptions
from .beside import Contents, Member, numbered_like, times_among
from .classify import WIDEST_SIDE_ARRAY, is_time
from .clock.find_clock import Clock, find_clock
from .clock.time_keywords import TimeKeywords, stated_rate
from .layout import (
    Layout,
    along_axis,
    as_column,
    find_blocks,
    squeezed,
    stated_time_axis,
    timed_blocks,
    usual_time_axis,
)
from .values import physical

Column = Callable[[int, int], NDArray[Any]]
"""(start, stop) -> those samples."""

_NAME_KEYS = ("names", "detectors", "detectornames", "detnames", "dets", "detids", "channelnames")
_NAME_COLUMNS = ("detectorname", "detname", "detector", "detid", "channelname", "name")


class Part:
    def __init__(self, contents: Contents, members: list[Member], options: ReadOptions) -> None:
        self._path, self._format = contents.path, contents.format
        self._options, self.members = options, members
        self.group = group = members[0].group
        self.notices = list(group.notices)
        self.datasets = [self._values(member) for member in members]
        self.attrs = {**group.attrs, **self.datasets[0].attrs}
        self._borrow_timing(contents.header_of(group))
        self.used = set(members)
        """All that this part has read or will read."""
        self._level = contents.level_with(group)
        if len(members) == 1 and options.time is None and len(self.datasets[0].shape) > 1:
            self._level = numbered_like(members[0].name, self._level)
        self.beside = contents.below(group) | self._level
        self._further = [*contents.above(group), contents.below(group)]
        for member in self.beside.values():
            if member.dataset.absent:
                self._values(member)
        self._names, self._names_member = self._stated_names()
        self.layouts = self._lay_out()
        self.samples = self.layouts[0].samples
        self.clock, self.clock_members = self._find_clock(self.layouts[0])
        self.notices += self.clock.notices
        self.used.update(self.clock_members)

    def _values(self, member: Member) -> Dataset:
        dataset = physical(member.dataset)
        if dataset.fault:
            raise InputError(f"{self._path}: {member.path!r} cannot be read: {dataset.fault}")
        self.notices += [f"{member.path!r}: {text}" for text in dataset.notices]
        return dataset

    def _borrow_timing(self, header: Group | None) -> None:
        """A rate or a start that the signal does not state for itself."""
        if header is None:
            return
        own, other = TimeKeywords(self.attrs), TimeKeywords(header.attrs)
        for stated, found in ((own.rate(), other.rate()), (own.start(), other.start())):
            if found and not stated:
                self.attrs |= {k: v for k, v in header.attrs.items() if k.startswith(found.key)}
                self.notices.append(f"{found.key!r} is taken from {header.name!r}")

    def _lay_out(self) -> list[Layout]:
        by_shape: dict[tuple[int, ...], Layout] = {}
        for member, dataset in zip(self.members, self.datasets, strict=True):
            if dataset.shape not in by_shape:
                by_shape[dataset.shape] = self._layout(member, dataset)
        layouts = [
            replace(by_shape[one.shape], is_complex=one.dtype.kind == "c") for one in self.datasets
        ]
        lengths = {one.samples: member for one, member in zip(layouts, self.members, strict=True)}
        if len(lengths) > 1:
            short, long = min(lengths), max(lengths)
            raise InputError(
                f"{self._path}: {lengths[short].path!r} has {short} samples and "
                f"{lengths[long].path!r} has {long}: fetch the file again if it is cut short, or "
                "name arrays of one length with --signal"
            )
        return layouts

    def _layout(self, member: Member, dataset: Dataset) -> Layout:
        axis, dimensions = self._options.time_axis, len(dataset.shape)
        if dimensions == 1:
            return along_axis(dataset, 0)
        if axis is not None:
            if axis >= dimensions:
                raise InputError(f"--time-axis must be under {dimensions} for {member.path!r}")
            # With a table's rows for detectors, time runs through the whole cell.
            is_cell = self.group.is_table and (axis, dimensions) == (1, 3)
            return along_axis(dataset, axis, 2 if is_cell else None)
        level = {name: one.dataset for name, one in self._level.items()}
        if self.group.is_table and not numeric_attr(dataset.attrs, "timeaxis"):
            rate = self._options.rate or stated_rate(self.attrs)
            layout, notice = find_blocks(dataset, level, rate, self._row_rate(dataset))
            self.notices.append(notice)
            if layout.block_axis is not None:
                return layout
        elif blocks := timed_blocks(dataset, level):
            self.notices.append(f"the first axis of {member.path!r} is taken for blocks of time")
            return blocks
        times = next(filter(None, map(times_among, [self._level, *self._further])), {})
        beside = {name: one.dataset for name, one in times.items()}
        names = None if self._names is None else len(self._names)
        axis = stated_time_axis(dataset, {**self.group.attrs, **dataset.attrs}, beside, names)
        if axis is None:
            # An .npz of `data` and `rate` is todpack's own layout.
            ours = (self._format, member.path) == ("npz", "data") and "rate" in self.attrs
            what = f"{member.path!r} in {self._path}"
            axis, notice = usual_time_axis(dataset, self.group.is_table, what, trusted=ours)
            self.notices.append(notice)
        return along_axis(dataset, axis)

    def _row_rate(self, column: Dataset) -> float | None:
        """A table's rows a second, by its times alone."""
        rows = column.shape[0]
        times = {name: physical(one.dataset) for name, one in times_among(self._level).items()}
        clock = find_clock(self._path, times, self.attrs, rows, ReadOptions())
        steps = np.diff(clock.read(0, min(rows, 1024))) if clock.read else np.empty(0)
        steps = steps[steps > 0]
        return 1 / float(np.median(steps)) if steps.size else None

    def _find_clock(self, layout: Layout) -> tuple[Clock, list[Member]]:
        """From the nearest group that has times. Those of other groups must fit exactly."""
        offered = {n: one for n, one in self._level.items() if not self._is_elsewhere(n, layout)}
        for members in self._further:
            fitting = {n: one for n, one in members.items() if self.samples in one.dataset.shape}
            if self._options.time is not None:
                offered = offered | {n: one for n, one in fitting.items() if n not in offered}
            elif not any(self._may_tick(one) for one in times_among(offered).values()):
                offered = offered | times_among(fitting)
        beside = {name: _per_sample(member.dataset, layout) for name, member in offered.items()}
        beside = {
            name: physical(one) if name == self._options.time or is_time(name, one) else one
            for name, one in beside.items()
            if not one.fault
        }
        attrs = self.attrs | ({"samples_per_frame": layout.block} if layout.block > 1 else {})
        clock = find_clock(self._path, beside, attrs, self.samples, self._options)
        return clock, [offered[name] for name in clock.replaces]

    def spanning_clock(self, samples: int) -> tuple[Clock, list[Member]] | None:
        """From the nearest times that are as long as all the scans together."""
        for members in (self._level, *self._further):
            times = {n: m for n, m in times_among(members).items() if m.dataset.shape == (samples,)}
            beside = {name: physical(one.dataset) for name, one in times.items()}
            options = replace(self._options, time=None)
            clock = find_clock(self._path, beside, self.attrs, samples, options)
            if clock.read:
                return clock, [times[name] for name in clock.replaces]
        return None

    def follow(self, clock: Clock, members: list[Member], before: int) -> None:
        """Take its times from a spanning clock, after that many samples."""
        read = clock.read
        assert read
        self.notices = [text for text in self.notices if text not in self.clock.notices]
        self.notices += clock.notices
        self.used.update(members)
        first = float(read(before, before + 1)[0])
        self.clock = Clock(
            clock.rate,
            first if np.isfinite(first) else None,
            lambda start, stop: read(before + start, before + stop),
        )

    def _is_elsewhere(self, name: str, layout: Layout) -> bool:
        """Whether an array of another length runs along another dimension, and is no slow clock."""
        member, dims = self._level[name], self.datasets[0].dims
        if name == self._options.time or self.samples in member.dataset.shape:
            return False
        is_apart = member.group is not self.group or bool(dims and dims[layout.time_axis])
        return is_apart and any(member.dataset.dims) and layout.block_axis is None

    def _may_tick(self, times: Member) -> bool:
        length = squeezed(times.dataset).shape[0]
        is_slow = "samples_per_frame" in times.dataset.attrs or not self.samples % max(length, 1)
        return length > 1 and is_slow

    def _stated_names(self) -> tuple[list[str] | None, Member | None]:
        found = find_attr({**self.attrs, **self._level}, *_NAME_KEYS)
        if found is None and (column := find_attr(self._level, *_NAME_COLUMNS)):
            # Such a column may as well name the source or the state of each sample.
            shape, lengths = column.dataset.shape, sorted(self.datasets[0].shape)[:-1]
            names = _texts(column.dataset) if len(shape) == 1 and shape[0] in lengths else None
            if names and len(set(names)) == len(names):
                return names, column
        if isinstance(found, Member):
            return _texts(found.dataset), found
        if isinstance(found, str | bytes):
            return [as_text(found)], None
        return [as_text(name) for name in np.ravel(found)] if np.ndim(found) else None, None

    def detector_names(self, index: int) -> list[str] | None:
        """Of one member, if the file has any."""
        dataset, layout = self.datasets[index], self.layouts[index]
        names, source = self._names, self._names_member
        if names is None and len(layout.detector_axes) == 1 and dataset.dims:
            source = self._level.get(dataset.dims[layout.detector_axes[0]])
            names = _texts(source.dataset) if source else None
            if source and names == list(map(str, range(layout.detectors))):
                self.used.add(source)
                return None
        if names is None or (len(self.members) > 1 and len(names) != layout.detectors):
            return None
        if len(names) != layout.detectors or len(set(names)) != len(names):
            self.notices.append(
                f"the file has {len(set(names))} different names for {layout.detectors} "
                "detectors, so they are numbered instead"
            )
            return None
        self.used.update(filter(None, [source]))
        return names

    def detector_units(self, index: int) -> list[str]:
        """Of each detector of one member."""
        attrs, detectors = self.datasets[index].attrs, self.layouts[index].detectors
        found = find_attr({**self.group.attrs, **attrs, **self._level}, "detectorunits", "units")
        if isinstance(found, Member) and found.dataset.dtype.kind not in "iu":
            if len(listed := _texts(found.dataset) or ()) == detectors:
                self.used.add(found)
                return list(listed)
        elif isinstance(found, np.ndarray | list) and np.size(found) == detectors:
            return [as_text(units).strip() for units in np.ravel(found)]
        return [stated_units(attrs) or stated_units(self.group.attrs)] * detectors

    def side_channels(self, name: str, member: Member) -> tuple[Layout, dict[str, Column]] | None:
        """The layout and columns of an array, if it runs beside the detectors."""
        if member.dataset.fault or member.dataset.dtype.kind not in "biufc":
            return None
        layout = _side_layout(member.dataset, self.layouts[0], self.datasets[0].dims)
        if layout is None or not 0 < layout.detectors <= WIDEST_SIDE_ARRAY:
            return None
        dataset = physical(member.dataset)
        if dataset.fault:
            return None
        self.notices += [f"{member.path!r}: {text}" for text in dataset.notices]
        names = [name]
        if layout.detector_axes:
            names = [f"{name}_{part}" for part in range(layout.detectors)]
        if layout.is_complex:
            names = [f"{name}_{part}" for name in names for part in ("real", "imag")]
        return layout, {name: partial(_row, layout, dataset, row) for row, name in enumerate(names)}


def _texts(dataset: Dataset) -> list[str] | None:
    if dataset.fault or not dataset.shape or dataset.dtype.kind not in "SUTOiu":
        return None
    # A wide array of counts is data, whatever its name.
    if dataset.dtype.kind in "iu" and len(squeezed(dataset).shape) > 1:
        return None
    return [as_text(name) for name in dataset.whole().ravel()]


def _in_blocks(dataset: Dataset, signal: Layout) -> Layout | None:
    """Its layout, if its cells hold blocks of time as the signal's do."""
    shape = dataset.shape
    if signal.block_axis is None or shape[:1] != signal.shape[:1] or signal.block not in shape[1:]:
        return None
    return along_axis(dataset, 0, len(shape) - 1 - shape[::-1].index(signal.block))


def _per_sample(dataset: Dataset, signal: Layout) -> Dataset:
    layout = _in_blocks(dataset, signal)
    return as_column(dataset, layout) if layout and layout.rows == 1 else squeezed(dataset)


def _side_layout(dataset: Dataset, signal: Layout, dims: tuple[str, ...]) -> Layout | None:
    if signal.samples not in dataset.shape:
        return _in_blocks(dataset, signal)
    # In a square array, a value for each detector is as long as one for each sample.
    detector_dims = {dims[axis] for axis in signal.detector_axes} - {""} if dims else set()
    axis = dataset.shape.index(signal.samples)
    return None if detector_dims & set(dataset.dims[axis:][:1]) else along_axis(dataset, axis)


def _row(layout: Layout, dataset: Dataset, row: int, start: int, stop: int) -> NDArray[Any]:
    values = layout.read(dataset, start, stop)[row]
    return np.array(values, values.dtype.newbyteorder("="))
