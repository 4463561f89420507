"""How a Zarr array's chunks are coded, and which of them its store lacks."""

import math
import os
import zipfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._common.chunks import box_of, grid_of

Node = Path | zipfile.Path
"""The folder of a group or an array."""

_NOT_STORED = b"\xff" * 16  # A chunk's offset and length in its shard's index.


def codecs_of(metadata: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """The name and configuration of each codec, in order, with those inside shards."""
    for codec in (*(metadata.get("filters") or ()), metadata.get("compressor")):
        if codec:
            yield codec["id"], codec
    for codec in (*metadata.get("codecs", ()), *metadata.get("index_codecs", ())):
        name, configuration = (codec, {}) if isinstance(codec, str) else _named(codec)
        yield name, configuration
        if name == "sharding_indexed":
            yield from codecs_of(configuration)


def stored_chunks(array: Any, metadata: dict[str, Any], node: Node) -> NDArray[np.bool_]:
    """Whether the store holds each chunk. The others read as the fill value."""
    stored = np.zeros(grid_of(array.shape, array.chunks), bool)
    for place in product(*map(range, grid_of(array.shape, array.shards or array.chunks))):
        file = node.joinpath(array.metadata.encode_chunk_key(place))
        if not (file.is_file() and file.exists()):
            continue
        if not array.shards:
            stored[place] = True
            continue
        inner = grid_of(array.shards, array.chunks)
        present = _shard_index(file, inner, dict(codecs_of(metadata))["sharding_indexed"])
        # A shard at the edge reaches beyond the array.
        within = stored[box_of(place, inner)]
        within[...] = present[tuple(map(slice, within.shape))]
    return stored


def _shard_index(file: Node, inner: tuple[int, ...], sharding: dict[str, Any]) -> Any:
    """Whether the shard holds each of its chunks."""
    size = len(_NOT_STORED) * math.prod(inner)
    checksums = sum(name == "crc32c" for name, _ in codecs_of({"codecs": sharding["index_codecs"]}))
    with file.open("rb") as shard:
        if sharding.get("index_location", "end") == "end":
            shard.seek(-size - 4 * checksums, os.SEEK_END)
        return (np.frombuffer(shard.read(size), "S16") != _NOT_STORED).reshape(inner)


def _named(codec: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    return codec["name"], codec.get("configuration") or {}
