"""The uplink's side of the ingest protocol, as a state machine without I/O."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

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
    read_request,
    read_stream,
)

# Dead producers leave sessions behind. One that is dropped is only asked to open again.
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
    stream: Stream
    stored: int
    taken: int
    batch: IngestBatch | None = None


class IngestServer:
    """Takes messages in rounds. The caller stores `batches`, then sends what `end_round` returns.

    `recall` gives the sequence that follows a session's last stored block, or 0.
    """

    def __init__(self, next_sequence: Callable[[str], int]) -> None:
        self.batches: list[IngestBatch] = []
        self.closed: list[str] = []
        self._next_sequence = next_sequence
        self._sessions: OrderedDict[str, _IngestSession] = OrderedDict()
        self._owed: dict[tuple[bytes, str], int | None] = {}
        self._replies: list[tuple[bytes, IngestReply]] = []

    @property
    def size(self) -> int:
        return sum(batch.size for batch in self.batches)

    def receive(self, sender: bytes, parts: Sequence[Bytes], has_room: bool = True) -> None:
        name = None
        try:
            request = read_request(parts[0])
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
        while len(self._sessions) > _MOST_SESSIONS or self._names() > _MOST_NAMES:
            self._sessions.popitem(last=False)
        self.batches, self.closed, self._owed, self._replies = [], [], {}, []
        return replies

    def _names(self) -> int:
        """Beyond those of the latest session, which always stays."""
        return sum(len(one.stream.names or ()) for one in list(self._sessions.values())[:-1])

    def _open(self, sender: bytes, request: OpenRequest) -> None:
        stream = replace(read_stream(request.stream), run="")
        stored = self._next_sequence(request.session)
        session = self._sessions.setdefault(request.session, _IngestSession(stream, stored, stored))
        if session.stream.id != stream.id:
            raise MessageError("the session was opened for another stream: start a new session")
        self._sessions.move_to_end(request.session)
        # Older blocks were acknowledged by a spool that is gone. Nobody can send them again.
        session.stored = max(session.stored, request.sequence)
        session.taken = max(session.taken, request.sequence)
        self._owed[sender, request.session] = request.probe

    def _take(self, request: DataRequest, parts: Sequence[Bytes]) -> None:
        session = self._sessions[request.session]
        self._sessions.move_to_end(request.session)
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
