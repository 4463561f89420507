"""The layout of a journal file, which no other module knows.

    DESCRIPTION NOTE DESCRIPTION NOTE FRAME*

The preface is the run's stream and its RunState. Each FRAME record is a block of raw samples, not
a codec frame: `_BLOCK_HEAD`, then the detectors' array and each side channel's, row by row.
"""

import math
import os
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby, takewhile
from pathlib import Path
from typing import IO

import numpy as np

from ...codec import FormatError, Stream
from ...codec.internal import (
    HEAD_SIZE,
    OVERHEAD,
    Array,
    Kind,
    TruncatedError,
    pack,
    pack_note,
    peek,
    read_note,
    unpack,
)
from .._common.errors import ServiceError
from .._protocol.ingest_messages import POSITION_LIMIT, array_layout, sample_size
from .._protocol.ingest_server import IngestBatch
from .._protocol.runs import is_run_name
from .run_state import JournalBlock, Run, RunState

_FILE_NAME = re.compile(r"(.*)-\d{19}\.raw", re.ASCII)
_BLOCK_HEAD = struct.Struct("<QQId")  # next sequence, position, samples, Unix time of arrival
_ARRAYS_OFFSET = HEAD_SIZE + _BLOCK_HEAD.size


def file_name(run: str, position: int) -> str:
    return f"{run}-{position:019}.raw"


def list_files(folder: Path) -> list[Path]:
    """In order, and without what other programs have left in the folder."""
    matches = ((path, _FILE_NAME.fullmatch(path.name)) for path in sorted(folder.glob("*.raw")))
    return [path for path, match in matches if match and is_run_name(match[1])]


def pack_preface(run: Run) -> list[bytes]:
    # Without these two records the samples mean nothing, so they are written twice.
    return [run.stream.to_record(), pack_note(run.state.model_dump())] * 2


def pack_block(batch: IngestBatch, position: int, arrived: float) -> bytes:
    head = _BLOCK_HEAD.pack(batch.sequence, position, batch.samples, arrived)
    return pack(Kind.FRAME, head, *(array.view(np.uint8).ravel().data for array in batch.arrays()))


def read_preface_record(record: bytes) -> Stream | RunState | None:
    """None if the record is no part of a preface."""
    kind, _ = peek(record)
    if kind is Kind.DESCRIPTION:
        return Stream.from_record(record)
    return RunState.model_validate(read_note(record)) if kind is Kind.NOTE else None


def read_block(run: Run, path: Path, offset: int, record: bytes) -> tuple[JournalBlock, int] | None:
    """The block and the sequence number that follows it, or None if it cannot continue the run."""
    size = len(record) - OVERHEAD - _BLOCK_HEAD.size
    if size <= 0:
        return None
    sequence, position, samples, arrived = _BLOCK_HEAD.unpack_from(record, HEAD_SIZE)
    earliest = run.blocks[-1].stop if run.blocks else 0
    if not (
        size == samples * sample_size(run.stream)
        and earliest <= position < 2 * POSITION_LIMIT
        and sequence < 1 << 62
        and math.isfinite(arrived)
    ):
        return None
    return JournalBlock(path, offset, position=position, samples=samples, arrived=arrived), sequence


def is_torn(tail: bytes) -> bool:
    """Whether a file's last bytes are what a crash leaves: half a record, zeros, or both."""
    # A record that has rotted still ends with its checksum, which is not four zeros.
    tail = tail.rstrip(b"\0") if tail.endswith(bytes(4)) else tail
    try:
        return peek(tail)[1] > len(tail)
    except FormatError as error:
        return isinstance(error, TruncatedError) or not tail.strip(b"\0")


class RawSpan:
    """A run's first pending samples. Any thread may read them, until they are released."""

    def __init__(self, run: Run, samples: int) -> None:
        self.position, self.stop = run.position, run.position + samples
        self._layout = array_layout(run.stream)
        self._blocks = list(takewhile(lambda block: block.position < self.stop, run.blocks))

    def verify(self) -> None:
        """Check each record when it is first used, or its damage would get a fresh checksum."""
        for block in self._blocks:
            if block.position >= self.position:
                with _opened(block.path) as file:
                    _, size = peek(os.pread(file.fileno(), HEAD_SIZE, block.offset))
                    unpack(os.pread(file.fileno(), size, block.offset))

    def read(self, array: int, rows: slice) -> Array:
        """Array 0 is the detectors, 1 the first side channel."""
        dtype, earlier = self._layout[array][1], self._layout[:array]
        before = sum(n * kind.itemsize for n, kind in earlier) + rows.start * dtype.itemsize
        out = np.empty((rows.stop - rows.start, self.stop - self.position), dtype)
        for path, neighbours in groupby(self._blocks, lambda block: block.path):
            with _opened(path) as file:
                for block in neighbours:
                    first, last = max(block.position, self.position), min(block.stop, self.stop)
                    target = out[:, first - self.position : last - self.position]
                    offset = block.offset + _ARRAYS_OFFSET + before * block.samples
                    skipped = first - block.position
                    _read_columns(
                        file.fileno(), offset, width=block.samples, first=skipped, out=target
                    )
        return out


def _read_columns(descriptor: int, offset: int, width: int, first: int, out: Array) -> None:
    """Fill `out` from column `first` on, of rows of this width."""
    # One read of whole rows, unless under a quarter of each is wanted. The share is not tuned.
    if 4 * out.shape[1] >= width:
        whole = _read(descriptor, offset, np.empty((len(out), width), out.dtype))
        out[:] = whole[:, first : first + out.shape[1]]
    else:
        for index, row in enumerate(out):
            _read(descriptor, offset + (index * width + first) * out.itemsize, row)


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb", buffering=0) as file:
            yield file
    except (OSError, FormatError) as error:
        raise ServiceError(
            f"cannot read {path} ({error}): start the uplink again, and it sets the damage aside"
        ) from None


def _read(descriptor: int, offset: int, out: Array) -> Array:
    if os.preadv(descriptor, [out.view(np.uint8).data], offset) != out.nbytes:
        raise OSError("it has shrunk")
    return out
