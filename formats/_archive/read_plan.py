"""Reads a selection: which frames it needs, which damage is in its way, and their samples."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...codec import Block, FormatError, InputError, Stream
from ...codec.internal import TooNewError, damaged, decode_frame, read_header, reseed, run_all
from .._common.gaps import same_run
from .index import (
    Damage,
    Entry,
    FrameLocation,
    FrameUse,
    IndexedSpan,
    MixedSpan,
    Rows,
    read_frame,
    uses_of,
)

# From a stored stream and its decoded type: the stream as it is handed out, and the rows it takes.
View = Callable[[Stream, Any], tuple[Stream, Rows]]
Window = tuple[float, float]


def refusal(damage: object) -> FormatError:
    return FormatError(
        f"{damage}: restore it from another copy, or keep what is intact with "
        "`todpack decompress --salvage`",
        cause=damage.cause if isinstance(damage, Damage) else None,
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
        if self.span.is_whole and not self.span.refused:
            return True
        found = sum(len(use.rows) for use in self._needed())
        return found == len(self.rows) and len(self.span.channels) >= len(self.stream.channels)

    def leads_to(self, other: "SpanSlice") -> bool:
        follows = self.position + self.samples == other.position
        return follows and same_run(self.span.stream, other.span.stream)

    def decode(self, threads: int) -> Block:
        if not self.intact:
            lost = f"{self.span.path} is damaged (frames at sample {self.position} are lost)"
            raise refusal(self.span.refused or lost)
        data = np.empty((len(self.rows), self.samples), self.stream.dtype)
        run_all([partial(self._fill, data, use) for use in self._needed()], threads)
        channels = {
            name: decode_channel(self.span, name)[self.start : self.stop]
            for name in self.stream.channels
        }
        return Block(self.stream, self.position, data, channels)

    def _needed(self) -> Iterator[FrameUse]:
        """Each frame's part in this slice."""
        for use in uses_of(self.span):
            targets = np.flatnonzero(np.isin(self.rows, use.rows, kind="table"))
            if len(targets):
                order = np.argsort(use.rows)
                found = order[np.searchsorted(use.rows, self.rows[targets], sorter=order)]
                yield use._replace(own=use.own[found], rows=targets)

    def _fill(self, data: NDArray[Any], use: FrameUse) -> None:
        span, frame, own, targets = use
        place, start = data[targets[0] : targets[-1] + 1], self.position - span.position
        everything = place.shape == (frame.rows, span.samples) and data.dtype == span.dtype
        if everything and np.array_equal(own, np.arange(frame.rows)):
            _decode(span, frame, place)
        else:
            data[targets] = _decode(span, frame)[own, start : start + self.samples]


@dataclass
class ReadPlan:
    """The slices of spans that make up a selection, in order."""

    pieces: list[SpanSlice] = field(default_factory=list)
    losses: list[tuple[int, Damage]] = field(default_factory=list)
    """Damage that may have cost selected samples, each with the number of samples before it."""
    notices: list[str] = field(default_factory=list)
    samples: int = 0
    held: tuple[float, float] = (0, math.inf)
    """Pieces outside this range of samples are only counted. `cut` must stay inside it."""
    skipped: int = 0
    """Samples before the first piece."""

    def add(self, piece: SpanSlice) -> None:
        if self.samples + piece.samples <= self.held[0]:
            self.skipped += piece.samples
        elif self.samples < self.held[1]:
            self.pieces.append(piece)
        self.samples += piece.samples

    def check(self) -> None:
        if self.losses:
            raise refusal(self.losses[0][1])

    def cut(self, samples: slice) -> "ReadPlan":
        if samples.step not in (None, 1):
            raise InputError("samples must be a slice without a step: thin the result instead")
        start, stop, _ = samples.indices(self.samples)
        # A loss renumbers every sample after it, and every sample that is counted from the end.
        ends = [samples.start or 0, -1 if samples.stop is None else samples.stop]
        reach = math.inf if min(ends) < 0 else ends[1]
        part = ReadPlan(
            losses=[loss for loss in self.losses if loss[0] < reach], notices=self.notices
        )
        start, stop = start - self.skipped, stop - self.skipped
        for piece in self.pieces:
            low, high = max(start, 0), min(stop, piece.samples)
            if low < high:
                part.add(replace(piece, start=piece.start + low, stop=piece.start + high))
            start, stop = start - piece.samples, stop - piece.samples
        return part


def plan(
    entries: Iterable[Entry],
    view: View,
    window: Window | None,
    salvage: bool,
    held: tuple[float, float],
) -> ReadPlan:
    result = ReadPlan(held=held)
    start, stop = window or (-math.inf, math.inf)
    pending: list[Damage] = []
    previous, reached = None, -math.inf

    def settle(following: IndexedSpan | None, resumes: float) -> None:
        """Damage between two spans is harmless if they join up, or the window lies to one side."""
        seamless = previous and following and previous.leads_to(following)
        apart = reached <= resumes and (reached >= stop or resumes <= start)
        for damage in pending:
            result.notices.append(str(damage))
            if not (salvage or seamless or apart):
                result.losses.append((result.samples, damage))
        pending.clear()

    for entry in entries:
        if isinstance(entry, Damage):
            pending.append(entry)
        elif isinstance(entry, dict) and entry.get("kind") == "damaged":
            result.notices.append(f"damaged on the way: {entry.get('text')}")
        if not isinstance(entry, IndexedSpan):
            continue
        ranges, first, last = within(entry, window)
        settle(entry, first)
        previous, reached = entry, last
        stream, rows = view(
            entry.stream, entry.stream.dtype if entry.dtype is None else entry.dtype
        )
        for low, high in ranges if len(rows) else []:
            piece = SpanSlice(entry, start=low, stop=high, stream=stream, rows=rows)
            if not salvage or piece.intact:
                result.add(piece)
            else:
                result.notices.append(
                    f"left out {piece.samples} samples from position {piece.position}, "
                    "some of whose frames are lost"
                )
    settle(None, math.inf)
    return result


def within(span: IndexedSpan, window: Window | None) -> tuple[list[tuple[int, int]], float, float]:
    """The stretches of a span inside the window, and the times of its ends if they matter."""
    stream = span.stream
    if window and "time" not in stream.channels and None in (stream.start, stream.rate):
        raise InputError(f"{span.path} does not record times: select by --samples instead")
    times = times_of(span) if window else None
    if window is None or times is None:
        return [(0, span.samples)], math.inf, -math.inf
    inside = (times >= window[0]) & (times < window[1])
    edges = np.flatnonzero(np.diff(inside, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True)), times[0], times[-1]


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
        yield record if frame.true_first is None else reseed(record, frame.true_first)
    except TooNewError:
        raise
    except FileNotFoundError:
        raise InputError(
            f"{span.path} has gone since it was opened, as after a merge: open the archive again"
        ) from None
    except FormatError as error:
        raise refusal(Damage(span.path, frame.offset, error.cause)) from None


def _decode(
    span: IndexedSpan, frame: FrameLocation, out: NDArray[Any] | None = None
) -> NDArray[Any]:
    with _frame_at(span, frame) as record:
        return decode_frame(record, out)


def decode_rows(span: IndexedSpan, rows: Rows, start: int, stop: int) -> NDArray[Any]:
    """Without the side channels. `start` and `stop` are positions."""
    stream = Stream(len(rows), str(span.dtype))
    return SpanSlice(span, start - span.position, stop - span.position, stream, rows).decode(1).data


def decode_channel(span: IndexedSpan, name: str) -> NDArray[Any]:
    if isinstance(span, MixedSpan):
        return decode_channel(span.sides, name)[span.position - span.sides.position :][
            : span.samples
        ]
    values: NDArray[Any] = _decode(span, span.channels[list(span.stream.channels).index(name)])[0]
    return values


def decode_bytes(span: IndexedSpan) -> bytes:
    """Of a span of attachments."""
    source, frame, _, _ = uses_of(span)[0]
    return _decode(source, frame).tobytes()[span.position - source.position :][: span.samples]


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
