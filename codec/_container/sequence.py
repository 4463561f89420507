"""The order in which records may come. A lost, repeated or misplaced one is an error.

    file = part+
    part = DESCRIPTION (span | NOTE)* END
    span = a FRAME for each side channel, then FRAMEs that hold the detectors, all in order

Spans come in order of position, and may leave gaps. An END counts the frames of its part, and says
whether the file ends there.

`Span` holds the rules within a span, and `RecordValidator` those between spans. The ground checks
spans alone, since they may reach it late or twice.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from .._dtypes import native
from .description import Stream
from .header import FrameHeader, read_header
from .records import Bytes, Kind, damaged, peek, read_end, read_note, truncated

FrameRecord = tuple[FrameHeader, Bytes]
FrameT = TypeVar("FrameT")

_OUTSIDE_PART = "a stream's description or end is missing"


@dataclass(slots=True, eq=False)
class Span(Generic[FrameT]):
    """The frames of one stretch of time. What is kept of each is up to the reader."""

    stream: Stream
    position: int
    stop: int
    channels: dict[int, FrameT] = field(default_factory=dict)
    frames: list[FrameT] = field(default_factory=list)
    dtype: np.dtype[Any] | None = None
    """What the detectors decode to, once a frame has told."""
    _detectors: int = 0
    _next_detector: int = 0

    @property
    def samples(self) -> int:
        return self.stop - self.position

    @property
    def is_whole(self) -> bool:
        stream = self.stream
        return (len(self.channels), self._detectors) == (len(stream.channels), stream.detectors)

    def covers(self, header: FrameHeader) -> bool:
        return (header.position, header.stop) == (self.position, self.stop)

    def fits(self, header: FrameHeader) -> bool:
        """Whether the frame agrees with the stream and the frames so far. Some may be lost."""
        if not self.covers(header):
            return False
        if header.is_channel:
            types = list(self.stream.channels.values())
            return (
                header.first < len(types)
                and header.first not in self.channels
                and header.source == native(types[header.first])
            )
        return (
            self._next_detector <= header.first <= self.stream.detectors - header.count
            and header.source == native(self.stream.dtype)
            and (self.dtype is None or header.dtype == self.dtype)
        )

    def is_next(self, header: FrameHeader) -> bool:
        """Whether the frame fits, with none lost before it."""
        wants_channel = len(self.channels) < len(self.stream.channels)
        first = len(self.channels) if wants_channel else self._next_detector
        return (header.is_channel, header.first) == (wants_channel, first) and self.fits(header)

    def add(self, header: FrameHeader, frame: FrameT) -> None:
        if header.is_channel:
            self.channels[header.first] = frame
        else:
            self.frames.append(frame)
            self.dtype = header.dtype
            self._detectors += header.count
            self._next_detector = header.first + header.count


def same_span(one: FrameHeader, other: FrameHeader) -> bool:
    return (one.stream_id, one.position, one.stop) == (other.stream_id, other.position, other.stop)


def continues_span(previous: FrameHeader, header: FrameHeader) -> bool:
    """Whether a frame comes later in the same span, and so does not begin another or a copy."""
    is_later = (not header.is_channel, header.first) > (not previous.is_channel, previous.first)
    return same_span(previous, header) and is_later


SpanT = TypeVar("SpanT", bound=Span[Any])


class RecordValidator(Generic[SpanT]):
    """Follows a file's records. Call `next_record` for each, then the method for its kind.

    new_span: makes an empty span from its stream, position and stop.
    on_error: is told the cause when records are missing, and reading goes on. Then only a frame
        that has no place raises FormatError, and may be skipped. Without it, every fault raises.
    stream: stands in for a first description that is lost.
    """

    def __init__(
        self,
        new_span: Callable[[Stream, int, int], SpanT],
        on_error: Callable[[str], None] | None = None,
        stream: Stream | None = None,
    ) -> None:
        self.stream = stream
        self.open_span: SpanT | None = None
        self.ended = False
        self._new_span, self._on_error = new_span, on_error
        self._in_part = False
        self._frames = 0
        self._reached = 0

    def next_record(self) -> None:
        if self.ended:
            self._fault("records follow the end")
            self.ended = False

    def description(self, stream: Stream) -> None:
        if self._in_part:
            self._fault("a stream's end is missing", if_strict=_OUTSIDE_PART)
        self.stream, self.open_span, self._in_part = stream, None, True
        self._frames = self._reached = 0

    def end(self, frames: int, last: bool) -> None:
        miscount = f"a stream of {frames} frames has {self._frames}"
        if self.open_span:
            self._fault(_missing(self.open_span), if_strict=miscount)
            self._reached = self.open_span.stop
        elif not self._in_part:
            self._fault(miscount, if_strict=_OUTSIDE_PART)
        elif frames != self._frames:
            self._fault(miscount)
        self.open_span, self._in_part, self.ended = None, False, last

    def frame(self, header: FrameHeader, frame: object) -> SpanT:
        """Add `frame` to its span, which is returned. It is `open_span` if more frames are due."""
        span = self._span_for(header, self._stream_for(header))
        span.add(header, frame)
        self._frames += 1
        if span.is_whole and not header.is_channel:
            self.open_span, self._reached = None, span.stop
        else:
            self.open_span = span
        return span

    def _stream_for(self, header: FrameHeader) -> Stream:
        stream = self.stream
        if stream is None or header.stream_id != stream.id:
            if self._on_error:
                raise damaged("a frame's stream is not described")
            raise damaged("a frame belongs to another stream" if self._in_part else _OUTSIDE_PART)
        if not self._in_part:
            self._fault("a stream's description is missing", if_strict=_OUTSIDE_PART)
            self._in_part = True
        return stream

    def _span_for(self, header: FrameHeader, stream: Stream) -> SpanT:
        # Only a reader that goes on past faults gives up a span that still lacks frames.
        current = self.open_span
        given_up = current if self._on_error and current and not current.covers(header) else None
        if header.position < (given_up.stop if given_up else self._reached):
            raise damaged(f"a frame at sample {header.position} is repeated or out of order")
        if current is None or given_up:
            current = self._new_span(stream, header.position, header.stop)
        if not (self._on_error or current.is_next(header)):
            raise damaged(f"{_missing(current)} or out of place")
        if not current.fits(header):
            raise damaged(f"a frame at sample {header.position} is out of place")
        if given_up:
            self._fault(_missing(given_up))
        return current

    def _fault(self, cause: str, if_strict: str | None = None) -> None:
        """Some faults have two wordings, both of which release 1.0's users may rely on."""
        if self._on_error is None:
            raise damaged(if_strict or cause)
        self._on_error(cause)


def _missing(span: Span[Any]) -> str:
    return f"a frame at sample {span.position} is missing"


class SpanReader(RecordValidator[Span[FrameRecord]]):
    """Whole spans from records in memory, stopping at any fault. Frames' checksums go unread."""

    def __init__(self) -> None:
        super().__init__(Span)

    def read(self, record: Bytes) -> Span[FrameRecord] | None:
        """Take the next record. Returns the span that it completes, if any."""
        kind, _ = peek(record)
        self.next_record()
        if kind is Kind.FRAME:
            header = read_header(record)
            span = self.frame(header, (header, record))
            return None if self.open_span else span
        if kind is Kind.DESCRIPTION:
            self.description(Stream.from_record(record))
        elif kind is Kind.END:
            self.end(*read_end(record))
        else:
            read_note(record)
        return None

    def finish(self) -> None:
        if not self.ended:
            raise truncated("its END record is missing")
