"""Carries the outbox to the ground over a socket."""

import logging
import time
from uuid import uuid4

import zmq

from .._common.errors import MessageError
from .._common.sockets import Connection, is_local, receive_pending, try_send
from .._common.tcp_buffers import BufferWatch, largest_buffer, read_counters
from .._daemon.config import UplinkConfig
from .._protocol.ingest_messages import read_refusal
from .._protocol.link_messages import (
    MAX_LINK_MESSAGE,
    LinkAck,
    LinkChunk,
    pack_message,
    read_message,
)
from .._protocol.link_sender import LinkSender
from .outbox import Outbox

log = logging.getLogger(__name__)

# Ten probes without an answer.
_DOWN_SECONDS = 10
# A full socket queue: 128 chunks of 64 KiB. Then the daemon's other work gets its turn.
_BYTES_PER_STEP = 8 << 20
# ZeroMQ gives up on a server that has rejected it once, so we reconnect. Any short pause will do.
_RETRY_REJECTED_SECONDS = 5


def connect(config: UplinkConfig, ground: str, strict: bool) -> Connection:
    key = config.key if config.ground_key else None
    if not key and config.insecure and not is_local(ground):
        log.warning("the link to %s is not encrypted: give --key and --ground-key", ground)
    # With `immediate`, a cut empties the queue, whose chunks the ground would only drop.
    return Connection(
        zmq.DEALER,
        ground,
        key=key,
        server_key=config.ground_key,
        strict=strict,
        immediate=1,
        sndhwm=128,
        maxmsgsize=MAX_LINK_MESSAGE,
    )


class LinkClient:
    """Joins a LinkSender to its socket and the outbox, and reconnects after a silence."""

    def __init__(
        self, connection: Connection, outbox: Outbox, config: UplinkConfig, name: str
    ) -> None:
        self.connection = connection
        self.rejection: str | None = None
        self.damaged = 0
        rate = config.link_rate / 8 if config.link_rate else None
        self.sender = LinkSender(
            uuid4().hex[:16], stored=outbox.delivered, window=config.link_window, rate=rate
        )
        self.buffers = BufferWatch(rate)
        self._outbox = outbox
        self._name = name
        self._timeout = config.link_timeout
        self._heard = -float("inf")
        self._renew_at = time.monotonic() + self._timeout

    @property
    def is_up(self) -> bool:
        return time.monotonic() - self._heard < min(_DOWN_SECONDS, self._timeout)

    @property
    def has_more(self) -> bool:
        return self.is_up and not self.sender.busy and self.sender.sent < self._outbox.end

    def step(self, alarms: list[str]) -> int:
        """Read and send what can be. Returns the bytes sent."""
        now = time.monotonic()
        self._listen(now)
        dropped, rejection = self.connection.events()
        if dropped:
            self._heard = -float("inf")
            self.sender.interrupt()
        if rejection:
            self.rejection = rejection
            self._renew_at = min(self._renew_at, now + _RETRY_REJECTED_SECONDS)
        if now > self._renew_at:
            self.connection.renew()
            self.sender.interrupt()
            self._renew_at = now + self._timeout
        if not self.is_up:
            self.buffers.reset()
        self._outbox.free(self.sender.stored)
        return self._send(now, alarms)

    def _listen(self, now: float) -> None:
        for parts in receive_pending(self.connection.socket, 4096):
            try:
                message, _ = read_message(parts[0])
            except MessageError:
                self.rejection = f"it says {read_refusal(parts[0])!r}: is this its --listen?"
                continue
            if isinstance(message, LinkAck):
                self._heard, self._renew_at, self.rejection = now, now + self._timeout, None
                self.damaged = message.damaged
                self.sender.receive(message, self._outbox.end)
                if message.probe is not None and self.buffers.is_due(now):
                    counters, wmem = read_counters(parts[0]), largest_buffer("tcp_wmem")
                    self.buffers.judge(now, counters, wmem, message.tcp_rmem)

    def _send(self, now: float, alarms: list[str]) -> int:
        sender, socket, total = self.sender, self.connection.socket, 0
        while socket.poll(0, zmq.POLLOUT) and total < _BYTES_PER_STEP:
            payload = b""
            if probe := sender.next_probe(now, self._outbox.end):
                message = pack_message(
                    probe.model_copy(update={"name": self._name, "alarms": alarms})
                )
            elif size := sender.allowance(now, self._outbox.end):
                payload = self._outbox.read(sender.sent, size)
                chunk = LinkChunk(type="chunk", session=sender.session, offset=sender.sent)
                message = pack_message(chunk, payload)
            else:
                break
            try_send(socket, [message])
            sender.spend(now, wire_bytes=len(message), outbox_bytes=len(payload))
            total += len(message)
        return total
