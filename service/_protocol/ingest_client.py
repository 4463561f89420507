"""The producer's side of the ingest protocol, as a state machine without I/O."""

from collections import deque

from ...codec import Stream
from ...codec.internal import Bytes
from .ingest_messages import (
    CloseRequest,
    DataRequest,
    IngestReply,
    OpenRequest,
    checksum,
    description_of,
    to_json,
)

# The silence that causes a probe. A round figure: a needless probe costs only a description.
PROBE_SECONDS = 0.5
# What a held block costs beyond its samples, so that tiny blocks are bounded too. It is an
# allowance for the header and the Python objects, not a measurement.
BLOCK_OVERHEAD = 512
# A quarter of the protocol's limit, so that a large block is acknowledged, and freed, in parts.
MESSAGE_SIZE = 4 << 20

Message = list[Bytes]


class IngestClient:
    """One session: numbered blocks of one stream, each held until it is acknowledged.

    A silence alone never causes a resend, which would swamp an uplink that is only slow. It
    causes a probe. Messages keep their order, so whatever the probe's answer lacks was lost.
    """

    def __init__(self, session: str, stream: Stream) -> None:
        self.session = session
        self.stream = stream
        self.held_bytes = 0
        self.busy: str | None = None
        self.refusal: str | None = None
        self.ending = False
        self.closed = False
        self._held: deque[tuple[Message, int]] = deque()
        self._oldest = 0  # the number of the first held block
        self._next = 0  # and of the next to send
        self._sending = False
        self._probes = 0
        # Probes up to this number were sent before the last resume, and cannot cause another.
        self._stale_probes = 0
        self._probe_at = 0.0

    @property
    def held_samples(self) -> int:
        return sum(samples for _, samples in self._held)

    def add(self, position: int, samples: int, parts: list[Bytes]) -> None:
        header = DataRequest(
            todpack=1,
            type="data",
            session=self.session,
            sequence=self._oldest + len(self._held),
            position=position,
            samples=samples,
            crc32=checksum(parts),
        )
        message = [to_json(header), *parts]
        self._held.append((message, samples))
        self.held_bytes += _cost(message)

    def next_message(self, now: float) -> Message | None:
        """What to send now, if anything. Losing it does no harm."""
        if self.closed or self.refusal:
            return None
        if self._sending and self._next < self._oldest + len(self._held):
            self._next += 1
            self._probe_at = now + PROBE_SECONDS
            return self._held[self._next - 1 - self._oldest][0]
        if now < self._probe_at or not (self._held or self.ending):
            return None
        self._probe_at = now + PROBE_SECONDS
        if not self._held:
            return [to_json(CloseRequest(todpack=1, type="close", session=self.session))]
        self._sending = False
        self._probes += 1
        probe = OpenRequest(
            todpack=1,
            type="open",
            session=self.session,
            sequence=self._oldest,
            probe=self._probes,
            stream=description_of(self.stream),
        )
        return [to_json(probe)]

    def receive(self, reply: IngestReply, now: float) -> None:
        if reply.session not in (self.session, None):
            return
        if reply.type == "refused":
            self.refusal = reply.reason or "no reason was given"
        elif reply.type == "closed":
            self.closed = self.ending and not self._held
        elif reply.type == "reopen":
            self._sending = False
        elif reply.next is not None:
            self._acknowledge(reply.next, now)
            self.busy = reply.busy
            if reply.busy:
                self._sending = False
            elif reply.probe is not None and reply.probe > self._stale_probes:
                self._stale_probes = self._probes
                self._sending, self._next = True, self._oldest

    def _acknowledge(self, sequence: int, now: float) -> None:
        while self._held and self._oldest < sequence:
            self.held_bytes -= _cost(self._held.popleft()[0])
            self._oldest += 1
            self._probe_at = now + PROBE_SECONDS if self._held else now
        self._next = max(self._next, self._oldest)


def _cost(message: Message) -> int:
    return sum(map(len, message[1:])) + BLOCK_OVERHEAD
