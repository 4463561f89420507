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
from .._protocol.link_messages import MAX_LINK_MESSAGE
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
        exact: False if the ground restarted and could not count them, as release 1.0 cannot.
            Then `samples` is an estimate that may be 0, and the archive must be consulted.
    """

    stream: str
    run: str
    position: int
    samples: int
    exact: bool = True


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
    reads on, as is what passes while the ground restarts. It can be read from the archive.
    Leaving a `with` block closes it.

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
        self._wanted = None if names is None else frozenset(names)
        self._publisher: str | None = None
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
                try_send(connection.socket, [self._request()])
                self._ask_at = now + _ASK_SECONDS
            if now >= deadline:
                return False
        return True

    def _request(self) -> bytes:
        plain = Subscribe(todpack=1, type="subscribe", streams=self._wanted)
        reached = {name: _end(latest) for name, latest in self._latest.items()}
        full = to_json(plain.model_copy(update={"reached": reached, "publisher": self._publisher}))
        # The ground would hang up on a larger one.
        return full if reached and len(full) < MAX_LINK_MESSAGE // 2 else to_json(plain)

    def _read_notice(self, message: bytes) -> None:
        try:
            fields = json.loads(message) if message else None
            if not message or (isinstance(fields, dict) and fields.get("type") == "subscribe"):
                return
            lost = PublishedRange.model_validate(fields)
        except (ValueError, RecursionError):
            raise ServiceError(
                f"{self._connection.endpoint} refused to publish ({read_refusal(message)}): "
                "is it the ground's --publish?"
            ) from None
        before = self._latest.get(lost.stream)
        if not lost.recount:
            self._note_loss(lost)
        elif before and _end(before) == (lost.run, lost.position):
            self._latest[lost.stream], self._publisher = lost, lost.publisher
        else:
            return
        if lost.samples:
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
        self._publisher = about.publisher
        if before is None:
            return
        exact = True
        if before.publisher == about.publisher:
            samples = about.offered - before.offered - before.samples
        elif _end(before) == (about.run, about.position):
            return
        elif _end(before)[0] == about.run:
            # Some of these positions may be a gap in the run.
            samples, exact = about.position - _end(before)[1], False
        else:
            # What the earlier ground still had queued is not known.
            samples, exact = about.offered, False
        if samples > 0 or not exact:
            self.missed.append(Missed(about.stream, *_end(before), max(0, samples), exact))


def _end(about: PublishedRange) -> tuple[str, int]:
    return about.end or (about.run, about.position + about.samples)


def _span(about: Slice) -> tuple[str, str, int]:
    return about.publisher, about.stream, about.offered
