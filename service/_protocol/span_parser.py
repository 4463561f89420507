"""Turns an outbox's bytes back into spans, and finds its way past damage."""

from dataclasses import dataclass, field

from ...codec import FormatError, Stream
from ...codec.internal import (
    HEAD_SIZE,
    MAGIC,
    FrameHeader,
    Kind,
    TooNewError,
    damaged,
    peek,
    read_header,
    read_note,
    unpack,
)
from .runs import Note, is_uplinks

_KNOWN_STREAMS = 64
_MOST_DEBRIS = 32 << 20
_MOST_NOTES = 1000


@dataclass
class ReceivedSpan:
    """The frames of one span that arrived sound, and the notes that came before them."""

    stream: Stream
    position: int
    stop: int
    notes: list[Note]
    frames: list[tuple[FrameHeader, bytes]] = field(default_factory=list)


@dataclass
class CorruptBytes:
    """Bytes that are no usable record, and the stream among whose records they lay."""

    data: bytes
    stream: Stream | None


class SpanParser:
    """Everything fed before offset `settled` has come out, as a Parcel or as Debris."""

    def __init__(self) -> None:
        self.settled = 0
        self._offset = 0
        self._unread = bytearray()
        self._debris = bytearray()
        self._streams: dict[int, Stream] = {}
        self._stream: Stream | None = None
        self._notes: list[Note] = []
        self._parcel: ReceivedSpan | None = None
        self._orphans: list[tuple[FrameHeader, bytes]] = []
        self._out: list[ReceivedSpan | CorruptBytes] = []

    def feed(self, data: bytes) -> list[ReceivedSpan | CorruptBytes]:
        self._unread += data
        return self._read(final=False)

    def finish(self) -> list[ReceivedSpan | CorruptBytes]:
        """What was fed ends where a part ended."""
        out = self._read(final=True)
        self._settle()
        return out + self._take_out()

    def _read(self, final: bool) -> list[ReceivedSpan | CorruptBytes]:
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
                self._debris += unread[:size]
                kind = None
            del unread[:size]
            self._offset += size
            if kind is Kind.END:
                self._settle()
            elif len(self._debris) > _MOST_DEBRIS:
                self._release_debris()
        return self._take_out()

    def _take(self, record: bytes) -> Kind:
        kind, _ = unpack(record)
        if kind is Kind.FRAME:
            self._take_frame(record)
        elif kind is Kind.NOTE:
            note = read_note(record)
            if len(self._notes) >= _MOST_NOTES:
                raise damaged("too many notes")
            self._release_parcel()
            self._notes.append(note)
        elif kind is Kind.DESCRIPTION:
            stream = Stream.from_record(record)
            if not is_uplinks(stream):
                raise damaged("the stream is not an uplink's")
            self._release_parcel()
            self._release_debris()
            self._streams.pop(stream.id, None)
            self._streams[stream.id] = self._stream = stream
            self._notes = []
            if len(self._streams) > _KNOWN_STREAMS:
                del self._streams[next(iter(self._streams))]
            if self._orphans and self._orphans[0][0].stream_id == stream.id:
                for _, frame in self._orphans:
                    self._take_frame(frame)
                self._orphans = []
        return kind

    def _take_frame(self, record: bytes) -> None:
        header = read_header(record)
        stream = self._streams.get(header.stream_id)
        if stream is None:
            # Debris for now, but the run's next span will bring the description again.
            if self._orphans and _span(self._orphans[0][0]) != _span(header):
                self._orphans = []
            self._orphans.append((header, record))
            raise damaged("a frame's description is missing")
        parcel = self._parcel
        if (
            parcel is None
            or _span(header) != _span(parcel.frames[-1][0])
            or _rank(header) <= _rank(parcel.frames[-1][0])
        ):
            self._release_parcel()
            parcel = self._parcel = ReceivedSpan(stream, *_span(header)[1:], self._notes)
            self._stream, self._notes = stream, []
        parcel.frames.append((header, record))

    def _settle(self) -> None:
        self._release_parcel()
        self._release_debris()
        self._stream, self._notes, self.settled = None, [], self._offset

    def _release_parcel(self) -> None:
        if self._parcel:
            self._out.append(self._parcel)
        self._parcel = None

    def _release_debris(self) -> None:
        if self._debris:
            self._out.append(CorruptBytes(bytes(self._debris), self._stream))
        self._debris = bytearray()

    def _take_out(self) -> list[ReceivedSpan | CorruptBytes]:
        out, self._out = self._out, []
        return out


def _span(header: FrameHeader) -> tuple[int, int, int]:
    return header.stream_id, header.position, header.position + header.samples


def _rank(header: FrameHeader) -> tuple[bool, int]:
    return not header.is_channel, header.first
