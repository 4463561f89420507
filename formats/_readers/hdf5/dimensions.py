"""Dimension scales and labels, and netCDF-4, which is built on them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._common.datasets import Dataset, as_text

_RENAMED = "_nc4_non_coord_"  # A variable that is named like a dimension, but is not its values.
_BARE = "This is a netCDF dimension but not a netCDF variable"
_NETCDF_MARKS = ("_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates")
_BOOKKEEPING = ("CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST")
_DEFAULT_FILLS = {
    "i1": -127,
    "u1": 255,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def variable_name(name: str) -> str:
    return name.removeprefix(_RENAMED)


def is_bare_dimension(member: Any) -> bool:
    return _is_scale(member) and as_text(member.attrs.get("NAME", "")).startswith(_BARE)


def _is_scale(member: Any) -> bool:
    return "CLASS" in member.attrs and as_text(member.attrs["CLASS"]) == "DIMENSION_SCALE"


class Dimensions:
    """The dimension scales of one file."""

    def __init__(self, file: Any) -> None:
        self._netcdf = any(mark in file.attrs for mark in _NETCDF_MARKS)
        self._names: dict[Any, str] = {}  # HDF5 would search the whole file for each.
        self._numbered: dict[int, Any] = {}
        self._lengths: dict[Any, int] = {}

    def meet(self, name: str, member: Any) -> None:
        """Call this for every dataset of a group before `apply`."""
        if _is_scale(member):
            self._names.setdefault(member.id, name)
            if "_Netcdf4Dimid" in member.attrs:
                self._netcdf = True
                self._numbered[np.asarray(member.attrs["_Netcdf4Dimid"]).item()] = member

    def name(self, scale: Any) -> str:
        if scale.id not in self._names:
            self._names[scale.id] = as_text(scale.name or "").rpartition("/")[2]
        return self._names[scale.id]

    def scales(self, member: Any, attrs: Mapping[str, Any]) -> list[Any]:
        """The first scale of each axis, or None."""
        if "DIMENSION_LIST" in attrs:
            found = [
                _follow(member, refs[0]) if len(refs) else None for refs in attrs["DIMENSION_LIST"]
            ]
        elif "_Netcdf4Coordinates" in attrs and member.ndim > 1:
            found = [self._numbered.get(int(number)) for number in attrs["_Netcdf4Coordinates"]]
        else:
            found = [member] if member.id in self._names else []
        return found if len(found) == member.ndim else [None] * member.ndim

    def apply(self, dataset: Dataset, scales: list[Any]) -> Dataset:
        attrs = {key: value for key, value in dataset.attrs.items() if key not in _BOOKKEEPING}
        labels = [as_text(label or "") for label in dataset.attrs.get("DIMENSION_LABELS", ())]
        labels += [""] * (len(dataset.shape) - len(labels))
        dims = [self.name(scale) if scale is not None else "" for scale in scales]
        dims += [""] * (len(dataset.shape) - len(dims))
        timed = [axis for axis, label in enumerate(labels) if label.lower() == "time"]
        if len(timed) == 1 and dims[timed[0]]:  # The scale's name hides the label.
            attrs.setdefault("time_axis", timed[0])
        dims = [name or label for name, label in zip(dims, labels, strict=False)]
        dataset = replace(dataset, attrs=attrs, dims=tuple(dims) if any(dims) else ())
        if dataset.fault:
            return dataset
        if self._netcdf:
            default = _DEFAULT_FILLS.get(dataset.dtype.str[1:])
            if "_FillValue" not in attrs and default and dataset.dtype.itemsize > 1:
                attrs["default_fill"] = dataset.dtype.type(default)
            if len(scales) == len(dataset.shape):
                shape = tuple(map(self._length, scales, dataset.shape))
                fill = attrs.get("_FillValue", default or ("" if dataset.dtype.hasobject else None))
                dataset = dataset if shape == dataset.shape else _padded(dataset, shape, fill)
        if dataset.dtype == "S1" and len(dataset.shape) == 2 and dataset.shape[1]:
            return _joined(dataset)
        return dataset

    def _length(self, scale: Any, stored: int) -> int:
        """An unlimited dimension is as long as its longest variable."""
        if scale is None or scale.maxshape[0] is not None:
            return stored
        if scale.id not in self._lengths:
            users = (
                (_follow(scale, ref), axis) for ref, axis in scale.attrs.get("REFERENCE_LIST", ())
            )
            lengths = [user.shape[axis] for user, axis in users if user is not None]
            self._lengths[scale.id] = max([scale.shape[0], *lengths])
        return max(stored, self._lengths[scale.id])


def _follow(member: Any, reference: Any) -> Any:
    """Copying a dataset to another file, or deleting a scale, leaves references to nothing."""
    try:
        found = member.file[reference]
    except (KeyError, ValueError, OSError):
        return None
    return found if getattr(found, "shape", None) else None


def _padded(stored: Dataset, shape: tuple[int, ...], fill: Any) -> Dataset:
    def read(axis: int, start: int, stop: int) -> NDArray[Any]:
        values = np.zeros((*shape[:axis], stop - start, *shape[axis + 1 :]), stored.dtype)
        if fill is not None:
            values[...] = fill
        if start < stored.shape[axis]:
            written = stored.read(axis, start, min(stop, stored.shape[axis]))
            values[tuple(map(slice, written.shape))] = written
        return values

    return replace(stored, shape=shape, read=read)


def _joined(characters: Dataset) -> Dataset:
    """Rows of characters as text."""
    dtype = np.dtype(f"S{characters.shape[1]}")

    def read(axis: int, start: int, stop: int) -> NDArray[Any]:
        rows = np.ascontiguousarray(characters.read(0, start, stop))
        return np.char.rstrip(rows.view(dtype)[:, 0]).astype(dtype)

    shape, dims = characters.shape[:1], characters.dims[:1]
    return replace(characters, shape=shape, dtype=dtype, read=read, dims=dims)
