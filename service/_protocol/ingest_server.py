"""The uplink's side of the ingest protocol, as a state machine without I/O."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from cachetools import LRUCache

from ...codec import Stream
from ...codec.internal import Array, Bytes
from .._common.errors import MessageError
from .ingest_messages import (
    MAX_MESSAGE_SIZE,
    CloseRequest,
    DataRequest,
    IngestReply,
    OpenRequest,
    checksum,
    read_arrays,
    read_ingest_header,
    read_stream,
)

# Dead producers leave sessions behind. One that is dropped is only asked to open again.
# Both limits are round bounds on memory.
_MOST_SESSIONS, _MOST_NAMES = 1024, 1_000_000


class _ChecksumError(MessageError):
    """The message changed on its way, and its sender still has a good copy."""


@dataclass
class IngestBatch:
    """Consecutive blocks of a session, which go to disk as one. `sequence` follows the last."""

    session: str
    stream: Stream
    position: int
    sequence: int = 0
    samples: int = 0
    size: int = 0
    blocks: list[list[Array]] = field(default_factory=list)

    def arrays(self) -> list[Array]:
        if len(self.blocks) == 1:
            return self.blocks[0]
        return [np.hstack(same, dtype=same[0].dtype) for same in zip(*self.blocks, strict=True)]


@dataclass
class _IngestSession:
    """Blocks before `stored` are on disk. Those from there to `taken` are in batches."""

    stream: Stream
    stored: int
    taken: int
    batch: IngestBatch | None = None


def _name_count(session: _IngestSession) -> int:
    return len(session.stream.names or ())


class IngestServer:
    """Takes messages in rounds. The caller stores `batches`, then sends what `end_round` returns.

    `next_sequence` gives the sequence that follows a session's last stored block, or 0.
    """

    def __init__(self, next_sequence: Callable[[str], int]) -> None:
        self.batches: list[IngestBatch] = []
        self.closed: list[str] = []
        self._next_sequence = next_sequence
        # Sized in detectors' names. `_evict` applies the limits, so that no session of a round
        # is dropped before the round ends.
        self._sessions: LRUCache[str, _IngestSession] = LRUCache(math.inf, _name_count)
        self._latest = ""
        # The acknowledgements that are due, by address and session, with the probe to answer.
        self._owed: dict[tuple[bytes, str], int | None] = {}
        self._replies: list[tuple[bytes, IngestReply]] = []

    @property
    def size(self) -> int:
        return sum(batch.size for batch in self.batches)

    def receive(self, sender: bytes, parts: Sequence[Bytes], has_room: bool = True) -> None:
        name = None
        try:
            request = read_ingest_header(parts[0])
            name = request.session
            if isinstance(request, OpenRequest):
                self._open(sender, request)
            elif isinstance(request, CloseRequest):
                self.closed.append(name)
                self._replies.append((sender, IngestReply(type="closed", session=name)))
            elif name in self._sessions:
                if has_room:
                    self._take(request, parts[1:])
                self._owed.setdefault((sender, name), None)
            else:
                self._replies.append((sender, IngestReply(type="reopen", session=name)))
        except _ChecksumError as error:
            self._replies.append(
                (sender, IngestReply(type="reopen", session=name, reason=str(error)))
            )
        except MessageError as error:
            self._replies.append(
                (sender, IngestReply(type="refused", session=name, reason=str(error)))
            )

    def end_round(self, stored: int, busy: str | None = None) -> list[tuple[bytes, IngestReply]]:
        """End the round, in which the first `stored` batches reached the disk."""
        for batch in self.batches[:stored]:
            session = self._sessions[batch.session]
            session.stored = max(session.stored, batch.sequence)
        replies = []
        for (sender, name), probe in self._owed.items():
            session = self._sessions[name]
            session.taken, session.batch = session.stored, None
            ack = IngestReply(type="ack", session=name, next=session.stored, probe=probe, busy=busy)
            replies.append((sender, ack))
        replies += self._replies
        for name in self.closed:
            self._sessions.pop(name, None)
        self._evict()
        self.batches, self.closed, self._owed, self._replies = [], [], {}, []
        return replies

    def _evict(self) -> None:
        """The latest session stays, however many names it has."""
        latest = self._sessions.get(self._latest)
        most_names = _MOST_NAMES + (_name_count(latest) if latest else 0)
        while len(self._sessions) > _MOST_SESSIONS or self._sessions.currsize > most_names:
            self._sessions.popitem()

    def _open(self, sender: bytes, request: OpenRequest) -> None:
        stream = replace(read_stream(request.stream), run="")
        stored = self._next_sequence(request.session)
        session = self._sessions.setdefault(request.session, _IngestSession(stream, stored, stored))
        if session.stream.id != stream.id:
            raise MessageError("the session was opened for another stream: start a new session")
        self._latest = request.session
        # If the spool was wiped, the producer has already freed blocks that we do not have.
        # Waiting for them would stall the session for ever, so it goes on from the oldest held.
        session.stored = max(session.stored, request.sequence)
        session.taken = max(session.taken, request.sequence)
        self._owed[sender, request.session] = request.probe

    def _take(self, request: DataRequest, parts: Sequence[Bytes]) -> None:
        session = self._sessions[request.session]
        self._latest = request.session
        if request.sequence != session.taken:
            return
        arrays = read_arrays(session.stream, request, parts)
        if request.crc32 is not None and request.crc32 != checksum(parts):
            raise _ChecksumError(f"block {request.sequence} fails its crc32: send it again")
        size = sum(map(len, parts))
        batch = session.batch
        if (
            batch is None
            or batch.position + batch.samples != request.position
            or batch.size + size > MAX_MESSAGE_SIZE
        ):
            batch = session.batch = IngestBatch(request.session, session.stream, request.position)
            self.batches.append(batch)
        session.taken = batch.sequence = request.sequence + 1
        batch.blocks.append(arrays)
        batch.samples += request.samples
        batch.size += size
