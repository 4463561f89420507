"""Copying all of an HDF5 file into a new one, to take in other files or to close its gaps."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import h5a, h5d, h5f, h5g, h5l, h5o, h5p, h5r, h5s, h5t
from numpy.typing import NDArray

from .....codec import InputError
from ...._common.datasets import as_text
from ...._common.disk_array import DiskArray
from ...._common.messages import quote_names
from ...._readers.hdf5.sources import Sources, open_file, raw_file_beside
from .process import run_apart, step
from .storage import Box, boxes, own_names, read_records, record_type, spaces, write_records


def standing_alone(
    file: Any, nodes: Sequence[Any], resources: ExitStack
) -> tuple[Any, list[Any], list[str]]:
    """The file, or a scratch copy that holds what it takes from other files.

    Returns it with its own objects for `nodes`, and notices.
    """
    wanted = {node.id for node in nodes if node is not None}
    outside = dict(_outside(file, wanted))
    taken, absent = ([name for name in outside if outside[name] == kind] for kind in (True, False))
    notices = []
    if absent:
        notices.append(f"`decompress --original` keeps only the link for {quote_names(absent)}")
    if not taken:
        return file, list(nodes), notices
    folder = Path(resources.enter_context(tempfile.TemporaryDirectory(prefix="todpack-")))

    def take_in() -> tuple[list[str | None], bool]:
        copy = _Copy(file, folder / "whole", wanted)
        return [node and copy.names[node.id].hex() for node in nodes], copy.lost_references

    try:
        names, lost_references = run_apart(take_in, Path(file.filename))
    except (OSError, ValueError) as error:
        remedy = "point TMPDIR at a larger disk, or " if isinstance(error, OSError) else ""
        raise InputError(
            f"{quote_names(taken)} cannot be copied into one file ({error}): {remedy}keep only "
            "the samples with --no-side-channels"
        ) from error
    notices.append(
        f"{quote_names(taken)} will be stored in the file itself by `decompress --original`"
    )
    if lost_references:
        notices.append("references to the rest of the linked files will lead nowhere")
    whole = resources.enter_context(open_file(folder / "whole"))
    return whole, [name and whole[bytes.fromhex(name)] for name in names], notices


def repack(path: Path, target: Path) -> None:
    """Close a file's gaps, or leave it as it is. Nothing that leads to another file is followed."""
    with suppress(KeyError, OSError, RuntimeError, TypeError, ValueError):
        with h5py.File(path, "r", locking=False) as file:
            # A copied dataset may lose its tie to a named type.
            if any(isinstance(one, h5t.TypeID) for one in own_names(file)):
                return
            if _Copy(file, target, None).lost_references:
                return
        target.replace(path)


def _outside(file: Any, wanted: set[Any]) -> Iterator[tuple[str, bool]]:
    """The members that lie elsewhere, and whether each can be read."""
    for identity in own_names(file):
        if isinstance(identity, h5g.GroupID):
            group = h5py.Group(identity)
            for key in identity:
                if identity.links.get_info(key).type == h5l.TYPE_EXTERNAL:
                    yield (
                        f"{as_text(group.name)}/{as_text(key)}".lstrip("/"),
                        _follow(group, key) is not None,
                    )
        elif isinstance(identity, h5d.DatasetID):
            dataset = h5py.Dataset(identity)
            if _is_elsewhere(dataset, file, wanted):
                yield as_text(dataset.name).lstrip("/"), _is_readable(dataset)


def _follow(group: Any, key: bytes) -> Any:
    try:
        return group[key]
    except (KeyError, OSError, RuntimeError):
        return None


def _is_elsewhere(dataset: Any, file: Any, wanted: set[Any]) -> bool:
    """A view of the file's own datasets can stay one, unless samples are to be written to it."""
    if not dataset.is_virtual:
        return bool(dataset.external)
    plist = dataset.id.get_create_plist()
    names = {plist.get_virtual_filename(index) for index in range(plist.get_virtual_count())}
    return dataset.id in wanted or names != {"."} or dataset.file != file


def _is_readable(dataset: Any) -> bool:
    return not any(isinstance(part, str) for part in Sources().of(dataset))


class _Copy:
    """With `wanted`, the objects whose samples are carried, other files are taken in."""

    def __init__(self, file: Any, path: Path, wanted: set[Any] | None) -> None:
        self._file, self._wanted = file, wanted
        self._own = own_names(file)
        self.names: dict[Any, bytes] = {}
        """The path of each object's copy."""
        self.lost_references = False
        self._nodes: list[Any] = []
        self._new = _file_like(file, path)
        self._members(file["/"], b"")
        # References can be translated only once everything is there.
        for node in self._nodes:
            step()
            copy = self._new[self.names[node.id]]
            copy_attributes(node, copy, self)
            if _holds_objects(node) and node.size and node.id.get_storage_size():
                for box in boxes(node):
                    step(node.nbytes)
                    self._copy_objects(node, copy, box)
        self._new.close()
        with Path(file.filename).open("rb") as old, path.open("r+b") as new:
            new.write(old.read(file.userblock_size))

    def _members(self, group: Any, path: bytes) -> None:
        self.names[group.id] = path or b"/"
        self._nodes.append(group)
        links, own, keys = self._new.id.links, group.id.links, []
        is_ordered = group.id.get_create_plist().get_link_creation_order()
        index = h5py.h5.INDEX_CRT_ORDER if is_ordered else h5py.h5.INDEX_NAME
        own.iterate(lambda key: keys.append(key), idx_type=index)
        for key in keys:
            step()
            info, name, plist = own.get_info(key), path + b"/" + key, h5p.create(h5p.LINK_CREATE)
            plist.set_char_encoding(info.cset)
            # A soft link in a linked file is a path in that file.
            leaves = info.type == h5l.TYPE_EXTERNAL or group.id not in self._own
            node = group[key] if info.type == h5l.TYPE_HARD else None
            if node is None and leaves and self._wanted is not None:
                node = _follow(group, key)
            if node is None and info.type == h5l.TYPE_SOFT:
                links.create_soft(name, own.get_val(key), lcpl=plist)
            elif node is None:
                links.create_external(name, *own.get_val(key), lcpl=plist)
            elif node.id in self.names:
                links.create_hard(name, self._new.id, self.names[node.id], lcpl=plist)
            elif isinstance(node, h5py.Group):
                h5g.create(self._new.id, name, plist, _ordered_like(node, h5p.GROUP_CREATE))
                self._members(node, name)
            else:
                self._leaf(node, name, plist)

    def _leaf(self, node: Any, name: bytes, link_plist: Any) -> None:
        self.names[node.id] = name
        self._nodes.append(node)
        if isinstance(node, h5py.Dataset):
            is_taken = self._wanted is not None and _is_elsewhere(node, self._file, self._wanted)
            step(node.nbytes if is_taken else 0)
            if is_taken and _is_readable(node):
                self._take_in(node, name, link_plist)
                return
            # The library's own copy would point into the old file, for a fill value of text.
            if _holds_objects(node):
                kind, space = node.id.get_type().copy(), node.id.get_space()
                h5d.create(self._new.id, name, kind, space, node.id.get_create_plist(), link_plist)
                return
            if not node.is_virtual:
                step(node.id.get_storage_size())
        plist = h5p.create(h5p.OBJECT_COPY)
        plist.set_copy_object(h5o.COPY_WITHOUT_ATTR_FLAG)
        h5o.copy(node.id, b".", self._new.id, name, plist, link_plist)

    def _take_in(self, dataset: Any, name: bytes, link_plist: Any) -> None:
        plist = _ordered_like(dataset, h5p.DATASET_CREATE)
        if dataset.dtype.kind in "iuf" and dataset.fillvalue:
            plist.set_fill_value(np.array(dataset.fillvalue, dataset.dtype))
        kind, space = dataset.id.get_type().copy(), h5s.create_simple(dataset.shape)
        copy = h5py.Dataset(h5d.create(self._new.id, name, kind, space, plist, link_plist))
        if not dataset.size:
            return
        if dataset.dtype.hasobject or not dataset.ndim:
            copy[...] = dataset[...]
            return
        # While its sources are open, the library cannot take one for absent.
        _sources, raw = list(Sources().of(dataset)), raw_file_beside(dataset)
        for box in boxes(copy):
            step(dataset.nbytes)  # One box may touch every source.
            if raw:
                with raw[0].open("rb") as file:
                    records = DiskArray(file, raw[1], dataset.shape, record_type(dataset))[box]
            else:
                records = read_records(dataset, box)
            write_records(copy, box, records)

    def _copy_objects(self, dataset: Any, copy: Any, box: Box) -> None:
        values = np.zeros([part.stop - part.start for part in box], dataset.dtype)
        in_memory = h5t.py_create(dataset.dtype)
        dataset.id.read(*spaces(dataset, box), values, in_memory)
        copy.id.write(*spaces(copy, box), self.translated(values, dataset), in_memory)

    def translated(self, values: NDArray[Any], holder: Any) -> NDArray[Any]:
        """With each reference leading to the copy of its object."""
        for name in values.dtype.names or ():
            self.translated(values[name], holder)
        if values.dtype.kind == "O":
            for index, value in np.ndenumerate(values):
                if isinstance(value, np.ndarray):
                    self.translated(value, holder)
                elif isinstance(value, h5r.Reference) and value:
                    values[index] = self._reference(value, holder)
        return values

    def _reference(self, old: Any, holder: Any) -> Any:
        try:
            name = self.names[h5r.dereference(old, holder.id)]
        except (KeyError, ValueError, OSError):
            self.lost_references = True
            return type(old)()
        if isinstance(old, h5r.RegionReference):
            return h5r.create(
                self._new.id, name, h5r.DATASET_REGION, h5r.get_region(old, holder.id)
            )
        return h5r.create(self._new.id, name, h5r.OBJECT)


def copy_attributes(node: Any, target: Any, copy: _Copy | None = None) -> None:
    for key in node.attrs:
        name = key.encode() if isinstance(key, str) else key
        old = h5a.open(node.id, name)
        kind = old.get_type().copy()
        new = h5a.create(target.id, name, kind, old.get_space())
        if old.shape is None or 0 in old.shape:
            continue
        if _is_variable(kind):
            values, in_memory = np.zeros(old.shape, old.dtype), h5t.py_create(old.dtype)
            old.read(values, in_memory)
            new.write(copy.translated(values, node) if copy else values, in_memory)
        else:
            values = np.zeros(old.shape, f"V{kind.get_size()}")
            old.read(values, kind)
            new.write(values, kind)


def _is_variable(kind: Any) -> bool:
    try:
        return bool(kind.dtype.hasobject)
    except TypeError:
        return False


def _holds_objects(node: Any) -> bool:
    """Whether it stores references, or values of variable length."""
    is_stored = isinstance(node, h5py.Dataset) and not (node.is_virtual or node.external)
    return is_stored and _is_variable(node.id.get_type())


def _ordered_like(node: Any, kind: Any) -> Any:
    """Properties for an object that lists its attributes and members in the same order."""
    old, new = node.id.get_create_plist(), h5p.create(kind)
    new.set_obj_track_times(False)
    new.set_attr_creation_order(old.get_attr_creation_order())
    if isinstance(node, h5py.Group):
        new.set_link_creation_order(old.get_link_creation_order())
    return new


def _file_like(file: Any, path: Path) -> Any:
    plist, access = _ordered_like(file["/"], h5p.FILE_CREATE), h5p.create(h5p.FILE_ACCESS)
    plist.set_userblock(file.userblock_size)
    # The oldest format holds no attribute over 64 kB.
    is_oldest = file.id.get_create_plist().get_version()[0] < 2
    access.set_libver_bounds(
        h5f.LIBVER_EARLIEST if is_oldest else h5f.LIBVER_V18, h5f.LIBVER_LATEST
    )
    return h5py.File(h5f.create(bytes(path), h5f.ACC_EXCL, plist, access))
