"""Reading HDF5: plain datasets, tables, flacarray groups and TOAST 3 observations."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...codec import InputError
from .._common.datasets import Dataset, Group, along, as_text, numeric_attr, record_columns
from .._common.disk_array import DiskArray, scratch_file
from .._common.extras import needs_extra
from .._common.messages import quote_names
from .._signal.classify import is_time
from .flacarray import flac_dataset


def list_hdf5(path: Path, resources: ExitStack) -> list[Group]:
    with needs_extra("formats", "reading HDF5"):
        import h5py

    file = resources.enter_context(h5py.File(path, "r", locking="best-effort"))
    return list(_walk(file, Group("", {}), set(), resources))


def _walk(node: Any, parent: Group, seen: set[Any], resources: ExitStack) -> Iterator[Group]:
    """Attributes and time columns hold for the groups below theirs."""
    seen.add(node.id)
    if "flacarray_format_version" in node.attrs:
        yield Group("", {"data": _dataset(node, resources)}, {**_attrs(node), "time_axis": 1})
        return
    if "toast_format_version" in node.attrs and "detdata" in node:
        yield _observation(node, resources)
        return
    datasets, attrs, below = {}, {**parent.attrs, **_attrs(node)}, []
    for name, member in _members(node):
        if not _is_array(member):
            below.append(member)
        elif not hasattr(member, "shape"):
            datasets[name] = _dataset(member, resources)
        elif member.shape == () or (member.shape == (1,) and "rate" in name.lower()):
            attrs[name] = member[()]
        elif member.shape is not None:
            datasets[name] = _dataset(member, resources)
    if not any(is_time(*item) for item in datasets.items()):
        datasets = {**{n: a for n, a in parent.datasets.items() if is_time(n, a)}, **datasets}
    tables = {n: a for n, a in datasets.items() if a.dtype.names and len(a.shape) == 1}
    group = Group(
        node.name.strip("/"), {n: a for n, a in datasets.items() if n not in tables}, attrs
    )
    yield group
    for name, table in tables.items():
        columns = record_columns(table.shape[0], table.dtype, partial(table.read, 0))
        yield Group(group.path(name), columns, {**attrs, **table.attrs}, usual_time_axis=0)
    for member in below:
        if member.id not in seen:
            yield from _walk(member, group, seen, resources)


def _observation(node: Any, resources: ExitStack) -> Group:
    names = json.loads(node.attrs["observation_detectors"])
    datasets = {name: _dataset(member, resources) for name, member in _members(node["detdata"])}
    for name, member in _members(node.get("shared", {})):
        shared = _dataset(member, resources)
        attrs = {"units": "s"} if name == "times" else {}
        name = f"shared_{name}" if name in datasets else name
        datasets[name] = replace(shared, attrs=attrs, ancillary=True)
    return Group(node["detdata"].name.strip("/"), datasets, {"names": names, "time_axis": 1})


def _members(node: Any) -> Iterator[tuple[str, Any]]:
    """Without broken links and named types."""
    for name in node:
        member = node.get(name)
        if hasattr(member, "shape") or hasattr(member, "keys"):
            yield as_text(name), member


def _is_array(member: Any) -> bool:
    return hasattr(member, "shape") or "flacarray_format_version" in member.attrs


def _attrs(node: Any) -> dict[str, Any]:
    attrs = {}
    for key in node.attrs:
        with suppress(OSError, TypeError):  # A type that numpy lacks.
            attrs[as_text(key)] = node.attrs[key]
    return attrs


def _dataset(member: Any, resources: ExitStack) -> Dataset:
    if not _is_array(member):
        raise InputError(
            f"{member.name} of {member.file.filename} has TOAST's retired compression: "
            "load the observation with TOAST and save it again"
        )
    if not hasattr(member, "shape"):
        return flac_dataset(member, _attrs(member))
    scratch_copy = cache(lambda: _copy_to_scratch(member, resources))
    absent = _absent_sources(member)

    def read(axis: int, start: int, stop: int) -> NDArray[Any]:
        if absent:
            raise InputError(
                f"{member.name} of {member.file.filename} is made of other files, and "
                f"{quote_names(absent)} cannot be found: put every part beside it"
            )
        # HDF5 unpacks a whole chunk for each read. If that would happen over four times to each
        # (a rule of thumb), unpack the dataset once, into a scratch file.
        if member.ndim == 2 and member.compression and member.chunks[axis] > 4 * (stop - start) > 0:
            return scratch_copy().read(axis, start, stop)
        return np.asarray(member[along(axis, start, stop)])

    return _scaled(Dataset(member.shape, member.dtype, read, _attrs(member)))


def _absent_sources(dataset: Any) -> list[str]:
    """HDF5 reads the fill value in place of a virtual dataset's missing files."""
    if not dataset.is_virtual or os.environ.get("HDF5_VDS_PREFIX"):
        return []
    folder = Path(dataset.file.filename).parent
    # A name with % is a pattern, and the dataset ends with the last file that matches it.
    names = {source.file_name for source in dataset.virtual_sources()}
    return sorted(
        name
        for name in names
        if "%" not in name
        and not any(map(Path.exists, (folder / name, Path(name), folder / Path(name).name)))
    )


def _scaled(stored: Dataset) -> Dataset:
    """Apply netCDF's scale_factor and add_offset: the stated units are those after scaling."""
    scale, offset, fill = (
        numeric_attr(stored.attrs, k) for k in ("scalefactor", "addoffset", "fillvalue")
    )
    if not stored.numeric or (scale in (None, 1) and not offset):
        return stored

    def read(axis: int, start: int, stop: int) -> NDArray[Any]:
        values = stored.read(axis, start, stop).astype(np.float64)
        return np.where(values == fill, np.nan, values * (scale or 1) + (offset or 0))

    return replace(stored, dtype=np.dtype(np.float64), read=read)


def _copy_to_scratch(dataset: Any, resources: ExitStack) -> DiskArray:
    copy = DiskArray(scratch_file(resources), 0, dataset.shape, dataset.dtype)
    for chunk in dataset.iter_chunks():
        copy[chunk] = dataset[chunk]
    return copy
