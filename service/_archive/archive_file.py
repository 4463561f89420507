"""One file of the archive: consecutive spans of one run."""

import logging
import os
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ...codec import FormatError, Stream
from ...codec.internal import Kind, Span, pack_end, pack_note, peek, read_header, read_note
from ...formats.internal import OPEN_FILES, append, remove_drafts, run_file, run_folders, sync
from .._common.state_files import drop_cached, mapped, set_aside, sound_records
from .._protocol.runs import Note
from .._protocol.span_parser import ReceivedSpan

log = logging.getLogger(__name__)

# A file is ended at this size. Until then it cannot be moved away, and a restart reads it through.
FILE_SIZE = 128 << 20
# In a namesake, this tells a file that was removed from one that a crash kept from being written.
WRITTEN = b"written\n"


@dataclass
class ArchiveFile:
    """Its spans reach to position `stop`, and take `size` bytes."""

    path: Path
    follows: int | None = None
    """Where the span before its first one stopped. Only `survey` finds that."""
    stop: int = 0
    frames: int = 0
    size: int = 0
    ended: bool = False
    touched: float = field(default_factory=time.monotonic)

    def add(self, span: ReceivedSpan) -> None:
        self.extend(records_of(span), span.stop, len(span.frames))

    def extend(self, records: Iterable[bytes], stop: int, frames: int) -> None:
        self._append(records)
        self.stop, self.frames = stop, self.frames + frames

    def add_note(self, note: Note) -> None:
        self._append([pack_note(note)])

    def end(self) -> None:
        self._append([pack_end(self.frames, last=True)])
        self.ended = True

    def _append(self, records: Iterable[bytes]) -> None:
        self.size, self.touched = append(self.path, self.size, records), time.monotonic()


def records_of(span: ReceivedSpan) -> list[bytes]:
    return [*map(pack_note, span.notes), *(record for _, record in span.frames)]


def span_follows(position: int, notes: list[Note]) -> int:
    """Where the run's previous span stopped, for a span with these notes."""
    for note in notes:
        start = note.get("position")
        if (note.get("kind"), note.get("stop")) == ("gap", position) and isinstance(start, int):
            return start
    return position


def survey(path: Path) -> ArchiveFile:
    """A file as far as its last whole span, or its END."""
    file = ArchiveFile(path)
    stream, frames, notes = None, 0, []
    span: Span[None] | None = None
    with mapped(path) as content:
        for offset, record in sound_records(content):
            with suppress(FormatError):
                kind, size = peek(record)
                if kind is Kind.DESCRIPTION:
                    stream = Stream.from_record(record)
                elif kind is Kind.END:
                    file.ended = True
                elif kind is Kind.NOTE and not frames:
                    notes.append(read_note(record))
                elif kind is Kind.FRAME:
                    header = read_header(record)
                    if not frames:
                        file.follows = span_follows(header.position, notes)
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


def repair_open_files(archive: Path, aside: Path | None) -> list[str]:
    """End the files that a daemon left open. Returns the names of those that have vanished."""
    vanished = []
    for namesake in (archive / OPEN_FILES).iterdir():
        if not (name := run_file(namesake.name)):
            continue
        is_lost = namesake.read_bytes() == WRITTEN
        for folder in run_folders(archive, name.run):
            remove_drafts(folder)
            if (folder / namesake.name).is_file():
                is_lost = False
                repair(folder / namesake.name, aside)
        if is_lost:
            vanished.append(namesake.name)
        namesake.unlink()
    return vanished


def repair(path: Path, aside: Path | None) -> None:
    """End a file that was being written when its daemon died."""
    drop_cached(path)
    file = survey(path)
    if not file.ended:
        with path.open("rb") as opened:
            opened.seek(file.size)
            tail = opened.read()
        if tail and aside:
            # A torn write was never acknowledged, so it comes again. But this might be an
            # acknowledged span that the disk has damaged since.
            kept, _ = set_aside(aside, tail)
            log.warning("cut the torn tail off %s, and kept it as %s", path, kept)
        if not file.frames:
            path.unlink()
            # Or a power cut could bring it back, when nothing marks it as open any more.
            sync(path.parent)
            return
        os.truncate(path, file.size)
        file.end()
    sync(path)
    sync(path.parent)
