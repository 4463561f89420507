"""Which uplinks the ground has heard, when, and which of their drop files it still lacks."""

import time
from itertools import count
from pathlib import Path

from cachetools import LRUCache
from pydantic import BaseModel

from .._daemon.memory import Memory, and_others, names_to_forget, status_command
from .._daemon.status import QuotaStatus, UplinkStatus, duration
from .._protocol.drop_files import drop_file, drop_name
from .._protocol.requests import ANSWER_LANE
from .numbering import Numbering

# One probe's interval. What a dead session left in the socket's queue is read sooner than this.
_OVERLAP_SECONDS = 1
_MOST_UPLINKS = 4096  # A round bound on memory.


class _HeardUplink(BaseModel):
    name: str
    session: str = ""
    heard: float = 0.0
    backlog_bytes: int = 0
    alarms: list[str] = []
    quota: QuotaStatus | None = None
    keeping: str | None = None  # the id of its spool, if it keeps a copy


class _Uplinks(BaseModel):
    uplinks: dict[str, _HeardUplink] = {}  # by the label that the status shows
    files: dict[str, Numbering] = {}  # by spool id, and then a dot and any lane


class UplinkWatch:
    """An uplink is known only by its name, and by a session that changes when it restarts.

    So a new session takes the place of the latest one of its name. If that one goes on, the name is
    shared, and it takes a place that has been silent since, or else a new one. The labels of
    namesakes may thus swap, but there are as many places as uplinks, and a dead one stays silent.
    """

    def __init__(self, folder: Path, silent_after: float) -> None:
        self.memory = Memory(folder / ".uplinks", _Uplinks)
        self._uplinks, self._files = self.memory.state.uplinks, self.memory.state.files
        self.retired: list[str] = []
        """Their sessions, for the caller to take. With file drop, that is the spool's id."""
        self._folder = folder
        self._silent_after = silent_after
        self._displaced_at: LRUCache[str, float] = LRUCache(_MOST_UPLINKS)

    @property
    def keeping(self) -> dict[str, tuple[str, list[str]]]:
        """By spool, the label and the alarms of each uplink on the link that keeps a copy."""
        uplinks = self._uplinks.items()
        return {one.keeping: (label, one.alarms) for label, one in uplinks if one.keeping}

    @property
    def last_heard(self) -> float:
        return max((one.heard for one in self._uplinks.values()), default=0.0)

    def hear(
        self,
        name: str,
        session: str,
        backlog_bytes: int,
        alarms: list[str],
        quota: QuotaStatus | None = None,
        keeping: str | None = None,
    ) -> None:
        now = time.time()
        namesakes = [one for one in self._uplinks.values() if one.name == name]
        uplink = next((one for one in namesakes if one.session == session), None)
        if uplink is None:
            if (displaced_at := self._displaced_at.get(session)) is not None:
                if abs(now - displaced_at) < _OVERLAP_SECONDS:
                    return
                namesakes = [one for one in namesakes if one.heard < displaced_at]
            uplink = max(namesakes, key=lambda one: one.heard, default=None) or self._add(name)
            self._displaced_at[uplink.session] = now
            self.memory.has_news = True
        uplink.session, uplink.heard = session, now
        uplink.backlog_bytes, uplink.alarms = backlog_bytes, alarms
        uplink.quota, uplink.keeping = quota, keeping

    def take_file(self, name: str, expects_first: bool) -> None:
        """Count a drop file, durably. Without `expects_first`, a new spool may begin anywhere."""
        if not (file := drop_file(name)):
            return
        spool, number, _, lane = file
        self.hear(f"files-{spool}", spool, 0, [])
        first = Numbering(last=0 if expects_first else number)
        self._files.setdefault(_key(spool, lane), first).settle(number, number)
        self.memory.has_news = True
        self.memory.save()

    def has_all_up_to(self, name: str) -> bool:
        """Whether this drop file has been taken, and every earlier one of its lane."""
        file = drop_file(name)
        if not (file and (files := self._files.get(_key(file.spool, file.lane)))):
            return False
        return all(first > file.number for first, _ in [*files.lost, (files.last + 1, 0)])

    def lost_files(self) -> list[str]:
        """But not those of answers, which are asked for again."""
        return [
            f"drop file {drop_name(spool, first, None, lane)} has not come"
            + (f", nor the {last - first:,} after it" if last > first else "")
            for key, files in sorted(self._files.items())
            for spool, _, lane in [key.partition(".")]
            for first, last in files.lost
            if lane != ANSWER_LANE
        ]

    def give_up_files(self, spool: str | None = None, lane: str = "") -> None:
        for key, files in self._files.items():
            if spool is None or key == _key(spool, lane):
                files.lost = []
        self.memory.has_news = True

    def update(self, is_last: bool) -> tuple[dict[str, UplinkStatus], str | None]:
        """Returns each uplink's status, and the text of the `silent` alarm."""
        for label in names_to_forget(self._folder, "uplink"):
            if retired := self._uplinks.pop(label, None):
                self.retired.append(retired.session)
            self.memory.has_news = True
        now, statuses, silent = time.time(), {}, []
        for label, uplink in sorted(self._uplinks.items()):
            # A clock that was set back must not put the alarm off.
            uplink.heard = min(uplink.heard, now)
            seconds = now - uplink.heard
            statuses[label] = UplinkStatus(
                silent_seconds=seconds,
                backlog_bytes=uplink.backlog_bytes,
                alarms=uplink.alarms,
                quota=uplink.quota,
            )
            if seconds > self._silent_after:
                retire = status_command(self._folder, "--retire-uplink", label)
                silent.append(
                    f"uplink {label!r} has not been heard for {duration(seconds)}: "
                    f"check it and the link, or run {retire}"
                )
        self.memory.save_if_due(is_last)
        return statuses, and_others(silent)

    def _add(self, name: str) -> _HeardUplink:
        if len(self._uplinks) >= _MOST_UPLINKS:
            del self._uplinks[min(self._uplinks, key=lambda label: self._uplinks[label].heard)]
        labels = (f"{name} ({number})" if number > 1 else name for number in count(1))
        label = next(label for label in labels if label not in self._uplinks)
        return self._uplinks.setdefault(label, _HeardUplink(name=name))


def _key(spool: str, lane: str) -> str:
    return f"{spool}.{lane}".rstrip(".")
