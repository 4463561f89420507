"""Keeps each span on a thread of its own, so that a disk which hangs cannot stop the link."""

import errno
import fcntl
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import IO

from ....codec import Stream
from ....formats.internal import (
    GROUND_MARK,
    KEPT_MARK,
    STATUS_FILE,
    has_runs,
    make_top_folder,
    printable,
    sync,
)
from ..._daemon.status import KeepStatus
from ..._protocol.requests import PartMark
from ..._protocol.runs import Note, stream_key
from ..journal_file import RawSpan
from .part_log import LoggedPart, log_part, prune_parts
from .writer import KeptWriter, list_kept

# Round figures: how long a span that is ready for the link waits for its copy, the longest that
# this keeps the daemon from its sockets, and the pause between two looks at an idle disk.
_PATIENCE_SECONDS = 10
_WAIT_SECONDS = 0.005
_TEND_SECONDS = 1.0
# Shorter than a span lasts in real time, so only an uplink that stays behind stays hurried.
_HURRY_SECONDS = 20
# The part log is kept for this long before the oldest file, which was written for as long.
_LOG_MARGIN_SECONDS = 2 * 3600


class KeptCopy:
    """`trouble` is the text of the `keep` alarm. `missed` counts the spans that were not kept."""

    def __init__(self, folder: Path, limit: int | None, spool: Path) -> None:
        self.folder = folder
        self.missed = 0
        self.shares_disk = False
        """With the spool, which then has the first claim to its room."""
        self._limit, self._spool = limit, spool
        self.thread = ThreadPoolExecutor(1)
        """Answers code their frames on it too, since each coding thread holds 80 MB."""
        self._lister = ThreadPoolExecutor(1)
        self._writer: KeptWriter | None = None
        self._device: int | None = None
        self._lock: IO[bytes] | None = None
        self._failure: str | None = None
        self._job: Future[None] | None = None
        self._began = self._pruned = self._hurried_at = -float("inf")
        self._is_given_up = self._is_span_unkept = False
        self._reserve = 0

    @property
    def size(self) -> int:
        return writer.size if (writer := self._writer) else 0

    @property
    def since(self) -> float | None:
        return writer.since if (writer := self._writer) else None

    @property
    def status(self) -> KeepStatus:
        folder = printable(str(self.folder.absolute()))
        return KeepStatus(folder=folder, bytes=self.size, since=self.since, missed=self.missed)

    @property
    def is_busy(self) -> bool:
        return bool(self._job and not self._job.done())

    @property
    def is_usable(self) -> bool:
        return self._writer is not None

    @property
    def trouble(self) -> str | None:
        is_stuck = self.is_busy and self._is_given_up
        reason = "its disk is too slow, or hangs" if is_stuck else self._failure
        remedy = "check the folder and its disk. The link goes on, but the copy has a hole"
        return reason and f"cannot keep data in {self.folder} ({reason}): {remedy}"

    def tend(self, journal_size: int) -> None:
        # The spool needs room to pack its journal, and as much again for what comes meanwhile.
        self._reserve = 2 * journal_size
        if not self.is_busy and time.monotonic() - self._began > _TEND_SECONDS:
            self._start(self._tend)

    def keep(
        self,
        stream: Stream,
        span: RawSpan,
        notes: list[Note],
        mark: PartMark,
        sound: Future[None],
    ) -> Iterator[None]:
        """Start to keep a span, once it is known to be `sound`. Iterate the result to wait."""
        if self.is_busy and self._is_given_up:
            self.missed += 1
            return iter(())

        def write(writer: KeptWriter) -> None:
            sound.result()
            self._is_span_unkept = True  # and stays so if this raises
            writer.write(stream, span, notes, self._reserve * self.shares_disk, self._is_hurried)
            place = stream_key(stream), stream.run, span.position, span.stop
            log_part(self.folder, mark, LoggedPart(mark.number, *place))
            self._is_span_unkept = False

        return self._waiting(self._start(write))

    def hurry(self) -> None:
        """Keep frames verbatim for a while. Lossless coding takes longer than lossy."""
        self._hurried_at = time.monotonic()

    def close(self) -> None:
        if self._job and not (self.is_busy and self._is_given_up):
            wait([self._start(KeptWriter.close) if self._writer else self._job], _PATIENCE_SECONDS)

    def _is_hurried(self) -> bool:
        return time.monotonic() - self._hurried_at < _HURRY_SECONDS

    def _start(self, task: Callable[[KeptWriter], None]) -> Future[None]:
        self._began, self._is_given_up = time.monotonic(), False
        self._job = self.thread.submit(self._attempt, task)
        return self._job

    def _waiting(self, job: Future[None]) -> Iterator[None]:
        began = time.monotonic()
        while not wait([job], _WAIT_SECONDS).done and time.monotonic() - began < _PATIENCE_SECONDS:
            if time.monotonic() - began > _PATIENCE_SECONDS / 2:
                self.hurry()
            yield
        self._is_given_up = not job.done()
        self.missed += self._is_given_up or job.exception() is not None

    def _tend(self, writer: KeptWriter) -> None:
        writer.tend(self._reserve * self.shares_disk)
        if time.monotonic() - self._pruned > _LOG_MARGIN_SECONDS and writer.oldest_written:
            self._pruned = time.monotonic()
            prune_parts(self.folder, writer.oldest_written - _LOG_MARGIN_SECONDS)

    def _attempt(self, task: Callable[[KeptWriter], None]) -> None:
        """A first failure may be a passing one, or a full disk that gave no warning."""
        try:
            try:
                task(self._opened())
            except OSError as error:
                self._writer = None
                writer = self._opened()
                if error.errno in (errno.ENOSPC, errno.EDQUOT) and self._is_span_unkept:
                    writer.remove(1)
                task(writer)
        except Exception as error:
            self._writer, self._failure = None, getattr(error, "strerror", None) or str(error)
            raise
        # Only a span that is kept shows that the disk takes data again.
        if not self._is_span_unkept:
            self._failure = None

    def _opened(self) -> KeptWriter:
        """The folder may have been put on another disk, but must not fall back to the one below."""
        place = self.folder.resolve()
        nearest = next(path for path in (place, *place.parents) if path.exists())
        device, spool_device = nearest.stat().st_dev, self._spool.stat().st_dev
        if self._device not in (None, device):
            self._writer = None
            if device in (spool_device, Path(place.anchor).stat().st_dev):
                raise OSError(errno.ENODEV, "its disk is not mounted")
        if self._writer is None or nearest != place:
            self._writer = None
            self._claim()
            self._device, self.shares_disk = device, device == spool_device
            self._writer = KeptWriter(
                self.folder, self._limit, lambda: self._lister.submit(list_kept, self.folder)
            )
        return self._writer

    def _claim(self) -> None:
        """Old files in it will be removed, so it must be this uplink's alone."""
        folder = make_top_folder(self.folder)
        is_daemons = (folder / GROUND_MARK).exists() or (folder / STATUS_FILE).exists()
        if is_daemons or (not (folder / KEPT_MARK).exists() and has_runs(folder)):
            raise OSError(errno.EEXIST, "it holds other data, so --keep needs another folder")
        if self._lock:
            self._lock.close()
        self._lock = (folder / KEPT_MARK).open("ab")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OSError(errno.EBUSY, "another uplink keeps its own there") from None
        sync(folder)
