"""Carries the spool's lanes to the ground, each over a connection of its own.

Behind one connection, an urgent span would wait for all that TCP and ZeroMQ have queued.
"""

import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from uuid import uuid4

import zmq

from ...codec import InputError
from .._common.errors import MessageError
from .._common.sockets import Connection, Socket, receive_pending, try_send
from .._common.tcp_buffers import BufferWatch, largest_buffer, read_counters
from .._daemon.config import UplinkConfig
from .._protocol.ingest_messages import read_refusal
from .._protocol.link_messages import (
    MAX_CHUNK,
    MAX_LINK_MESSAGE,
    LinkAck,
    LinkChunk,
    pack_message,
    read_message,
)
from .._protocol.link_sender import PROBE_SECONDS, LinkSender
from .._protocol.requests import ANSWER_LANE
from .lanes import Lane, take_turn
from .quota.controller import QuotaController

# Ten probes without an answer.
_DOWN_SECONDS = 10
# A full socket queue: 128 chunks of 64 KiB. Then the daemon's other work gets its turn.
_BYTES_PER_STEP = 8 << 20
# ZeroMQ gives up on a server that has rejected it once, so we reconnect. Any short pause will do.
_RETRY_REJECTED_SECONDS = 5
# When the link returns, lower lanes wait this long for a higher one, which tries each second.
_HEAD_START_SECONDS = 2
# About the bytes of a probe, and the share of a quota that probes should stay under.
_PROBE_SIZE, _PROBES_SHARE = 200, 0.05
_MOST_REQUESTS = 100  # as many as an ack may hold
# ZeroMQ's own bytes in a message, without and with CURVE, and a bound on a chunk's header.
_FRAMING, _CURVE_FRAMING, _CHUNK_HEADER = 9, 42, 100


def connect(config: UplinkConfig, ground: str, strict: bool) -> Connection:
    # With `immediate`, a cut empties the queue, whose chunks the ground would only drop. Without
    # a timeout, TCP would wait ever longer between tries, and notice the link's return late.
    return Connection(
        zmq.DEALER,
        ground,
        key=config.key if config.ground_key else None,
        server_key=config.ground_key,
        strict=strict,
        immediate=1,
        sndhwm=128,
        maxmsgsize=MAX_LINK_MESSAGE,
        connect_timeout=min(1 << 30, max(3500, int(1000 * config.link_timeout / 8))),
    )


def _probe_seconds(config: UplinkConfig) -> float:
    """Under a small quota, heartbeats slow down as far as still shows the link to be up."""
    if not config.window_quota:
        return PROBE_SECONDS
    allowed = _PROBES_SHARE * config.window_quota / config.quota_window
    slowest = 0.7 * min(_DOWN_SECONDS, config.link_timeout)
    return max(PROBE_SECONDS, min(_PROBE_SIZE * len(config.priorities) / allowed, slowest))


class _LaneLink:
    """Joins a LinkSender to its socket and its lane, and reconnects after a silence."""

    def __init__(self, lane: Lane, connection: Connection, config: UplinkConfig) -> None:
        self.lane, self.connection = lane, connection
        self.rejection: str | None = None
        self.damaged = 0
        rate = config.link_rate / 8 if config.link_rate else None
        self.sender = LinkSender(
            uuid4().hex[:16],
            stored=lane.outbox.delivered,
            window=config.link_window,
            rate=rate,
            probe_seconds=_probe_seconds(config),
        )
        self.buffers = BufferWatch(rate)
        self.furthest = self.sender.sent
        """What is sent again before this offset is a cost of the link, and not of the data."""
        self._timeout = config.link_timeout
        self._heard = -float("inf")
        self._renew_at = time.monotonic() + self._timeout
        self._end_when_down = lane.outbox.end

    @property
    def is_up(self) -> bool:
        return time.monotonic() - self._heard < min(_DOWN_SECONDS, self._timeout)

    @property
    def has_unsent(self) -> bool:
        return self.sender.sent < self.lane.outbox.end

    @property
    def is_catching_up(self) -> bool:
        """What waited while the link was down has not all arrived."""
        return self.sender.received < self._end_when_down

    def listen(self, now: float) -> list[str]:
        """Returns the requests that have come."""
        requests = self._read(now)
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
            self._end_when_down = self.lane.outbox.end
        self.lane.outbox.free(self.sender.stored)
        return requests

    def _read(self, now: float) -> list[str]:
        requests = []
        for parts in receive_pending(self.connection.socket, 4096):
            try:
                message, _ = read_message(parts[0])
            except MessageError:
                self.rejection = f"it says {read_refusal(parts[0])!r}: is this its --listen?"
                continue
            if isinstance(message, LinkAck):
                self._heard, self._renew_at, self.rejection = now, now + self._timeout, None
                self.damaged = message.damaged
                self.sender.receive(message, self.lane.outbox.end)
                if message.session == self.sender.session:
                    requests += message.requests
                if message.probe is not None and self.buffers.is_due(now):
                    counters, wmem = read_counters(parts[0]), largest_buffer("tcp_wmem")
                    self.buffers.judge(now, counters, wmem, message.tcp_rmem)
        return requests


class LinkClient:
    """`connection` is for the ordinary lane. That of the answers is there only while it has some.

    `probe_fields` gives what a lane's probes say beyond the protocol's own offsets.
    """

    def __init__(
        self,
        connection: Connection,
        lanes: list[Lane],
        config: UplinkConfig,
        probe_fields: Callable[[Lane], dict[str, Any]],
        quota: QuotaController | None = None,
    ) -> None:
        self.requests: deque[str] = deque(maxlen=_MOST_REQUESTS)
        """Those that have come, for the daemon to take. The ground repeats any that is lost."""
        self._lanes, self._config = lanes, config
        self._probe_fields, self._quota = probe_fields, quota
        self._framing = _CURVE_FRAMING if config.ground_key else _FRAMING
        ordinary = next(lane for lane in lanes if not lane.name)
        self._ordinary = _LaneLink(ordinary, connection, config)
        self._links = {ordinary: self._ordinary}
        self._down_at = time.monotonic()
        self._damaged_before = 0

    @property
    def is_up(self) -> bool:
        return any(link.is_up for link in self._links.values())

    @property
    def has_more(self) -> bool:
        """Whether only the rate, the window or a socket holds data back."""
        return any(self._is_pressing(link) and link.has_unsent for link in self._links.values())

    @property
    def sockets(self) -> list[Socket]:
        return [link.connection.socket for link in self._links.values()]

    @property
    def damaged(self) -> int:
        return self._damaged_before + sum(link.damaged for link in self._links.values())

    @property
    def alarms(self) -> dict[str, str | None]:
        links = self._links.values()
        busy = next(filter(None, (link.sender.busy for link in links)), None)
        rejection = next(filter(None, (link.rejection for link in links)), None)
        return {
            "buffers": next(filter(None, (link.buffers.alarm for link in links)), None),
            "ground": busy and f"the ground takes no data, because {busy!r}",
            "rejected": rejection and f"the ground turns us away, because {rejection}",
        }

    def step(self) -> int:
        """Read and send what can be. Returns the bytes sent."""
        self._follow_lanes()
        now, total = time.monotonic(), 0
        for link in self._links.values():
            self.requests += link.listen(now)
        if not self.is_up:
            self._down_at = now
        for link in self._links.values():
            is_free = link.connection.socket.poll(0, zmq.POLLOUT)
            if is_free and (probe := link.sender.next_probe(now, link.lane.outbox.end)):
                fields = {"lane": link.lane.name, **self._probe_fields(link.lane)}
                message = pack_message(probe.model_copy(update=fields))
                if not self._quota or self._quota.spare >= len(message) + self._framing:
                    total += self._send(link, message, 0, now)
        while total < _BYTES_PER_STEP and (sent := self._send_chunk(now)):
            total += sent
        return total

    def close(self) -> None:
        for link in self._links.values():
            if link is not self._ordinary:
                link.connection.close()

    def _follow_lanes(self) -> None:
        for lane in self._lanes:
            is_wanted = lane.name != ANSWER_LANE or lane.backlog > 0
            if is_wanted and lane not in self._links:
                ground = self._ordinary.connection.endpoint
                # Key files that are gone raise the `keys` alarm.
                with suppress(InputError):
                    connection = connect(self._config, ground, strict=False)
                    self._links[lane] = _LaneLink(lane, connection, self._config)
            elif not is_wanted and (link := self._links.pop(lane, None)):
                self._damaged_before += link.damaged
                link.connection.close()

    def _send_chunk(self, now: float) -> int:
        links = self._links.values()
        ready = {link.lane: size for link in links if (size := self._chunk_size(link, now))}
        is_early = now - self._down_at < _HEAD_START_SECONDS
        ahead = [
            link.lane
            for link in links
            if (link.has_unsent or link.is_catching_up)
            and (self._is_pressing(link) or (is_early and not link.is_up))
        ]
        lane = take_turn(ready, ahead, [link.lane for link in links if link.has_unsent])
        if lane is None:
            return 0
        link = self._links[lane]
        payload = lane.outbox.read(link.sender.sent, ready[lane])
        chunk = LinkChunk(type="chunk", session=link.sender.session, offset=link.sender.sent)
        return self._send(link, pack_message(chunk, payload), len(payload), now)

    def _allowance(self, link: _LaneLink) -> float:
        """What the quota lets the lane send, or 0 if that is too little to be worth a header."""
        if not self._quota:
            return float("inf")
        others_wait = any(one.has_unsent and not one.lane.is_urgent for one in self._links.values())
        allowed = (
            self._quota.allowance(link.lane.is_urgent, others_wait) - self._framing - _CHUNK_HEADER
        )
        unsent = link.lane.outbox.end - link.sender.sent
        return allowed if allowed >= max(1, min(unsent, MAX_CHUNK, self._quota.burst / 4)) else 0

    def _is_pressing(self, link: _LaneLink) -> bool:
        return link.is_up and not link.sender.busy and self._allowance(link) > 0

    def _chunk_size(self, link: _LaneLink, now: float) -> int:
        size = link.sender.allowance(now, link.lane.outbox.end)
        is_free = size and link.connection.socket.poll(0, zmq.POLLOUT)
        return int(min(size, self._allowance(link))) if is_free else 0

    def _send(self, link: _LaneLink, message: bytes, outbox_bytes: int, now: float) -> int:
        try_send(link.connection.socket, [message])
        # The lanes share one rate.
        for one in self._links.values():
            one.sender.spend(now, len(message), outbox_bytes * (one is link))
        fresh = min(outbox_bytes, max(0, link.sender.sent - link.furthest))
        link.furthest = max(link.furthest, link.sender.sent)
        if self._quota:
            self._quota.send(len(message) + self._framing, link.lane.is_urgent)
            self._quota.pack_fixed(len(message) + self._framing - fresh)
        return len(message)
