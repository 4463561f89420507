"""How HDF5 stores a dataset: its types, its chunks, and the names that lead to it."""

import io
import math
from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import Any, NamedTuple
from urllib.parse import quote, unquote_to_bytes

import h5py
import numpy as np
from h5py import h5l, h5s, h5t, h5z
from numpy.typing import NDArray

from ...skeleton import Extent

Box = tuple[slice, ...]
_BOX_BYTES = 1 << 24  # A round number that bounds memory.
# Deflate, shuffle, Fletcher-32, szip, bzip2, LZF, Blosc, LZ4, bitshuffle and zstandard.
_EXACT_FILTERS = {1, 2, 3, 4, 307, 32000, 32001, 32004, 32008, 32015}
_BLOSC2, _BLOSC2_TRUNCATES = 32026, 4


class RecordCell(NamedTuple):
    """Where a field lies in each record, and the type of its numbers."""

    offset: int
    size: int
    dtype: np.dtype[Any]
    is_pair: bool
    """Real and imaginary parts alternate."""


def cell_of(dataset: Any, fields: tuple[str, ...]) -> RecordCell | None:
    """None unless its bytes are plain numbers as numpy has them."""
    kind, offset = dataset.id.get_type(), 0
    if dataset.dtype.hasobject:  # The library states such a record's layout in memory alone.
        return None
    for name in fields:
        if not isinstance(kind, h5t.TypeCompoundID):
            return None
        index = kind.get_member_index(name.encode())
        offset, kind = offset + kind.get_member_offset(index), kind.get_member_type(index)
    size = kind.get_size()
    while isinstance(kind, h5t.TypeArrayID | h5t.TypeEnumID):
        kind = kind.get_super()
    if is_pair := isinstance(kind, h5t.TypeCompoundID):
        real, imaginary = kind.get_member_type(0), kind.get_member_type(1)
        places = kind.get_member_offset(0), kind.get_member_offset(1), kind.get_size()
        if real != imaginary or places != (0, real.get_size(), 2 * real.get_size()):
            return None
        kind = real
    if isinstance(kind, h5t.TypeIntegerID) and kind.get_precision() != 8 * kind.get_size():
        return None
    if isinstance(kind, h5t.TypeFloatID):
        usual = h5t.py_create(kind.dtype)
        if (kind.get_fields(), kind.get_ebias()) != (usual.get_fields(), usual.get_ebias()):
            return None
    return (
        RecordCell(offset, size, kind.dtype, is_pair)
        if kind.dtype.itemsize == kind.get_size()
        else None
    )


def writes_exactly(dataset: Any) -> bool:
    """Whether each of its filters is installed, can encode, and loses nothing."""
    plist = dataset.id.get_create_plist()
    # By index: in h5py 3.12, `get_filter_by_id` fails on a filter with over 16 options.
    for number, _, options, _ in map(plist.get_filter, range(plist.get_nfilters())):
        if not h5z.filter_avail(number):
            return False
        if not h5z.get_filter_info(number) & h5z.FILTER_CONFIG_ENCODE_ENABLED:
            return False
        if number == h5z.FILTER_SCALEOFFSET:
            is_exact = options[:2] == (h5z.SO_INT, h5z.SO_INT_MINBITS_DEFAULT)
        elif number == _BLOSC2:
            is_exact = _BLOSC2_TRUNCATES not in options[5:6]
        else:
            is_exact = number in _EXACT_FILTERS
        if not is_exact:
            return False
    return True


def chunk_extents(dataset: Any) -> list[Extent]:
    base = 0 if _counts_user_block() else dataset.file.userblock_size
    extents: list[Extent] = []
    dataset.id.chunk_iter(lambda one: extents.append(Extent(base + one.byte_offset, one.size)))
    return extents


@cache
def _counts_user_block() -> bool:
    """Some versions of the library give a chunk's offset from the end of the user block."""
    offsets, size = [], 1 << 16
    with h5py.File(io.BytesIO(), "w", userblock_size=size) as file:
        dataset = file.create_dataset("trial", data=[0], chunks=(1,))
        dataset.id.chunk_iter(lambda one: offsets.append(one.byte_offset))
    return bool(offsets[0] >= size)


def boxes(dataset: Any) -> Iterator[Box]:
    """The whole dataset, in boxes of whole chunks."""
    sides = list(dataset.chunks or (1,) * dataset.ndim)
    for axis in reversed(range(dataset.ndim)):
        size = math.prod(sides) * dataset.id.get_type().get_size()
        sides[axis] = min(sides[axis] * max(_BOX_BYTES // size, 1), max(dataset.shape[axis], 1))
    return _tiles(dataset.shape, tuple(sides))


def written_boxes(dataset: Any) -> list[Box]:
    """The same, without the chunks that were never written."""
    counts = (
        -(-length // side) for length, side in zip(dataset.shape, dataset.chunks, strict=True)
    )
    if dataset.id.get_num_chunks() >= math.prod(counts):
        return list(boxes(dataset))
    return [box for box in _tiles(dataset.shape, dataset.chunks) if _is_written(dataset, box)]


def _tiles(shape: tuple[int, ...], sides: tuple[int, ...]) -> Iterator[Box]:
    cuts = [
        [slice(start, min(start + side, length)) for start in range(0, length, side)]
        for length, side in zip(shape, sides, strict=True)
    ]
    return product(*cuts)


def _is_written(dataset: Any, chunk: Box) -> bool:
    try:
        dataset.id.read_direct_chunk(tuple(part.start for part in chunk))
    except (OSError, RuntimeError) as error:
        if "not allocated" not in str(error):
            raise
        return False
    return True


def record_type(dataset: Any) -> np.dtype[Any]:
    return np.dtype(f"V{dataset.id.get_type().get_size()}")


def read_records(dataset: Any, box: Box) -> NDArray[Any]:
    """Each element's bytes, without conversion."""
    records = np.zeros([part.stop - part.start for part in box], record_type(dataset))
    dataset.id.read(*spaces(dataset, box), records, dataset.id.get_type())
    return records


def write_records(dataset: Any, box: Box, records: NDArray[Any]) -> None:
    dataset.id.write(*spaces(dataset, box), records, dataset.id.get_type())


def spaces(dataset: Any, box: Box) -> tuple[Any, Any]:
    """A box in memory and in the dataset, as the library's own calls want it."""
    if not box:
        return h5s.ALL, h5s.ALL
    shape, space = tuple(part.stop - part.start for part in box), dataset.id.get_space()
    space.select_hyperslab(tuple(part.start for part in box), shape)
    return h5s.create_simple(shape), space


def own_names(file: Any) -> dict[Any, str]:
    """Each object of a file, with a percent-encoded path to it that has only hard links."""
    names, groups = {file["/"].id: ""}, [file["/"]]
    for group in groups:
        for key in group.id:
            is_own = group.id.links.get_info(key).type == h5l.TYPE_HARD
            if is_own and (node := group[key]).id not in names:
                names[node.id] = f"{names[group.id]}/{quote(key)}"
                groups += [node] if isinstance(node, h5py.Group) else []
    return names


def own_object(file: Any, name: str) -> Any:
    """What such a path leads to. Its numbers are certain to lie in this file."""
    node = file["/"]
    for key in map(unquote_to_bytes, filter(None, name.split("/"))):
        if b"/" in key or node.id.links.get_info(key).type != h5l.TYPE_HARD:
            raise ValueError(f"{name!r} is a link")
        node = node[key]
    if isinstance(node, h5py.Dataset) and (node.is_virtual or node.external):
        raise ValueError(f"{name!r} is stored elsewhere")
    return node
