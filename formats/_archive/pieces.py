"""Decoding part of a span, from only the frames that hold it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...codec import Block, FormatError, Stream
from ...codec.internal import TooNewError, damaged, decode_frame, read_header, run_all
from .._common.gaps import same_run
from .index import Damage, FrameLocation, IndexedSpan, cause_of, read_frame

Rows = NDArray[np.intp]


def refusal(damage: object) -> FormatError:
    return FormatError(
        f"{damage}: restore it from another copy, or keep what is intact with "
        "`todpack decompress --salvage`"
    )


@dataclass(frozen=True, slots=True)
class SpanSlice:
    """Samples `start` to `stop` of a span. Its `rows` become the detectors of `stream`."""

    span: IndexedSpan
    start: int
    stop: int
    stream: Stream
    rows: Rows

    @property
    def samples(self) -> int:
        return self.stop - self.start

    @property
    def position(self) -> int:
        return self.span.position + self.start

    @property
    def intact(self) -> bool:
        if self.span.whole:
            return True
        found = sum(len(targets) for _, targets in self._needed())
        return found == len(self.rows) and len(self.span.channels) >= len(self.stream.channels)

    def leads_to(self, other: "SpanSlice") -> bool:
        follows = self.position + self.samples == other.position
        return follows and same_run(self.span.stream, other.span.stream)

    def decode(self, threads: int) -> Block:
        if not self.intact:
            raise refusal(
                f"{self.span.path} is damaged (frames at sample {self.position} are lost)"
            )
        data = np.empty((len(self.rows), self.samples), self.stream.dtype)
        run_all([partial(self._fill, data, *needed) for needed in self._needed()], threads)
        channels = {
            name: decode_channel(self.span, name)[self.start : self.stop]
            for name in self.stream.channels
        }
        return Block(self.stream, self.position, data, channels)

    def _needed(self) -> Iterator[tuple[FrameLocation, Rows]]:
        for frame in self.span.frames:
            inside = (self.rows >= frame.first) & (self.rows < frame.first + frame.rows)
            if inside.any():
                yield frame, np.flatnonzero(inside)

    def _fill(self, data: NDArray[Any], frame: FrameLocation, targets: Rows) -> None:
        rows, place = self.rows[targets] - frame.first, slice(targets[0], targets[-1] + 1)
        everything = self.samples == self.span.samples and len(data[place]) == frame.rows
        if everything and np.array_equal(rows, np.arange(frame.rows)):
            _decode(self.span, frame, data[place])
        else:
            data[targets] = _decode(self.span, frame)[rows, self.start : self.stop]


@contextmanager
def _frame_at(span: IndexedSpan, frame: FrameLocation) -> Iterator[bytes]:
    """A frame's record. Whatever is then found wrong with it is reported with its place."""
    try:
        with span.path.open("rb", buffering=0) as file:
            record = read_frame(file, frame)
        header = read_header(record)
        found = (header.stream_id, header.position, header.samples, header.first, header.count)
        if found != (span.stream.id, span.position, span.samples, frame.first, frame.rows):
            raise damaged("the file changed while it was open")
        yield record
    except TooNewError:
        raise
    except FormatError as error:
        raise refusal(Damage(span.path, frame.offset, cause_of(error))) from None


def _decode(
    span: IndexedSpan, frame: FrameLocation, out: NDArray[Any] | None = None
) -> NDArray[Any]:
    with _frame_at(span, frame) as record:
        return decode_frame(record, out)


def decode_channel(span: IndexedSpan, name: str) -> NDArray[Any]:
    values: NDArray[Any] = _decode(span, span.channels[list(span.stream.channels).index(name)])[0]
    return values


def times_of(span: IndexedSpan) -> NDArray[np.float64] | None:
    """Each sample's Unix time, or None if the stream does not tell it or that frame is lost."""
    stream = span.stream
    if "time" in stream.channels:
        if list(stream.channels).index("time") not in span.channels:
            return None
        return decode_channel(span, "time").astype(np.float64)
    if stream.start is None or stream.rate is None:
        return None
    return stream.start + (span.position + np.arange(span.samples)) / stream.rate
