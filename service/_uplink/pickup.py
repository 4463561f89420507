"""The uplink's end of file drop, for a link that carries files and cannot acknowledge.

The uplink copies each closed segment of its outbox into the pickup folder as an ordinary .tpk
file, atomically. Then it writes a marker file that holds the size, and frees the segment. From
then on the file is the only copy, and someone else's program carries both files to the inbox.

They may arrive late, twice, in any order or a piece at a time. So the ground (`_ground/inbox.py`)
takes a file only when its marker is there and the size agrees, and deletes the two only once the
archive has synced every span. The archive drops repeats and puts late spans in their place.
Each lane's files are numbered without a break, which shows the ground a file that never came.
"""

import logging
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from ...codec import FormatError
from ...codec.internal import pack_end, read_end
from ...formats.internal import make_top_folder, remove_drafts, sync, write_whole
from .._common.errors import MessageError
from .._common.state_files import spare_bytes
from .._protocol.drop_files import drop_name
from .._protocol.requests import ANSWER_LANE, MAX_REQUEST_SIZE, Request, unsealed_request
from .lanes import Lane, take_turn
from .outbox import Segment
from .quota.controller import QuotaController
from .spool import Spool

log = logging.getLogger(__name__)

_READ_SIZE = 1 << 20  # a round bound on memory
_END_SIZE = len(pack_end(0, last=True))
# Round figures. Urgent data and answers wait this long for their segment to fill. A request that
# does not open may still be arriving, so it is refused only after several looks.
_PROMPT_SECONDS = 1
_LOOK_SECONDS, _LOOKS_BEFORE_REFUSAL = 0.5, 10


class Pickup:
    """Hands each closed segment over as a whole .tpk file, followed by its marker."""

    def __init__(
        self,
        spool: Spool,
        folder: Path,
        marker: str,
        seconds: float,
        lanes: list[Lane],
        quota: QuotaController | None = None,
    ) -> None:
        self._spool, self._lanes, self._quota = spool, lanes, quota
        self._look_at = 0.0
        self._unusable: dict[Path, int] = {}
        self._folder = make_top_folder(folder)
        self._device = folder.stat().st_dev
        self._unsynced: list[Path] = []
        self._marker = marker
        self._seconds = seconds
        remove_drafts(folder, f"{spool.id}-")

    def export(self, flush: bool) -> int:
        """Hand over one segment, if any is due. Returns the bytes that it took, or 0."""
        due = {
            lane: lane.outbox.segments[0].size for lane in self._lanes if self._is_due(lane, flush)
        }
        others_wait = any(not lane.is_urgent for lane in due)
        ready = {lane: size for lane, size in due.items() if self._fits(lane, size, others_wait)}
        # Answers must not slip past live data that waits for room in the quota.
        lane = take_turn(ready, [lane for lane in due if not lane.is_urgent], due)
        if lane is None:
            return 0
        segment = lane.outbox.segments[0]
        self._restore_folder()
        if spare_bytes(self._folder) < segment.size:
            raise OSError("its disk is full")
        path = self._folder / drop_name(self._spool.id, segment.number, segment.created, lane.name)
        write_whole(path, self._content(lane, segment))
        write_whole(path.with_suffix(self._marker), [marker := f"{segment.size}\n".encode()])
        log.info("handed over %s", path)
        if self._quota:
            self._quota.send(segment.size + len(marker), lane.is_urgent)
        lane.outbox.free(segment.stop)
        return segment.size

    def requests(
        self, secret: str, refuse: Callable[[str], None]
    ) -> Iterator[tuple[Path, Request]]:
        """The sealed requests in the folder. Any other is left there, and refused once."""
        if time.monotonic() < self._look_at:
            return
        self._look_at, before, self._unusable = time.monotonic() + _LOOK_SECONDS, self._unusable, {}
        for path in sorted(self._folder.glob("[!.]*.request")):
            try:
                if not path.is_file():
                    continue
                with path.open("rb") as file:
                    request = unsealed_request(file.read(2 * MAX_REQUEST_SIZE), secret)
            except (OSError, MessageError) as error:
                self._unusable[path] = before.get(path, 0) + 1
                if self._unusable[path] == _LOOKS_BEFORE_REFUSAL:
                    refuse(f"the request {path.name!r} is not taken ({error}): remove it")
            else:
                yield path, request

    def _is_due(self, lane: Lane, flush: bool) -> bool:
        outbox = lane.outbox
        if not outbox.segments:
            return False
        is_prompt = lane.is_urgent or lane.name == ANSWER_LANE
        seconds = min(self._seconds, _PROMPT_SECONDS) if is_prompt else self._seconds
        if flush or abs(time.time() - outbox.segments[-1].created) >= seconds:
            outbox.close_segment()
        return outbox.is_closed(outbox.segments[0])

    def _fits(self, lane: Lane, size: int, others_wait: bool) -> bool:
        """A file cannot be cut, so one that is larger than the quota gets a window to itself."""
        if not (quota := self._quota):
            return True
        has_room = quota.room(lane.is_urgent, others_wait) >= size or not quota.volume
        return has_room and (lane.is_urgent or quota.credit > 0)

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

    def _content(self, lane: Lane, segment: Segment) -> Iterator[bytes]:
        """The segment, with its final END record marked as the file's last."""
        read, last = lane.outbox.read, max(segment.start, segment.stop - _END_SIZE)
        for offset in range(segment.start, last, _READ_SIZE):
            yield read(offset, min(_READ_SIZE, last - offset))
        end = read(last, _END_SIZE)
        try:
            yield pack_end(read_end(end)[0], last=True)
        except FormatError:
            yield end
