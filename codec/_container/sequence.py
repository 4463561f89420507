"""The order in which records may come. A lost, repeated or misplaced one is an error."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._dtypes import native
from .._settings import Method
from .description import Stream
from .header import FrameHeader, read_header
from .records import Bytes, Kind, damaged, peek, read_end, read_note, truncated


@dataclass
class Span:
    """The frames of one stretch of time: each side channel, then all the detectors."""

    stream: Stream
    position: int
    stop: int
    channels: list[tuple[FrameHeader, Bytes]] = field(default_factory=list)
    frames: list[tuple[FrameHeader, Bytes]] = field(default_factory=list)
    detectors: int = 0

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.frames[0][0].dtype

    @property
    def is_lossless(self) -> bool:
        return self.frames[0][0].method is Method.LOSSLESS

    def add(self, header: FrameHeader, record: Bytes) -> None:
        channel_types = list(self.stream.channels.values())
        if len(self.channels) < len(channel_types):
            expected = (True, len(self.channels), native(channel_types[len(self.channels)]))
            self.channels.append((header, record))
        else:
            expected = (False, self.detectors, native(self.stream.dtype))
            self.frames.append((header, record))
            self.detectors += header.count
        if (
            (header.is_channel, header.first, header.source) != expected
            or (header.position, header.position + header.samples) != (self.position, self.stop)
            or self.detectors > self.stream.detectors
            or (self.frames and header.dtype != self.dtype)
        ):
            raise damaged(f"a frame at sample {self.position} is missing or out of place")


class RecordValidator:
    """file = part+; part = DESCRIPTION (span | NOTE)* END. Frames' checksums are left unread."""

    def __init__(self) -> None:
        self.streams = 0
        self.stream: Stream | None = None
        self._inside = False
        self._ended = False
        self._frames = 0
        self._reached = 0
        self._span: Span | None = None

    def read(self, record: Bytes) -> Span | None:
        """Take the next record. Returns the span that it completes, if any."""
        kind, _ = peek(record)
        if self._ended:
            raise damaged("records follow the end")
        if kind is Kind.NOTE:
            read_note(record)
        elif self._inside == (kind is Kind.DESCRIPTION):
            raise damaged("a stream's description or end is missing")
        elif kind is Kind.DESCRIPTION:
            self.stream = Stream.from_record(record)
            self.streams += 1
            self._inside, self._frames, self._reached = True, 0, 0
        elif kind is Kind.END:
            frames, self._ended = read_end(record)
            self._inside = False
            if self._span or frames != self._frames:
                raise damaged(f"a stream of {frames} frames has {self._frames}")
        else:
            return self._read_frame(record)
        return None

    def finish(self) -> None:
        if not self._ended:
            raise truncated("its END record is missing")

    def _read_frame(self, record: Bytes) -> Span | None:
        header = read_header(record)
        if self.stream is None or header.stream_id != self.stream.id:
            raise damaged("a frame belongs to another stream")
        if header.position < self._reached:
            raise damaged(f"a frame at sample {header.position} is repeated or out of order")
        span = self._span or Span(self.stream, header.position, header.position + header.samples)
        span.add(header, record)
        self._frames += 1
        if span.detectors < self.stream.detectors:
            self._span = span
            return None
        self._span, self._reached = None, span.stop
        return span
