"""Stores each span once, in its place, however often and in whatever order it comes."""

import glob
import hashlib
import logging
import time
from dataclasses import replace
from pathlib import Path

from ...codec import Stream
from ...codec.internal import pack_end
from ...formats.internal import make_folder, remove_drafts, sync, write_whole
from .._common.state_files import set_aside
from .._protocol.runs import Note
from .._protocol.span_parser import CorruptBytes, ReceivedSpan
from .archive_file import ArchiveFile, records_of, repair
from .run_folder import RunFolder
from .salvage import is_whole, narrowed, relabelled, sound_frames

log = logging.getLogger(__name__)

_VOLUME_SIZE = 128 << 20
_IDLE_SECONDS = 3600
_MOST_SHELVES = 4096


class ArchiveWriter:
    """`.open` names the files that lack their END, so that a restart reads only those."""

    def __init__(self, folder: Path, volume_size: int = _VOLUME_SIZE) -> None:
        self.folder = folder
        self.aside = folder / ".damaged"
        self.duplicates = 0
        self.damaged = 0
        self.holes: set[tuple[str, str, int]] = set()
        self._volume_size = volume_size
        self._open = make_folder(folder / ".open")
        self._shelves: dict[tuple[str, str], RunFolder] = {}
        self._unplaced_notes: dict[str, list[Note]] = {}
        remove_drafts(self._open)
        for listing in self._open.iterdir():
            for run_folder in folder.glob(f"*/{glob.escape(listing.name.rpartition('-')[0])}/"):
                remove_drafts(run_folder)
                if (run_folder / listing.name).is_file():
                    repair(run_folder / listing.name, folder / ".torn")
            listing.unlink()

    def store(self, item: ReceivedSpan | CorruptBytes) -> ReceivedSpan | None:
        """Put it on disk. Returns the span as stored, unless it is no span or not a new one."""
        if isinstance(item, CorruptBytes):
            self._set_aside(item.data, item.stream)
            return None
        parcel = replace(item, frames=sound_frames(item))
        if len(parcel.frames) < len(item.frames):
            self._set_aside(b"".join(records_of(item)), item.stream)
        shelf = self._shelf(parcel.stream)
        held = shelf.held(parcel.position, parcel.stop)
        if held >= parcel.stop - parcel.position:
            self.duplicates += 1
            return None
        if not is_whole(parcel):
            return self._store_partial(shelf, parcel)
        if held:
            return self.store(_as_own_run(parcel))
        return self._store_whole(shelf, parcel)

    def close_idle(self, seconds: float = _IDLE_SECONDS) -> None:
        for shelf in self._shelves.values():
            if shelf.volume and time.monotonic() - shelf.volume.touched >= seconds:
                self._close(shelf)

    def close(self) -> None:
        self.close_idle(0)

    def _shelf(self, stream: Stream) -> RunFolder:
        key = (stream.name, stream.run)
        shelf = self._shelves.pop(key) if key in self._shelves else RunFolder(self.folder, *key)
        self._shelves[key] = shelf
        if len(self._shelves) > _MOST_SHELVES:
            oldest = next(iter(self._shelves))
            self._close(self._shelves[oldest])
            del self._shelves[oldest]
        return shelf

    def _store_whole(self, shelf: RunFolder, parcel: ReceivedSpan) -> ReceivedSpan:
        stream, volume = parcel.stream, shelf.volume
        # Before the sound copy is written: a crash in between must not leave the two.
        if (partial := shelf.path(parcel.position, partial=True)).exists():
            partial.replace(make_folder(self.aside) / partial.name)
            sync(shelf.folder)
        unplaced = self._unplaced_notes.get(stream.name, [])
        parcel = replace(parcel, notes=unplaced + parcel.notes)
        follows = _follows(parcel)
        if shelf.has_hole_before(follows) and len(self.holes) < _MOST_SHELVES:
            log.warning("stream %r lacks samples before position %d", stream.name, follows)
            self.holes.add((stream.name, stream.run, follows))
        if (
            volume
            and volume.stop == follows
            and volume.size < self._volume_size
            and volume.path.exists()
        ):
            volume.add(parcel)
        else:
            self._begin_volume(shelf, parcel)
        self.holes.discard((stream.name, stream.run, parcel.stop))
        self._unplaced_notes.pop(stream.name, None)
        return parcel

    def _begin_volume(self, shelf: RunFolder, parcel: ReceivedSpan) -> None:
        self._close_stream(parcel.stream)
        path = shelf.path(parcel.position)
        (self._open / path.name).touch()
        sync(self._open)
        make_folder(shelf.folder)
        records = [parcel.stream.to_record(), *records_of(parcel)]
        write_whole(path, records)
        size = sum(map(len, records))
        shelf.open(parcel.position, ArchiveFile(path, parcel.stop, len(parcel.frames), size))

    def _store_partial(self, shelf: RunFolder, parcel: ReceivedSpan) -> ReceivedSpan | None:
        path, rest = shelf.path(parcel.position, partial=True), narrowed(parcel)
        if rest is None or path.exists():
            self._set_aside(b"".join(records_of(parcel)), None)
            return None
        self._close_stream(parcel.stream)
        make_folder(shelf.folder)
        end = pack_end(len(rest.frames), last=True)
        write_whole(path, [rest.stream.to_record(), *records_of(rest), end])
        self.damaged += 1
        return rest

    def _set_aside(self, data: bytes, stream: Stream | None) -> None:
        path, is_new = set_aside(self.aside, data)
        if not is_new:
            return
        self.damaged += 1
        text = f"{len(data)} damaged bytes are set aside as {path.relative_to(self.folder)}"
        log.error("%s%s", f"stream {stream.name!r}: " if stream else "", text)
        if stream:
            note = {"kind": "damaged", "text": text}
            volume = self._shelf(stream).volume
            if volume and volume.path.exists():
                volume.add_note(note)
            else:
                self._unplaced_notes.setdefault(stream.name, []).append(note)

    def _close_stream(self, stream: Stream) -> None:
        for (name, _), shelf in self._shelves.items():
            if name == stream.name:
                self._close(shelf)

    def _close(self, shelf: RunFolder) -> None:
        if volume := shelf.volume:
            if volume.path.exists():
                volume.end()
            shelf.close()
            (self._open / volume.path.name).unlink(missing_ok=True)


def _follows(parcel: ReceivedSpan) -> int:
    """Where the run's previous span stopped."""
    for note in parcel.notes:
        start = note.get("position")
        is_gap = (note.get("kind"), note.get("stop")) == ("gap", parcel.position)
        if is_gap and isinstance(start, int):
            return start
    return parcel.position


def _as_own_run(parcel: ReceivedSpan) -> ReceivedSpan:
    """For a span that is only partly new, as a spool restored from a backup may send."""
    run = parcel.stream.run
    digest = hashlib.sha256(f"{run} {parcel.position} {parcel.stop}".encode()).hexdigest()
    note = {"kind": "overlap", "text": f"these samples partly repeat those of run {run}"}
    stream = replace(parcel.stream, run=run[:-8] + digest[:8])
    return relabelled(replace(parcel, notes=[*parcel.notes, note]), stream)
