"""The producer's thread: it sends and resends while the caller does something else."""

import logging
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

import zmq
from pydantic import ValidationError

from .._common.errors import ServiceError
from .._common.sockets import Connection, receive_pending, try_send
from .._protocol.ingest_client import IngestClient
from .._protocol.ingest_messages import IngestReply

log = logging.getLogger(__name__)

# Twenty probes without an answer: the connection may be dead, so it is made anew.
_RENEW_SECONDS = 10.0
# Round figures: when a caller that waits is first warned, and how often after that.
_FIRST_WARNING_SECONDS, _WARNING_SECONDS = 5.0, 60.0


class ProducerThread:
    """Serves the sessions in `clients`, oldest first. Change them only inside `with changed`."""

    def __init__(self, connection: Connection) -> None:
        self.clients: deque[IngestClient] = deque()
        self.changed = threading.Condition()
        self._connection = connection
        self._failure: str | None = None
        self._answered = False
        self._stopping = False
        self._silent_since = time.monotonic()
        self._wake_reader, self._wake_writer = os.pipe()
        os.set_blocking(self._wake_writer, False)
        self._thread = threading.Thread(target=self._run, name="todpack producer", daemon=True)
        self._thread.start()

    @property
    def held_bytes(self) -> int:
        return sum(client.held_bytes for client in self.clients)

    def wake(self) -> None:
        with suppress(BlockingIOError):
            os.write(self._wake_writer, b"!")

    def wait(self, done: Callable[[], bool], timeout: float | None) -> bool:
        """Whether `done` came true in time. Raises if it never can."""
        began = time.monotonic()
        warn_at = began + _FIRST_WARNING_SECONDS
        with self.changed:
            while not self._failure and not done():
                now = time.monotonic()
                if timeout is not None and now >= began + timeout:
                    return False
                if now >= warn_at:
                    log.warning("still waiting, because %s", self.stall_reason())
                    warn_at = now + _WARNING_SECONDS
                self.changed.wait(0.05)
            if self._failure:
                raise ServiceError(self._failure)
        return True

    def stall_reason(self) -> str:
        uplink = f"the uplink at {self._connection.endpoint}"
        with self.changed:
            busy = self.clients[0].busy if self.clients else None
        if time.monotonic() - self._silent_since > 2 or not self._answered:
            return f"{uplink} does not answer: check that it runs, and the keys"
        return f"{uplink} is busy: {busy or 'it takes samples more slowly than they come'}"

    def stop(self) -> None:
        self._stopping = True
        self.wake()
        self._thread.join()
        os.close(self._wake_writer)
        os.close(self._wake_reader)

    def _run(self) -> None:
        renewed = time.monotonic()
        try:
            while not self._stopping:
                now = time.monotonic()
                with self.changed:
                    blocked = self._exchange(now)
                    if not self.held_bytes and not (self.clients and self.clients[0].ending):
                        self._silent_since = now
                    self.changed.notify_all()
                if now - max(renewed, self._silent_since) > _RENEW_SECONDS:
                    self._connection.renew()
                    renewed = now
                poller = zmq.Poller()
                poller.register(self._connection.socket, zmq.POLLIN | blocked * zmq.POLLOUT)
                poller.register(self._wake_reader, zmq.POLLIN)
                if self._wake_reader in dict(poller.poll(100)):
                    os.read(self._wake_reader, 4096)
        except Exception as error:
            self._failure = f"the producer's thread failed ({error!r}): make a new Producer"
            raise
        finally:
            self._connection.close()

    def _exchange(self, now: float) -> bool:
        """Read and send what can be. Returns whether the socket is full."""
        socket, endpoint = self._connection.socket, self._connection.endpoint
        for parts in receive_pending(socket):
            with suppress(ValidationError):
                reply = IngestReply.model_validate_json(bytes(parts[0]))
                self._answered, self._silent_since = True, now
                if self.clients:
                    self.clients[0].receive(reply, now)
        # Once it has worked, a rejection may be a key folder in mid-edit: keep trying.
        if (rejection := self._connection.events()[1]) and not self._answered:
            self._failure = f"the uplink at {endpoint} refused the connection, because {rejection}"
        while self.clients and self.clients[0].closed:
            self.clients.popleft()
        if not self.clients:
            return False
        if refusal := self.clients[0].refusal:
            self._failure = f"the uplink at {endpoint} refused the data, because {refusal}"
        while socket.poll(0, zmq.POLLOUT):
            if not (message := self.clients[0].next_message(now)):
                return False
            try_send(socket, message)
        return True
