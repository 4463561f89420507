"""The thread that sends and resends for producers, while their callers do something else.

A ZeroMQ connection costs about ten file descriptors. So a process has one connection and one thread
for each uplink and pair of keys, and each Producer has SendQueues on it. Every answer names its
session, which keeps one queue's refusal or close from touching the others.
"""

import logging
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import ClassVar

import zmq
from pydantic import ValidationError

from ...codec.internal import Bytes
from .._common.errors import ServiceError
from .._common.keys import PathLike, read_pair, read_public
from .._common.sockets import Connection, is_local, receive_pending, try_send
from .._protocol.ingest_client import IngestClient
from .._protocol.ingest_messages import IngestReply

log = logging.getLogger(__name__)

# Twenty probes without an answer: the connection may be dead, so it is made anew.
_RENEW_SECONDS = 10.0
# Round figures: when a caller that waits is first warned, and how often after that.
_FIRST_WARNING_SECONDS, _WARNING_SECONDS = 5.0, 60.0
# Bounds how long the thread keeps its lock from a caller that must not wait.
_MESSAGES_A_TURN = 64


class SendQueue:
    """Sessions of one Producer, which are served oldest first."""

    def __init__(self, thread: "_ProducerThread") -> None:
        self.pid = os.getpid()
        self.clients: deque[IngestClient] = deque()
        self.failure: str | None = None
        self.is_answered = False
        self.changed = threading.Condition(thread.lock)
        self._thread = thread
        thread.attach(self)

    @classmethod
    def to(cls, endpoint: str, *, key: PathLike | None, server_key: PathLike | None) -> "SendQueue":
        with _Shared.lock:
            return cls(_Shared.thread_for(endpoint, key, server_key))

    def sibling(self) -> "SendQueue":
        """Another on the same connection, whose sessions do not wait for ours."""
        with self.changed:
            queue = SendQueue(self._thread)
            queue.failure, queue.is_answered = self.failure, self.is_answered
        return queue

    @property
    def held_bytes(self) -> int:
        return sum(client.held_bytes for client in self.clients)

    @property
    def held_samples(self) -> int:
        with self.changed:
            return sum(client.held_samples for client in self.clients)

    def add(self, client: IngestClient, position: int, samples: int, parts: list[Bytes]) -> None:
        """A new `client` ends the session before it."""
        with self.changed:
            if not self.clients or self.clients[-1] is not client:
                self.end()
                self.clients.append(client)
            client.add(position, samples, parts)
            self._thread.wake(self)

    def end(self) -> None:
        """Close the latest session, once the uplink has all its blocks."""
        with self.changed:
            if self.clients:
                self.clients[-1].ending = True
                self._thread.wake(self)

    def wait(self, done: Callable[[], bool], timeout: float | None) -> bool:
        """Whether `done` came true in time. Raises if it never can."""
        began = time.monotonic()
        deadline = began + (float("inf") if timeout is None else timeout)
        warn_at = began + _FIRST_WARNING_SECONDS
        with self.changed:
            while not self.failure and not done():
                now = time.monotonic()
                if now >= deadline:
                    return False
                if now >= warn_at:
                    log.warning("still waiting, because %s", self.stall_reason())
                    warn_at = now + _WARNING_SECONDS
                self.changed.wait(min(deadline, warn_at) - now)
            if self.failure:
                raise ServiceError(self.failure)
        return True

    def stall_reason(self) -> str:
        uplink = f"the uplink at {self._thread.endpoint}"
        with self.changed:
            busy = self.clients[0].busy if self.clients else None
        if time.monotonic() - self._thread.silent_since > 2 or not self.is_answered:
            return f"{uplink} does not answer: check that it runs, and the keys"
        return f"{uplink} is busy: {busy or 'it takes samples more slowly than they come'}"

    def close(self) -> None:
        with _Shared.lock:
            is_last = self._thread.detach(self)
        if is_last:
            self._thread.stop()


class _ProducerThread:
    """Serves its queues in turn, a message each. `lock` guards them all."""

    def __init__(self, connection: Connection) -> None:
        self.endpoint = connection.endpoint
        self.lock = threading.RLock()
        self.silent_since = time.monotonic()
        # Whether a new queue may join. ZeroMQ does not connect again after a rejection.
        self.is_usable = True
        self._connection = connection
        self._queues: set[SendQueue] = set()
        # The queues that have something to send or to hear, in the order of their turns.
        self._active: dict[SendQueue, None] = {}
        self._sessions: dict[str, SendQueue] = {}
        self._stopping = False
        self._wake_reader, self._wake_writer = os.pipe()
        os.set_blocking(self._wake_writer, False)
        self._thread = threading.Thread(target=self._run, name="todpack producer", daemon=True)
        self._thread.start()

    def attach(self, queue: SendQueue) -> None:
        with self.lock:
            self._queues.add(queue)

    def detach(self, queue: SendQueue) -> bool:
        """Returns whether it was the last."""
        with self.lock:
            self._queues.remove(queue)
            self._active.pop(queue, None)
            if queue.clients:
                self._sessions.pop(queue.clients[0].session, None)
            self.is_usable &= bool(self._queues)
            return not self._queues

    def wake(self, queue: SendQueue) -> None:
        """Call it with the lock held."""
        if not self._active:
            self.silent_since = time.monotonic()
        self._active[queue] = None
        self._interrupt()

    def stop(self) -> None:
        self._stopping = True
        self._interrupt()
        self._thread.join()
        os.close(self._wake_writer)
        os.close(self._wake_reader)

    def _interrupt(self) -> None:
        with suppress(BlockingIOError):
            os.write(self._wake_writer, b"!")

    def _run(self) -> None:
        renewed = time.monotonic()
        try:
            while not self._stopping:
                now = time.monotonic()
                self._receive(now)
                with self.lock:
                    has_more = self._send(now)
                    if not self._active:
                        self.silent_since = now
                if now - max(renewed, self.silent_since) > _RENEW_SECONDS:
                    self._connection.renew()
                    renewed = now
                poller = zmq.Poller()
                poller.register(self._connection.socket, zmq.POLLIN | has_more * zmq.POLLOUT)
                poller.register(self._wake_reader, zmq.POLLIN)
                if self._wake_reader in dict(poller.poll(100)):
                    os.read(self._wake_reader, 4096)
        except Exception as error:
            with _Shared.lock, self.lock:
                self.is_usable = False
                for queue in self._queues:
                    _fail(queue, f"the producer's thread failed ({error!r}): make a new Producer")
            raise
        finally:
            self._connection.close()

    def _receive(self, now: float) -> None:
        for parts in receive_pending(self._connection.socket):
            with suppress(ValidationError):
                reply = IngestReply.model_validate_json(bytes(parts[0]))
                with self.lock:
                    self.silent_since = now
                    # An answer without a session comes from a socket that is no uplink's ingest.
                    if reply.session is None:
                        for queue in list(self._sessions.values()):
                            self._deliver(queue, reply, now)
                    elif reply.session in self._sessions:
                        self._deliver(self._sessions[reply.session], reply, now)
        if rejection := self._connection.events()[1]:
            reason = f"the uplink at {self.endpoint} refused the connection, because {rejection}"
            with _Shared.lock, self.lock:
                self.is_usable = False
                # Once it has worked, a rejection may be a key folder in mid-edit: keep trying.
                for queue in self._queues:
                    if not queue.is_answered:
                        _fail(queue, reason)

    def _deliver(self, queue: SendQueue, reply: IngestReply, now: float) -> None:
        client, queue.is_answered = queue.clients[0], True
        client.receive(reply, now)
        if client.refusal:
            reason = f"refused the data, because {client.refusal}"
            # Release 1.0 says only that it does not know this key of the description.
            if "argument 'attached_to'" in client.refusal:
                reason = "is of release 1.0, which takes no attachments: upgrade it"
            _fail(queue, f"the uplink at {self.endpoint} {reason}")
        elif client.closed:
            del self._sessions[queue.clients.popleft().session]
        queue.changed.notify_all()

    def _send(self, now: float) -> bool:
        """Returns whether more may be ready than the socket or the turn had room for."""
        socket, turns, sent = self._connection.socket, deque(self._active), 0
        has_room = socket.poll(0, zmq.POLLOUT)
        while turns:
            queue = turns.popleft()
            client = queue.clients[0] if queue.clients else None
            if queue.failure or client is None or not (client.held_bytes or client.ending):
                del self._active[queue]
                continue
            if sent == _MESSAGES_A_TURN or not has_room:
                return True
            # To the back of the line, so that a busy stream cannot starve the rest.
            self._active[queue] = self._active.pop(queue)
            if message := client.next_message(now):
                self._sessions[client.session] = queue
                try_send(socket, message)
                turns.append(queue)
                sent, has_room = sent + 1, socket.poll(0, zmq.POLLOUT)
        return False


def _fail(queue: SendQueue, reason: str) -> None:
    queue.failure = queue.failure or reason
    queue.changed.notify_all()


class _Shared:
    """This process's threads, by endpoint and keys. Take `lock` before any thread's own."""

    lock = threading.RLock()
    threads: ClassVar[dict[tuple[object, ...], _ProducerThread]] = {}

    @classmethod
    def thread_for(
        cls, endpoint: str, key: PathLike | None, server_key: PathLike | None
    ) -> _ProducerThread:
        is_local(endpoint)
        # By the keys themselves, since a file may have been replaced.
        name: tuple[object, ...] = (endpoint, key, server_key)
        if key is not None and server_key is not None:
            name = (endpoint, read_pair(key), read_public(server_key))
        cls.threads = {name: thread for name, thread in cls.threads.items() if thread.is_usable}
        if name not in cls.threads:
            cls.threads[name] = _ProducerThread(
                Connection(
                    zmq.DEALER, endpoint, key=key, server_key=server_key, immediate=1, sndhwm=16
                )
            )
        return cls.threads[name]

    @classmethod
    def forget(cls) -> None:
        """A child has none of its parent's threads, and one of them may have held the lock."""
        cls.lock, cls.threads = threading.RLock(), {}


os.register_at_fork(after_in_child=_Shared.forget)
