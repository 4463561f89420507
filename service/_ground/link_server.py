"""The ground's end of the link, for any number of uplinks."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass

from ...codec.internal import TooNewError
from .._common.errors import MessageError
from .._common.sockets import Socket, receive_pending, try_send
from .._common.tcp_buffers import largest_buffer
from .._daemon.counters import Counters
from .._protocol.ingest_messages import refusal
from .._protocol.link_messages import LinkChunk, LinkProbe, pack_message, read_message
from .._protocol.link_receiver import LinkReceiver
from .._protocol.span_parser import Parsed

log = logging.getLogger(__name__)

# Ten probes in a row have not come.
_DOWN_SECONDS = 10
# Round figures: a bound on memory, how long a silent uplink's unfinished span is kept, and the
# time slice after which the acknowledgements go out.
_MOST_SESSIONS = 4096
_FORGET_SECONDS = 7 * 86400
_TURN_SECONDS = 0.05


@dataclass
class _UplinkSession:
    receiver: LinkReceiver
    heard: float = 0.0
    address: bytes = b""
    failure: str | None = None
    too_new: str | None = None

    @property
    def name(self) -> tuple[str, str]:
        return self.receiver.probe.name, self.receiver.probe.lane


class LinkServer:
    """Keeps a LinkReceiver for each uplink's session, stores what it yields, and acknowledges.

    `store` returns how much damage it found, and a reason if it could not store. `on_probe` is
    told of each probe, before anything that follows it is stored. `offers` gives the requests
    that go with the answer to a probe.
    """

    def __init__(
        self,
        socket: Socket,
        store: Callable[[Parsed], tuple[int, str | None]],
        refuse: Callable[[str], None],
        counters: Counters,
        on_probe: Callable[[LinkProbe], None] = lambda probe: None,
        offers: Callable[[LinkProbe], list[str]] = lambda probe: [],
    ) -> None:
        self._socket = socket
        self._store = store
        self._refuse = refuse
        self._counters = counters
        self._on_probe, self._offers = on_probe, offers
        self._peers: dict[str, _UplinkSession] = {}

    @property
    def is_up(self) -> bool:
        return any(time.monotonic() - peer.heard < _DOWN_SECONDS for peer in self._peers.values())

    @property
    def too_new(self) -> str | None:
        return next((peer.too_new for peer in self._peers.values() if peer.too_new), None)

    def drop_old_sessions(self) -> None:
        """All but the latest of each name and lane are dropped once they are silent."""
        now = time.monotonic()
        latest = {peer.name: peer for peer in sorted(self._peers.values(), key=lambda p: p.heard)}
        self._peers = {
            session: peer
            for session, peer in self._peers.items()
            if now - peer.heard < (_FORGET_SECONDS if latest[peer.name] is peer else _DOWN_SECONDS)
        }

    def step(self, busy: str | None) -> None:
        answered: dict[str, _UplinkSession] = {}
        began = time.monotonic()
        for address, *parts in receive_pending(self._socket):
            try:
                if peer := self._take(parts[0], busy):
                    peer.address, peer.heard = bytes(address), time.monotonic()
                    answered[peer.receiver.session] = peer
            except MessageError as error:
                self._refuse(str(error))
                try_send(self._socket, [address, refusal(str(error))])
            if time.monotonic() - began > _TURN_SECONDS:
                break
        for peer in answered.values():
            ack = peer.receiver.ack(busy or peer.failure or peer.too_new)
            if ack.probe is not None:
                rmem, requests = largest_buffer("tcp_rmem"), self._offers(peer.receiver.probe)
                ack = ack.model_copy(update={"tcp_rmem": rmem, "requests": requests})
            peer.failure = None
            try_send(self._socket, [peer.address, pack_message(ack)])

    def _take(self, data: memoryview, busy: str | None) -> _UplinkSession | None:
        message, payload = read_message(data)
        self._counters.link_bytes += len(data)
        if not isinstance(message, LinkChunk | LinkProbe):
            raise MessageError("only a ground sends this message: check the endpoints")
        if message.session not in self._peers:
            if isinstance(message, LinkChunk):
                return None
            if len(self._peers) >= _MOST_SESSIONS:
                raise MessageError(f"{_MOST_SESSIONS} uplinks are connected: use a second ground")
            self._peers[message.session] = _UplinkSession(LinkReceiver(message))
            if not message.lane:
                log.info("uplink %r has connected", message.name)
        peer = self._peers[message.session]
        if isinstance(message, LinkProbe):
            self._on_probe(message)
        if isinstance(message, LinkProbe) or not (busy or peer.failure or peer.too_new):
            self._receive(peer, message, payload)
        return peer

    def _receive(
        self, peer: _UplinkSession, message: LinkChunk | LinkProbe, payload: bytes
    ) -> None:
        receiver = peer.receiver
        try:
            items = receiver.receive(message, payload)
        except TooNewError as error:
            peer.too_new = f"the ground cannot read what the uplink sends, because {error}"
            receiver.restart()
            return
        for item in items:
            damaged, failure = self._store(item)
            receiver.damaged += damaged
            if failure:
                peer.failure = failure
                receiver.restart()
                return
        receiver.commit()
