"""The spool: the uplink's folder, in which every acknowledged sample is until it is delivered.

    producer --> journal (raw blocks) --> compressor --> outbox (spans) --> link or pickup

The journal is a write-ahead log. A block is synced there and acknowledged at once, though its
span may take minutes to fill. The outbox is a log of compressed spans, freed as they are delivered.
Each priority but 0 has another beside it, its lane, such as `outbox.p5`.

The state file says which of the two holds each sample: it has the outbox's `head`, and for each
run that changed lately the position up to which it is `packed`; `marks.py` keeps the older ones.
A span moves in three steps:

1. Its records are appended to the outbox beyond the head, and synced.
2. The state is replaced atomically, with the new head and the new `packed`. This is the commit.
3. Journal files that hold nothing beyond `packed` are deleted.

After a crash before step 2, the outbox is cut back to its head and the span is compressed again.
After a later one, recovery skips the journal's samples before `packed`. If the state itself is
lost, everything in both is sent, and the ground drops what it has already.
"""

import re
import secrets
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field, ValidationError

from ...formats.internal import sync
from .._common.state_files import load_state, move_aside, save_state, spare_bytes
from .._protocol.requests import LaneName
from .._protocol.runs import is_run_name
from .journal import Journal
from .journal_recovery import recover
from .lanes import Lane
from .marks import Marks, SavedMarks
from .outbox import Outbox, OutboxState
from .run_state import Run, RunState

_LANE_FOLDER = re.compile(r"outbox\.(p-?[1-9][0-9]{0,3})")


class _SpoolState(SavedMarks, OutboxState):
    """Its own head and tail are those of the ordinary lane."""

    id: str = Field(pattern="^[0-9a-f]{8}$")
    lanes: dict[LaneName, OutboxState] = Field(default_factory=dict)
    latest: Annotated[str, AfterValidator(lambda name: name if is_run_name(name) else "")] = ""


class Spool:
    """One atomic write of the state adds a span to the outbox and takes it from the journal."""

    def __init__(
        self, folder: Path, limit: int | None, segment_size: int, lanes: Iterable[str] = ()
    ) -> None:
        self.folder = folder
        self.aside = folder / "damaged"
        self.limit = limit
        self._is_full = False
        if limit:
            # Space is freed a whole file at a time, so a file must be a small part of the limit.
            segment_size = min(segment_size, limit // 16)
        saved = self._load()
        if saved is None and (folder / "state").exists():
            # The sessions that it held may now repeat a block, so this raises the `damaged` alarm.
            with suppress(OSError):
                move_aside(self.aside, folder / "state")
        state = saved or _SpoolState(id=secrets.token_hex(4))
        self.id, self.segment_size = state.id, segment_size
        # A lane that no stream has any more is still emptied, and its numbers are remembered.
        self._states = {**state.lanes, "": state}
        found = (_LANE_FOLDER.fullmatch(path.parent.name) for path in folder.glob("outbox.*/*.tpk"))
        self.lanes: dict[str, Lane] = {}
        for name in dict.fromkeys(["", *lanes, *(match[1] for match in found if match)]):
            own, place = self._states.setdefault(name, OutboxState()), f"outbox.{name}".rstrip(".")
            outbox = Outbox.recovered(folder / place, self.aside, segment_size, own, bool(saved))
            self.lanes[name] = Lane(name, outbox)
        self.marks = Marks(folder, self.aside, state.marks)
        latest = max([state.latest, *state.marks])
        self.journal = Journal(folder / "journal", self.marks, latest, segment_size // 2)
        recover(self.journal, self.aside)
        self.needs_roll_back = True
        self._must_save = saved is None
        self.has_lasting_id = saved is not None
        """False until the first state is saved: a crash before that draws another id."""
        # A full disk must not stop the start: sending is what frees it.
        with suppress(OSError):
            self.roll_back()
            self.save()

    @property
    def size(self) -> int:
        return self.journal.size + sum(lane.outbox.size for lane in self.lanes.values())

    @property
    def backlog(self) -> int:
        return sum(lane.backlog for lane in self.lanes.values())

    @property
    def age(self) -> float:
        """Seconds since the oldest segment that is not yet delivered was begun."""
        queues = (lane.outbox.segments for lane in self.lanes.values())
        return max([0.0, *(time.time() - segments[0].created for segments in queues if segments)])

    def parts(self, lane: str) -> int:
        """How many of the lane's parts have been numbered."""
        return self._states[lane].parts

    def room(self, answers: int = 0) -> tuple[int, str]:
        """The bytes that may still be taken in, and what to say when there are none.

        `answers` is the size of their lane, which counts toward the limit.
        """
        # Hysteresis: once full, stay so until a quarter more than the reserve, or a tenth of the
        # limit, is free. A trickle of samples would make short frames. Both are round figures.
        spare = spare_bytes(self.folder, reserves=1.25 if self._is_full else 1)
        # A sample is in the journal and the outbox at once, and at worst it does not shrink.
        room = (spare - self.journal.size) // 2
        reason = "the spool's disk is full: free some space, or wait for the link"
        if self.limit:
            below_limit = self.limit - self.size - answers - self._is_full * (self.limit // 10)
            if below_limit < room:
                room, reason = (
                    below_limit,
                    "the spool is at its limit: raise it, or wait for the link",
                )
        self._is_full = room <= 0
        return room, reason

    def room_for_backlog(self, yielding: int) -> int:
        """How much the lanes may still grow, if others on the disk give up `yielding` bytes."""
        on_disk = spare_bytes(self.folder) + yielding - self.journal.size
        return max(0, min(on_disk, self.limit - self.size) if self.limit else on_disk)

    def commit(self, run: Run, samples: int, lane: str = "", is_numbered: bool = False) -> None:
        """Move the span that was just written to this lane out of the journal."""
        outbox = self.lanes[lane].outbox
        own = OutboxState(
            head=outbox.sync(), tail=outbox.tail, parts=self.parts(lane) + is_numbered
        )
        packed = {"packed": run.position + samples, "notes": []}
        run_state = run.state.model_copy(update=packed)
        try:
            self._save({lane: own}, {**self.marks.recent, run.stream.run: run_state})
        except OSError:
            # If only the folder's sync failed, a power cut could leave either state.
            self._must_save = True
            if saved := self._load():
                self._must_save = {**saved.lanes, "": saved}.get(lane, own).head == own.head
            raise
        run.state = run_state
        self.marks.put(run.stream.run, run_state)
        self._states[lane] = own
        outbox.commit()
        run.release(samples)

    def roll_back(self) -> None:
        """Bring the disk to the last commit. Nothing may be packed until this has succeeded."""
        self.needs_roll_back = True
        if self._must_save:
            self.save()
            self._must_save = False
        # Both halves are cut by what the state says, so no power cut may bring back another.
        sync(self.folder)
        for lane in self.lanes.values():
            lane.outbox.roll_back()
        self.journal.collect_garbage()
        self.needs_roll_back = False

    def save(self) -> None:
        self._save({}, self.marks.recent)

    def _save(self, changed: dict[str, OutboxState], marks: dict[str, RunState]) -> None:
        self.journal.settle()
        now = {
            name: OutboxState(head=lane.outbox.head, tail=lane.outbox.tail, parts=self.parts(name))
            for name, lane in self.lanes.items()
        }
        lanes = self._states | now | changed
        ordinary = lanes.pop("").model_dump()
        state = _SpoolState(
            id=self.id, **ordinary, lanes=lanes, marks=marks, latest=self.journal.latest
        )
        save_state(self.folder / "state", state.model_dump())
        self.has_lasting_id = True

    def _load(self) -> _SpoolState | None:
        try:
            return _SpoolState.model_validate(load_state(self.folder / "state"))
        except ValidationError:
            return None
