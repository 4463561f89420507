"""Bytes in, blocks of samples out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ._container.description import Stream
from ._container.records import (
    Bytes,
    Kind,
    TruncatedError,
    peek,
    read_note,
    split,
    truncated,
    unpack,
)
from ._container.sequence import FrameRecord, Span, SpanReader
from ._dtypes import Array
from ._errors import FormatError, InputError
from ._frames import decode_frame, needs_its_row
from ._settings import Method
from ._threads import run_all, thread_count

SALVAGE_WORDS = "are lost to damage"
"""In a ground's note on a damaged span. Release 1.0 wrote them, so they can never be reworded."""


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive samples of a stream: `data` is (detectors, samples), from `position` on."""

    stream: Stream
    position: int
    data: Array
    channels: dict[str, Array] = field(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        return self.stream.labels

    @property
    def times(self) -> Array | None:
        """Each sample's Unix time, if the stream tells it."""
        if "time" in self.channels:
            return self.channels["time"].astype(np.float64)
        if self.stream.start is None or self.stream.rate is None:
            return None
        positions = self.position + np.arange(self.data.shape[-1])
        return self.stream.start + positions / self.stream.rate


class SafeSpanReader(SpanReader):
    """Gives spans of samples, and of attachments only tests the checksums.

    It refuses the frames whose rows release 1.0's ground renumbered, losing their dither.
    """

    def __init__(self) -> None:
        super().__init__()
        self.described: list[Stream] = []
        """The first two descriptions of samples."""
        self._renumbered = False

    def read(self, record: Bytes) -> Span[FrameRecord] | None:
        span, kind = super().read(record), peek(record)[0]
        if self.stream is None or self.stream.attached_to is not None:
            unpack(record)
            return None
        if kind is Kind.DESCRIPTION:
            self.described = [*self.described, self.stream][:2]
        elif kind is Kind.NOTE:
            self._renumbered |= SALVAGE_WORDS in str(read_note(record).get("text"))
        elif span and self._renumbered and any(needs_its_row(frame) for _, frame in span.frames):
            raise FormatError(
                "release 1.0 renumbered these frames when it salvaged them, so they would decode "
                "wrongly: read the file with todpack.formats.open, which finds their true rows"
            )
        return span


class Decoder:
    """Decompresses what an `Encoder` wrote, from pieces cut anywhere."""

    def __init__(self, *, threads: int = 1) -> None:
        self._threads = thread_count(threads)
        self._reader = SafeSpanReader()
        self._unread = bytearray()

    def decode(self, data: Bytes) -> list[Block]:
        """The blocks that `data` completes. After a FormatError, this decoder is of no use."""
        self._unread += as_bytes(data)
        records = []
        try:
            for record in split(self._unread):
                records.append(bytes(record))
                record.release()
        except TruncatedError:
            pass
        if records:
            self._unread = self._unread[sum(map(len, records)) :]
        return [self._block(span) for record in records if (span := self._reader.read(record))]

    def finish(self) -> None:
        """Raise FormatError unless the input has ended where its writer ended it."""
        if self._unread:
            raise truncated("it stops inside a record")
        self._reader.finish()

    def _block(self, span: Span[FrameRecord]) -> Block:
        channels = {
            name: decode_frame(record)[0].astype(dtype, copy=False)
            for (name, dtype), (_, record) in zip(
                span.stream.channels.items(), span.channels.values(), strict=True
            )
        }
        return Block(span.stream, span.position, decode_spans([span], self._threads), channels)


def as_bytes(data: Any) -> memoryview:
    try:
        return memoryview(data).cast("B")
    except TypeError:
        raise InputError(
            f"compressed data must be bytes, not {type(data).__name__}: "
            "to read a file, use todpack.formats.open"
        ) from None


def decode_spans(spans: Sequence[Span[FrameRecord]], threads: int) -> Array:
    """The detectors of consecutive spans of one stream, as one array."""
    stream, origin = spans[0].stream, spans[0].position
    out = np.empty((stream.detectors, spans[-1].stop - origin), spans[0].dtype)
    jobs = []
    for span in spans:
        columns = out[:, span.position - origin : span.stop - origin]
        for header, record in span.frames:
            jobs.append(partial(decode_frame, record, columns[header.first :][: header.count]))
    run_all(jobs, threads)
    is_lossless = spans[0].frames[0][0].method is Method.LOSSLESS
    return out.astype(stream.dtype, copy=False) if is_lossless else out
