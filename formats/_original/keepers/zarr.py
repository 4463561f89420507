"""Zarr stores, in a folder or a zip. An array's chunks are coded again from its own metadata."""

import json
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import product
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ....codec import InputError
from ..._common.chunks import box_of, chunks_of, grid_of
from ..._common.datasets import Dataset
from ..._common.detect import ZARR_METADATA
from ..._common.extras import needs_extra
from ..._readers.zarr_chunks import codecs_of, stored_chunks
from ..._signal.beside import Member
from .base import (
    MARK,
    Assembly,
    Keeper,
    Pieces,
    Storage,
    sources_in,
    zip_again,
    zip_entry,
    zip_members,
)

# No other codec is ever run for a .tpk file: some load objects, and most of the rest add noise.
_EXACT = {
    *("bytes", "transpose", "shuffle", "packbits"),
    *("blosc", "gzip", "zstd", "zlib", "bz2", "lzma", "lz4", "pcodec"),
    *("crc32c", "crc32", "adler32", "fletcher32", "jenkins_lookup3"),
}


def _quantum(metadata: dict[str, Any], dtype: np.dtype[Any]) -> float | None:
    """What writing rounds to: 0 if it is exact, and None if the array is not to be written."""
    quantum = 0.0
    codecs = [one for one in codecs_of(metadata) if one[0] != "sharding_indexed"]
    for index, (name, settings) in enumerate(codecs):
        name = name.removeprefix("numcodecs.")
        types = {np.dtype(settings.get(key) or dtype).str[1:] for key in ("dtype", "astype")}
        keeps_type, is_first = types == {dtype.str[1:]}, not index
        if name == "fixedscaleoffset" and is_first and dtype.kind == "f":
            quantum = abs(1 / settings["scale"])
        elif name == "quantize" and is_first and keeps_type:
            quantum = 2.0 ** -math.ceil(math.log2(10.0 ** settings["digits"]))
        elif not (
            name in _EXACT
            or (name == "delta" and keeps_type and dtype.kind in "iu")
            or (name == "todpack" and settings.get("lossless"))
        ):
            return None
    return quantum


class _Chunks:
    """Codes an array's files, which are its chunks or its shards, in memory."""

    def __init__(self, name: str, content: bytes) -> None:
        """From the name and content of its metadata."""
        import zarr
        from zarr.core.buffer.cpu import Buffer
        from zarr.storage import MemoryStore

        self._files: dict[str, Any] = {name: Buffer.from_bytes(content)}
        version: Any = 3 if name == "zarr.json" else 2
        array = zarr.open_array(MemoryStore(self._files), zarr_format=version)
        self.shape = array.shards or array.chunks
        # A shard then leaves out the chunks that hold only the fill value.
        settings: Any = {"write_empty_chunks": not array.shards}
        metadata: Any = array.metadata
        self.array = zarr.Array(zarr.AsyncArray(metadata, array.store_path, settings))

    def keys(self) -> Iterator[str]:
        places = product(*map(range, grid_of(self.array.shape, self.shape)))
        return map(self.array.metadata.encode_chunk_key, places)

    def range_if_exact(self, dataset: Dataset) -> list[float] | None:
        """The least and greatest values, if all of them come through the codecs unchanged."""
        low, high = math.inf, -math.inf
        for place, values in chunks_of(dataset, self.shape):
            self.array[box_of(place, self.shape)] = values
            if not np.array_equal(self.array[box_of(place, self.shape)], values, equal_nan=True):
                return None
            self._files.pop(self.array.metadata.encode_chunk_key(place), None)
            low = float(np.fmin.reduce(values, None, initial=low))
            high = float(np.fmax.reduce(values, None, initial=high))
        return [low, high] if math.isfinite(high - low) else None

    def coded(self, dataset: Dataset, address: Mapping[str, Any]) -> Iterator[tuple[str, bytes]]:
        array = self.array
        grid, inner = grid_of(array.shape, array.chunks), grid_of(self.shape, array.chunks)
        bits = np.frombuffer(bytes.fromhex(address["stored"]), np.uint8)
        stored = np.unpackbits(bits)[: math.prod(grid)].reshape(grid)
        for place, values in chunks_of(dataset, self.shape):
            if not (present := stored[box_of(place, inner)]).any():
                continue
            values = values.clip(*address["range"]) if "range" in address else values.copy()
            for absent in np.argwhere(present == 0).tolist():
                values[box_of(absent, array.chunks)] = array.fill_value
            array[box_of(place, self.shape)] = values
            key = array.metadata.encode_chunk_key(place)
            if key in self._files:
                yield key, self._files.pop(key).to_bytes()


def _take_apart(path: Path, members: Sequence[Member], resources: ExitStack) -> Pieces:
    listed: dict[str, dict[str, Any]] = {}
    if path.is_dir():
        files = {source.name: source for source in sources_in(path)}
    else:
        archive = resources.enter_context(zipfile.ZipFile(path))
        # zarr changes a member by adding another of its name.
        sources, entries = zip_members(archive)
        files = {entry["name"]: source for entry, source in zip(entries, sources, strict=True)}
        listed = {entry["name"]: entry for entry in entries}
    storages: list[Storage | None] = []
    for dataset in (member.dataset for member in members):
        storages.append(None)
        if dataset.address is None or dataset.dtype.str[1:] == "f2":
            continue
        key, node = dataset.address
        name = "zarr.json" if node.joinpath("zarr.json").is_file() else ".zarray"
        with warnings.catch_warnings(action="ignore"):  # That a type or codec is not standard.
            found = _address(name, node, dataset)
        if found:
            address, quantum, keys = found
            left = [one for one in (_join(key, own) for own in keys) if files.pop(one, None)]
            address["metadata"] = _join(key, name)
            if listed and left:
                address["method"] = listed[left[0]]["method"]
            storages[-1] = Storage("", [], address, quanta=quantum)
    if not listed:
        return Pieces(list(files.values()), storages, is_folder=True)
    about = {"members": [listed[name] for name in files], "comment": archive.comment.hex()}
    numbered = [source._replace(name=str(number)) for number, source in enumerate(files.values())]
    return Pieces(numbered, storages, about)


def _address(
    name: str, node: Any, dataset: Dataset
) -> tuple[dict[str, Any], float, Iterator[str]] | None:
    """What `_Chunks.coded` needs, the quantum, and the names of the files that it replaces."""
    content = node.joinpath(name).read_bytes()
    metadata = json.loads(content)
    if (quantum := _quantum(metadata, dataset.dtype)) is None:
        return None
    chunks = _Chunks(name, content)
    stored = stored_chunks(chunks.array, metadata, node)
    address: dict[str, Any] = {"stored": np.packbits(stored).tobytes().hex()}
    if quantum:
        # Beyond the original's range, a filter's integers could wrap around.
        if not (limits := chunks.range_if_exact(dataset)):
            return None
        address["range"] = limits
    return address, quantum, chunks.keys()


def _put_together(assembly: Assembly, output: Path) -> None:
    folder, members = assembly.folder, assembly.about.get("members")
    if members is None and output.suffix.lower() == ".zip":
        raise InputError(f"the original is a folder, unlike {output.name}: end it with .zarr")
    if members is not None and output.suffix.lower() == ".zarr":
        raise InputError(f"the original is a zip, unlike {output.name}: end it with .zarr.zip")
    if members is None:
        files = {source.name: folder / source.name for source in sources_in(folder)}
        _complete(assembly, files, partial(_add_file, folder))
        folder.rename(output)
        return
    files = {member["name"]: folder / str(number) for number, member in enumerate(members)}
    with zipfile.ZipFile(output, "x") as archive:
        archive.comment = bytes.fromhex(assembly.about["comment"])
        # New members get the date and permissions of a file that travelled.
        like = next(member for member in members if not member["name"].endswith("/"))

        def add(name: str, content: bytes, method: int) -> None:
            archive.writestr(zip_entry(name, like), content, method)

        _complete(assembly, files, add)
        for member in members:
            zip_again(archive, files[member["name"]], member)


def _add_file(folder: Path, name: str, content: bytes, _method: int) -> None:
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(content)


def _complete(
    assembly: Assembly, files: dict[str, Path], add: Callable[[str, bytes, int], None]
) -> None:
    """Add the chunks and the mark to the files that travelled."""
    for address, dataset in assembly.arrays:
        key, _, name = address["metadata"].rpartition("/")
        content = files[address["metadata"]].read_bytes()
        if _quantum(json.loads(content), dataset.dtype) is None:
            raise ValueError(f"{key!r} has a codec that is never run")
        with needs_extra("formats", "restoring Zarr"), warnings.catch_warnings(action="ignore"):
            chunks = _Chunks(name, content)
            if chunks.array.shape != dataset.shape:
                raise ValueError(f"{key!r} has another shape")
            for own, coded in chunks.coded(dataset, address):
                if ".." in own or own.startswith("/"):
                    raise ValueError(f"the chunk {own!r} lies outside its array")
                add(_join(key, own), coded, address.get("method", zipfile.ZIP_STORED))
    if assembly.mark:
        for name, content in _marked(files, assembly.mark):
            if name in files:
                files[name].write_bytes(content)
            else:
                add(name, content, zipfile.ZIP_STORED)


def _marked(files: dict[str, Path], mark: str) -> Iterator[tuple[str, bytes]]:
    """The metadata of the root, or without one of each topmost group or array, with the mark."""

    def load(name: str) -> dict[str, Any]:
        return dict(json.loads(files[name].read_bytes())) if name in files else {}

    def marked(attrs: dict[str, Any] | None) -> dict[str, Any]:
        earlier = (attrs or {}).get(MARK)
        return {**(attrs or {}), MARK: f"{earlier}\n{mark}" if earlier else mark}

    paths = [PurePosixPath(name) for name in files if name.rpartition("/")[2] in ZARR_METADATA]
    nodes = {path.parent for path in paths}
    changed = {}
    for path in (path for path in paths if nodes.isdisjoint(path.parent.parents)):
        if path.name == "zarr.json":
            changed[str(path)] = metadata = load(str(path))
            metadata["attributes"] = marked(metadata.get("attributes"))
            continue
        own, consolidated = (str(path.with_name(name)) for name in (".zattrs", ".zmetadata"))
        changed[own] = marked(load(own))
        if consolidated in files:
            changed[consolidated] = metadata = load(consolidated)
            metadata["metadata"][".zattrs"] = marked(metadata["metadata"].get(".zattrs"))
    return ((name, json.dumps(one, indent=2).encode()) for name, one in changed.items())


def _join(key: str, name: str) -> str:
    return f"{key}/{name}" if key else name


ZARR = Keeper(_take_apart, _put_together, (".zarr", ".zarr.zip"), ZARR_METADATA)
