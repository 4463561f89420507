"""Turns an outbox's bytes back into spans, and finds its way past damage."""

from dataclasses import dataclass, field

from cachetools import LRUCache
from pydantic import ValidationError

from ...codec import FormatError, Stream
from ...codec.internal import (
    HEAD_SIZE,
    MAGIC,
    FrameHeader,
    Kind,
    TooNewError,
    continues_span,
    damaged,
    peek,
    read_header,
    read_note,
    same_span,
    unpack,
)
from .requests import Answer, PartMark
from .runs import Note, is_uplinks

# These only bound the memory that damaged input can take. An uplink repeats the description with
# every span, and sends a few notes at most before one.
_KNOWN_STREAMS = 64
_MOST_CORRUPT_BYTES = 32 << 20
_MOST_NOTES = 1000


@dataclass
class ReceivedSpan:
    """The frames of one span that arrived sound, and the notes that came before them."""

    stream: Stream
    position: int
    stop: int
    notes: list[Note]
    frames: list[tuple[FrameHeader, bytes]] = field(default_factory=list)
    part: PartMark | None = None


@dataclass
class CorruptBytes:
    """Bytes that are no usable record, and the stream among whose records they lay."""

    data: bytes
    stream: Stream | None
    part: PartMark | None = None


Parsed = ReceivedSpan | CorruptBytes | Answer


class SpanParser:
    """Everything fed before offset `settled` has come out."""

    def __init__(self) -> None:
        self.settled = 0
        self._offset = 0
        self._unread = bytearray()
        self._corrupt = bytearray()
        self._streams: LRUCache[int, Stream] = LRUCache(_KNOWN_STREAMS)
        self._stream: Stream | None = None
        self._notes: list[Note] = []
        self._part: PartMark | None = None
        self._span: ReceivedSpan | None = None
        self._orphans: list[tuple[FrameHeader, bytes]] = []
        self._out: list[Parsed] = []

    def feed(self, data: bytes) -> list[Parsed]:
        self._unread += data
        return self._read(final=False)

    def finish(self) -> list[Parsed]:
        """Call where the input is known to end with a part: what is left over is corrupt."""
        out = self._read(final=True)
        self._settle()
        return out + self._take_out()

    def _read(self, final: bool) -> list[Parsed]:
        unread = self._unread
        while len(unread) >= (1 if final else HEAD_SIZE):
            try:
                _, size = peek(unread[:HEAD_SIZE])
                if len(unread) < size and not final:
                    break
                record = bytes(unread[:size])
                kind = self._take(record)
            except TooNewError:
                raise
            except FormatError:
                # The next signature may be cut in two by the end of what has arrived.
                found = unread.find(MAGIC, 1)
                size = found if found > 0 else max(1, len(unread) - len(MAGIC))
                self._corrupt += unread[:size]
                kind = None
            del unread[:size]
            self._offset += size
            if kind is Kind.END:
                self._settle()
            elif len(self._corrupt) > _MOST_CORRUPT_BYTES:
                self._release_corrupt()
        return self._take_out()

    def _take(self, record: bytes) -> Kind:
        kind, _ = unpack(record)
        if kind is Kind.FRAME:
            self._take_frame(record)
        elif kind is Kind.NOTE:
            note = read_note(record)
            if len(self._notes) >= _MOST_NOTES:
                raise damaged("too many notes")
            self._release_span()
            self._take_note(note)
        elif kind is Kind.DESCRIPTION:
            stream = Stream.from_record(record)
            if not is_uplinks(stream):
                raise damaged("the stream is not an uplink's")
            self._release_span()
            self._release_corrupt()
            self._streams[stream.id] = self._stream = stream
            self._notes, self._part = [], None
            if self._orphans and self._orphans[0][0].stream_id == stream.id:
                for _, frame in self._orphans:
                    self._take_frame(frame)
                self._orphans = []
        return kind

    def _take_note(self, note: Note) -> None:
        try:
            if note.get("kind") == "part":
                self._part = PartMark.model_validate(note)
            elif note.get("kind") == "answer":
                self._out.append(Answer.model_validate(note))
            else:
                self._notes.append(note)
        except ValidationError:
            raise damaged("a note is invalid") from None

    def _take_frame(self, record: bytes) -> None:
        header = read_header(record)
        stream = self._streams.get(header.stream_id)
        if stream is None:
            # Counted as corrupt, but also kept: the run's next span repeats the description.
            if self._orphans and not same_span(self._orphans[0][0], header):
                self._orphans = []
            self._orphans.append((header, record))
            raise damaged("a frame's description is missing")
        span = self._span
        if span is None or not continues_span(span.frames[-1][0], header):
            self._release_span()
            span = self._span = ReceivedSpan(stream, header.position, header.stop, self._notes)
            self._stream, self._notes, span.part = stream, [], self._part
        span.frames.append((header, record))

    def _settle(self) -> None:
        self._release_span()
        self._release_corrupt()
        self._stream, self._notes, self._part, self.settled = None, [], None, self._offset

    def _release_span(self) -> None:
        if self._span:
            self._out.append(self._span)
        self._span = None

    def _release_corrupt(self) -> None:
        if self._corrupt:
            self._out.append(CorruptBytes(bytes(self._corrupt), self._stream, self._part))
        self._corrupt = bytearray()

    def _take_out(self) -> list[Parsed]:
        out, self._out = self._out, []
        return out
