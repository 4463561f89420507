"""The spool: the uplink's folder, in which every acknowledged sample is until it is delivered.

    producer --> journal (raw blocks) --> compressor --> outbox (spans) --> link or pickup

The journal is a write-ahead log. A block is synced there and acknowledged at once, though its
span may take minutes to fill. The outbox is a log of compressed spans, freed as they are delivered.

The state file says which of the two holds each sample: it has the outbox's `head`, and for each
run the position up to which it is `packed`. A span moves in three steps:

1. Its records are appended to the outbox beyond the head, and synced.
2. The state is replaced atomically, with the new head and the new `packed`. This is the commit.
3. Journal files that hold nothing beyond `packed` are deleted.

After a crash before step 2, the outbox is cut back to its head and the span is compressed again.
After a later one, recovery skips the journal's samples before `packed`. If the state itself is
lost, everything in both is sent, and the ground drops what it has already.
"""

import logging
import secrets
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, Field, ValidationError

from .._common.errors import ServiceError
from .._common.state_files import load_state, save_state, spare_bytes
from .._protocol.runs import is_run_name
from .journal import Journal
from .journal_recovery import recover
from .outbox import Outbox, list_segments
from .run_state import Position, Run, RunState

log = logging.getLogger(__name__)

_LAST_SEGMENT = 10**12 - 1  # a segment's name has twelve digits


class _SpoolState(BaseModel):
    id: str = Field(pattern="^[0-9a-f]{8}$")
    head: tuple[Annotated[int, Field(ge=0, lt=_LAST_SEGMENT)], Position] = (0, 0)
    tail: tuple[Position, Position] = (0, 0)
    marks: dict[str, RunState] = {}  # by run; the key is part of the stored layout


class Spool:
    """One atomic write of the state adds a span to the outbox and takes it from the journal."""

    def __init__(self, folder: Path, limit: int | None, segment_size: int) -> None:
        self.folder = folder
        self.aside = folder / "damaged"
        self.limit = limit
        self._is_full = False
        if limit:
            # Space is freed a whole file at a time, so a file must be a small part of the limit.
            segment_size = min(segment_size, limit // 16)
        saved = self._load()
        state = saved or _SpoolState(id=secrets.token_hex(4))
        self._check_head(state, was_saved=saved is not None)
        self.id = state.id
        self.outbox = Outbox(
            folder / "outbox", self.aside, segment_size, head=state.head, tail=state.tail
        )
        self.journal = Journal(folder / "journal", state.marks, segment_size // 2)
        recover(self.journal, self.aside)
        # A full disk must not stop the start: sending is what frees it.
        with suppress(OSError):
            self.save()
        self.journal.collect_garbage()

    @property
    def size(self) -> int:
        return self.journal.size + self.outbox.size

    @property
    def age(self) -> float:
        """Seconds since the oldest segment that is not yet delivered was begun."""
        segments = self.outbox.segments
        return max(0.0, time.time() - segments[0].created) if segments else 0.0

    def room(self) -> tuple[int, str]:
        """The bytes that may still be taken in, and what to say when there are none."""
        # Hysteresis: once full, stay so until a quarter more than the reserve, or a tenth of the
        # limit, is free. A trickle of samples would make short frames. Both are round figures.
        spare = spare_bytes(self.folder, reserves=1.25 if self._is_full else 1)
        # A sample is in the journal and the outbox at once, and at worst it does not shrink.
        room = (spare - self.journal.size) // 2
        reason = "the spool's disk is full: free some space, or wait for the link"
        if self.limit:
            below_limit = self.limit - self.size - self._is_full * (self.limit // 10)
            if below_limit < room:
                room, reason = (
                    below_limit,
                    "the spool is at its limit: raise it, or wait for the link",
                )
        self._is_full = room <= 0
        return room, reason

    def commit(self, run: Run, samples: int) -> None:
        """Move the span that was just written to the outbox out of the journal."""
        head = self.outbox.sync()
        packed = {"packed": run.position + samples, "notes": []}
        run_state = run.state.model_copy(update=packed)
        try:
            self._save(head, {**self.journal.run_states, run.stream.run: run_state})
        except OSError as error:
            # If the new state is in place but unsynced, only a restart can tell which one holds.
            if (saved := self._load()) is None or saved.head == head:
                raise ServiceError(f"cannot sync {self.folder} ({error}): check the disk") from None
            raise
        run.state = self.journal.run_states[run.stream.run] = run_state
        self.outbox.commit()
        run.release(samples)

    def save(self) -> None:
        self._save(self.outbox.head, self.journal.run_states)

    def _save(self, head: tuple[int, int], run_states: dict[str, RunState]) -> None:
        state = _SpoolState(id=self.id, head=head, tail=self.outbox.tail, marks=run_states)
        save_state(self.folder / "state", state.model_dump())

    def _load(self) -> _SpoolState | None:
        try:
            state = _SpoolState.model_validate(load_state(self.folder / "state"))
        except ValidationError:
            return None
        return state if all(map(is_run_name, state.marks)) else None

    def _check_head(self, state: _SpoolState, was_saved: bool) -> None:
        """If the state is lost or old, send everything: the ground knows what it has already.

        One segment beyond a saved head is normal: a crash came before its first commit.
        """
        outbox = self.folder / "outbox"
        last = max((number for number, _ in list_segments(outbox)), default=0)
        if last + 1 >= _LAST_SEGMENT:
            raise ServiceError(f"{outbox} holds a file that is not the uplink's: move it away")
        if last > state.head[0] + was_saved:
            log.error("the state of %s is lost: everything in it will be sent", self.folder)
            state.head, state.tail = (last + 1, 0), (0, 0)
