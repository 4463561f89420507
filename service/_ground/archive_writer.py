"""Stores each span once, in its place, however often and in whatever order it comes."""

import hashlib
import logging
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from cachetools import LRUCache

from ...codec import Stream
from ...codec.internal import pack_end
from ...formats.internal import OPEN_FILES, make_folder, remove_drafts, sync, write_whole
from .._archive.archive_file import (
    FILE_SIZE,
    WRITTEN,
    ArchiveFile,
    records_of,
    repair_open_files,
    span_follows,
)
from .._archive.run_folder import RunFolder
from .._common.state_files import set_aside
from .._protocol.requests import answer_mark, without_mark
from .._protocol.runs import Note, split_key, stream_key
from .._protocol.span_parser import CorruptBytes, ReceivedSpan
from .salvage import fitting_frames, is_sound, moved, narrowed

log = logging.getLogger(__name__)

# A file is ended after this long with no span.
_IDLE_SECONDS = 3600
# These only bound memory. A run that is forgotten is read from its folder again.
_MOST_RUNS = 4096
_MOST_HOLES = 4096


class ArchiveWriter:
    """The folder `.open` names the files that lack their END, so a restart repairs only those.

    `holes` are (stream, run, position) that lack the span before them. `reached` has the run and
    stop of each stream's latest span, whose file may be gone. `vanished` lists the files that were
    removed while they were open. Streams go by their `stream_key`.
    """

    def __init__(self, folder: Path, file_size: int = FILE_SIZE) -> None:
        self.folder = folder
        self.aside = folder / ".damaged"
        self.duplicates = 0
        self.damaged = 0
        self.holes: set[tuple[str, str, int]] = set()
        self.reached: dict[str, tuple[str, int]] = {}
        self._file_size = file_size
        # Folders whose last change may not be on the disk. Nothing is stored until it is.
        self._unsynced: list[Path] = []
        self._open = make_folder(folder / OPEN_FILES)
        self._runs: LRUCache[tuple[str, ...], RunFolder] = LRUCache(_MOST_RUNS)
        # By stream, the run that has a file open.
        self._writing: dict[str, RunFolder] = {}
        self._unplaced_notes: dict[str, list[Note]] = {}
        remove_drafts(self._open)
        self.vanished = repair_open_files(folder, folder / ".torn")
        self._unsynced.append(self._open)

    def store(self, item: ReceivedSpan | CorruptBytes) -> ReceivedSpan | None:
        """Put it on disk. Returns the span as stored, unless it is no span or no new live one."""
        self._sync_folders()
        if isinstance(item, CorruptBytes):
            # Damage to an answer costs the run's own files nothing, so they get no note.
            is_live = item.stream and not answer_mark(item.stream)
            self._set_aside(item.data, item.stream if is_live else None)
            return None
        if mark := answer_mark(item.stream):
            if is_sound(item):
                self._store_upgrade(moved(item, without_mark(item.stream)), *mark)
            return None
        fitting = fitting_frames(item)
        span = replace(item, frames=[*fitting.channels.values(), *fitting.frames])
        if len(span.frames) < len(item.frames):
            self._set_aside(b"".join(records_of(item)), item.stream)
        run = self._run_folder(span.stream)
        held = run.held(span.position, span.stop)
        if held >= span.stop - span.position:
            self.duplicates += 1
            self.holes.discard((stream_key(span.stream), span.stream.run, span.stop))
            return None
        if held:
            stored = self.store(_as_own_run(span))
        elif fitting.is_whole:
            stored = self._store_whole(run, span)
        else:
            stored = self._store_partial(run, span)
        self._note_place(run, span)
        return stored

    def find_refilled(self) -> None:
        """Forget the holes that upgrades have filled, by request or by a merge."""
        for key, run, position in list(self.holes):
            if self._folder_of(key, run).is_refilled_before(position):
                self.holes.discard((key, run, position))

    def close_idle(self, seconds: float = _IDLE_SECONDS) -> None:
        for run in list(self._writing.values()):
            file = run.open_file
            if file and (time.monotonic() - file.touched >= seconds or not file.path.exists()):
                self._close(run)

    def close(self) -> None:
        self.close_idle(0)

    def forget_runs(self) -> None:
        """After a wipe: what comes again is no duplicate."""
        self.close()
        self._runs.clear()

    def _run_folder(self, stream: Stream) -> RunFolder:
        return self._folder_of(stream_key(stream), stream.run)

    def _folder_of(self, *key: str) -> RunFolder:
        if key not in self._runs:
            if len(self._runs) == self._runs.maxsize:
                self._close(self._runs.popitem()[1])
            self._runs[key] = RunFolder(self.folder, *key)
        run = self._runs[key]
        if run.open_file and not run.open_file.path.exists():
            self._close(run)
        return run

    def _note_place(self, run: RunFolder, span: ReceivedSpan) -> None:
        name, follows = stream_key(span.stream), span_follows(span.position, span.notes)
        is_next = self.reached.pop(name, None) == (span.stream.run, follows)
        if not is_next and run.has_hole_before(follows) and len(self.holes) < _MOST_HOLES:
            log.warning("%s", lack(name, follows))
            self.holes.add((name, span.stream.run, follows))
        self.holes.discard((name, span.stream.run, span.stop))
        self.reached[name] = span.stream.run, span.stop
        if len(self.reached) > _MOST_RUNS:
            del self.reached[next(iter(self.reached))]

    def _store_whole(self, run: RunFolder, span: ReceivedSpan) -> ReceivedSpan:
        file = run.open_file
        # Before the sound copy is written: a crash in between must not leave the two.
        if (partial := run.file_path(span.position, "partial")).exists():
            partial.replace(make_folder(self.aside) / partial.name)
            self._sync_folders(self.aside, self.folder, run.path)
        span = replace(span, notes=self._unplaced_notes.get(run.stream, []) + span.notes)
        if (
            file
            and file.stop == span_follows(span.position, span.notes)
            and file.size < self._file_size
        ):
            file.add(span)
        else:
            self._begin_file(run, span)
        self._unplaced_notes.pop(run.stream, None)
        return span

    def _begin_file(self, run: RunFolder, span: ReceivedSpan) -> None:
        self._close_stream(span.stream)
        path = run.file_path(span.position)
        listing = make_folder(self._open) / path.name
        listing.write_bytes(b"")
        sync(self._open)
        records = [span.stream.to_record(), *records_of(span)]
        self._create(path, records)
        size = sum(map(len, records))
        file = ArchiveFile(path, stop=span.stop, frames=len(span.frames), size=size)
        run.open(span.position, file)
        self._writing[run.stream] = run
        with suppress(OSError):
            listing.write_bytes(WRITTEN)

    def _store_upgrade(self, span: ReceivedSpan, kind: str, request: str) -> None:
        run = self._run_folder(span.stream)
        path = run.file_path(span.position, kind, request)
        if path.exists():
            self._sync_folders(run.path)
            self.duplicates += 1
        else:
            end = pack_end(len(span.frames), last=True)
            self._create(path, [span.stream.to_record(), *records_of(span), end])

    def _store_partial(self, run: RunFolder, span: ReceivedSpan) -> ReceivedSpan | None:
        path, rest = run.file_path(span.position, "partial"), narrowed(span)
        if rest is None or path.exists():
            self._sync_folders(run.path)
            self._set_aside(b"".join(records_of(span)), None)
            return None
        self._close_stream(span.stream)
        end = pack_end(len(rest.frames), last=True)
        self._create(path, [rest.stream.to_record(), *records_of(rest), end])
        self.damaged += 1
        return rest

    def _create(self, path: Path, records: list[bytes]) -> None:
        """A file that a failure left behind would be stored again elsewhere, so none is left."""
        make_folder(path.parent)
        # That a folder is there does not show that the try which made it also synced it.
        self._sync_folders(path.parent.parent, self.folder)
        try:
            write_whole(path, records)
        except OSError:
            self._unsynced.append(path.parent)
            path.unlink(missing_ok=True)
            raise

    def _sync_folders(self, *folders: Path) -> None:
        self._unsynced += folders
        while self._unsynced:
            with suppress(FileNotFoundError):  # It was empty, and has been pruned.
                sync(self._unsynced[0])
            del self._unsynced[0]

    def _set_aside(self, data: bytes, stream: Stream | None) -> None:
        path, is_new = set_aside(self.aside, data)
        # Also if they were there: an earlier try may have failed before it had synced them.
        self._sync_folders(self.aside, self.folder)
        if not is_new:
            return
        self.damaged += 1
        text = f"{len(data)} damaged bytes are set aside as {path.relative_to(self.folder)}"
        log.error("%s%s", f"stream {stream.name!r}: " if stream else "", text)
        if stream:
            note = {"kind": "damaged", "text": text}
            file = self._run_folder(stream).open_file
            if file:
                file.add_note(note)
            else:
                self._unplaced_notes.setdefault(stream_key(stream), []).append(note)

    def _close_stream(self, stream: Stream) -> None:
        if run := self._writing.get(stream_key(stream)):
            self._close(run)

    def _close(self, run: RunFolder) -> None:
        if file := run.open_file:
            if file.path.exists():
                file.end()
            else:
                self.vanished.append(file.path.name)
            run.close()
            del self._writing[run.stream]
            (self._open / file.path.name).unlink(missing_ok=True)
            self._sync_folders(self._open)


def lack(key: str, position: int) -> str:
    name, is_attached = split_key(key)
    what = "attachments before their byte" if is_attached else "samples before position"
    return f"stream {name!r} lacks {what} {position}"


def _as_own_run(span: ReceivedSpan) -> ReceivedSpan:
    """For a span that is only partly new, as a spool restored from a backup may send."""
    run = span.stream.run
    digest = hashlib.sha256(f"{run} {span.position} {span.stop}".encode()).hexdigest()
    note = {"kind": "overlap", "text": f"these samples partly repeat those of run {run}"}
    stream = replace(span.stream, run=run[:-8] + digest[:8])
    return moved(replace(span, notes=[*span.notes, note]), stream)
