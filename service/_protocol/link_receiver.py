"""The ground's side of the link protocol, as a state machine without I/O."""

from .link_messages import LinkAck, LinkChunk, LinkProbe
from .span_parser import Parsed, SpanParser


class LinkReceiver:
    """One session of one uplink. Nothing of it need survive a restart.

    A new one starts where the uplink says that it was last acknowledged. What then comes twice,
    the archive knows by its run and position. Store all that `receive` returns, then `commit`;
    if that fails, `restart`.
    """

    def __init__(self, probe: LinkProbe) -> None:
        self.session = probe.session
        self.probe = probe
        self.damaged = 0
        self.stored = probe.stored
        self._unanswered: LinkProbe | None = None
        self.restart()

    def restart(self) -> None:
        self.received = self._origin = self.stored
        self._parser = SpanParser()

    def receive(self, message: LinkChunk | LinkProbe, payload: bytes) -> list[Parsed]:
        if isinstance(message, LinkChunk):
            skip = self.received - message.offset
            if not 0 <= skip < len(payload):
                return []
            self.received += len(payload) - skip
            return self._parser.feed(payload[skip:])
        self.probe = self._unanswered = message
        if message.stored > self.stored:
            self.stored = message.stored
            self.restart()
        # Damage in the outbox's last bytes would otherwise wait for more to come.
        return self._parser.finish() if self.received == message.end else []

    def commit(self) -> None:
        """All that `receive` has returned is on disk."""
        self.stored = self._origin + self._parser.settled

    def ack(self, busy: str | None = None) -> LinkAck:
        probe, self._unanswered = self._unanswered, None
        return LinkAck(
            type="ack",
            session=self.session,
            received=self.received,
            stored=self.stored,
            probe=probe.number if probe else None,
            lost=bool(probe and self.received < probe.sent),
            busy=busy,
            damaged=self.damaged,
        )
