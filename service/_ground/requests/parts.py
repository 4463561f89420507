"""Which numbered parts have not come whole, so that the ground can ask for them by itself."""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel

from ..._daemon.memory import Memory
from ..._protocol.requests import PartRange
from ..numbering import Numbering, without

# Files may come a little out of order. A request for one that comes later still is withdrawn.
_PATIENCE_SECONDS = 3
# A lane that is first heard beyond this number was not lost on the way: its archive is elsewhere.
_YOUNG_LANE = 1000
_MOST_LANES = 4096  # A round bound on memory.


class _Lanes(BaseModel):
    lanes: dict[str, Numbering] = {}  # by spool id, a dot and the lane


class PartLedger:
    def __init__(self, archive: Path) -> None:
        self.memory = Memory(archive / ".lanes", _Lanes)
        self._lanes = self.memory.state.lanes
        self._noticed: dict[tuple[str, int], float] = {}

    def expect(self, spool: str, lane: str, last: int, from_first: bool) -> None:
        """All of a lane's parts up to `last` have been sent."""
        if (key := f"{spool}.{lane}") not in self._lanes:
            if len(self._lanes) >= _MOST_LANES:
                del self._lanes[next(iter(self._lanes))]
            self._lanes[key] = Numbering(last=0 if from_first and last <= _YOUNG_LANE else last)
        self._lanes[key].expect(last)

    def settle(self, parts: PartRange) -> None:
        """Saved at once. If that fails, a crash costs only a needless request."""
        if numbering := self._lanes.get(f"{parts.spool}.{parts.lane}"):
            numbering.settle(parts.first, parts.last)
            with suppress(OSError):
                self.memory.save()

    def lacks_any(self, parts: PartRange) -> bool:
        numbering = self._lanes.get(f"{parts.spool}.{parts.lane}", Numbering(last=0))
        return any(low <= parts.last and parts.first <= high for low, high in numbering.lost)

    def due(self, asked: Sequence[PartRange]) -> Iterator[PartRange]:
        """What has been missing for a while, and is not yet `asked` for."""
        now, before, self._noticed = time.monotonic(), self._noticed, {}
        for key, numbering in self._lanes.items():
            (spool, _, lane), lost = key.partition("."), numbering.lost
            for one in asked:
                if (one.spool, one.lane) == (spool, lane):
                    lost = without(lost, one.first, one.last)
            for first, last in lost:
                self._noticed[key, last] = before.get((key, last), now)
                if now - self._noticed[key, last] > _PATIENCE_SECONDS:
                    yield PartRange(spool=spool, lane=lane, first=first, last=last)
