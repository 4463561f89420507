"""The uplink's end of file drop, for a link that carries files and cannot acknowledge.

The uplink copies each closed segment of its outbox into the pickup folder as an ordinary .tpk
file, atomically. Then it writes a marker file that holds the size, and frees the segment. From
then on the file is the only copy, and someone else's program carries both files to the inbox.

They may arrive late, twice, in any order or a piece at a time. So the ground (`_ground/inbox.py`)
takes a file only when its marker is there and the size agrees, and deletes the two only once the
archive has synced every span. The archive drops repeats and puts late spans in their place.
"""

import logging
import time
from collections.abc import Iterator
from pathlib import Path

from ...codec import FormatError
from ...codec.internal import pack_end, read_end
from ...formats.internal import make_folder, remove_drafts, write_whole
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
        """The segment, with its final END record marked as the file's last."""
        read, last = self._spool.outbox.read, max(segment.start, segment.stop - _END_SIZE)
        for offset in range(segment.start, last, _READ_SIZE):
            yield read(offset, min(_READ_SIZE, last - offset))
        end = read(last, _END_SIZE)
        try:
            yield pack_end(read_end(end)[0], last=True)
        except FormatError:
            yield end
