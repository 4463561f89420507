"""Sockets that listen only where it is safe, and connect with keys."""

import ipaddress
import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

import zmq
from zmq.utils.monitor import recv_monitor_message

from ...codec import InputError
from ...codec.internal import Bytes
from .errors import ServiceError
from .keys import AllowList, PathLike, read_pair, read_public

log = logging.getLogger(__name__)

Socket = zmq.Socket[bytes]

_TCP = re.compile(r"tcp://(?P<host>\[[^\]]+\]|[\w.*-]+):(?P<port>\d{1,5})", re.ASCII)
_REJECTIONS: dict[int, str] = {
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: "our key is not allowed: put its .key file in --allow there",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: "only one side uses keys: give them to both or neither",
}


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach the endpoint. Raises if it is no endpoint."""
    if isinstance(endpoint, str) and re.fullmatch(r"ipc://.+", endpoint):
        return True
    match = _TCP.fullmatch(endpoint) if isinstance(endpoint, str) else None
    if not match or not 0 < int(match["port"]) < 65536:
        raise InputError(
            f"{endpoint!r} is not an endpoint: write it like tcp://127.0.0.1:5555 or ipc://PATH"
        )
    try:
        return ipaddress.ip_address(match["host"].strip("[]")).is_loopback
    except ValueError:
        return match["host"] == "localhost"


def _new_socket(
    context: zmq.Context[Socket], kind: int, endpoint: str, options: Mapping[str, Any]
) -> Socket:
    socket = context.socket(kind)
    # TCP keepalive closes the connection of a peer that vanished. Linux would wait two hours.
    common = {"linger": 0, "ipv6": "[" in endpoint, "tcp_keepalive": 1, "tcp_keepalive_idle": 120}
    for name, value in {**common, **options}.items():
        setattr(socket, name, value)
    return socket


def try_send(socket: Socket, parts: Sequence[Bytes]) -> None:
    """Send if there is room. The protocols recover from any message that is lost."""
    with suppress(zmq.Again):
        socket.send_multipart(parts, zmq.NOBLOCK, copy=False)


def receive_pending(socket: Socket, limit: int = 256) -> Iterator[list[memoryview]]:
    """The messages that have arrived, up to a limit so that other work gets its turn."""
    for _ in range(limit):
        try:
            frames = socket.recv_multipart(zmq.NOBLOCK, copy=False)
        except zmq.Again:
            return
        yield [frame.buffer for frame in frames]


class Listener:
    """A bound socket. It has a context of its own, since an authenticator guards a context."""

    def __init__(
        self,
        kind: int,
        endpoint: str,
        *,
        key: Path | None,
        allow: Path | None,
        insecure: bool,
        allow_flag: str = "--allow",
        **options: Any,
    ) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        if not is_local(endpoint) and not allow:
            if not insecure:
                raise InputError(
                    f"other machines could reach {endpoint}: give --key and {allow_flag} "
                    "(see todpack keygen), or --insecure to let anyone in"
                )
            log.warning("anyone who can reach %s is let in, without encryption", endpoint)
        self._allowed = None
        if allow:
            if not key:
                raise InputError(f"{allow_flag} needs this daemon's own secret key: give --key")
            self._allowed = AllowList(allow)
            options |= {"curve_server": True, "curve_secretkey": read_pair(key)[1]}
        self._context: zmq.Context[Socket] = zmq.Context()
        self._authenticator = None
        if self._allowed:
            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.configure_curve_callback("*", self._allowed)
            self._authenticator.start()
        self.socket = _new_socket(self._context, kind, endpoint, options)
        try:
            self.socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except zmq.ZMQError as error:
            self.close()
            raise ServiceError(
                f"cannot listen on {endpoint} ({zmq.strerror(error.errno or 0)}): "
                "choose a free port on an address of this machine"
            ) from None

    @property
    def refused_keys(self) -> int:
        return self._allowed.refused if self._allowed else 0

    def close(self) -> None:
        # Milliseconds for the last replies to leave.
        self.socket.close(linger=300)
        if self._authenticator:
            self._authenticator.stop()
        self._context.term()


class Connection:
    """A connecting socket that can be made anew, which is the only cure for a silent peer."""

    def __init__(
        self,
        kind: int,
        endpoint: str,
        *,
        key: PathLike | None,
        server_key: PathLike | None,
        **options: Any,
    ) -> None:
        is_local(endpoint)
        if (key is None) != (server_key is None):
            raise InputError("one key is missing: give our secret key and the server's public key")
        if key is not None and server_key is not None:
            public, secret = read_pair(key)
            options |= {"curve_publickey": public, "curve_secretkey": secret}
            options |= {"curve_serverkey": read_public(server_key)}
        self.endpoint = endpoint
        self._kind = kind
        self._options = {"reconnect_ivl": 100, "reconnect_ivl_max": 1000, **options}
        self._context: zmq.Context[Socket] = zmq.Context()
        self._connect()

    def events(self) -> tuple[bool, str | None]:
        """Since the last call: whether the connection dropped, and why the server refused it."""
        dropped, rejection = False, None
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)["event"]
            dropped, rejection = True, _REJECTIONS.get(event, rejection)
        return dropped, rejection

    def renew(self) -> None:
        self._disconnect()
        self._connect()

    def close(self) -> None:
        self._disconnect()
        self._context.term()

    def _connect(self) -> None:
        self.socket = _new_socket(self._context, self._kind, self.endpoint, self._options)
        self._monitor = self.socket.get_monitor_socket(
            sum(_REJECTIONS) | zmq.EVENT_DISCONNECTED, f"inproc://monitor-{uuid4()}"
        )
        try:
            self.socket.connect(self.endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"cannot connect to {self.endpoint} ({zmq.strerror(error.errno or 0)}): "
                "name one host, as in tcp://127.0.0.1:5555"
            ) from None

    def _disconnect(self) -> None:
        self.socket.disable_monitor()
        self._monitor.close(linger=0)
        self.socket.close()
