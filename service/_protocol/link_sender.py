"""The uplink's side of the link protocol, as a state machine without I/O."""

from .link_messages import MAX_CHUNK, LinkAck, LinkProbe

_SMALLEST_CHUNK = 2 << 10
_PROBE_SECONDS = 1.0
_BURST_SECONDS = 0.25


class LinkSender:
    """Decides which bytes of the outbox to send: `stored` <= `received` <= `sent`.

    It has no resend timer, which no one value would suit from loopback to a crowded satellite.
    Messages keep their order, so the ground knows at each probe whether anything was lost.
    `rate` is in bytes a second, `window` in bytes.
    """

    def __init__(self, session: str, stored: int, window: int, rate: float | None = None) -> None:
        self.session = session
        self.stored = self.received = self.sent = stored
        self.busy: str | None = None
        self._window = window
        self._rate = rate
        self._flowing = False
        self._resumed_at = stored
        self._probes = 0
        self._stale_probes = 0
        self._probe_at = 0.0
        self._paid_until = 0.0

    def next_probe(self, now: float, end: int) -> LinkProbe | None:
        if now < max(self._probe_at, self._paid_until):
            return None
        self._probe_at = now + _PROBE_SECONDS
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
        if not self._flowing or now < self._paid_until:
            return 0
        # Small chunks after a cut, so that a slow link that is often cut still completes some.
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
            self._paid_until = max(self._paid_until, now - _BURST_SECONDS) + wire_bytes / self._rate

    def receive(self, ack: LinkAck, end: int) -> None:
        if ack.session != self.session or not ack.stored <= ack.received <= end:
            return
        self.stored = max(self.stored, ack.stored)
        self.received = max(self.received, ack.received)
        self.sent = max(self.sent, self.received)
        self.busy = ack.busy
        is_fresh = ack.probe is not None and ack.probe > self._stale_probes
        if ack.busy:
            self._flowing = False
        elif is_fresh and (ack.lost or not self._flowing):
            self._flowing, self._stale_probes = True, self._probes
            self._resumed_at = self.received = self.sent = max(ack.received, self.stored)

    def interrupt(self) -> None:
        """The connection is new: ask before sending more."""
        self._flowing, self._probe_at = False, 0.0
