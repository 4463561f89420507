"""The second half of the spool: compressed spans, in order, until the ground has them."""

import errno
import logging
import os
import re
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, Field

from ...codec.internal import Bytes
from ...formats.internal import append, make_folder, sync
from .._common.errors import ServiceError
from .run_state import Position

log = logging.getLogger(__name__)

_SEGMENT_NAME = re.compile(r"(\d{12})-(0|[1-9]\d{0,11})\.tpk", re.ASCII)
_LAST_SEGMENT = 10**12 - 1


class OutboxState(BaseModel):
    """What an outbox's owner saves for it. `parts` counts the parts that were given numbers."""

    head: tuple[Annotated[int, Field(ge=0, lt=_LAST_SEGMENT)], Position] = (0, 0)
    tail: tuple[Position, Position] = (0, 0)
    parts: Position = 0


def list_segments(folder: Path) -> list[tuple[int, int]]:
    """The number and the time of creation of each, in order."""
    matches = (_SEGMENT_NAME.fullmatch(path.name) for path in folder.glob("*.tpk"))
    return sorted((int(match[1]), int(match[2])) for match in matches if match)


@dataclass(slots=True)
class Segment:
    """A file of the outbox, which holds its bytes from offset `start` on."""

    number: int
    created: int
    start: int
    size: int = 0
    unreadable: bool = False

    @property
    def name(self) -> str:
        return f"{self.number:012}-{self.created}.tpk"

    @property
    def stop(self) -> int:
        return self.start + self.size


class Outbox:
    """A log of bytes in segment files. Offsets count from the oldest file there at start-up.

    `head` and `tail` are (segment number, offset in it): how far the log is complete, and how far
    it is delivered. Bytes beyond the head are not read, and are cut off by `roll_back`: the journal
    still has their samples. After a start or a failure, it must succeed before the next `write`.
    """

    def __init__(
        self,
        folder: Path,
        aside: Path,
        segment_size: int,
        head: tuple[int, int],
        tail: tuple[int, int],
    ) -> None:
        self.folder = folder
        self.segments: deque[Segment] = deque()
        self.head = head
        self.end = self.delivered = 0
        self._aside = aside
        self._segment_size = segment_size
        self._active: Segment | None = None
        self._written = 0
        self._overlong: list[Segment] = []
        with suppress(OSError):
            make_folder(folder)
        for number, created in list_segments(folder):
            self._recover_segment(Segment(number, created, self.end))
        if (
            self.segments
            and self.segments[0].number == tail[0]
            and tail[1] <= self.segments[0].size
        ):
            self.delivered = tail[1]

    @classmethod
    def recovered(
        cls, folder: Path, aside: Path, segment_size: int, state: OutboxState, was_saved: bool
    ) -> Self:
        """If the state is lost or old, all is sent: the ground knows what it has already.

        One segment beyond a saved head is normal: a crash came before its first commit.
        """
        last = max((number for number, _ in list_segments(folder)), default=0)
        if last + 1 >= _LAST_SEGMENT:
            raise ServiceError(f"{folder} holds a file that is not the uplink's: move it away")
        if last > state.head[0] + was_saved:
            log.error("the state of %s is lost: everything in it will be sent", folder)
            return cls(folder, aside, segment_size, head=(last + 1, 0), tail=(0, 0))
        return cls(folder, aside, segment_size, head=state.head, tail=state.tail)

    @property
    def size(self) -> int:
        return self.end - self.segments[0].start if self.segments else 0

    @property
    def tail(self) -> tuple[int, int]:
        if not self.segments:
            return self.head
        return self.segments[0].number, self.delivered - self.segments[0].start

    def write(self, record: Bytes) -> None:
        if self._active is None:
            segment = Segment(self.head[0] + 1, max(0, int(time.time())), self.end)
            self._active = segment
            (make_folder(self.folder) / segment.name).touch()
        size = self._active.size + self._written
        append(self.folder / self._active.name, size, [record], durable=False)
        self._written += len(record)

    def sync(self) -> tuple[int, int]:
        """Put what was written on disk. Save the head that this returns, then `commit`."""
        assert self._active
        sync(self.folder / self._active.name)
        if not self._active.size:
            sync(self.folder)
        return self._active.number, self._active.size + self._written

    def commit(self) -> None:
        segment = self._active
        assert segment
        if not segment.size:
            self.segments.append(segment)
        segment.size += self._written
        self.head, self.end, self._written = (segment.number, segment.size), segment.stop, 0
        if segment.size >= self._segment_size:
            self._active = None

    def roll_back(self) -> None:
        """Drop what lies beyond the head, durably: once the head has moved on, it would be sent."""
        if self._active:
            self._overlong.append(self._active)
        self._active, self._written = None, 0
        while self._overlong:
            segment = self._overlong[-1]
            path = self.folder / segment.name
            with suppress(FileNotFoundError):
                if segment.size:
                    os.truncate(path, min(segment.size, path.stat().st_size))
                    sync(path)
                else:
                    path.unlink(missing_ok=True)
                    sync(self.folder)
            self._overlong.pop()

    def is_closed(self, segment: Segment) -> bool:
        return segment is not self._active

    def close_segment(self) -> None:
        if self._active and self._active.size and not self._written:
            self._active = None

    def read(self, offset: int, most: int) -> bytes:
        """At least one byte from `offset` on. What the disk cannot give comes as zeros."""
        segment = next(segment for segment in self.segments if offset < segment.stop)
        size = min(most, segment.stop - offset)
        try:
            with (self.folder / segment.name).open("rb", buffering=0) as file:
                data = os.pread(file.fileno(), size, offset - segment.start)
        except OSError as error:
            if error.errno not in (errno.EIO, errno.ENOENT):
                raise
            data = b""
        if len(data) < size and not segment.unreadable:
            log.error("cannot read all of %s: what follows it is sent on", segment.name)
            segment.unreadable = True
        return data.ljust(size, b"\0")

    def free(self, delivered: int) -> None:
        self.delivered = max(self.delivered, delivered)
        if self.delivered == self.end:
            self.close_segment()
        while self.segments and self.segments[0].stop <= self.delivered:
            segment = self.segments[0]
            if not self.is_closed(segment):
                break
            path = self.folder / segment.name
            if segment.unreadable and path.exists():
                path.replace(make_folder(self._aside) / segment.name)
            path.unlink(missing_ok=True)
            self.segments.popleft()

    def _recover_segment(self, segment: Segment) -> None:
        path = self.folder / segment.name
        try:
            size = path.stat().st_size
        except OSError as error:
            log.error("cannot read %s (%s): it is left for the next start", path, error)
            return
        if segment.number < self.head[0]:
            segment.size = size
        elif segment.number == self.head[0]:
            segment.size = min(size, self.head[1])
        if segment.size < size:
            log.warning("cut the torn tail off %s", path)
        # The head's segment may have been cut by an uplink that was killed before it could sync.
        if segment.number >= self.head[0] or not size:
            self._overlong.append(segment)
        if not segment.size:
            return
        self.segments.append(segment)
        self.end = segment.stop
