"""A recording made of one signal of a group, and whatever runs beside it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...codec import Block, InputError, Stream
from .._common.datasets import (
    Dataset,
    Group,
    as_text,
    find_attr,
    numeric_attr,
    stated_units,
)
from .._common.messages import quote_names
from .._common.read_options import ReadOptions
from .._common.recording import Recording
from .choose_signal import choose_signal, plausible_signals
from .classify import WIDEST_SIDE_ARRAY, housekeeping_rows, is_never_quantised, is_time
from .clock import find_clock
from .values import physical

GroupLister = Callable[[Path, ExitStack], list[Group]]
"""Describes a file. What it opens goes on the ExitStack, which is closed with the recording."""
Column = Callable[[int, int], NDArray[Any]]

_NAME_KEYS = ("names", "detectors", "detectornames", "detnames", "dets", "detids", "channelnames")
_MOST_CHANNELS = 200  # A round number. Further columns are left out, and listed.


class ArrayRecording(Recording):
    samples: int

    def __init__(self, path: Path, kind: str, lister: GroupLister, options: ReadOptions) -> None:
        super().__init__(path)
        self.format = kind
        with ExitStack() as resources:
            groups = [
                replace(group, datasets={n: physical(a) for n, a in group.datasets.items()})
                for group in lister(path, resources)
            ]
            self._describe(groups, options)
            self._resources = resources.pop_all()

    def _describe(self, groups: list[Group], options: ReadOptions) -> None:
        signal = choose_signal(self.path, groups, options.signal)
        self.signal = signal.name
        self._members = {name: signal.group.datasets[name] for name in signal.members}
        # Times, names and side channels are taken from these. What remains is noted as left out.
        self._others = {n: a for n, a in signal.group.datasets.items() if n not in self._members}
        self._attrs = {**signal.group.attrs, **signal.first.attrs}
        self.housekeeping = tuple(n for n, a in self._members.items() if is_never_quantised(n, a))
        shape = signal.first.shape
        self._axis = self._orient(shape, signal.group, options) if len(shape) == 2 else 0
        self.samples = shape[self._axis]
        detectors = shape[1 - self._axis] if len(shape) == 2 else len(signal.members)
        self._channels: dict[str, Column] = {}
        self._channel_units: dict[str, str] = {}
        rate, start = self._find_times(options)
        names = signal.members if len(signal.members) > 1 else self._find_names(detectors)
        self.housekeeping = self.housekeeping or housekeeping_rows(names or ())
        rivals = [s for s in plausible_signals(groups) if s.several and s.name != signal.name]
        for rival in rivals:
            if rival.group is signal.group:
                for name in rival.members:
                    self._others.pop(name, None)
        self._find_channels()
        left = [rival.name for rival in rivals] + [signal.group.path(n) for n in self._others]
        for group in groups:
            if group is not signal.group and all(rival.group is not group for rival in rivals):
                unused = [name for name in group.datasets if name not in signal.group.datasets]
                left += [group.name] if group.name and unused else unused
        if left:
            self._notice(f"left out: {quote_names(left)}")
        self.notices += signal.group.notices
        self.stream = Stream(
            detectors=detectors,
            dtype=self._common_dtype().name,
            name=signal.name,
            names=names,
            rate=rate,
            start=start,
            units=self._common_units(),
            channels={name: read(0, 0).dtype.name for name, read in self._channels.items()},
            flat=not signal.several,
            meta={"channel_units": self._channel_units} if self._channel_units else {},
        )

    def _orient(self, shape: tuple[int, ...], group: Group, options: ReadOptions) -> int:
        """The time axis: as given or stated, else as times or names fit, else by convention."""
        if options.time_axis is not None:
            return options.time_axis
        if (stated := numeric_attr(self._attrs, "timeaxis")) in (0, 1):
            return int(stated)
        lengths = {a.shape[0] for n, a in self._others.items() if is_time(n, a)}
        axes = [axis for axis in (0, 1) if shape[axis] in lengths]
        names = self._stated_names()
        if len(axes) != 1 and names is not None:
            axes = [axis for axis in (0, 1) if shape[1 - axis] == len(names)]
        if len(axes) == 1:
            return axes[0]
        usual = group.usual_time_axis
        readings = [f"{shape[1 - axis]} detectors × {shape[axis]} samples" for axis in (0, 1)]
        # An .npz of `data` and `rate` is todpack's own layout.
        ours = self.format == "npz" and self.signal == "data" and "rate" in self._attrs
        longer = shape[usual] >= shape[1 - usual] or 0 in shape
        if ours or longer:
            if not (ours and longer):
                self._notice(f"read as {readings[usual]}: --time-axis {1 - usual} swaps them")
            return usual
        raise InputError(
            f"{self.path} does not say which axis of {self.signal!r} is time: choose one"
            f"\n  --time-axis 0   {readings[0]}\n  --time-axis 1   {readings[1]}"
        )

    def _find_times(self, options: ReadOptions) -> tuple[float | None, float | None]:
        """Add the "time" channel if a column can give it. Returns the rate and the start."""
        clock = find_clock(self.path, self._others, self._attrs, self.samples, options)
        if clock.read:
            self._channels["time"] = clock.read
        for name in clock.replaces:
            del self._others[name]
        self.notices += clock.notices
        return clock.rate, clock.start

    def _stated_names(self) -> list[str] | None:
        found = find_attr({**self._attrs, **self._others}, *_NAME_KEYS)
        if isinstance(found, Dataset):
            if len(found.shape) != 1 or found.dtype.kind not in "SUOiu":
                return None
            found = found.whole()
        if isinstance(found, str | bytes):
            return [as_text(found)]
        return [as_text(name) for name in found] if np.ndim(found) == 1 else None

    def _find_names(self, detectors: int) -> tuple[str, ...] | None:
        names = self._stated_names()
        if names is None:
            return None
        if len(names) != detectors or len(set(names)) != detectors:
            self._notice(
                f"the file has {len(set(names))} different names for {detectors} detectors, "
                "so they are numbered instead"
            )
            return None
        used = find_attr(self._others, *_NAME_KEYS)
        self._others = {
            name: dataset for name, dataset in self._others.items() if dataset is not used
        }
        return tuple(names)

    def _find_channels(self) -> None:
        for name, dataset in list(self._others.items()):
            if not dataset.numeric or self.samples not in dataset.shape or len(dataset.shape) > 2:
                continue
            axis = dataset.shape.index(self.samples)
            width = 1 if len(dataset.shape) == 1 else dataset.shape[1 - axis]
            if width > WIDEST_SIDE_ARRAY or len(self._channels) + width > _MOST_CHANNELS:
                continue
            del self._others[name]
            if len(dataset.shape) == 1:
                # "time" is reserved for times in seconds.
                self._add_channel(
                    "time_raw" if name == "time" else name, dataset, partial(_column, dataset)
                )
            else:
                for part in range(width):
                    self._add_channel(
                        f"{name}_{part}", dataset, partial(_component, dataset, axis, part)
                    )

    def _add_channel(self, name: str, dataset: Dataset, read: Column) -> None:
        while name in self._channels:
            name += "_"
        self._channels[name] = read
        if units := stated_units(dataset.attrs):
            self._channel_units[name] = units

    def _common_dtype(self) -> np.dtype[Any]:
        dtypes = {dataset.dtype for dataset in self._members.values()}
        common = np.result_type(*dtypes)
        if common.kind == "f" and any(d.kind in "iu" and d.itemsize == 8 for d in dtypes):
            raise InputError(
                f"{self.signal!r} mixes 64-bit integers with other types, and no type holds both "
                "exactly: choose columns of one type with --signal"
            )
        return common

    def _common_units(self) -> str:
        units = sorted({stated_units(dataset.attrs) for dataset in self._members.values()})
        if len(units) > 1:
            self._notice(
                f"the columns have different units ({quote_names(units)}), so none is recorded"
            )
            return ""
        return stated_units(self._attrs)

    def _blocks(self, samples: int) -> Iterator[Block]:
        for start in range(0, self.samples, samples):
            stop = min(start + samples, self.samples)
            parts = [dataset.read(self._axis, start, stop) for dataset in self._members.values()]
            if parts[0].ndim == 1:
                data = np.stack(parts, dtype=self.stream.dtype)
            else:
                data = np.ascontiguousarray(
                    parts[0] if self._axis else parts[0].T, self.stream.dtype
                )
            del parts
            channels = {name: read(start, stop) for name, read in self._channels.items()}
            yield Block(stream=self.stream, position=start, data=data, channels=channels)


def _native(values: NDArray[Any]) -> NDArray[Any]:
    return np.array(values, values.dtype.newbyteorder("="))


def _column(dataset: Dataset, start: int, stop: int) -> NDArray[Any]:
    return _native(dataset.read(0, start, stop))


def _component(dataset: Dataset, axis: int, part: int, start: int, stop: int) -> NDArray[Any]:
    return _native(dataset.read(axis, start, stop).take(part, axis=1 - axis))
