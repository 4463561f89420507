"""Makes what is left of a damaged span into a span that readers accept."""

from dataclasses import replace

from ...codec import Stream
from ...codec.internal import HEADER_SIZE, FrameHeader, Kind, body_of, native, pack
from .._protocol.span_parser import ReceivedSpan


def sound_frames(parcel: ReceivedSpan) -> list[tuple[FrameHeader, bytes]]:
    """The frames that fit their stream and each other."""
    stream, kept, reached = parcel.stream, [], 0
    channel_types = list(stream.channels.values())
    decoded = [header.dtype for header, _ in parcel.frames if not header.is_channel]
    for header, record in parcel.frames:
        if header.is_channel:
            fits = [header.source] == list(map(native, channel_types[header.first :][:1]))
        else:
            fits = reached <= header.first <= stream.detectors - header.count
            fits &= (header.source, header.dtype) == (native(stream.dtype), decoded[0])
            reached = header.first + header.count if fits else reached
        if fits:
            kept.append((header, record))
    return kept


def is_whole(parcel: ReceivedSpan) -> bool:
    rows = parcel.stream.detectors + len(parcel.stream.channels)
    return sum(header.count for header, _ in parcel.frames) == rows


def narrowed(parcel: ReceivedSpan) -> ReceivedSpan | None:
    """The span as one of only the detectors and channels that it still has, if it has any."""
    stream, channels = parcel.stream, list(parcel.stream.channels.items())
    names = tuple(
        name
        for header, _ in parcel.frames
        if not header.is_channel
        for name in stream.labels[header.first : header.first + header.count]
    )
    if not names:
        return None
    kept = dict(channels[header.first] for header, _ in parcel.frames if header.is_channel)
    text = (
        f"{stream.detectors - len(names)} detectors and {len(channels) - len(kept)} side channels "
        f"are lost to damage from position {parcel.position} to {parcel.stop}"
    )
    note = {"kind": "damaged", "text": text, "position": parcel.position, "stop": parcel.stop}
    survivors = replace(stream, detectors=len(names), names=names, channels=kept)
    return relabelled(replace(parcel, notes=[*parcel.notes, note]), survivors)


def relabelled(parcel: ReceivedSpan, stream: Stream) -> ReceivedSpan:
    """The same coded samples as frames of another stream, with their rows closed up."""
    frames, rows = [], {True: 0, False: 0}
    for old, record in parcel.frames:
        header = replace(old, stream_id=stream.id, first=rows[old.is_channel])
        rows[old.is_channel] += old.count
        coded = body_of(record, Kind.FRAME)[HEADER_SIZE:]
        frames.append((header, pack(Kind.FRAME, header.pack(), coded)))
    return replace(parcel, stream=stream, frames=frames)
