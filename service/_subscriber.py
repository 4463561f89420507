"""What a program calls to watch decoded samples arrive at the ground."""

import json
import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self
from uuid import uuid4

import numpy as np
import zmq

from ..codec import Block, InputError, Stream
from ..codec._samples import Array, sample_type
from ._errors import ServiceError
from ._keys import PathLike
from ._publisher import DATA_TOPIC, HELLO_TOPIC, Slice, topic_of
from ._sockets import Connection

log = logging.getLogger(__name__)

_HELLO_SECONDS = 5.0


@dataclass(frozen=True)
class Missed:
    """This many samples of each detector were archived but not received. They came just before
    `position` of `run`."""

    stream: str
    samples: int
    run: str
    position: int


@dataclass
class _Assembly:
    about: Slice
    stream: Stream
    data: Array | None = None
    channels: dict[str, Array] = field(default_factory=dict)
    slices: int = 0


class Subscriber:
    """Receives each span as a Block once the ground has archived it. Iterate, or call `receive`.

    The ground never waits for a subscriber. What a slow one loses is added to `missed` when the
    next block of that stream comes, and can be read from the archive.

    streams: their names. Without it, all.
    key, server_key: files of our secret key and the ground's public key, if it asks for keys.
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
        self._connection = Connection(zmq.SUB, endpoint, key, server_key, rcvhwm=128)
        self._assembly: _Assembly | None = None
        self._latest: dict[str, Slice] = {}
        self._closed = False
        socket = self._connection.socket
        names = [streams] if isinstance(streams, str) else streams
        for topic in [DATA_TOPIC] if names is None else map(topic_of, names):
            socket.subscribe(topic)
        socket.subscribe(HELLO_TOPIC + uuid4().hex.encode())
        try:
            if not self._wait(time.monotonic() + _HELLO_SECONDS):
                log.warning("no ground answers at %s yet: check --publish and the keys", endpoint)
        except BaseException:
            self.close()
            raise

    def receive(self, timeout: float | None = None) -> Block | None:
        """The next block, or None if none is complete within `timeout` seconds."""
        if self._closed:
            raise InputError("this Subscriber is closed: make a new one")
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while self._wait(deadline):
            topic, *parts = self._connection.socket.recv_multipart()
            if not topic.startswith(DATA_TOPIC):
                continue
            try:
                if block := self._assemble(*parts):
                    return block
            except (ValueError, TypeError) as error:
                self._assembly = None
                raise ServiceError(
                    f"a published message is invalid ({str(error)[:200]}): use the ground's version"
                ) from None
        return None

    def __iter__(self) -> Iterator[Block]:
        return iter(self.receive, None)

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _wait(self, deadline: float) -> bool:
        connection = self._connection
        while not connection.socket.poll(int(1000 * max(0, min(0.1, deadline - time.monotonic())))):
            if rejection := connection.rejection():
                raise ServiceError(
                    f"the ground at {connection.endpoint} refused the connection, "
                    f"because {rejection}"
                )
            if time.monotonic() >= deadline:
                return False
        return True

    def _assemble(self, head: bytes, values: bytes, description: bytes) -> Block | None:
        about = Slice.model_validate(json.loads(head))
        if not about.index:
            self._assembly = _Assembly(about, Stream.from_record(description))
        span = self._assembly
        if span is None or (_span(span.about), span.slices) != (_span(about), about.index):
            self._assembly = None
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
        self._assembly = None
        self._note_loss(about)
        return Block(span.stream, about.position, span.data, span.channels)

    def _note_loss(self, about: Slice) -> None:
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
            self.missed.append(Missed(about.stream, samples, about.run, about.position))


def _span(about: Slice) -> tuple[str, str, int]:
    return about.publisher, about.stream, about.offered
