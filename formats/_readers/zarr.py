"""Reading Zarr 2 and 3 stores, in a folder or a zip file, as zarr and xarray write them."""

import base64
import json
import re
import struct
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._common.datasets import Dataset, Group, along, record_columns, unreadable
from .._common.detect import ZARR_METADATA
from .._common.disk_array import DiskArray, scratch_file
from .._common.extras import needs_extra
from .zarr_chunks import Node, codecs_of, stored_chunks

_OBJECT_CODECS = {"pickle", "json", "json2", "msgpack", "msgpack2", "vlen-array", "categorize"}
_CHUNK_NAME = re.compile(r"c|(c\.)?\d+(\.\d+)*")


def list_zarr(path: Path, resources: ExitStack) -> list[Group]:
    with needs_extra("formats", "reading Zarr"):
        from zarr.storage import LocalStore, ZipStore

    if path.is_dir():
        return _ZarrWalk(LocalStore(path, read_only=True), resources).groups(path, "")
    archive = resources.enter_context(zipfile.ZipFile(path))
    # Zipping a store's folder, and not its content, puts the store one level down.
    marked = [name.split("/") for name in archive.namelist() if Path(name).name in ZARR_METADATA]
    depth = min(map(len, marked))
    tops = {"/".join(parts[:-1]) for parts in marked if len(parts) == depth}
    top = tops.pop() if len(tops) == 1 else ""
    store = ZipStore(path, mode="r")
    store._sync_open()  # It cannot be closed unless it was opened.
    resources.callback(store.close)
    return _ZarrWalk(store, resources).groups(zipfile.Path(archive, top and f"{top}/"), top)


class _ZarrWalk:
    """Each node is opened alone, so that a bad one spoils no other."""

    def __init__(self, store: Any, resources: ExitStack) -> None:
        self._store, self._resources = store, resources

    def groups(self, root: Node, key: str) -> list[Group]:
        if not _is_array(root):
            return list(self._walk(root, key, "", {}))
        return list(_with_tables(Group("", {"data": self._dataset(root, key)})))

    def _walk(self, node: Node, key: str, name: str, above: dict[str, Any]) -> Iterator[Group]:
        metadata = _json(node, "zarr.json")
        attrs = {**above, **(metadata.get("attributes") or _json(node, ".zattrs"))}
        children = {child.name: child for child in node.iterdir() if child.is_dir()}
        datasets, below = {}, []
        for member, child in sorted(children.items()):
            if not _is_array(child):
                below += [] if member.startswith(".") else [member]
                continue
            dataset = self._dataset(child, _join(key, member))
            if dataset.shape or dataset.fault:
                datasets[member] = dataset
            else:
                attrs[member] = dataset.read(0, 0, 1)[0]
                if "units" in dataset.attrs:
                    attrs[f"{member}_units"] = dataset.attrs["units"]
        # Consolidated metadata may be stale, so it serves only to tell what has been lost.
        for member, shape in _consolidated(node, metadata):
            if not node.joinpath(member).exists() and not node.joinpath(f"{member}/").exists():
                fault = "the store lists it, but its folder is missing: copy the whole store"
                datasets[member] = unreadable(fault, shape, absent=True)
        yield from _with_tables(Group(name, datasets, attrs))
        if datasets:  # Its units are then those of its own arrays.
            attrs = {k: value for k, value in attrs.items() if k.lower() not in ("units", "unit")}
        for member in below:
            yield from self._walk(children[member], _join(key, member), _join(name, member), attrs)

    def _dataset(self, node: Node, key: str) -> Dataset:
        import zarr

        shape: tuple[int, ...] = ()
        try:
            version: Any = 3 if node.joinpath("zarr.json").is_file() else 2
            metadata = _json(node, "zarr.json" if version == 3 else ".zarray")
            if not metadata:
                fault = "its zarr.json or .zarray is missing: copy the whole store"
                return unreadable(fault, absent=True)
            shape = tuple(map(int, metadata["shape"]))
            names = {name.removeprefix("numcodecs.") for name, _ in codecs_of(metadata)}
            if names & _OBJECT_CODECS:
                fault = "Python objects are never read: save plain numbers or text"
                return unreadable(fault, shape, "V8")
            with warnings.catch_warnings(action="ignore"):  # That a type or codec is not standard.
                array = zarr.open_array(self._store, path=key, mode="r", zarr_format=version)
            dataset = _described(array, metadata, node, self._reader(array))
            if shape:
                return replace(dataset, address=(key, node))
            value = np.atleast_1d(array[...])  # Here, so that a damaged scalar spoils no other.
            return replace(dataset, read=lambda *_: value)
        except Exception as error:  # The library has no one error for what it cannot open.
            fault = f"zarr cannot open it ({error}): install its codec, or write it again"
            return unreadable(fault, shape)

    def _reader(self, array: Any) -> Any:
        @cache
        def unpacked() -> DiskArray:
            copy = DiskArray(scratch_file(self._resources), 0, array.shape, array.dtype)
            starts = map(range, [0] * array.ndim, array.shape, array.chunks)
            for corner in product(*starts):
                box = tuple(slice(at, at + n) for at, n in zip(corner, array.chunks, strict=True))
                copy[box] = array[box]
            return copy

        def read(axis: int, start: int, stop: int) -> NDArray[Any]:
            # As in HDF5: a chunk that would be unpacked over four times goes to a scratch file.
            if array.dtype.kind in "biufc" and array.chunks[axis] > 4 * (stop - start) > 0:
                return unpacked().read(axis, start, stop)
            values = np.asarray(array[along(axis, start, stop)])
            return values.astype(_plain(values.dtype), copy=False)

        return read


def _described(array: Any, metadata: dict[str, Any], node: Node, read: Any) -> Dataset:
    attrs, notices = dict(array.attrs), []
    dims = attrs.pop("_ARRAY_DIMENSIONS", None)
    if array.dtype.kind == "f" and isinstance(attrs.get("_FillValue"), str):
        # xarray writes it as base64, since JSON has no NaN.
        text = attrs["_FillValue"]
        [fill] = struct.unpack("<d", base64.b64decode(text)) if text[-1] == "=" else [float(text)]
        attrs["_FillValue"] = array.dtype.type(fill)
    elif array.dtype.kind not in "iuf":
        attrs.pop("_FillValue", None)
    elif dims is not None and metadata["zarr_format"] == 2 and metadata["fill_value"] is not None:
        # In format 2, xarray keeps _FillValue here. But 0 is also what zarr puts here unasked.
        if array.fill_value != 0 or {"scale_factor", "add_offset"} & attrs.keys():
            attrs.setdefault("_FillValue", array.fill_value)
        else:
            notices.append("its zeros are kept, though xarray takes its fill value of 0 as missing")
    dims = tuple(name or "" for name in metadata.get("dimension_names") or dims or ())
    axes = list(range(array.ndim))
    for name, configuration in codecs_of(metadata):
        if name == "transpose":
            axes = [axes[axis] for axis in configuration["order"]]
        elif name == "todpack" and axes:
            lossy, stated = not configuration.get("lossless"), configuration.get("time_axis")
            if stated is not None or (lossy and not any(dims)):
                attrs.setdefault("time_axis", axes[-1 if stated is None else stated])
            if lossy:
                notices.append(
                    "todpack has already compressed it lossily, and that noise is not counted"
                )
    stored = stored_chunks(array, metadata, node)
    if absent := np.count_nonzero(~stored):
        notices.append(
            f"{absent:,} of its {stored.size:,} chunks are not in the store, and read as "
            f"{0 if array.fill_value is None else array.fill_value}: they held only that value, "
            "were never written or are lost"
        )
    dims = dims if len(dims) == array.ndim else ()
    return Dataset(array.shape, _plain(array.dtype), read, attrs, dims=dims, notices=tuple(notices))


def _with_tables(group: Group) -> Iterator[Group]:
    """An array of records becomes a group of its columns."""
    tables = {n: a for n, a in group.datasets.items() if a.dtype.names and len(a.shape) == 1}
    yield replace(group, datasets={n: a for n, a in group.datasets.items() if n not in tables})
    for name, table in tables.items():
        columns = record_columns(table.shape[0], table.dtype, partial(table.read, 0))
        attrs = {**group.attrs, **table.attrs}
        yield Group(group.path(name), columns, attrs, usual_time_axis=0, notices=table.notices)


def _is_array(node: Node) -> bool:
    """Also if its metadata is damaged, or is lost and its chunks remain."""
    try:
        if metadata := _json(node, "zarr.json"):
            return metadata.get("node_type") != "group"
    except ValueError:
        return True
    if node.joinpath(".zarray").is_file():
        return True
    names = [child.name for child in node.iterdir()]
    return ".zgroup" not in names and any(map(_CHUNK_NAME.fullmatch, names))


def _consolidated(node: Node, metadata: dict[str, Any]) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The path and shape of each array that a group's consolidated metadata lists."""
    for listed in (metadata.get("consolidated_metadata") or {}, _json(node, ".zmetadata")):
        for key, entry in listed.get("metadata", {}).items():
            if key.endswith("/.zarray") or entry.get("node_type") == "array":
                yield key.removesuffix("/.zarray"), tuple(entry["shape"])


def _json(node: Node, name: str) -> dict[str, Any]:
    file = node.joinpath(name)
    return dict(json.loads(file.read_bytes())) if file.is_file() else {}


def _plain(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Text of any length is given as objects, as h5py gives it."""
    return np.dtype(object) if dtype.kind == "T" else dtype


def _join(*parts: str) -> str:
    return "/".join(filter(None, parts))
