"""The attachments of one recording, and the decoded samples that go with them.

    todpack/ID/begin    JSON: the recording's `format` and `name`
    todpack/ID/KIND     any number of them, each a zstandard frame, as the format's code wants
    todpack/ID/end

Over the link, every stream has the ID as `meta["todpack_observation"]`. In a file it is empty.
"""

import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import zstandard
from numpy.typing import NDArray

from ...codec import Block, FormatError
from ...codec.internal import Attachment, zstd_decompress
from .._archive.attachments import BEGIN, END, observation_prefix
from .._common.recording import join_blocks, slice_block

Attach = Callable[[str, bytes], None]
"""Takes an attachment's name and data, as `Producer.attach` does."""

PIECE_SIZE = 1 << 24
"""Bytes are compressed in pieces of this size, so what repeats within it is stored once."""
MOST_UNPACKED = 1 << 28
"""A limit of the format, which bounds the memory that one attachment can claim."""


class ObservationWriter:
    def __init__(self, attach: Attach, identity: str, kind: str, name: str) -> None:
        self._attach, self._prefix = attach, observation_prefix(identity)
        attach(self._prefix + BEGIN, json.dumps({"format": kind, "name": name}).encode())

    def add(self, kind: str, data: bytes | bytearray) -> None:
        assert len(data) <= MOST_UNPACKED
        # Level 3 is zstandard's default. Long matches find a table that repeats in every scan.
        parameters = zstandard.ZstdCompressionParameters.from_level(
            3,
            source_size=len(data),
            window_log=min(max(len(data).bit_length(), 10), PIECE_SIZE.bit_length()),
            enable_ldm=True,
        )
        packed = zstandard.ZstdCompressor(compression_params=parameters).compress(data)
        self._attach(self._prefix + kind, packed)

    def end(self) -> None:
        self._attach(self._prefix + END, b"")


class ObservationReader:
    """What lies between `begin` and `end`, in order."""

    def __init__(self, attachments: Iterator[Attachment]) -> None:
        self._attachments = attachments
        self._next = self._fetch()
        self.has_ended = False
        """Known once all has been read."""

    def take(self, kind: str) -> Iterator[bytes]:
        """The attachments of this kind that come next."""
        while self.next_kind == kind:
            assert self._next is not None
            packed, self._next = self._next.data, self._fetch()
            yield zstd_decompress(packed, MOST_UNPACKED)
        self.has_ended = self.next_kind == END

    @property
    def next_kind(self) -> str | None:
        return self._next.name.rpartition("/")[2] if self._next else None

    def _fetch(self) -> Attachment | None:
        return next(self._attachments, None)


def incomplete(what: str) -> FormatError:
    return FormatError(
        f"{what}, so the original cannot be restored: wait for the rest to arrive, or use another "
        "copy. Without --original, decompress gives the samples that are there"
    )


class Samples:
    """Hands out decoded samples in order, in stretches of any length."""

    def __init__(self, blocks: Iterable[Block], advance: Callable[[int], None]) -> None:
        self._blocks, self._advance = iter(blocks), advance
        self._held: Block | None = None
        self._taken = 0

    def peek(self) -> Block | None:
        """Some of the samples that come next."""
        if self._held is None or not self._held.data.shape[1]:
            self._held = next(self._blocks, None)
        return self._held

    def take(self, count: int, rows: int) -> list[Block]:
        """The next `count` samples, which must have this many rows."""
        blocks = []
        while count:
            if (held := self.peek()) is None:
                raise incomplete("its last samples are missing")
            if len(held.data) != rows:
                raise incomplete("some of its detectors are missing")
            blocks.append(slice_block(held, 0, count))
            taken = blocks[-1].data.shape[1]
            self._held, count = slice_block(held, taken, held.data.shape[1]), count - taken
            self._taken += taken
        self._advance(self._taken)
        return blocks

    def take_at(self, position: int, count: int, rows: int) -> Block:
        """The same, when they must be consecutive from `position` on."""
        blocks = self.take(count, rows)
        starts = position + np.cumsum([0, *(block.data.shape[1] for block in blocks[:-1])])
        if [block.position for block in blocks] != starts.tolist():
            raise incomplete(f"samples are missing after position {position}")
        return join_blocks(blocks)


def stated_quanta(quanta: NDArray[Any]) -> float | list[float]:
    """What the rows are rounded to, as a stream's meta has it."""
    return float(quanta[0]) if np.all(quanta == quanta[0]) else quanta.tolist()
