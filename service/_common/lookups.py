"""Questions to the network that can take minutes, asked on threads that nothing waits for.

ZeroMQ resolves a host's name on its I/O thread. While the resolvers are silent, as they are
whenever the satellite is down, that thread neither closes sockets nor lets the process end.
"""

import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, TypeVar

Answer = TypeVar("Answer")

# Several round trips of a satellite link.
_GREETING_SECONDS = 5


class Lookup(Generic[Answer]):
    """A question that can be asked again, but is never under way twice."""

    def __init__(self, question: Callable[[], Answer]) -> None:
        self.answer: Answer | None = None
        """The latest. A question that fails leaves it as it was."""
        self._question = question
        self._thread: threading.Thread | None = None

    def ask(self) -> None:
        if not (self._thread and self._thread.is_alive()):
            self._thread = threading.Thread(target=self._run, name="todpack-lookup", daemon=True)
            self._thread.start()

    def _run(self) -> None:
        with suppress(OSError, UnicodeError):
            self.answer = self._question()


def ipv4_address(host: str) -> str:
    return str(socket.getaddrinfo(host, None, socket.AF_INET, socket.SOCK_STREAM)[0][4][0])


def greets_as_zeromq(host: str, port: int) -> bool:
    """False for a tunnel or a proxy whose far end is down, which accepts and then hangs up."""
    with suppress(OSError), socket.create_connection((host, port), _GREETING_SECONDS) as server:
        return server.recv(1) == b"\xff"
    return False
