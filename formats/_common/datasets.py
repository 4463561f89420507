"""Named arrays that sit side by side: an .npz, an HDF5 group, a FITS table or a dirfile.

Each of those readers only describes its file in these terms. Finding the detectors, times and
side channels among the arrays is then the same work for all of them.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...codec import InputError


@dataclass(frozen=True)
class Dataset:
    """An array in a file, of which nothing is loaded until `read` is called."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[int, int, int], NDArray[Any]]
    """(axis, start, stop) -> that range of one axis, and all of any other."""
    attrs: Mapping[str, Any] = field(default_factory=dict)
    """Attributes of this array alone."""
    ancillary: bool = False
    """The format itself says that this is not detector data."""
    secondary: bool = False
    """The file names another array as its signal, so this one is taken only if it is asked for."""
    dims: tuple[str, ...] = ()
    """The axes' names, if the file has them; "" for an axis without. A 1-D dataset that is named
    like its own dimension holds that axis's times or labels."""
    fault: str = ""
    """Why it cannot be read, and the remedy. It is an error if it could be the signal."""
    absent: bool = False
    """The fault is that a file which holds it is missing."""
    notices: tuple[str, ...] = ()
    """Shown to the user, after its name, if it is used."""
    address: Any = None
    """Where its numbers are stored, in terms that its format's reader and keeper share."""

    @property
    def numeric(self) -> bool:
        return self.dtype.kind in "biuf"

    def whole(self) -> NDArray[Any]:
        return self.read(0, 0, self.shape[0])

    def head(self) -> NDArray[Any]:
        """The first rows: enough to tell a time column's unit and spacing."""
        return self.read(0, 0, min(self.shape[0], 1024))


@dataclass(frozen=True)
class Group:
    """Datasets that may share a timeline. Side channels come from the detectors' own group."""

    name: str
    datasets: Mapping[str, Dataset]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    """Attributes, header cards and scalars. `time_axis` among them settles the orientation."""
    usual_time_axis: int = 1
    """Where the format's convention puts time in a 2-D array."""
    notices: tuple[str, ...] = ()
    """Shown to the user if the signal is taken from this group."""

    @property
    def is_table(self) -> bool:
        return self.usual_time_axis == 0

    def path(self, member: str) -> str:
        return "/".join(part for part in (self.name, member) if part)


def unreadable(
    fault: str, shape: tuple[int, ...] = (), dtype: DTypeLike = float, *, absent: bool = False
) -> Dataset:
    """Stands for what a file names but cannot give. Without a shape, it may be of any size."""

    def read(axis: int, start: int, stop: int) -> NDArray[Any]:
        raise InputError(fault)

    return Dataset(shape, np.dtype(dtype), read, fault=fault, absent=absent)


def in_memory(values: NDArray[Any]) -> Dataset:
    return Dataset(values.shape, values.dtype, lambda *where: values[along(*where)])


def record_columns(
    rows: int, dtype: np.dtype[Any], read_rows: Callable[[int, int], NDArray[Any]]
) -> dict[str, Dataset]:
    """The fields of a table of records. They share each read, since rows are stored whole."""
    latest: dict[tuple[int, int], NDArray[Any]] = {}

    def read(name: str, axis: int, start: int, stop: int) -> NDArray[Any]:
        wanted = (0, rows) if axis else (start, stop)
        if wanted not in latest:
            latest.clear()
            latest[wanted] = read_rows(*wanted)
        values = latest[wanted][name].reshape(wanted[1] - wanted[0], *cell(name))
        return values[along(axis, start, stop)] if axis else values

    def cell(name: str) -> tuple[int, ...]:
        return tuple(length for length in dtype[name].shape if length != 1)

    return {
        name: Dataset((rows, *cell(name)), dtype[name].base, partial(read, name))
        for name in dtype.names or ()
    }


def along(axis: int, start: int, stop: int) -> tuple[slice, ...]:
    """The numpy index of a range of one axis."""
    return (*(slice(None),) * axis, slice(start, stop))


def as_text(value: Any) -> str:
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def find_attr(attrs: Mapping[str, Any], *keys: str) -> Any:
    """The first of `keys` that is there, whatever its case, underscores and hyphens.

    Give the keys in small letters and digits alone.
    """
    normalised = {"".join(filter(str.isalnum, key.lower())): value for key, value in attrs.items()}
    value = next((normalised[key] for key in keys if key in normalised), None)
    return value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value


def numeric_attr(attrs: Mapping[str, Any], *keys: str) -> float | None:
    try:
        value = float(find_attr(attrs, *keys))
    except (TypeError, ValueError):
        return None
    return value if math.isfinite(value) else None


def stated_units(attrs: Mapping[str, Any]) -> str:
    units = find_attr(attrs, "units", "unit", "bunit")
    return as_text(units).strip() if isinstance(units, str | bytes) else ""
