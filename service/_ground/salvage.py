"""Makes what is left of a damaged span into a span that readers accept."""

from dataclasses import replace

from ...codec import FormatError, Stream
from ...codec.internal import SALVAGE_WORDS, FrameHeader, Method, Span, read_header, relabel, reseed
from .._protocol.span_parser import ReceivedSpan


def fitting_frames(span: ReceivedSpan) -> Span[tuple[FrameHeader, bytes]]:
    """The frames that fit their stream and each other."""
    fitting: Span[tuple[FrameHeader, bytes]] = Span(span.stream, span.position, span.stop)
    for header, record in span.frames:
        if fitting.fits(header):
            fitting.add(header, (header, record))
    return fitting


def is_sound(span: ReceivedSpan) -> bool:
    fitting = fitting_frames(span)
    return fitting.is_whole and len(span.frames) == len(fitting.channels) + len(fitting.frames)


def narrowed(span: ReceivedSpan) -> ReceivedSpan | None:
    """The span as one of only the detectors and channels that it still has, if it has any."""
    stream, channels = span.stream, list(span.stream.channels.items())
    names = tuple(
        name
        for header, _ in span.frames
        if not header.is_channel
        for name in stream.labels[header.first : header.first + header.count]
    )
    if not names:
        return None
    kept = dict(channels[header.first] for header, _ in span.frames if header.is_channel)
    text = (
        f"{stream.detectors - len(names)} detectors and {len(channels) - len(kept)} side channels "
        f"{SALVAGE_WORDS} from position {span.position} to {span.stop}"
    )
    note = {"kind": "damaged", "text": text, "position": span.position, "stop": span.stop}
    survivors = replace(stream, detectors=len(names), names=names, channels=kept)
    try:
        return _closed_up(replace(span, notes=[*span.notes, note]), survivors)
    except FormatError:  # A frame passes its checksum, but no encoder wrote it.
        return None


def moved(span: ReceivedSpan, stream: Stream) -> ReceivedSpan:
    """The same coded samples as the same rows of another stream."""
    frames = [relabel(record, stream_id=stream.id) for _, record in span.frames]
    return replace(span, stream=stream, frames=[(read_header(frame), frame) for frame in frames])


def _closed_up(span: ReceivedSpan, stream: Stream) -> ReceivedSpan:
    """The same coded samples as frames of another stream, with their rows closed up."""
    frames, rows = [], {True: 0, False: 0}
    for header, record in span.frames:
        # Release 1.0 lost the dither of the frames it renumbered, so readers distrust any lossy
        # frame of version 1 in a partial file, even one that has kept its row.
        is_suspect = header.version == 1 and header.method is not Method.LOSSLESS
        seeded = reseed(record, header.first) if is_suspect else record
        frame = relabel(seeded, stream_id=stream.id, first=rows[header.is_channel])
        rows[header.is_channel] += header.count
        frames.append((read_header(frame), frame))
    return replace(span, stream=stream, frames=frames)
