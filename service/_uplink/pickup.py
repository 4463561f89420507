"""The uplink's end of file drop, for a link that carries files and cannot acknowledge.

The uplink copies each closed segment of its outbox into the pickup folder as an ordinary .tpk
file, atomically. Then it writes a marker file that holds the size, and frees the segment. From
then on the file is the only copy, and someone else's program carries both files to the inbox.

They may arrive late, twice, in any order or a piece at a time. So the ground (`_ground/inbox.py`)
takes a file only when its marker is there and the size agrees, and deletes the two only once the
archive has synced every span. The archive drops repeats and puts late spans in their place.
The numbers in the files' names are consecutive, which shows the ground a file that never came.
"""

import logging
import time
from collections.abc import Iterator
from pathlib import Path

from ...codec import FormatError
from ...codec.internal import pack_end, read_end
from ...formats.internal import make_top_folder, remove_drafts, sync, write_whole
from .._common.state_files import spare_bytes
from .outbox import Segment
from .spool import Spool

log = logging.getLogger(__name__)

_READ_SIZE = 1 << 20  # a round bound on memory
_END_SIZE = len(pack_end(0, last=True))


class Pickup:
    """Hands each closed segment over as a whole .tpk file, followed by its marker."""

    def __init__(self, spool: Spool, folder: Path, marker: str, seconds: float) -> None:
        self._spool = spool
        self._folder = make_top_folder(folder)
        self._device = folder.stat().st_dev
        self._unsynced: list[Path] = []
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
        self._restore_folder()
        if spare_bytes(self._folder) < segment.size:
            raise OSError("its disk is full")
        path = self._folder / f"{self._spool.id}-{segment.name}"
        write_whole(path, self._content(segment))
        write_whole(path.with_suffix(self._marker), [f"{segment.size}\n".encode()])
        log.info("handed over %s", path)
        outbox.free(segment.stop)
        return segment.size

    def _restore_folder(self) -> None:
        """An empty folder may have been pruned. But one on a disk that is gone must stay away."""
        if not self._folder.is_dir():
            parents = self._folder.resolve().parents
            depth = next(index for index, parent in enumerate(parents) if parent.is_dir())
            if parents[depth].stat().st_dev != self._device:
                raise OSError(f"the disk of {self._folder} is not mounted")
            self._unsynced += parents[: depth + 1]
            self._folder.resolve().mkdir(parents=True, exist_ok=True)
        while self._unsynced:
            sync(self._unsynced[-1])
            self._unsynced.pop()

    def _content(self, segment: Segment) -> Iterator[bytes]:
        """The segment, with its final END record marked as the file's last."""
        read, last = self._spool.outbox.read, max(segment.start, segment.stop - _END_SIZE)
        for offset in range(segment.start, last, _READ_SIZE):
            yield read(offset, min(_READ_SIZE, last - offset))
        end = read(last, _END_SIZE)
        try:
            yield pack_end(read_end(end)[0], last=True)
        except FormatError:
            yield end
