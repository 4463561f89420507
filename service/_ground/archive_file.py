"""One file of the archive: consecutive spans of one run."""

import logging
import os
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ...codec import FormatError, Stream
from ...codec.internal import Kind, pack_end, pack_note, peek, read_header
from ...formats.internal import append, sync
from .._common.state_files import mapped, set_aside, sound_records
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

    def add(self, parcel: ReceivedSpan) -> None:
        self._append(records_of(parcel))
        self.stop, self.frames = parcel.stop, self.frames + len(parcel.frames)

    def add_note(self, note: Note) -> None:
        self._append([pack_note(note)])

    def end(self) -> None:
        self._append([pack_end(self.frames, last=True)])
        self.ended = True

    def _append(self, records: list[bytes]) -> None:
        self.size, self.touched = append(self.path, self.size, records), time.monotonic()


def records_of(parcel: ReceivedSpan) -> list[bytes]:
    return [*map(pack_note, parcel.notes), *(record for _, record in parcel.frames)]


def survey(path: Path) -> ArchiveFile:
    """A file as far as its last whole span, or its END."""
    volume = ArchiveFile(path)
    stream, position, rows, frames = None, None, 0, 0
    with mapped(path) as content:
        for offset, record in sound_records(content):
            with suppress(FormatError):
                kind, size = peek(record)
                if kind is Kind.DESCRIPTION:
                    stream = Stream.from_record(record)
                elif kind is Kind.END:
                    volume.ended = True
                elif kind is Kind.FRAME:
                    header = read_header(record)
                    if header.position != position:
                        position, rows = header.position, 0
                    rows, frames = rows + header.count, frames + 1
                    # Without a description nothing shows a span to be torn, so nothing is cut.
                    if stream is None or rows == stream.detectors + len(stream.channels):
                        volume.stop, volume.frames = header.position + header.samples, frames
                        volume.size = offset + size
    return volume


def repair(path: Path, aside: Path) -> None:
    """End a file that was being written when the ground died."""
    volume = survey(path)
    if not volume.ended:
        with path.open("rb") as file:
            file.seek(volume.size)
            tail = file.read()
        if tail:
            # Almost surely it was never acknowledged and comes again. But it might be rot.
            kept, _ = set_aside(aside, tail)
            log.warning("cut the torn tail off %s, and kept it as %s", path, kept)
        if not volume.frames:
            path.unlink()
            return
        os.truncate(path, volume.size)
        volume.end()
    sync(path)
    sync(path.parent)
