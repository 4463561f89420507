"""A scan: parts of a signal that run side by side, as one stream."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...codec import InputError, Stream
from .._common.datasets import stated_units
from .._common.shapes import COMPLEX_PARTS, shape_meta
from .beside import Member
from .layout import Layout, along_axis, row_type
from .part import Column, Part

_MOST_CHANNELS = 200  # A round number. Further columns are left out, and listed.
_COMPARED_SAMPLES = 1 << 18


def differences(paths: list[str]) -> list[str]:
    """The paths, without the folders and names that all of them have in one place."""
    steps = [path.split("/") for path in paths]
    if len(set(map(len, steps))) > 1:
        return paths
    varying = [at for at, column in enumerate(zip(*steps, strict=True)) if len(set(column)) > 1]
    return ["/".join(path[at] for at in varying) for path in steps]


@dataclass(frozen=True)
class Carried:
    """An array whose values a scan holds: in its rows from `row` on, or else in side `channels`."""

    scan: "Scan"
    member: Member
    layout: Layout
    row: int | None = None
    channels: tuple[str, ...] = ()


class Scan:
    """Parts on one timeline, as the rows and side channels of one stream."""

    def __init__(self, name: str, parts: list[Part]) -> None:
        self.parts, self.samples, clock = parts, parts[0].samples, parts[0].clock
        self.layouts = [layout for part in parts for layout in part.layouts]
        self.datasets = [dataset for part in parts for dataset in part.datasets]
        names, units = self._describe_rows()
        if not units:
            raise InputError(f"{name!r} has no detectors: choose another array with --signal")
        self.channels: dict[str, Column] = {"time": clock.read} if clock.read else {}
        self._sides: list[Carried] = []
        self._channel_units: dict[str, str] = {}
        for part in parts:
            self._add_channels(part)
        meta = self._shape_meta() | {"channel_units": self._channel_units}
        if mixed := len(set(units)) > 1:
            labels = names or map(str, range(len(units)))
            meta["detector_units"] = dict(zip(labels, units, strict=True))
        self.stream = Stream(
            detectors=len(units),
            dtype=self._common_type(name).name,
            name=name,
            names=names,
            rate=clock.rate,
            start=clock.start,
            units="" if mixed else units[0],
            channels={name: read(0, 0).dtype.name for name, read in self.channels.items()},
            flat=len(units) == 1 and not self.layouts[0].detector_axes,
            meta={key: value for key, value in meta.items() if value},
        )

    def read(self, start: int, stop: int) -> NDArray[Any]:
        arrays = zip(self.layouts, self.datasets, strict=True)
        rows = [layout.read(dataset, start, stop) for layout, dataset in arrays]
        joined = rows[0] if len(rows) == 1 else np.concatenate(rows, dtype=self.stream.dtype)
        return np.ascontiguousarray(joined, self.stream.dtype)

    def carried(self) -> Iterator[Carried]:
        members, row = (member for part in self.parts for member in part.members), 0
        for member, layout in zip(members, self.layouts, strict=True):
            yield Carried(self, member, layout, row)
            row += layout.rows
        yield from self._sides
        for member in dict.fromkeys(one for part in self.parts for one in part.clock_members):
            stored = member.dataset
            is_plain = (stored.shape, stored.dtype.str[1:]) == ((self.samples,), "f8")
            if is_plain and _same(self.channels["time"], partial(stored.read, 0), self.samples):
                yield Carried(self, member, along_axis(stored, 0), channels=("time",))

    def _describe_rows(self) -> tuple[tuple[str, ...] | None, list[str]]:
        """The names and the units of the rows."""
        members = [(part, index) for part in self.parts for index in range(len(part.members))]
        labels = differences([part.members[index].path for part, index in members])
        stated = [part.detector_names(index) for part, index in members]
        every = [name for names in stated for name in names or ()]
        are_distinct = all(stated) and len(set(every)) == len(every)
        names, units = [], []
        for (part, index), label, own in zip(members, labels, stated, strict=True):
            layout = part.layouts[index]
            own = own or list(map(str, range(layout.detectors)))
            if label and not are_distinct:
                own = [f"{label}/{name}" for name in own] if layout.detector_axes else [label]
            suffixes = COMPLEX_PARTS if layout.is_complex else ("",)
            names += [name + suffix for name in own for suffix in suffixes]
            units += [unit for unit in part.detector_units(index) for _ in suffixes]
        is_named = len(members) > 1 or are_distinct or self.layouts[0].is_complex
        return tuple(names) if is_named else None, units

    def _shape_meta(self) -> dict[str, Any]:
        is_complex = all(layout.is_complex for layout in self.layouts)
        shape = self.layouts[0].detector_shape if len(self.layouts) == 1 else None
        return shape_meta(shape, is_complex)

    def _add_channels(self, part: Part) -> None:
        first = self.parts[0]
        has_own_clock = part.clock_members != first.clock_members
        if has_own_clock and not _same(part.clock.read, first.clock.read, self.samples):
            part.used.difference_update(part.clock_members)
        for name, member in part.beside.items():
            if member in part.used or member in first.used:
                continue
            # "time" is reserved for times in seconds.
            name = "time_raw" if name == "time" else name
            found = part.side_channels(member.path if len(self.parts) > 1 else name, member)
            if not found or len(self.channels) + len(found[1]) > _MOST_CHANNELS:
                continue
            first.used.add(member)
            names = tuple(self._add_channel(*column, member) for column in found[1].items())
            self._sides.append(Carried(self, member, found[0], channels=names))

    def _add_channel(self, name: str, read: Column, member: Member) -> str:
        while name in self.channels or name == "time":
            name += "_"
        self.channels[name] = read
        if units := stated_units(member.dataset.attrs):
            self._channel_units[name] = units
        return name

    def _common_type(self, name: str) -> np.dtype[Any]:
        dtypes = set(map(row_type, self.datasets))
        common = np.result_type(*dtypes)
        if common.kind == "f" and any(d.kind in "iu" and d.itemsize == 8 for d in dtypes):
            raise InputError(
                f"{name!r} mixes 64-bit integers with other types, and no type holds both "
                "exactly: choose columns of one type with --signal"
            )
        return common


def _same(read: Column | None, other: Column | None, samples: int) -> bool:
    return (read is not None and other is not None) and all(
        np.array_equal(read(*where), other(*where), equal_nan=True)
        for where in ranges(samples, _COMPARED_SAMPLES)
    )


def ranges(samples: int, step: int) -> Iterator[tuple[int, int]]:
    return ((start, min(start + step, samples)) for start in range(0, samples, step))
