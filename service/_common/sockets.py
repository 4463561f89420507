"""Sockets that listen only where it is safe, and connect with keys."""

import ipaddress
import logging
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import zmq
from zmq.utils.monitor import recv_monitor_message

from ...codec import InputError
from ...codec.internal import Bytes
from .errors import ServiceError
from .keys import AllowList, PathLike, key_trouble, read_pair, read_public
from .lookups import Lookup, greets_as_zeromq, ipv4_address

log = logging.getLogger(__name__)

Socket = zmq.Socket[bytes]

_TCP = re.compile(r"tcp://(?P<host>\[[^\]]+\]|[\w.*-]+):(?P<port>\d{1,5})", re.ASCII)
_REJECTIONS: dict[int, str] = {
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: "our key is not allowed: put its .key file in --allow there",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: "only one side uses keys: give them to both or neither",
}
_WRONG_SERVER_KEY = "it hangs up on our greeting: give the public key that it really has"
# A server that cannot decrypt a greeting just hangs up. So does one that stops, but only once.
_HANG_UPS = 3
# While there is no connection, a name is looked up again this often, in case the server has moved.
_LOOKUP_SECONDS = 5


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


def _host_and_port(endpoint: str) -> tuple[str, int]:
    """Empty and 0 for an ipc endpoint."""
    match = _TCP.fullmatch(endpoint)
    if not match:
        return "", 0
    host = match["host"].strip("[]")
    return "127.0.0.1" if host == "localhost" else host, int(match["port"])


def _is_name(host: str) -> bool:
    return re.fullmatch(r"[\w.-]+", host) is not None and not re.fullmatch(r"[\d.]+", host)


def _new_socket(
    context: zmq.Context[Socket], kind: int, endpoint: str, options: Mapping[str, Any]
) -> Socket:
    socket = context.socket(kind)
    # TCP keepalive closes the connection of a peer that vanished. Linux would wait two hours.
    common = {"linger": 0, "ipv6": "[" in endpoint, "tcp_keepalive": 1, "tcp_keepalive_idle": 120}
    for name, value in {**common, **options}.items():
        setattr(socket, name, value)
    return socket


def _monitor(socket: Socket, events: int) -> Socket:
    return socket.get_monitor_socket(events, f"inproc://monitor-{uuid4()}")


def _events(monitor: Socket) -> list[int]:
    events: list[int] = []
    while monitor.poll(0):
        events.append(recv_monitor_message(monitor)["event"])
    return events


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
        strict: bool = True,
        **options: Any,
    ) -> None:
        """Unless `strict`, key files that are merely untidy show only in `key_trouble`."""
        from zmq.auth.thread import ThreadAuthenticator

        if not is_local(endpoint) and not allow:
            if not insecure:
                raise InputError(
                    f"other machines could reach {endpoint}: give --key and {allow_flag} "
                    "(see todpack keygen), or --insecure to let anyone in"
                )
            log.warning("anyone who can reach %s is let in, without encryption", endpoint)
        self._allowed, self._key = None, key
        if allow:
            if not key:
                raise InputError(f"{allow_flag} needs this daemon's own secret key: give --key")
            self._allowed = AllowList(allow, strict)
            options |= {"curve_server": True, "curve_secretkey": read_pair(key, strict)[1]}
        self._context: zmq.Context[Socket] = zmq.Context()
        self._authenticator = None
        if self._allowed:
            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.configure_curve_callback("*", self._allowed)
            self._authenticator.start()
        self.socket = _new_socket(self._context, kind, endpoint, options)
        self._monitor = _monitor(self.socket, zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL)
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

    def failed_handshakes(self) -> int:
        """Since the last call: clients with the wrong key for us, or with keys on one side only."""
        return len(_events(self._monitor))

    def key_trouble(self) -> str | None:
        return (key_trouble(self._key, []) or self._allowed.trouble()) if self._allowed else None

    def close(self) -> None:
        self.socket.disable_monitor()
        self._monitor.close(linger=0)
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
        strict: bool = True,
        **options: Any,
    ) -> None:
        is_local(endpoint)
        if (key is None) != (server_key is None):
            raise InputError("one key is missing: give our secret key and the server's public key")
        if key is not None and server_key is not None:
            public, secret = read_pair(key, strict)
            options |= {"curve_publickey": public, "curve_secretkey": secret}
            options |= {"curve_serverkey": read_public(server_key)}
        self.endpoint = endpoint
        self._keys = key, server_key
        self._kind = kind
        self._host, self._port = _host_and_port(endpoint)
        self._address = Lookup(partial(ipv4_address, self._host)) if _is_name(self._host) else None
        self._looked_up = -float("inf")
        self._greeting = Lookup(lambda: not self._port or greets_as_zeromq(self._ip, self._port))
        self._hang_ups, self._is_up, self._target = 0, False, ""
        self._options = {"reconnect_ivl": 100, "reconnect_ivl_max": 1000, **options}
        self._context: zmq.Context[Socket] = zmq.Context()
        self._connect()

    def events(self) -> tuple[bool, str | None]:
        """Since the last call: whether the connection dropped, and why the server refused it.

        Call it regularly, since it also connects once the host's name has been resolved.
        """
        dropped, rejection = False, None
        for event in _events(self._monitor):
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._is_up, self._hang_ups, self._greeting.answer = True, 0, None
                continue
            if event == zmq.EVENT_DISCONNECTED:
                self._hang_ups, self._is_up = 0 if self._is_up else self._hang_ups + 1, False
            else:
                self._hang_ups = 0
            dropped, rejection = True, _REJECTIONS.get(event, rejection)
        if self._keys[1] and self._hang_ups >= _HANG_UPS and not rejection:
            if self._greeting.answer:
                rejection, self._greeting.answer, self._hang_ups = _WRONG_SERVER_KEY, None, 0
            elif dropped:
                self._greeting.ask()
        self._follow_name()
        return dropped, rejection

    def key_trouble(self) -> str | None:
        key, server_key = self._keys
        return key_trouble(key, [server_key] if server_key else [])

    def renew(self) -> None:
        self._disconnect()
        self._connect()

    def close(self) -> None:
        self._disconnect()
        self._context.term()

    @property
    def _ip(self) -> str:
        return (self._address.answer or "") if self._address else self._host

    def _follow_name(self) -> None:
        if self._address and not self._is_up:
            if time.monotonic() - self._looked_up > _LOOKUP_SECONDS:
                self._looked_up = time.monotonic()
                self._address.ask()
            if self._ip and (target := f"tcp://{self._ip}:{self._port}") != self._target:
                if self._target:
                    with suppress(zmq.ZMQError):
                        self.socket.disconnect(self._target)
                self._target = target
                self.socket.connect(target)

    def _connect(self) -> None:
        self.socket = _new_socket(self._context, self._kind, self.endpoint, self._options)
        watched = sum(_REJECTIONS) | zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED
        self._monitor = _monitor(self.socket, watched)
        self._is_up, self._target = False, ""
        if self._address:
            self._follow_name()
            return
        try:
            self.socket.connect(self.endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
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
