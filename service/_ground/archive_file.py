"""One file of the archive: consecutive spans of one run."""

import logging
import os
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ...codec import FormatError, Stream
from ...codec.internal import Kind, Span, pack_end, pack_note, peek, read_header
from ...formats.internal import append, sync
from .._common.state_files import drop_cached, mapped, set_aside, sound_records
from .._protocol.runs import Note
from .._protocol.span_parser import ReceivedSpan

log = logging.getLogger(__name__)


@dataclass
class ArchiveFile:
    """Its spans reach to position `stop`, and take `size` bytes."""

    path: Path
    stop: int = 0
    frames: int = 0
    size: int = 0
    ended: bool = False
    touched: float = field(default_factory=time.monotonic)

    def add(self, span: ReceivedSpan) -> None:
        self._append(records_of(span))
        self.stop, self.frames = span.stop, self.frames + len(span.frames)

    def add_note(self, note: Note) -> None:
        self._append([pack_note(note)])

    def end(self) -> None:
        self._append([pack_end(self.frames, last=True)])
        self.ended = True

    def _append(self, records: list[bytes]) -> None:
        self.size, self.touched = append(self.path, self.size, records), time.monotonic()


def records_of(span: ReceivedSpan) -> list[bytes]:
    return [*map(pack_note, span.notes), *(record for _, record in span.frames)]


def survey(path: Path) -> ArchiveFile:
    """A file as far as its last whole span, or its END."""
    file = ArchiveFile(path)
    stream, frames = None, 0
    span: Span[None] | None = None
    with mapped(path) as content:
        for offset, record in sound_records(content):
            with suppress(FormatError):
                kind, size = peek(record)
                if kind is Kind.DESCRIPTION:
                    stream = Stream.from_record(record)
                elif kind is Kind.END:
                    file.ended = True
                elif kind is Kind.FRAME:
                    header = read_header(record)
                    frames += 1
                    if stream:
                        if span is None or not span.covers(header):
                            span = Span(stream, header.position, header.stop)
                        span.add(header, None)
                    # Without a description nothing shows a span to be torn, so nothing is cut.
                    if span is None or span.is_whole:
                        file.stop, file.frames = header.stop, frames
                        file.size = offset + size
    return file


def repair(path: Path, aside: Path) -> None:
    """End a file that was being written when the ground died."""
    drop_cached(path)
    file = survey(path)
    if not file.ended:
        with path.open("rb") as opened:
            opened.seek(file.size)
            tail = opened.read()
        if tail:
            # A torn write was never acknowledged, so it comes again. But this might be an
            # acknowledged span that the disk has damaged since.
            kept, _ = set_aside(aside, tail)
            log.warning("cut the torn tail off %s, and kept it as %s", path, kept)
        if not file.frames:
            path.unlink()
            return
        os.truncate(path, file.size)
        file.end()
    sync(path)
    sync(path.parent)
