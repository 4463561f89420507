"""What a dataset needs from outside its file: other files, and filters.

HDF5 reads fill values, without an error, in place of a source that is absent or too short.
"""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

from ..._common.datasets import as_text
from .watch import try_first


def open_file(path: str | Path) -> Any:
    return h5py.File(path, "r", locking="best-effort")


def filters(dataset: Any) -> dict[int, str]:
    """Each filter's description, by its registered number."""
    plist = dataset.id.get_create_plist()
    found = (plist.get_filter(index) for index in range(plist.get_nfilters()))
    return {
        number: f"{number} ({as_text(name).split(';')[0]})" if name else str(number)
        for number, _, _, name in found
    }


def lacking_filters(dataset: Any) -> list[str]:
    used = filters(dataset)
    if not all(map(h5py.h5z.filter_avail, used)):
        with suppress(ImportError):
            import hdf5plugin  # noqa: F401
    return [name for number, name in used.items() if not h5py.h5z.filter_avail(number)]


def broken_link(group: Any, key: str | bytes) -> str:
    """Why a member does not open, if it is a link."""
    encoded = key.encode() if isinstance(key, str) else key
    kind = group.id.links.get_info(encoded).type
    if kind == h5py.h5l.TYPE_HARD:
        return ""
    target = group.id.links.get_val(encoded)
    if kind == h5py.h5l.TYPE_SOFT:
        return f"it is a link to {as_text(target)!r}, which is absent: mend the link or remove it"
    file, name = map(os.fsdecode, target)
    link = f"it is a link to {name!r} in {file!r}, which"
    found = next(filter(Path.is_file, places(group, file)), None)
    if found is None:
        return f"{link} cannot be found: put every part beside it"
    found.open("rb").close()  # HDF5 does not say if the system refused.
    return f"{link} lacks it or is damaged: fetch that file again"


def raw_file_beside(dataset: Any) -> tuple[Path, int] | None:
    """The file and offset of raw storage. HDF5 itself looks only in the current directory."""
    if len(dataset.external or ()) != 1 or dataset.dtype.kind not in "iufc" or not dataset.ndim:
        return None
    name, offset, _ = dataset.external[0]
    beside = Path(dataset.file.filename).parent / name
    return (beside, offset) if beside.is_file() and not _raw_path(dataset, name).exists() else None


def _raw_path(dataset: Any, name: str) -> Path:
    return Path(os.fsdecode(dataset.id.get_access_plist().get_efile_prefix()), name)


def _absent_raw_files(dataset: Any, beside: tuple[Path, int] | None) -> Iterator[str]:
    left = dataset.size * dataset.id.get_type().get_size()
    for name, offset, size in dataset.external:
        needed, file = min(size, left), beside[0] if beside else _raw_path(dataset, name)
        left -= needed
        if needed and not file.is_file():
            yield name
        elif needed and file.stat().st_size < offset + needed:
            yield f"the end of {name}"


class Sources:
    """Follows the sources of one file's virtual datasets, and theirs."""

    def __init__(self) -> None:
        self._tried: set[Path] = set()

    def of(self, dataset: Any, within: tuple[Any, ...] = ()) -> Iterator[Any]:
        """Each dataset that holds its values, or the name of what is absent, as text."""
        if not dataset.is_virtual:
            if dataset.external:
                yield from _absent_raw_files(dataset, None if within else raw_file_beside(dataset))
            yield dataset
            return
        if dataset.id in within:
            raise ValueError("a virtual dataset is its own source")
        for (file_name, name), extent in _mappings(dataset).items():
            file = self._open(dataset, file_name)
            source = None if isinstance(file, str) else file.get(name)
            where = name if file_name == "." else f"{name} in {file_name}"
            if not isinstance(source, h5py.Dataset):
                yield file if isinstance(file, str) else where
            elif any(have < need for have, need in zip(source.shape or (), extent, strict=False)):
                yield f"the end of {where}"
            else:
                yield from self.of(source, (*within, dataset.id))

    def _open(self, dataset: Any, name: str) -> Any:
        """The file, or the name of what is absent."""
        if name == ".":
            return dataset.file
        path = next(filter(Path.is_file, places(dataset, name)), None)
        if path is None:
            return name
        if path not in self._tried:
            try_first(path)
            self._tried.add(path)
        try:
            return open_file(path)
        except OSError as error:
            if error.errno:
                raise
            return f"an undamaged {name}"


def places(holder: Any, name: str) -> list[Path]:
    """Where HDF5 looks, in order, for a virtual dataset's source or a group's linked file."""
    own, path = Path(holder.file.filename), Path(name)
    if isinstance(holder, h5py.Dataset):
        expanded = os.fsdecode(holder.id.get_access_plist().get_virtual_prefix())
        prefixes = [*os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep), expanded]
    else:
        prefixes = os.environ.get("HDF5_EXT_PREFIX", "").split(os.pathsep)
    folders: list[str | Path] = [
        *filter(None, prefixes),
        *(own.parent, ".", own.resolve().parent),
    ]
    if path.is_absolute():
        return [path, *(Path(folder, path.name) for folder in folders)]
    return [Path(folder, path) for folder in folders]


def _mappings(dataset: Any) -> dict[tuple[str, str], tuple[int, ...]]:
    """The least shape that each (file, dataset) must have, where the mapping tells."""
    plist = dataset.id.get_create_plist()
    needed: dict[tuple[str, str], tuple[int, ...]] = {}
    for index in range(plist.get_virtual_count()):
        names = plist.get_virtual_filename(index), plist.get_virtual_dsetname(index)
        blocks = range(1)
        extent: tuple[int, ...] = ()
        if any(_numbered(name, 0) != _numbered(name, 1) for name in names):
            blocks = range(_blocks(dataset, plist.get_virtual_vspace(index), *names))
        else:
            with suppress(RuntimeError, ValueError):  # Some selections have no bounds.
                spaces = plist.get_virtual_srcspace(index), plist.get_virtual_vspace(index)
                extent = _extent(dataset, *spaces)
        for block in blocks:
            key = _numbered(names[0], block), _numbered(names[1], block)
            needed[key] = tuple(map(max, extent, needed.get(key) or extent))
    return needed


def _extent(dataset: Any, source: Any, target: Any) -> tuple[int, ...]:
    """The least shape of a source that fills its part of the dataset."""
    if not (axes := _unlimited_axes(source)):
        bounds = source.get_select_bounds() if source.get_select_npoints() else None
        return tuple(last + 1 for last in bounds[1]) if bounds else ()
    (axis,) = _unlimited_axes(target)
    start, stride, _, block = (part[axis] for part in target.get_regular_hyperslab())
    wanted = max(dataset.shape[axis] - start, 0)
    if block != h5py.h5s.UNLIMITED:
        wanted = wanted // stride * block + min(wanted % stride, block)
    starts = source.get_regular_hyperslab()[0]
    return tuple(start + wanted if at in axes else 0 for at, start in enumerate(starts))


def _numbered(pattern: str, block: int | str) -> str:
    return re.sub("%[b%]", lambda found: "%" if found[0] == "%%" else str(block), pattern)


def _unlimited_axes(space: Any) -> list[int]:
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return []
    _, _, counts, blocks = space.get_regular_hyperslab()
    pairs = enumerate(zip(counts, blocks, strict=True))
    return [axis for axis, pair in pairs if h5py.h5s.UNLIMITED in pair]


def _blocks(dataset: Any, space: Any, file_pattern: str, pattern: str) -> int:
    """How many numbered sources there should be. HDF5 stops at the first that is absent."""
    (axis,), (start, stride, _, _) = _unlimited_axes(space), space.get_regular_hyperslab()
    inside = len(range(start[axis], dataset.shape[axis], stride[axis]))
    beyond: list[int] = []
    for place in places(dataset, _numbered(file_pattern, "\n")):
        if "\n" in str(place):
            beyond += _numbers(str(place), glob.glob(glob.escape(str(place)).replace("\n", "*")))  # noqa: PTH207
        elif file_pattern == "." or place.is_file():
            file = dataset.file if file_pattern == "." else open_file(place)
            names: list[str] = []
            file.visit(names.append)
            beyond += _numbers(_numbered(pattern, "\n").lstrip("/"), names)
            break
    # The first that is absent is enough to name.
    return inside + 1 if not inside or max(beyond, default=0) > inside else inside


def _numbers(template: str, names: list[str]) -> list[int]:
    """The numbers that stand in `names` where `template` has a line break."""
    pattern = "(0|[1-9][0-9]*)".join(map(re.escape, template.split("\n")))
    return [int(found[1]) for name in names if (found := re.fullmatch(pattern, name))]
