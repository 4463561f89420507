"""One HDF5 dataset as a `Dataset`: its type, attributes and storage."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from ....codec import InputError
from ..._common.datasets import Dataset, along, as_text, in_memory, record_columns, unreadable
from ..._common.disk_array import DiskArray, scratch_file
from ..._common.messages import quote_names
from .sources import Sources, filters, lacking_filters, raw_file_beside
from .watch import try_first

_COMPLEX_FIELDS = (("r", "i"), ("re", "im"), ("real", "imag"), ("real", "imaginary"))
# Deflate, shuffle and Fletcher-32 check their input. Other filters may crash on a damaged chunk.
_SAFE_FILTERS = {1, 2, 3}
_CHUNK_CACHE = 1 << 20  # The least that HDF5 keeps of each dataset, in bytes.
_LEAST_WRITTEN, _LARGEST_UNWRITTEN = 0.01, 1 << 30  # A share and bytes: round numbers.


class Address(NamedTuple):
    """A dataset or a flacarray group, and the names that lead to one field of a table."""

    node: Any
    fields: tuple[str, ...] = ()


def read_attrs(node: Any) -> dict[str, Any]:
    attrs = {}
    for key in node.attrs:
        try:
            value = node.attrs[key]
        except (OSError, TypeError) as error:
            # Only a type that numpy lacks is passed over.
            if isinstance(error, OSError) and "conversion" not in str(error):
                raise
        else:
            if not isinstance(value, h5py.Empty):
                attrs[as_text(key)] = value
    return attrs


class Arrays:
    """Describes the datasets of one file. They share a scratch file, as there may be thousands."""

    def __init__(self, file_name: str, resources: ExitStack) -> None:
        self._name, self._resources = file_name, resources
        self._sources = Sources()
        self._scratch = cache(partial(scratch_file, resources))
        self._scratch_end = 0

    def describe(self, member: Any, path: str) -> Dataset:
        try:
            dtype = member.dtype
        except (TypeError, ValueError) as error:
            fault = f"it has a type that numpy lacks ({error}): write it as plain numbers"
            return unreadable(fault, member.shape or (1,))
        attrs = read_attrs(member)
        if member.shape is None:
            return replace(in_memory(np.empty(0, dtype.base)), attrs=attrs, ancillary=True)
        stored = _as_complex(self._stored(member, path))
        return replace(stored, attrs=attrs, address=Address(member))

    def _stored(self, member: Any, path: str) -> Dataset:
        shape, dtype = (*member.shape, *member.dtype.shape), member.dtype.base
        # These stay open. HDF5 would take a source that it cannot open later for an absent one.
        parts = list(self._sources.of(member))
        if absent := list(dict.fromkeys(part for part in parts if isinstance(part, str))):
            remedy = "put every part beside it"
            if len(member.external or ()) > 1:
                remedy = "set HDF5_EXTFILE_PREFIX to the folder that has every part"
            fault = f"it is made of other files, and {quote_names(absent)} cannot be found"
            return unreadable(f"{fault}: {remedy}", shape, dtype, absent=True)
        if raw := raw_file_beside(member):
            file = self._resources.enter_context(raw[0].open("rb"))
            return Dataset(shape, dtype, DiskArray(file, raw[1], shape, dtype).read)
        if member.size and (fault := _filter_fault(parts)):
            try:
                member[(0,) * member.ndim]  # The writer may have lacked it too, and skipped it.
            except OSError:
                return unreadable(fault, shape, dtype)
        stored = Dataset(shape, dtype, self._reader(member, parts, path))
        if member.size and (cell := h5py.check_vlen_dtype(dtype)) not in (None, str, bytes):
            first = stored.read(0, 0, 1).flat[0] if shape else member[()]
            fault = "it has rows of variable length: write it as a rectangular array"
            return unreadable(fault, (*shape, max(len(first), 1)), cell)
        if (written := _share_written(member)) == 1:
            return stored
        # Damage to a length that may grow is not caught by HDF5, and would be read for ever.
        if written < _LEAST_WRITTEN and member.nbytes > _LARGEST_UNWRITTEN:
            fault = f"it holds under {_LEAST_WRITTEN:.0%} of its shape {shape}"
            return unreadable(
                f"{fault}, so it is damaged or unfinished: write it again", shape, dtype
            )
        share = math.ceil(100 * (1 - written))
        return replace(stored, notices=(f"{share}% was never written, and holds the fill value",))

    def _reader(
        self, member: Any, parts: list[Any], path: str
    ) -> Callable[[int, int, int], NDArray[Any]]:
        fragile = [
            part
            for part in parts
            if part.size and part.ndim
            if part.dtype.hasobject or set(filters(part)) - _SAFE_FILTERS
        ]
        copyable = bool(filters(member)) and member.size and not member.dtype.hasobject
        if copyable and member.ndim == 1:
            copyable = member.chunks[0] * member.dtype.itemsize > _CHUNK_CACHE
        chunks, rank = member.chunks, member.ndim
        scratch_copy = cache(partial(self._copy, member))

        def read(axis: int, start: int, stop: int) -> NDArray[Any]:
            while fragile:
                part = fragile[-1]
                try_first(part.file.filename, part.name, f"{part.name!r}{_filtered_by(part)}")
                fragile.pop()
            index = along(axis, start, stop)
            try:
                if axis >= rank:  # A scalar, or an axis of an array type.
                    values = np.asarray(member[()], member.dtype.base)
                    return values[index] if values.ndim else values
                # HDF5 unpacks a whole chunk for each read. If that would happen over four times
                # to each (a rule of thumb), unpack the dataset once.
                if copyable and chunks[axis] > 4 * (stop - start) > 0:
                    return scratch_copy().read(axis, start, stop)
                return np.asarray(member[index])
            except OSError as error:
                if not error.errno and (fault := _filter_fault(parts)):
                    raise InputError(f"{self._name}: {path!r} cannot be read: {fault}") from error
                raise

        return read

    def _copy(self, member: Any) -> DiskArray:
        shape, dtype = (*member.shape, *member.dtype.shape), member.dtype.base
        copy = DiskArray(self._scratch(), self._scratch_end, shape, dtype)
        self._scratch_end += math.prod(shape) * dtype.itemsize
        for chunk in member.iter_chunks():
            copy[chunk] = member[chunk]
        return copy


def _share_written(dataset: Any) -> float:
    if dataset.is_virtual or dataset.external or not dataset.size:
        return 1
    if not dataset.chunks:
        return float(dataset.id.get_storage_size() > 0)
    sides = zip(dataset.shape, dataset.chunks, strict=True)
    chunks = math.prod(-(-length // side) for length, side in sides)
    return min(float(dataset.id.get_num_chunks() / chunks), 1)


def _filtered_by(dataset: Any) -> str:
    return "".join(f", with filter {name}" for name in filters(dataset).values())


def _filter_fault(parts: list[Any]) -> str:
    lacking = sorted({name for part in parts for name in lacking_filters(part)})
    if not lacking:
        return ""
    return (
        f"it needs HDF5 filter {' and '.join(lacking)}, which is not installed: install "
        "hdf5plugin, or if that lacks it, point HDF5_PLUGIN_PATH at the filter's folder"
    )


def _as_complex(stored: Dataset) -> Dataset:
    """A pair of real and imaginary fields as one number, if a complex type holds it exactly."""
    names = stored.dtype.names or ()
    if tuple(name.lower() for name in names) not in _COMPLEX_FIELDS:
        return stored
    parts = [stored.dtype[name] for name in names]
    if not all(part.kind == "f" or (part.kind in "iu" and part.itemsize < 8) for part in parts):
        return stored
    dtype = np.result_type(np.complex64, *parts)

    def read(axis: int, start: int, stop: int) -> NDArray[Any]:
        pairs = stored.read(axis, start, stop)
        values = np.empty(pairs.shape, dtype)
        values.real, values.imag = (pairs[name] for name in names)
        return values

    return replace(stored, dtype=dtype, read=read)


def fields(records: Dataset) -> dict[str, Dataset]:
    """The fields of a compound dataset. Nested ones are named "outer.inner"."""
    rank = len(records.shape)

    def read(name: str, axis: int, start: int, stop: int) -> NDArray[Any]:
        if axis < rank:
            return records.read(axis, start, stop)[name]
        return records.whole()[name][along(axis, start, stop)]

    if rank == 1:
        columns = record_columns(records.shape[0], records.dtype, partial(records.read, 0))
    else:
        types = {name: records.dtype[name] for name in records.dtype.names or ()}
        columns = {
            name: Dataset((*records.shape, *dtype.shape), dtype.base, partial(read, name))
            for name, dtype in types.items()
        }
    flat: dict[str, Dataset] = {}
    for name, column in columns.items():
        unnamed = ("",) * (len(column.shape) - rank)
        dims = (*records.dims, *unnamed) if records.dims else ()
        column = replace(
            _as_complex(column),
            dims=dims,
            ancillary=records.ancillary,
            secondary=records.secondary,
            notices=records.notices,
            address=Address(records.address.node, (*records.address.fields, name)),
        )
        if column.dtype.names:
            flat |= {f"{name}.{inner}": field for inner, field in fields(column).items()}
        else:
            flat[name] = column
    return flat
