"""File drop: segments leave through a pickup folder, and arrive through an inbox."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...codec import FormatError, InputError, Stream
from ...codec.internal import TooNewError, pack_end, peek, read_end
from ...formats.internal import make_folder, remove_drafts, write_whole
from .._common.state_files import spare_bytes
from .._protocol.runs import is_uplinks
from .._protocol.span_parser import CorruptBytes, ReceivedSpan, SpanParser
from .outbox import Segment
from .spool import Spool

log = logging.getLogger(__name__)

_PIECE = 1 << 20
_MARKER_SECONDS = 3600
_GROWTH_SECONDS = 5
_REST_SECONDS = 30
_END_SIZE = len(pack_end(0, True))


class Pickup:
    """Hands each closed segment over as a whole .tpk file, followed by its marker."""

    def __init__(self, spool: Spool, folder: Path, marker: str, seconds: float) -> None:
        self._spool = spool
        self._folder = make_folder(folder)
        self._marker = marker
        self._seconds = seconds
        remove_drafts(folder, f"{spool.id}-")

    def export(self, flush: bool) -> int:
        """Hand over the oldest segment, if it is due. Returns its size, or 0."""
        outbox = self._spool.outbox
        if not outbox.segments:
            return 0
        segment = outbox.segments[0]
        if flush or abs(time.time() - outbox.segments[-1].created) >= self._seconds:
            outbox.close_segment()
        if not outbox.is_closed(segment):
            return 0
        # A folder that has gone may be a disk that is not mounted, so it is not made again.
        if spare_bytes(self._folder) < segment.size:
            raise OSError("its disk is full")
        path = self._folder / f"{self._spool.id}-{segment.name}"
        write_whole(path, self._content(segment))
        write_whole(path.with_suffix(self._marker), [f"{segment.size}\n".encode()])
        log.info("handed over %s", path)
        outbox.free(segment.stop)
        return segment.size

    def _content(self, segment: Segment) -> Iterator[bytes]:
        read, last = self._spool.outbox.read, max(segment.start, segment.stop - _END_SIZE)
        for offset in range(segment.start, last, _PIECE):
            yield read(offset, min(_PIECE, last - offset))
        end = read(last, _END_SIZE)
        try:
            yield pack_end(read_end(end)[0], last=True)
        except FormatError:
            yield end


class Inbox:
    """Takes each file whose marker has come, and deletes the two once the archive has it."""

    def __init__(self, folder: Path, marker: str) -> None:
        self.waiting_bytes = 0
        self.waiting_seconds = 0.0
        self.trouble: str | None = None
        self.too_new: str | None = None
        self._folder = make_folder(folder)
        self._marker = marker
        self._rest_until: dict[Path, float] = {}
        self._errors: dict[Path, Exception] = {}

    def ready(self) -> list[Path]:
        found, now = {}, time.time()
        for path in sorted(self._folder.glob("[!.]*.tpk")):
            with suppress(OSError):
                found[path] = path.stat()
        self.waiting_bytes = sum(stat.st_size for stat in found.values())
        self.waiting_seconds = max((now - stat.st_ctime for stat in found.values()), default=0.0)
        self._errors = {path: error for path, error in self._errors.items() if path in found}
        self._rest_until = {path: self._rest_until[path] for path in self._errors}
        ready, self.trouble, self.too_new = [], None, None
        for path, stat in found.items():
            size, age = self._stated_size(path), now - stat.st_ctime
            if size is None:
                if age > _MARKER_SECONDS:
                    self.trouble = f"{path.name!r} has no {self._marker} marker: fetch or make one"
            elif stat.st_size < size:
                if age > _GROWTH_SECONDS:
                    self.trouble = f"{path.name!r} is shorter than its marker says: fetch it again"
            elif not size and not _has_end(path):
                if age > _GROWTH_SECONDS:
                    self.trouble = (
                        f"{path.name!r} lacks its end: fetch it again, or write its size into "
                        "its marker to take what is there"
                    )
            elif time.monotonic() >= self._rest_until.get(path, 0):
                ready.append(path)
        for path, error in self._errors.items():
            if isinstance(error, TooNewError):
                self.too_new = f"cannot read {path.name!r}, because {error}"
            else:
                self.trouble = f"cannot take {path.name!r}, because {error}"
        return ready

    @contextmanager
    def taking(self, path: Path) -> Iterator[None]:
        """A file that cannot be read stays where it is, and the others go on."""
        try:
            yield
        except (OSError, InputError, TooNewError) as error:
            self._errors[path], self._rest_until[path] = error, time.monotonic() + _REST_SECONDS

    def read(self, path: Path) -> Iterator[list[ReceivedSpan | CorruptBytes]]:
        parser = SpanParser()
        with path.open("rb") as file:
            _check_origin(file.read(_PIECE))
            file.seek(0)
            yield from map(parser.feed, iter(lambda: file.read(_PIECE), b""))
        yield parser.finish()

    def remove(self, path: Path) -> None:
        # The file first: a marker without its file does no harm.
        path.unlink(missing_ok=True)
        path.with_suffix(self._marker).unlink(missing_ok=True)

    def _stated_size(self, path: Path) -> int | None:
        """A marker may overtake its file, so ours states the size. Others' may be empty."""
        try:
            with path.with_suffix(self._marker).open("rb") as file:
                text = file.read(32).strip()
        except OSError:
            return None
        return int(text) if text.isdigit() else 0


def _has_end(path: Path) -> bool:
    """A file that is taken while it still arrives loses the rest, and there is no other copy."""
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - _END_SIZE))
            return read_end(file.read())[1]
    except (OSError, TooNewError):
        return True  # Taking it reports these.
    except FormatError:
        return False


def _check_origin(head: bytes) -> None:
    try:
        stream = Stream.from_record(head[: peek(head)[1]])
    except FormatError:
        return
    if not is_uplinks(stream):
        raise InputError("no uplink wrote it: move it away, or stream it with todpack replay --to")
