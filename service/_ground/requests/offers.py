"""Gets requests to the uplinks that keep a copy: in the link's acks, or as sealed files."""

import time
from collections.abc import Iterable
from pathlib import Path

from cachetools import LRUCache

from ..._protocol.link_messages import MAX_LINK_MESSAGE, LinkProbe
from ..._protocol.requests import Request
from ..uplink_watch import UplinkWatch
from .records import RequestRecord
from .sealed import SealedFiles

# Round figures. A request is offered again after this long. Once it has been taken, that is only
# in case the note that ends its answer was lost.
_OFFER_SECONDS, _REMINDER_SECONDS = 3, 60
_MOST_IN_AN_ACK, _MOST_REMEMBERED = 20, 10_000


class Offers:
    def __init__(self, uplinks: UplinkWatch, inbox: Path | None) -> None:
        self.files = SealedFiles(inbox) if inbox else None
        self._uplinks = uplinks
        # By request and spool: when to offer it next, and whether the uplink has it.
        self._offered: LRUCache[tuple[str, str], tuple[float, bool]] = LRUCache(_MOST_REMEMBERED)

    def awaited(self, record: RequestRecord) -> set[str]:
        """The spools of the uplinks that have yet to answer it."""
        able = {*self._uplinks.keeping, *(self.files.spools if self.files else ())}
        # If the parts' own spool is gone, a new one may have taken over its kept copy.
        if (parts := record.request.parts) and parts.spool in able:
            able = {parts.spool}
        return able - record.answers.keys()

    def in_ack(self, probe: LinkProbe, waiting: Iterable[RequestRecord]) -> list[str]:
        texts, now = list[str](), time.monotonic()
        if probe.lane or not probe.spool:
            return texts
        for record in waiting:
            key = record.request.id, probe.spool
            # The uplink's word may be about the request as it was before its cancelling.
            if record.request.id in probe.taken and not record.request.cancel:
                self._offered[key] = now + _REMINDER_SECONDS, True
            due, is_taken = self._offered.get(key, (now, False))
            if due <= now and probe.spool in self.awaited(record):
                text = record.request.to_json()
                # Quoting a text again can at most double it.
                size = 2 * sum(len(one.encode()) for one in (*texts, text))
                if texts and (size > MAX_LINK_MESSAGE / 2 or len(texts) >= _MOST_IN_AN_ACK):
                    break
                texts.append(text)
                self._offered[key] = now + _OFFER_SECONDS, is_taken
        return texts

    def as_files(self, record: RequestRecord) -> None:
        if self.files:
            self.files.offer(record.request, self.awaited(record))

    def withdraw(self, request: Request) -> None:
        for key in [key for key in self._offered if key[0] == request.id]:
            del self._offered[key]
        if self.files:
            self.files.withdraw(request)

    def progress(self, record: RequestRecord) -> str:
        """What the request waits for, of each uplink."""
        texts = (self._progress(record.request, spool) for spool in sorted(self.awaited(record)))
        return "; ".join(texts) or "no uplink that keeps a copy has been heard yet"

    def _progress(self, request: Request, spool: str) -> str:
        if spool in self._uplinks.keeping:
            label, alarms = self._uplinks.keeping[spool]
            if "keep" in alarms:
                return f"uplink {label!r} has the alarm keep: see to that"
            if self._offered.get((request.id, spool), (0, False))[1]:
                return f"uplink {label!r} has it, and sends it behind live data"
            return f"it goes to uplink {label!r} with the next pass"
        assert self.files
        if (path := self.files.path(request, spool)).exists():
            return f"carry {path.absolute()} to the uplink's pickup folder"
        return f"its file has left the inbox, and uplink 'files-{spool}' has yet to answer"
