"""Listing every member of an HDF5 file, under its path in that file."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import h5py

from ..._common.datasets import Dataset, Group, as_text, unreadable
from ..._signal.classify import is_time
from . import conventions, flacarray
from .arrays import Arrays, fields, read_attrs
from .axis_manager import AxisManager, ranges_dataset
from .dimensions import Dimensions, is_bare_dimension, variable_name
from .sources import broken_link, open_file

# These speak of one group or of its stored numbers, so they do not hold for the groups below.
_OWN_KEYS = (
    *("signal", "axes", "scale_factor", "add_offset", "_Unsigned"),
    *("_FillValue", "missing_value", "valid_min", "valid_max", "valid_range"),
)
_UNIT_KEYS = ("units", "unit", "bunit")


@dataclass(frozen=True)
class _Branch:
    """Where a group is, and what holds for it from above."""

    path: str = ""
    attrs: Mapping[str, Any] = field(default_factory=dict)
    ancillary: bool = False
    manager: AxisManager | None = None
    above: tuple[Any, ...] = ()
    repeated: bool = False
    """It has been listed under another name."""

    def of(self, name: str) -> str:
        return f"{self.path}/{name}" if self.path else name


class Walk:
    def __init__(self, path: Path, resources: ExitStack) -> None:
        self._file = resources.enter_context(open_file(path))
        self._arrays = Arrays(str(path), resources)
        self._dimensions = Dimensions(self._file)
        self._seen: set[Any] = set()

    def groups(self) -> list[Group]:
        return list(self._walk(self._file["/"], _Branch()))

    def _walk(self, node: Any, place: _Branch) -> Iterator[Group]:
        place = replace(place, above=(*place.above, node.id), repeated=node.id in self._seen)
        self._seen.add(node.id)
        own = read_attrs(node)
        manager = AxisManager(own, place.manager)
        datasets, below = self._members(node, place, manager)
        datasets = conventions.nexus(conventions.litebird(datasets), own)
        if place.ancillary:
            datasets = {name: replace(a, ancillary=True) for name, a in datasets.items()}
        if place.repeated:
            datasets = {name: replace(a, secondary=True) for name, a in datasets.items()}
        attrs = {**place.attrs, **manager.attrs, **_take_scalars(datasets)}
        tables = {name: datasets.pop(name) for name, a in list(datasets.items()) if _is_table(a)}
        inherited = _inherited(attrs, datasets)
        toast = "toast_format_version" in own and "detdata" in below
        if toast:
            yield self._observation(below, place, own)
        elif _is_flac(node) and not place.path:
            datasets["data"] = flacarray.flac_dataset(node, own)
        yield Group(place.path, datasets, attrs)
        for name, table in tables.items():
            usual = 0 if len(table.shape) == 1 else 1
            columns = conventions.astropy_times(
                fields(table), datasets.get(f"{name}.__table_column_meta__")
            )
            yield Group(place.of(name), columns, {**inherited, **table.attrs}, usual)
        for name, member in below.items():
            ancillary = place.ancillary or toast or manager.is_sparse(name) or name == "#refs#"
            inner = _Branch(place.of(name), inherited, ancillary, manager, place.above)
            yield from self._walk(member, inner)

    def _members(
        self, node: Any, place: _Branch, manager: AxisManager
    ) -> tuple[dict[str, Dataset], dict[str, Any]]:
        """A group's datasets, and the groups in it."""
        datasets, below, members = {}, {}, {}
        for key in node:
            if key in flacarray.PARTS and _is_flac(node):
                continue
            name = variable_name(as_text(key))
            try:
                member = node[key]
            except (KeyError, OSError, RuntimeError):
                if not (fault := broken_link(node, key)):
                    raise
                datasets[name] = unreadable(fault, absent=True)
                continue
            if isinstance(member, h5py.Dataset):
                self._dimensions.meet(name, member)
                if is_bare_dimension(member):
                    continue
            members[as_text(key) if name in members else name] = member
        coordinates: dict[str, Any] = {}
        for name, member in members.items():
            if isinstance(member, h5py.Dataset):
                datasets[name] = self._dataset(member, place.of(name), coordinates)
            elif not isinstance(member, h5py.Group):
                continue  # A named type.
            elif manager.holds_ranges(name):
                datasets[name] = ranges_dataset(member)
            elif member.id in place.above or (place.repeated and member.id in self._seen):
                fault = "it is a link to a group that is listed under another name"
                datasets[name] = replace(unreadable(fault, (0,)), ancillary=True)
            else:
                if _is_flac(member):
                    datasets[name] = flacarray.flac_dataset(member, read_attrs(member))
                if not _is_flac(member) or set(member) - set(flacarray.PARTS):
                    below[name] = member
        for name, scale in coordinates.items():
            if name and name not in datasets and not is_bare_dimension(scale):  # In another group.
                datasets[name] = replace(self._dataset(scale, name, {}), ancillary=True)
        return {name: manager.apply(name, a) for name, a in datasets.items()}, below

    def _dataset(self, member: Any, path: str, coordinates: dict[str, Any]) -> Dataset:
        """Adds the scales of its dimensions to `coordinates`."""
        dataset = self._arrays.describe(member, path)
        scales = self._dimensions.scales(member, dataset.attrs) if dataset.shape else []
        coordinates |= {self._dimensions.name(s): s for s in scales if s is not None}
        return conventions.matlab(member, self._dimensions.apply(dataset, scales))

    def _observation(
        self, below: dict[str, Any], place: _Branch, attrs: Mapping[str, Any]
    ) -> Group:
        """TOAST's `detdata` and `shared` as one group. Takes them from `below`."""
        names = json.loads(attrs["observation_detectors"])
        inner, plain = replace(place, path=place.of("detdata")), AxisManager({}, None)
        self._seen.add(below["detdata"].id)
        detdata, retired = self._members(below.pop("detdata"), inner, plain)
        # Several values for each sample are pointing or its weights.
        datasets = {name: replace(a, ancillary=len(a.shape) > 2) for name, a in detdata.items()}
        for name in sorted(retired.keys() - datasets.keys()):
            datasets[name] = unreadable(
                "it has TOAST's retired compression: "
                "load the observation with TOAST and save it again",
                (len(names), int(attrs["observation_samples"])),
            )
        if "shared" in below:
            beside = replace(place, path=place.of("shared"))
            shared, groups = self._members(below.pop("shared"), beside, plain)
            below |= {f"shared/{name}": group for name, group in groups.items()}
            for name, dataset in shared.items():
                units = {"units": "s"} if name == "times" else {}
                name = f"shared_{name}" if name in datasets else name
                datasets[name] = replace(dataset, attrs=units, ancillary=True)
        return Group(inner.path, datasets, {"names": names, "time_axis": 1})


def _is_flac(node: Any) -> bool:
    return "flacarray_format_version" in node.attrs


def _is_table(dataset: Dataset) -> bool:
    return bool(dataset.dtype.names and dataset.shape and not dataset.fault)


def _take_scalars(datasets: dict[str, Dataset]) -> dict[str, Any]:
    """Lone values serve as attributes. One with an axis may be a column too, so it stays listed."""
    attrs: dict[str, Any] = {}
    for name, dataset in list(datasets.items()):
        if dataset.fault or math.prod(dataset.shape) != 1 or dataset.dims:
            continue
        is_opaque = dataset.dtype.kind == "V" and not dataset.dtype.names
        if is_opaque or dataset.notices:  # The notice is that it was never written.
            continue
        value = dataset.read(0, 0, 1).reshape(-1)[0]
        if dataset.dtype.names:
            attrs |= {key: value[key] for key in dataset.dtype.names if not dataset.shape}
        else:
            attrs[name] = value
        if "units" in dataset.attrs:
            attrs[f"{name}_units"] = dataset.attrs["units"]
        if not dataset.shape or "rate" in name.lower():
            del datasets[name]
    return attrs


def _inherited(attrs: Mapping[str, Any], datasets: Mapping[str, Dataset]) -> dict[str, Any]:
    """A group's units are those of its own arrays, if it has any."""
    has_arrays = any(
        a.numeric and math.prod(a.shape) > 1 and not is_time(name, a)
        for name, a in datasets.items()
    )
    return {
        key: value
        for key, value in attrs.items()
        if key not in _OWN_KEYS and not (has_arrays and key.lower() in _UNIT_KEYS)
    }
