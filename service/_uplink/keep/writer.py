"""Writes the kept copy: an ordinary archive, from which the oldest files go first."""

import errno
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ....codec import Settings, Stream
from ....codec.internal import Array, SpanEncoder, pack_note
from ....formats.internal import (
    OPEN_FILES,
    first_time,
    holds_attachments,
    make_folder,
    run_files,
    sync,
    write_whole,
)
from ..._archive.archive_file import FILE_SIZE, ArchiveFile, repair_open_files, span_follows
from ..._archive.run_folder import RunFolder
from ..._common.state_files import spare_bytes
from ..._protocol.ingest_messages import sample_size
from ..._protocol.runs import Note, stream_key
from ..journal_file import RawSpan

_EXACT = Settings(lossless=True)
# A file is ended after this long, so that it never holds data of very different ages.
_FILE_SECONDS = 3600
# Space is freed a file at a time, so a file covers at most this share of what there is room for.
_SHARE_OF_ROOM = 1 / 16
_MOST_OPEN = 1024  # A round bound on memory.


@dataclass(slots=True)
class KeptFile:
    path: Path
    size: int


@dataclass
class _OpenRun:
    folder: RunFolder
    file: ArchiveFile
    listed: KeptFile
    encoder: SpanEncoder
    began: float
    written_before: int


def list_kept(folder: Path) -> deque[KeptFile]:
    """Oldest first. Within a stream the names decide, since a clock may have been set back."""
    found = []
    for stream in folder.glob("[!.]*/"):
        latest = 0.0
        for run in sorted(stream.glob("[!.]*/")):
            for path in (run / str(name) for name in run_files(run)):
                with suppress(FileNotFoundError):
                    stat = path.stat()
                    latest = max(latest, stat.st_mtime)
                    found.append((latest, path, stat.st_size))
    return deque(KeptFile(path, size) for _, path, size in sorted(found))


class KeptWriter:
    """After any failure, make a new one: it ends the files that the last left open.

    `listing` starts `list_kept` on another thread. A full disk has very many files, so spans are
    written meanwhile, and only making room waits for it.
    """

    def __init__(
        self, folder: Path, limit: int | None, listing: Callable[[], Future[deque[KeptFile]]]
    ) -> None:
        self.folder = folder
        self.size = 0
        self.since: float | None = None
        """The time of the oldest file's first sample, or else that of the file."""
        self._limit = limit
        self._marks = make_folder(folder / OPEN_FILES)
        self._open: dict[str, _OpenRun] = {}
        self._files: deque[KeptFile] = deque()
        self._oldest: Path | None = None
        self._written = 0
        repair_open_files(folder, aside=None)
        self._older: Future[deque[KeptFile]] | None = listing()

    @property
    def oldest_written(self) -> float | None:
        return self._files[0].path.stat().st_mtime if self._files and not self._older else None

    def write(
        self,
        stream: Stream,
        span: RawSpan,
        notes: list[Note],
        reserve: int,
        is_hurried: Callable[[], bool],
    ) -> None:
        """Returns once the span is synced. `reserve` is the room to leave on the disk.

        Frames are kept verbatim while it `is_hurried`.
        """
        key = stream_key(stream)
        self.tend(reserve, coming=sample_size(stream) * (span.stop - span.position))
        run = self._open.get(key)
        follows = span_follows(span.position, notes)
        if run and (run.encoder.stream != stream or run.file.stop != follows):
            self._end(key)
        position = span.position
        if key not in self._open:
            # A crash between keeping a span and committing it brings the span again, maybe longer.
            folder = RunFolder(self.folder, key, stream.run)
            position += folder.held(span.position, span.stop)
            if position >= span.stop:
                return
            self._begin(folder, stream, position, span.stop - position)
        run, skipped = self._open[key], position - span.position

        def read(array: int, rows: slice) -> Array:
            return np.ascontiguousarray(span.read(array, rows)[:, skipped:])

        def records() -> Iterator[bytes]:
            yield from map(pack_note, () if skipped else notes)
            jobs = partial(run.encoder.jobs, read, position, span.stop - position, _EXACT)
            for small, quick in zip(jobs(), jobs(is_verbatim=True), strict=True):
                yield quick() if is_hurried() else small()

        run.file.extend(records(), span.stop, run.encoder.frames_per_span)
        self._count(run)
        self.tend(reserve)

    def tend(self, reserve: int, coming: int = 0) -> None:
        """End the files that are due, and remove the oldest until there is room for `coming`."""
        # Twice the spool's own reserve, so that a disk which they share never holds producers back.
        spare = spare_bytes(self.folder, reserves=2) - reserve
        most = _SHARE_OF_ROOM * min(self._limit or math.inf, self.size + spare)
        for key, run in list(self._open.items()):
            is_old = time.monotonic() - run.began > _FILE_SECONDS
            is_far_back = self._written - run.written_before > most
            is_gone = not run.file.path.exists()
            if is_old or is_far_back or is_gone or run.file.size >= FILE_SIZE:
                self._end(key)
        lack = coming - spare
        self._take_listing(must=lack > 0)
        if lack > self.size:
            raise OSError(errno.ENOSPC, "its disk is full of other files")
        excess = self.size + coming - self._limit if self._limit and not self._older else 0
        self.remove(max(lack, excess), keep_newest=not coming)
        self._find_reach()

    def remove(self, size: int, keep_newest: bool = False) -> None:
        """At least this many bytes, if there are so many."""
        self._take_listing(must=size > 0)
        while size > 0 and len(self._files) > keep_newest:
            oldest = self._files[0]
            for key in [key for key, run in self._open.items() if run.listed is oldest]:
                self._end(key)
            oldest.path.unlink(missing_ok=True)
            with suppress(OSError):
                oldest.path.parent.rmdir()
            self._files.popleft()
            self.size -= oldest.size
            size -= oldest.size

    def close(self) -> None:
        for key in list(self._open):
            self._end(key)

    def _take_listing(self, must: bool) -> None:
        if self._older and (must or self._older.done()):
            own = {file.path for file in self._files}
            older = [file for file in self._older.result() if file.path not in own]
            self._files.extendleft(reversed(older))
            self.size += sum(file.size for file in older)
            self._older = None

    def _find_reach(self) -> None:
        # Files may be moved away, as to a disk that is to be shipped.
        while self._files and not self._older and not self._files[0].path.exists():
            self.size -= self._files.popleft().size
        samples = (file.path for file in self._files if not holds_attachments(file.path))
        oldest = None if self._older else next(samples, None)
        if oldest != self._oldest:
            self._oldest, self.since = (
                oldest,
                (first_time(oldest) or oldest.stat().st_mtime) if oldest else None,
            )

    def _begin(self, folder: RunFolder, stream: Stream, position: int, samples: int) -> None:
        if len(self._open) >= _MOST_OPEN:
            self._end(next(iter(self._open)))
        path, description = folder.file_path(position), stream.to_record()
        (make_folder(self._marks) / path.name).touch()
        sync(self._marks)
        make_folder(path.parent)
        # That a folder is there does not show that the try which made it also synced it.
        for parent in (path.parent.parent, self.folder):
            sync(parent)
        write_whole(path, [description])
        run = self._open[folder.stream] = _OpenRun(
            folder,
            ArchiveFile(path, stop=position, size=len(description)),
            KeptFile(path, 0),
            SpanEncoder(stream, samples),
            time.monotonic(),
            self._written,
        )
        self._files.append(run.listed)
        self._count(run)

    def _count(self, run: _OpenRun) -> None:
        added, run.listed.size = run.file.size - run.listed.size, run.file.size
        self.size += added
        self._written += added

    def _end(self, key: str) -> None:
        run = self._open.pop(key)
        if run.file.path.exists():
            run.file.end()
            self._count(run)
        (self._marks / run.file.path.name).unlink(missing_ok=True)
