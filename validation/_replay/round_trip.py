"""A recording in pieces of bounded size, and its round trip through a codec."""

from collections.abc import Iterator
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from ...codec import Block, Settings, Stream
from ...codec.internal import (
    Array,
    SpanCutter,
    SpanReader,
    StreamEncoder,
    decode_spans,
    quanta_of,
    span_length,
)
from ...formats import Recording
from ...formats.internal import with_times_only

# Bounds replay's memory: 32 MiB for each float64 copy of a piece, unless one span is larger.
PIECE_VALUES = 1 << 22


def pieces(recording: Recording, side_channels: bool) -> Iterator[Block]:
    """Blocks that end where the encoder's spans do. Each is valid until the next is asked for.

    An encoder can finish such a block at once and still write the very frames of `compress`, so
    a dozen settings need not each hold back a copy of the samples.
    """
    read = stream = recording.stream
    cutter, position = SpanCutter(1), 0

    def blocks(cuts: list[list[Array]]) -> Iterator[Block]:
        nonlocal position
        for data, *sides in cuts:
            channels = {name: side[0] for name, side in zip(stream.channels, sides, strict=True)}
            yield Block(stream, position, data, channels)
            position += data.shape[1]

    for index, chunk in enumerate(recording.chunks()):
        if not index or chunk.stream != read or chunk.position != position + cutter.pending:
            yield from blocks(cutter.drain())
            read, position = chunk.stream, chunk.position
            stream = read if side_channels else with_times_only(read)
            span = span_length(stream.detectors)
            width = stream.detectors + len(stream.channels)
            cutter = SpanCutter(span * max(1, PIECE_VALUES // (span * width)))
        sides = [chunk.channels[name][None] for name in stream.channels]
        yield from blocks(cutter.cut([chunk.data, *sides], flush=False))
    yield from blocks(cutter.drain())


@dataclass
class Usage:
    """Bytes for the detectors, with every header; bytes for the side channels; and time."""

    size: int = 0
    side_size: int = 0
    encode_seconds: float = 0.0
    decode_seconds: float = 0.0


class RoundTrip:
    """Encodes a recording's pieces in turn, and decodes each from its bytes."""

    def __init__(self, settings: Settings, usage: Usage) -> None:
        self._settings, self._usage = settings, usage
        self._stream: Stream | None = None
        self._reached = 0

    def __call__(self, piece: Block) -> Array:
        if piece.stream != self._stream or piece.position < self._reached:
            self._stream, self._reader = piece.stream, SpanReader()
            self._encoder = StreamEncoder(piece.stream, self._settings, threads=1)
            self._usage.size += len(self._encoder.end(last=True))
        self._reached = piece.position + piece.data.shape[1]
        start = perf_counter()
        records = self._encoder.write(piece.data, piece.channels, piece.position, flush=True)
        middle = perf_counter()
        spans = [span for record in records if (span := self._reader.read(record))]
        decoded = np.atleast_2d(decode_spans(spans, threads=1))
        self._usage.decode_seconds += perf_counter() - middle
        self._usage.encode_seconds += middle - start
        side_size = sum(len(record) for span in spans for _, record in span.channels.values())
        self._usage.size += sum(map(len, records)) - side_size
        self._usage.side_size += side_size
        return decoded if self._settings.lossless else _at_its_worse(decoded, piece)


def _at_its_worse(decoded: Array, piece: Block) -> Array:
    """Each row as it is decoded, or as `--original` rounds it if that is further from the truth."""
    quanta = quanta_of(piece.stream)
    rows = np.flatnonzero(quanta)
    with np.errstate(all="ignore"):
        original, quanta = piece.data[rows], quanta[rows, None]
        errors = decoded[rows] - original
        rounded = np.rint(errors / quanta) * quanta
        is_worse = np.nansum(rounded**2, axis=1) > np.nansum(errors**2, axis=1)
        rounded = np.where(np.isfinite(errors), original + rounded, decoded[rows])
    decoded[rows[is_worse]] = rounded[is_worse]
    return decoded
