"""Runs: which one a block belongs to, and what the spool remembers of each."""

import re
import secrets
from collections import deque
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, Field

from ...codec import Stream
from .ingest_messages import Count, is_stream_name

_RUN_NAME = re.compile(r"\d{8}T\d{6}\.\d{6}Z-[0-9a-f]{8}", re.ASCII)
_STAMP = "%Y%m%dT%H%M%S.%fZ"

Note = dict[str, Any]
Position = Annotated[int, Field(ge=0, le=1 << 62)]


class Mark(BaseModel):
    """A run's progress. Its positions are the producer's, less `origin`.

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
class Piece:
    """Samples in a journal file: from `offset` on, each array in turn, row by row."""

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
    mark: Mark
    pieces: deque[Piece] = field(default_factory=deque)
    pending: int = 0
    ended: bool = False

    @property
    def position(self) -> int:
        """Of the first pending sample."""
        return max(self.pieces[0].position, self.mark.packed or 0)

    def add(self, piece: Piece, sequence: int) -> None:
        mark, stream = self.mark, self.stream
        if piece.stop > (mark.packed or 0):
            self.pieces.append(piece)
            self.pending += piece.stop - max(piece.position, mark.packed or 0)
        mark.sequence, mark.stop = max(mark.sequence, sequence), max(mark.stop, piece.stop)
        mark.stop_time = time_at(stream, mark.stop)

    def next_span(self, span: int, flush: bool) -> int:
        """The samples to pack now, cut as the codec's Encoder cuts them."""
        if not self.pending:
            return 0
        unbroken = self.pending
        if self.pieces[-1].stop - self.position != self.pending:
            stop = self.pieces[0].position
            for piece in self.pieces:
                if piece.position != stop:
                    break
                stop = piece.stop
            unbroken, flush = stop - self.position, True
        if unbroken >= span + span // 4:
            return span
        return unbroken if flush else 0

    def release(self, samples: int) -> None:
        """Forget the pieces that the last span, of this length, has used up."""
        self.pending -= samples
        while self.pieces and self.pieces[0].stop <= (self.mark.packed or 0):
            self.pieces.popleft()


def time_at(stream: Stream, position: int) -> float | None:
    if stream.start is None or stream.rate is None:
        return None
    time = stream.start + position / stream.rate
    return time if abs(time) < 1e18 else None


def _moment(run: str) -> datetime:
    return datetime.strptime(run.partition("-")[0], _STAMP).replace(tzinfo=UTC)


def is_run_name(text: str) -> bool:
    try:
        return bool(_RUN_NAME.fullmatch(text)) and 1900 < _moment(text).year < 9999
    except ValueError:
        return False


def is_uplinks(stream: Stream) -> bool:
    """Only an uplink's runs are unique. Others might be mistaken for each other's copies."""
    return is_run_name(stream.run) and is_stream_name(stream.name)


def new_run_name(latest: str | None) -> str:
    """A name that sorts after the spool's latest, even if the clock was set back."""
    moment = datetime.now(UTC)
    if latest:
        moment = max(moment, _moment(latest) + timedelta(microseconds=1))
    return f"{moment.strftime(_STAMP)}-{secrets.token_hex(4)}"


def gap_note(position: int, stop: int) -> Note:
    text = f"{stop - position} samples are missing, from position {position} to {stop}"
    return {"kind": "gap", "text": text, "position": position, "stop": stop}


def seam_notes(before: Mark | None, mark: Mark, stream: Stream, position: int) -> list[Note]:
    """How a new run, which begins at `position`, lies against its stream's previous one."""
    if before is None:
        return []
    begins = time_at(stream, position)
    if before.session == mark.session:
        samples = (position + mark.origin) - (before.stop + before.origin)
    elif begins is not None and before.stop_time is not None and stream.rate is not None:
        samples = round(min(max((begins - before.stop_time) * stream.rate, -1e18), 1e18))
    else:
        return []
    if not samples:
        return []
    kind, side = ("gap", "after") if samples > 0 else ("overlap", "before")
    text = f"this run begins {abs(samples)} samples {side} the end of the previous one"
    return [{"kind": kind, "text": text, "samples": abs(samples)}]
