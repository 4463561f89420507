"""What a program calls to watch decoded samples arrive at the ground."""

import json
import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import zmq

from ...codec import Block, InputError, Stream
from ...codec.internal import Array, sample_type
from .._common.errors import ServiceError
from .._common.keys import PathLike
from .._common.sockets import Connection, try_send
from .._protocol.ingest_messages import check_name, read_refusal, to_json
from .._protocol.publish_messages import PublishedRange, Slice, Subscribe

log = logging.getLogger(__name__)

# A round figure for the first answer: a few round trips, even by satellite.
_HELLO_SECONDS = 5.0
# How often docs/protocol.md has a subscriber repeat its request.
_ASK_SECONDS = 1.0


@dataclass(frozen=True)
class Missed:
    """Samples that the ground archived but a Subscriber did not receive.

    Attributes:
        stream: The stream's name.
        run: The run in which they begin. They may reach into later runs.
        position: Of the first of them, in that run.
        samples: How many of each detector.
    """

    stream: str
    run: str
    position: int
    samples: int


@dataclass
class _PartialBlock:
    """A span of which the first `slices` have come."""

    about: Slice
    stream: Stream
    data: Array | None = None
    channels: dict[str, Array] = field(default_factory=dict)
    slices: int = 0


class Subscriber:
    """Receives each span as a Block once the ground has archived it. Iterate, or call `receive`.

    The ground never waits for a subscriber. What a slow one loses is added to `missed` as it
    reads on, and can be read from the archive. Leaving a `with` block closes it.

    Args:
        endpoint: The ground's `--publish`, such as `tcp://127.0.0.1:5557`. If nothing answers
            within five seconds, a warning is logged and the Subscriber goes on asking.
        streams: The name of one stream, or the names of several. Without it, all.
        key: The file of our secret key, if the ground asks for keys.
        server_key: The file of the ground's public key. Give both keys or neither.

    Attributes:
        missed: A list with a Missed for each loss so far.

    Raises:
        InputError: An argument or a key file is unusable.
        ServiceError: The ground refused the connection.
    """

    def __init__(
        self,
        endpoint: str,
        streams: Sequence[str] | str | None = None,
        *,
        key: PathLike | None = None,
        server_key: PathLike | None = None,
    ) -> None:
        self.missed: list[Missed] = []
        names = [streams] if isinstance(streams, str) else streams
        for name in names or ():
            check_name(name)
        wanted = None if names is None else frozenset(names)
        self._request = to_json(Subscribe(todpack=1, type="subscribe", streams=wanted))
        self._connection = Connection(
            zmq.DEALER, endpoint, key=key, server_key=server_key, immediate=1, rcvhwm=8
        )
        self._ask_at = 0.0
        self._partial: _PartialBlock | None = None
        self._latest: dict[str, PublishedRange] = {}
        self._closed = False
        try:
            if not self._wait(time.monotonic() + _HELLO_SECONDS):
                log.warning("no ground answers at %s yet: check --publish and the keys", endpoint)
        except BaseException:
            self.close()
            raise

    def receive(self, timeout: float | None = None) -> Block | None:
        """Wait for the next block.

        Args:
            timeout: The most seconds to wait. Without it, for ever.

        Returns:
            One span of one stream, or None if none is complete in time.

        Raises:
            InputError: The Subscriber is closed.
            ServiceError: The ground refused us, or sent a message that makes no sense.
        """
        if self._closed:
            raise InputError("this Subscriber is closed: make a new one")
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while self._wait(deadline):
            parts = self._connection.socket.recv_multipart()
            if len(parts) == 1:
                self._read_notice(parts[0])
                continue
            try:
                if block := self._assemble(*parts):
                    return block
            except (ValueError, TypeError) as error:
                self._partial = None
                raise ServiceError(
                    f"a published message is invalid ({str(error)[:200]}): use the ground's version"
                ) from None
        return None

    def __iter__(self) -> Iterator[Block]:
        """Each block as it comes, without end."""
        return iter(self.receive, None)

    def close(self) -> None:
        """Disconnect. Blocks that were not yet received are dropped."""
        if not self._closed:
            self._closed = True
            self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _wait(self, deadline: float) -> bool:
        connection = self._connection
        while not connection.socket.poll(
            int(1000 * max(0, min(0.02, deadline - time.monotonic())))
        ):
            dropped, rejection = connection.events()
            if rejection:
                raise ServiceError(
                    f"the ground at {connection.endpoint} refused the connection, "
                    f"because {rejection}"
                )
            # Asking again reaches a ground that has restarted, and finds a dead connection.
            now = time.monotonic()
            self._ask_at = now if dropped else self._ask_at
            if now >= self._ask_at and connection.socket.poll(0, zmq.POLLOUT):
                try_send(connection.socket, [self._request])
                self._ask_at = now + _ASK_SECONDS
            if now >= deadline:
                return False
        return True

    def _read_notice(self, message: bytes) -> None:
        if message in (self._request, b""):
            return
        try:
            lost = PublishedRange.model_validate(json.loads(message))
        except (ValueError, RecursionError):
            raise ServiceError(
                f"{self._connection.endpoint} refused to publish ({read_refusal(message)}): "
                "is it the ground's --publish?"
            ) from None
        self._note_loss(lost)
        self.missed.append(Missed(lost.stream, lost.run, lost.position, lost.samples))

    def _assemble(self, head: bytes, values: bytes, description: bytes) -> Block | None:
        about = Slice.model_validate(json.loads(head))
        if not about.index:
            self._partial = _PartialBlock(about, Stream.from_record(description))
        span = self._partial
        if span is None or (_span(span.about), span.slices) != (_span(about), about.index):
            self._partial = None
            return None
        rows = np.frombuffer(values, sample_type(about.dtype))
        rows = rows.reshape(len(about.names), about.samples)
        if about.is_channel:
            span.channels.update(zip(about.names, rows.copy(), strict=True))
        else:
            if span.data is None:
                span.data = np.empty((span.stream.detectors, about.samples), rows.dtype)
            span.data[about.first : about.first + len(rows)] = rows
        span.slices += 1
        if span.slices < about.slices or span.data is None:
            return None
        self._partial = None
        self._note_loss(about)
        return Block(span.stream, about.position, span.data, span.channels)

    def _note_loss(self, about: PublishedRange) -> None:
        """Add to `missed` whatever lies between the stream's previous range and this one."""
        before, self._latest[about.stream] = self._latest.get(about.stream), about
        if before is None:
            return
        if before.publisher == about.publisher:
            samples = about.offered - before.offered - before.samples
        elif before.run == about.run:
            samples = about.position - before.position - before.samples
        else:
            samples = about.offered
        if samples > 0:
            self.missed.append(
                Missed(about.stream, before.run, before.position + before.samples, samples)
            )


def _span(about: Slice) -> tuple[str, str, int]:
    return about.publisher, about.stream, about.offered
