"""Where the frames of one .tpk file lie, found from their headers, and what is wrong with it."""

import json
import math
import mmap
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ...codec import FormatError, Stream
from ...codec.internal import (
    HEADER_SPAN,
    MAX_POSITION,
    FrameHeader,
    Kind,
    TooNewError,
    TruncatedError,
    damaged,
    find_record,
    native,
    peek,
    read_end,
    read_header,
    read_note,
    truncated,
    unpack,
)
from .._common.gaps import same_run


class FrameLocation(NamedTuple):
    offset: int
    size: int
    first: int
    rows: int


@dataclass(slots=True, eq=False)
class IndexedSpan:
    """The frames of one stretch of time. In a damaged file, some may be missing."""

    path: Path
    stream: Stream
    position: int
    samples: int
    dtype: np.dtype[Any] | None = None
    channels: dict[int, FrameLocation] = field(default_factory=dict)
    frames: list[FrameLocation] = field(default_factory=list)

    @property
    def stop(self) -> int:
        return self.position + self.samples

    @property
    def whole(self) -> bool:
        rows = len(self.channels) + sum(frame.rows for frame in self.frames)
        return rows == len(self.stream.channels) + self.stream.detectors

    def leads_to(self, other: "IndexedSpan") -> bool:
        return self.stop == other.position and same_run(self.stream, other.stream)


@dataclass(frozen=True)
class Damage:
    path: Path
    offset: int
    cause: str
    unfinished: bool = False
    """The file merely stops early, as one that is being written does."""

    def __str__(self) -> str:
        state = "truncated" if self.unfinished else "damaged"
        return f"{self.path} is {state} at byte {self.offset} ({self.cause})"


Entry = Stream | IndexedSpan | Damage | dict[str, Any]


def cause_of(error: FormatError) -> str:
    """The codec's finding without its remedy, since a file offers more than a blob does."""
    found = re.search(r"(?:damaged|truncated)(?: at byte \d+)? \((.*)\): ", str(error))
    return found[1] if found else str(error)


@lru_cache(maxsize=4)
def described(record: bytes) -> Stream:
    """The files of a run repeat one description, which can hold many thousands of names."""
    stream = Stream.from_record(record)
    if stream.rate and not math.isfinite(abs(stream.start or 0) + 2 * MAX_POSITION / stream.rate):
        raise damaged("a stream's rate is impossible")
    return stream


def index_file(path: Path, verify: bool = False, known: Stream | None = None) -> list[Entry]:
    """Descriptions, spans, notes and damage, in order.

    verify: read every frame and test its checksum, so that only intact ones are listed.
    known: a description from elsewhere, in case the file's own is damaged.
    """
    with path.open("rb", buffering=0) as file:
        try:
            entries = _Indexer(path, file, verify, known).run()
            if verify or _trustworthy(entries, file):
                return entries
            return _Indexer(path, file, True, known).run()
        except TooNewError as error:
            raise TooNewError(f"{path}: {error}") from None


def _trustworthy(entries: list[Entry], file: IO[bytes]) -> bool:
    """A header is confirmed by the next frame's. Where none follows on, the checksum must do."""
    if any(isinstance(entry, Damage) and not entry.unfinished for entry in entries):
        return False
    spans = [entry for entry in entries if isinstance(entry, IndexedSpan)]
    for span, following in pairwise([*spans, None]):
        assert span is not None
        if len(span.channels) + len(span.frames) == 1 and not (
            following and span.leads_to(following)
        ):
            try:
                unpack(read_frame(file, span.frames[0]))
            except FormatError:
                return False
    return True


def read_frame(file: IO[bytes], frame: FrameLocation) -> bytes:
    return os.pread(file.fileno(), frame.size, frame.offset)


class _Indexer:
    """The rules of codec.Grammar, except that it notes a breach and goes on."""

    def __init__(self, path: Path, file: IO[bytes], verify: bool, known: Stream | None) -> None:
        self._path, self._file, self._verify, self._stream = path, file, verify, known
        self._size = os.fstat(file.fileno()).st_size
        self._entries: list[Entry] = []
        self._span: IndexedSpan | None = None
        self._offset = self._frames = self._reached = 0
        self._inside = self._ended = False

    def run(self) -> list[Entry]:
        torn = None
        while self._offset < self._size and not torn:
            try:
                self._offset += self._take_record()
            except TooNewError:
                raise
            except TruncatedError as error:
                torn = cause_of(error)
            except FormatError as error:
                self._report(cause_of(error))
                if not self._verify:
                    return self._entries
                self._offset = self._next_intact()
        if torn or not self._ended:
            # The rest of a span that was being written is not lost: it is yet to come.
            if self._span and not any(isinstance(entry, Damage) for entry in self._entries):
                self._entries.remove(self._span)
            cause = torn or "its END record is missing"
            self._entries.append(Damage(self._path, self._offset, cause, not self._ended))
        return self._entries

    def _take_record(self) -> int:
        record = os.pread(self._file.fileno(), HEADER_SPAN, self._offset)
        kind, size = peek(record)
        if self._offset + size > self._size:
            if self._next_intact() < self._size:
                raise damaged("a record is cut short")
            raise truncated("it stops inside a record")
        if self._verify or kind is not Kind.FRAME:
            record = os.pread(self._file.fileno(), size, self._offset)
            unpack(record)
        if self._ended:
            self._report("records follow the end")
            self._ended = False
        if kind is Kind.FRAME:
            self._add_frame(read_header(record), size)
        elif kind is Kind.NOTE:
            # NaN would make the JSON of `info` invalid.
            self._entries.append(json.loads(json.dumps(read_note(record)), parse_constant=str))
        elif kind is Kind.DESCRIPTION:
            self._begin(described(record))
        else:
            self._end(*read_end(record))
        return size

    def _begin(self, stream: Stream) -> None:
        if self._inside:
            self._report("a stream's end is missing")
        self._stream, self._span, self._inside = stream, None, True
        self._frames = self._reached = 0
        self._entries.append(stream)

    def _end(self, frames: int, last: bool) -> None:
        if self._span:
            self._report(f"a frame at sample {self._span.position} is missing")
        elif not self._inside or frames != self._frames:
            self._report(f"a stream of {frames} frames has {self._frames}")
        self._span, self._inside, self._ended = None, False, last

    def _add_frame(self, header: FrameHeader, size: int) -> None:
        stream, span = self._stream, self._span
        if stream is None or header.stream_id != stream.id:
            raise damaged("a frame's stream is not described")
        if not self._inside:
            self._report("a stream's description is missing")
            self._inside = True
        if span is None or (span.position, span.samples) != (header.position, header.samples):
            if header.position < self._reached:
                raise damaged(f"a frame at sample {header.position} is repeated or out of order")
            span = IndexedSpan(self._path, stream, header.position, header.samples)
        if not _fits(header, span):
            raise damaged(f"a frame at sample {header.position} is out of place")
        if span is not self._span:
            if self._span:
                self._report(f"a frame at sample {self._span.position} is missing")
            self._entries.append(span)
            self._reached = span.stop
        frame = FrameLocation(self._offset, size, header.first, header.count)
        if header.is_channel:
            span.channels[header.first] = frame
        else:
            span.frames.append(frame)
            span.dtype = header.dtype
        self._frames += 1
        last = not header.is_channel and header.first + header.count == stream.detectors
        self._span = None if last and span.whole else span

    def _report(self, cause: str) -> None:
        """One report for each stretch of damage, not for each of its consequences."""
        if not (self._entries and isinstance(self._entries[-1], Damage)):
            self._entries.append(Damage(self._path, self._offset, cause))

    def _next_intact(self) -> int:
        with mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            found = find_record(content, self._offset + 1)
        return self._size if found is None else min(found, self._size)


def _fits(header: FrameHeader, span: IndexedSpan) -> bool:
    if header.is_channel:
        types = list(span.stream.channels.values())[header.first :][:1]
        return header.first not in span.channels and list(map(native, types)) == [header.source]
    taken = span.frames[-1].first + span.frames[-1].rows if span.frames else 0
    return (
        taken <= header.first <= span.stream.detectors - header.count
        and header.source == native(span.stream.dtype)
        and (span.dtype is None or span.dtype == header.dtype)
    )


def spans_of(entries: list[Entry]) -> Iterator[IndexedSpan]:
    return (entry for entry in entries if isinstance(entry, IndexedSpan))
