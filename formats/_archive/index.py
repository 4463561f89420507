"""Where the frames of one .tpk file lie, found from their headers, and what is wrong with it."""

import json
import mmap
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...codec import FormatError, Stream
from ...codec.internal import (
    HEADER_SPAN,
    FrameHeader,
    Kind,
    Method,
    RecordValidator,
    Span,
    TooNewError,
    TruncatedError,
    damaged,
    find_record,
    needs_its_row,
    peek,
    read_end,
    read_header,
    read_note,
    truncated,
    unpack,
)
from .._common.gaps import same_run
from .descriptions import described
from .renumbered import SUFFIX, detectors_lost, full_description, rows_by_name, rows_by_number

_UNKNOWN_ROWS = (
    "release 1.0 renumbered these lossy frames, and their true rows are unknown; "
    "a whole file of the same run in the same folder gives them, unless names repeat"
)
_BY_NUMBER = (
    "release 1.0 renumbered the frames of {}, and their labels are taken for their true rows; "
    "if the detectors had numbers for names, put a whole file of the same run beside it"
)

Rows = NDArray[np.intp]


class FrameLocation(NamedTuple):
    offset: int
    size: int
    first: int
    rows: int
    is_exact: bool
    true_first: int | None = None
    """The row that seeded its dither, if that is not `first`."""


@dataclass(slots=True, eq=False, kw_only=True)
class IndexedSpan(Span[FrameLocation]):
    """Where a span's frames lie. In a damaged file, some may be missing."""

    path: Path
    refused: "Damage | None" = None
    """Why frames that are there were left out."""

    def leads_to(self, other: "IndexedSpan") -> bool:
        return self.stop == other.position and same_run(self.stream, other.stream)


class FrameUse(NamedTuple):
    """The rows `own` of a frame, which are the `rows` of a wider stream."""

    span: IndexedSpan
    frame: FrameLocation
    own: Rows
    rows: Rows


@dataclass(slots=True, eq=False, kw_only=True)
class MixedSpan(IndexedSpan):
    """A stretch that has no frames of its own, and takes each detector from its best version."""

    uses: list[FrameUse]
    sides: IndexedSpan
    """The span that gives the side channels."""


def sides_of(span: IndexedSpan) -> IndexedSpan:
    """The span whose file holds this one's side channels."""
    return span.sides if isinstance(span, MixedSpan) else span


def uses_of(span: IndexedSpan) -> list[FrameUse]:
    if isinstance(span, MixedSpan):
        return span.uses
    return [
        FrameUse(span, frame, own, own + frame.first)
        for frame in span.frames
        for own in [np.arange(frame.rows)]
    ]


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


def index_file(
    path: Path, verify: bool = False, known: Stream | None = None, attached: bool = False
) -> list[Entry]:
    """Descriptions, spans, notes and damage, in order.

    verify: read every frame and test its checksum, so that only intact ones are listed.
    known: a description from elsewhere, in case the file's own is damaged.
    attached: list the descriptions and spans of attachments, in place of those of samples.
    """
    with path.open("rb", buffering=0) as file:
        try:
            entries = _Indexer(path, file, verify, known).run()
            if not (verify or _trustworthy(entries, file)):
                entries = _Indexer(path, file, verify=True, known=known).run()
            entries = [entry for entry in entries if _is_attached(entry) in (None, attached)]
            return list(_with_true_rows(entries, file))
        except TooNewError as error:
            raise TooNewError(f"{path}: {error}") from None


def _is_attached(entry: Entry) -> bool | None:
    stream = entry.stream if isinstance(entry, IndexedSpan) else entry
    return stream.attached_to is not None if isinstance(stream, Stream) else None


def _trustworthy(entries: list[Entry], file: IO[bytes]) -> bool:
    """Whether an index that was made without the frames' checksums can be believed.

    A damaged header shows by disagreeing with its span's other frames, or with the next span.
    A frame that has neither is checked by its checksum.
    """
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


def _with_true_rows(entries: list[Entry], file: IO[bytes]) -> Iterator[Entry]:
    """Mend the spans whose rows release 1.0 closed up. A file's name or its notes show them."""
    notes: list[dict[str, Any]] = []
    for entry in entries:
        if isinstance(entry, dict):
            notes.append(entry)
        if isinstance(entry, IndexedSpan):
            lost, notes = detectors_lost(notes, entry.position, entry.stop), []
            if lost or (lost is None and entry.path.name.endswith(SUFFIX)):
                yield from _mended(entry, lost, file)
                continue
        yield entry


def _mended(span: IndexedSpan, lost: int | None, file: IO[bytes]) -> Iterator[Entry]:
    unsure = [frame for frame in span.frames if _needs_its_row(read_frame(file, frame))]
    stream, rows = span.stream, None
    names = [stream.labels[frame.first : frame.first + frame.rows] for frame in span.frames]
    if not unsure:
        yield span
    elif full := full_description(span.path, stream, lost):
        rows = rows_by_name(names, full.labels)
    elif lost and (rows := rows_by_number(names, stream.detectors + lost)):
        yield {"kind": "damaged", "text": _BY_NUMBER.format(span.path.name)}
    if rows:
        span.frames = [
            frame._replace(true_first=row) if frame in unsure else frame
            for frame, row in zip(span.frames, rows, strict=True)
        ]
        yield span
    elif unsure:
        damage = Damage(span.path, unsure[0].offset, _UNKNOWN_ROWS)
        yield damage
        yield replace(span, frames=[f for f in span.frames if f not in unsure], refused=damage)


def _needs_its_row(record: bytes) -> bool:
    try:
        return needs_its_row(record)
    except FormatError:
        return True  # Decoding it will say what is wrong.


def read_frame(file: IO[bytes], frame: FrameLocation) -> bytes:
    return os.pread(file.fileno(), frame.size, frame.offset)


class _Indexer:
    """Walks a file's records, and lists each fault as Damage instead of stopping there."""

    def __init__(self, path: Path, file: IO[bytes], verify: bool, known: Stream | None) -> None:
        self._path, self._file, self._verify = path, file, verify
        self._size = os.fstat(file.fileno()).st_size
        self._offset = 0
        self._entries: list[Entry] = []
        self._validator = RecordValidator(
            partial(IndexedSpan, path=path), on_error=self._report, stream=known
        )

    def run(self) -> list[Entry]:
        torn = None
        while self._offset < self._size and not torn:
            try:
                self._offset += self._take_record()
            except TooNewError:
                raise
            except TruncatedError as error:
                torn = error.cause
            except FormatError as error:
                self._report(error.cause)
                if not self._verify:
                    return self._entries
                self._offset = self._next_intact()
        open_span, ended = self._validator.open_span, self._validator.ended
        if torn or not ended:
            # The rest of a span that was being written is not lost: it is yet to come.
            if open_span and not any(isinstance(entry, Damage) for entry in self._entries):
                self._entries.remove(open_span)
            cause = torn or "its END record is missing"
            self._entries.append(Damage(self._path, self._offset, cause, unfinished=not ended))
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
        self._validator.next_record()
        if kind is Kind.FRAME:
            self._add_frame(read_header(record), size)
        elif kind is Kind.NOTE:
            # NaN would make the JSON of `info` invalid.
            self._entries.append(json.loads(json.dumps(read_note(record)), parse_constant=str))
        elif kind is Kind.DESCRIPTION:
            stream = described(record)
            self._validator.description(stream)
            self._entries.append(stream)
        else:
            self._validator.end(*read_end(record))
        return size

    def _add_frame(self, header: FrameHeader, size: int) -> None:
        previous = self._validator.open_span
        is_exact = header.method is Method.LOSSLESS
        location = FrameLocation(self._offset, size, header.first, header.count, is_exact)
        if (span := self._validator.frame(header, location)) is not previous:
            self._entries.append(span)

    def _report(self, cause: str) -> None:
        """One report for each stretch of damage, not for each of its consequences."""
        if not (self._entries and isinstance(self._entries[-1], Damage)):
            self._entries.append(Damage(self._path, self._offset, cause))

    def _next_intact(self) -> int:
        with mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            found = find_record(content, self._offset + 1)
        return self._size if found is None else min(found, self._size)


def spans_of(entries: Iterable[Entry]) -> Iterator[IndexedSpan]:
    return (entry for entry in entries if isinstance(entry, IndexedSpan))
