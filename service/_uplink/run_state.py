"""What the spool remembers of each run, and which of its samples await compression."""

from collections import deque
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, Field

from ...codec import Stream
from ...codec.internal import next_span
from .._protocol.ingest_messages import Count
from .._protocol.runs import Note

Position = Annotated[int, Field(ge=0, le=1 << 62)]


class RunState(BaseModel):
    """A run's progress. It is stored under these field names, which therefore cannot change.

    name: the stream's key. source_id: the id of the description that the producer sent.
    origin: the producer's position of the run's position 0; below 0 if it began before its start.
    sequence, stop: what follows the last block in the journal. stop_time: the same, in Unix time.
    packed: the position that follows the last span in the outbox.
    notes: what goes before the next span.
    """

    name: str
    session: str
    source_id: int
    origin: int = 0
    sequence: Count = 0
    stop: Position = 0
    stop_time: float | None = None
    packed: Position | None = None
    notes: list[Note] = []


@dataclass(frozen=True, slots=True)
class JournalBlock:
    """Consecutive samples in the record at `offset` of a journal file. `arrived` is Unix time."""

    path: Path
    offset: int
    position: int
    samples: int
    arrived: float

    @property
    def stop(self) -> int:
        return self.position + self.samples


@dataclass
class Run:
    """A run with samples in the journal, or with a producer that may send more."""

    stream: Stream
    state: RunState
    blocks: deque[JournalBlock] = field(default_factory=deque)
    pending: int = 0
    ended: bool = False

    @property
    def position(self) -> int:
        """Of the first pending sample."""
        return max(self.blocks[0].position, self.state.packed or 0)

    def add(self, block: JournalBlock, sequence: int) -> None:
        state, stream = self.state, self.stream
        if block.stop > (state.packed or 0):
            self.blocks.append(block)
            self.pending += block.stop - max(block.position, state.packed or 0)
        state.sequence, state.stop = max(state.sequence, sequence), max(state.stop, block.stop)
        state.stop_time = time_at(stream, state.stop)

    def next_span(self, span: int, flush: bool) -> int:
        """The samples to pack now, cut as the codec's Encoder cuts them."""
        if not self.pending:
            return 0
        unbroken = self.pending
        if self.blocks[-1].stop - self.position != self.pending:
            stop = self.blocks[0].position
            for block in self.blocks:
                if block.position != stop:
                    break
                stop = block.stop
            unbroken, flush = stop - self.position, True
        return next_span(unbroken, span, flush)

    def release(self, samples: int) -> None:
        """Forget the blocks that the last span, of this length, has used up."""
        self.pending -= samples
        while self.blocks and self.blocks[0].stop <= (self.state.packed or 0):
            self.blocks.popleft()


def time_at(stream: Stream, position: int) -> float | None:
    if stream.start is None or stream.rate is None:
        return None
    time = stream.start + position / stream.rate
    # Infinite or absurd times come from absurd rates, and are treated as unknown.
    return time if abs(time) < 1e18 else None


def gap_note(position: int, stop: int) -> Note:
    text = f"{stop - position} samples are missing, from position {position} to {stop}"
    return {"kind": "gap", "text": text, "position": position, "stop": stop}


def continuity_notes(
    before: RunState | None, state: RunState, stream: Stream, position: int
) -> list[Note]:
    """How a new run, which begins at `position`, lies against its stream's previous one."""
    if before is None:
        return []
    begins = time_at(stream, position)
    if before.session == state.session:
        samples = (position + state.origin) - (before.stop + before.origin)
    elif begins is not None and before.stop_time is not None and stream.rate is not None:
        samples = round(min(max((begins - before.stop_time) * stream.rate, -1e18), 1e18))
    else:
        return []
    if not samples:
        return []
    kind, side = ("gap", "after") if samples > 0 else ("overlap", "before")
    text = f"this run begins {abs(samples)} samples {side} the end of the previous one"
    return [{"kind": kind, "text": text, "samples": abs(samples)}]
