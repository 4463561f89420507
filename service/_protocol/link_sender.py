"""The uplink's side of the link protocol, as a state machine without I/O."""

from .link_messages import MAX_CHUNK, LinkAck, LinkProbe

# Under two seconds at 10 kbit/s, the lowest rate that may be set.
_SMALLEST_CHUNK = 2 << 10
# The heartbeat that docs/protocol.md states. It bounds how long a loss goes unnoticed.
PROBE_SECONDS = 1.0
# The depth of the rate limit's token bucket: several turns of the daemon's loop, which may sleep
# for 50 ms.
_BURST_SECONDS = 0.25


class LinkSender:
    """Decides which bytes of the outbox to send: `stored` <= `received` <= `sent`.

    It has no resend timer, which no one value would suit from loopback to a crowded satellite.
    Messages keep their order, so the ground knows at each probe whether anything was lost.
    `rate` is in bytes a second, `window` in bytes.
    """

    def __init__(
        self,
        session: str,
        stored: int,
        window: int,
        rate: float | None = None,
        probe_seconds: float = PROBE_SECONDS,
    ) -> None:
        self._probe_seconds = probe_seconds
        self.session = session
        self.stored = self.received = self.sent = stored
        self.busy: str | None = None
        self._window = window
        self._rate = rate
        self._sending = False
        self._resumed_at = stored
        self._probes = 0
        # Probes up to this number were sent before the last resume, and cannot cause another.
        self._stale_probes = 0
        self._probe_at = 0.0
        # When the rate limit next lets a message go.
        self._send_at = 0.0

    def next_probe(self, now: float, end: int) -> LinkProbe | None:
        if now < max(self._probe_at, self._send_at):
            return None
        self._probe_at = now + self._probe_seconds
        self._probes += 1
        return LinkProbe(
            type="probe",
            todpack=1,
            session=self.session,
            number=self._probes,
            stored=self.stored,
            sent=self.sent,
            end=end,
        )

    def allowance(self, now: float, end: int) -> int:
        """How many bytes from `sent` on may go now."""
        if not self._sending or now < self._send_at:
            return 0
        # Slow start: a chunk is at most an eighth of what has arrived since the last resume, so
        # that a slow link that is often cut still completes some.
        size = max(_SMALLEST_CHUNK, (self.received - self._resumed_at) // 8)
        if self._rate:
            size = min(size, max(_SMALLEST_CHUNK, int(self._rate * _BURST_SECONDS)))
        return max(
            0, min(size, MAX_CHUNK, end - self.sent, self.received + self._window - self.sent)
        )

    def spend(self, now: float, wire_bytes: int, outbox_bytes: int = 0) -> None:
        """Account for a message that has left."""
        self.sent += outbox_bytes
        if self._rate:
            self._send_at = max(self._send_at, now - _BURST_SECONDS) + wire_bytes / self._rate

    def receive(self, ack: LinkAck, end: int) -> None:
        if ack.session != self.session or not ack.stored <= ack.received <= end:
            return
        self.stored = max(self.stored, ack.stored)
        self.received = max(self.received, ack.received)
        self.sent = max(self.sent, self.received)
        self.busy = ack.busy
        is_fresh = ack.probe is not None and ack.probe > self._stale_probes
        if ack.busy:
            self._sending = False
        elif is_fresh and (ack.lost or not self._sending):
            self._sending, self._stale_probes = True, self._probes
            self._resumed_at = self.received = self.sent = max(ack.received, self.stored)

    def interrupt(self) -> None:
        """The connection is new: ask before sending more."""
        self._sending, self._probe_at = False, 0.0
