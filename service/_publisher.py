"""Sends decoded samples to whoever listens, and never waits for them."""

import json
import logging
from collections import Counter
from typing import Literal
from uuid import uuid4

from pydantic import BaseModel

from ..codec import FormatError
from ..codec._frame import decode_frame
from ._sockets import Socket, try_send, waiting
from ._unpacker import Parcel

log = logging.getLogger(__name__)

DATA_TOPIC, HELLO_TOPIC = b"data/", b"hello/"


def topic_of(stream: str) -> bytes:
    # The last byte keeps a subscription to "w1" from matching "w10".
    return DATA_TOPIC + stream.encode(errors="replace") + b"\0"


class Slice(BaseModel):
    """Some rows of a span: `index` of its `slices`.

    offered: the samples of this stream that came before the span, since `publisher` started.
    """

    todpack: Literal[1]
    publisher: str
    offered: int
    stream: str
    run: str
    rate: float | None
    start: float | None
    position: int
    samples: int
    index: int
    slices: int
    is_channel: bool
    first: int
    names: list[str]
    dtype: str


class Publisher:
    """One message for each frame, so that a queue counted in messages is also small in bytes."""

    QUEUE = 32

    def __init__(self, socket: Socket) -> None:
        self._socket = socket
        self._id = uuid4().hex
        self._topics: set[bytes] = set()
        self._offered: Counter[str] = Counter()

    def greet(self) -> None:
        """Note subscriptions. An answer to its hello tells a subscriber that they are in force."""
        for message, *_ in waiting(self._socket):
            verb, topic = bytes(message[:1]), bytes(message[1:])
            if verb == b"\0":
                self._topics.discard(topic)
            elif verb == b"\1" and topic.startswith(HELLO_TOPIC):
                try_send(self._socket, [topic])
            elif verb == b"\1":
                self._topics.add(topic)

    def publish(self, parcel: Parcel) -> None:
        stream, topic = parcel.stream, topic_of(parcel.stream.name)
        samples, offered = parcel.stop - parcel.position, self._offered[stream.name]
        self._offered[stream.name] += samples
        if not any(map(topic.startswith, self._topics)):
            return
        for index, (header, record) in enumerate(parcel.frames):
            try:
                rows = decode_frame(record)
            except FormatError as error:
                log.error("cannot publish stream %r at %d: %s", stream.name, parcel.position, error)
                return
            names = tuple(stream.channels) if header.is_channel else stream.labels
            about = Slice(
                todpack=1,
                publisher=self._id,
                offered=offered,
                stream=stream.name,
                run=stream.run,
                rate=stream.rate,
                start=stream.start,
                position=parcel.position,
                samples=samples,
                index=index,
                slices=len(parcel.frames),
                is_channel=header.is_channel,
                first=header.first,
                names=list(names[header.first : header.first + header.count]),
                dtype=rows.dtype.str,
            )
            # Through json, which unlike pydantic can write any name that a stream may hold.
            head = json.dumps(about.model_dump()).encode()
            description = b"" if index else stream.to_record()
            try_send(self._socket, [topic, head, rows.view("u1").ravel().data, description])
