"""A Producer's attachments, which travel as streams of bytes in sessions of their own.

A user's own share one session. Those of each recording have another, so that the archive keeps
them in files of their own.
"""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from uuid import uuid4

from ...codec import InputError
from ...codec.internal import MAX_ATTACHMENT_SIZE, Attachment, attachment_stream, pack_attachment
from .._common.errors import ServiceError
from .._protocol.ingest_client import BLOCK_OVERHEAD, MESSAGE_SIZE, IngestClient
from .._protocol.ingest_messages import MAX_NAME_LENGTH, is_stream_name
from .producer_thread import SendQueue

_RESERVED = "todpack/"


@dataclass
class _AttachmentSession:
    """`dropped` counts those left out since the last that was taken, from `first_dropped` on."""

    queue: SendQueue
    client: IngestClient
    place: int = 0
    dropped: int = 0
    first_dropped: Attachment | None = None
    last_dropped: tuple[str, bytes] | None = None

    def forgive(self, attachment: Attachment) -> None:
        """One that was dropped and is offered again is not lost by that."""
        if self.last_dropped == (attachment.name, attachment.data):
            self.dropped, self.last_dropped = self.dropped - 1, None
            self.first_dropped = self.first_dropped if self.dropped else None

    def add(self, attachment: Attachment) -> None:
        self._own_up()
        self._queue_bytes(attachment)

    def drop(self, attachment: Attachment) -> None:
        self.dropped += 1
        self.first_dropped = self.first_dropped or replace(attachment, data=b"")
        self.last_dropped = attachment.name, attachment.data

    def end(self) -> None:
        self._own_up()
        self.queue.end()

    def _own_up(self) -> None:
        """An attachment without a name stands for those that were dropped."""
        if first := self.first_dropped:
            count = json.dumps({"dropped": self.dropped}).encode()
            self.dropped, self.first_dropped, self.last_dropped = 0, None, None
            self._queue_bytes(replace(first, name="", data=count))

    def _queue_bytes(self, attachment: Attachment) -> None:
        packed, place = memoryview(pack_attachment(attachment, self.place)), self.place
        # First, so that Ctrl-C in the loop leaves a gap, and does not spoil the next attachment.
        self.place += len(packed)
        for first in range(0, len(packed), MESSAGE_SIZE):
            part = packed[first : first + MESSAGE_SIZE]
            self.queue.add(self.client, place + first, len(part), [part])


class AttachmentSender:
    """Takes each attachment whole or not at all. They have a buffer of `limit` bytes."""

    def __init__(self, samples: SendQueue, stream: str, limit: int) -> None:
        self.dropped = 0
        self._samples = samples
        self._stream = attachment_stream(stream)
        self._limit = limit
        self._queues: list[SendQueue] = []
        # By the recording's identity, or None for the user's own.
        self._sessions: dict[str | None, _AttachmentSession] = {}

    def send(self, attachment: Attachment, timeout: float | None, drops: bool) -> None:
        identity, is_last = _recording_of(attachment.name)
        # One that is larger than the buffer is taken once the buffer is empty.
        most = max(0, self._limit - len(attachment.data) - BLOCK_OVERHEAD)
        stalled = self._wait(
            lambda queue: self._held_bytes() <= most or not queue.held_bytes,
            0 if drops else timeout,
        )
        if stalled and not drops:
            raise ServiceError(
                f"the buffer is full and did not take the attachment {attachment.name!r}, "
                f"because {stalled.stall_reason()}"
            )
        session = self._sessions.get(identity) or self._begin(identity)
        # A user's equal attachments may be different ones, but a recording's are retries.
        if identity:
            session.forgive(attachment)
        # A recording's end is empty, so it is always taken.
        if stalled and not is_last:
            self.dropped += 1
            session.drop(attachment)
        else:
            session.add(attachment)
        if is_last:
            self._sessions.pop(identity).end()

    def drain(self, timeout: float | None) -> None:
        if stalled := self._wait(lambda queue: not queue.held_bytes, timeout):
            raise ServiceError(
                f"{sum(queue.held_samples for queue in self._queues)} bytes of attachments are "
                f"not acknowledged, because {stalled.stall_reason()}"
            )

    def end(self) -> None:
        while self._sessions:
            self._sessions.popitem()[1].end()

    def await_closed(self, timeout: float) -> None:
        self._wait(lambda queue: not queue.clients, timeout)

    def close(self) -> None:
        while self._queues:
            self._queues.pop().close()

    def _held_bytes(self) -> int:
        return sum(queue.held_bytes for queue in self._queues)

    def _wait(self, done: Callable[[SendQueue], bool], timeout: float | None) -> SendQueue | None:
        """Until each queue is done. Returns one that was too slow."""
        began = time.monotonic()
        for queue in self._queues:
            if not queue.wait(partial(done, queue), time_left(timeout, began)):
                return queue
        return None

    def _begin(self, identity: str | None) -> _AttachmentSession:
        stream = self._stream
        if identity:
            from ...formats.internal import OBSERVATION

            stream = replace(stream, meta={OBSERVATION: identity})
        # A queue serves one session after another, so recordings that follow each other share one.
        busy = [session.queue for session in self._sessions.values()]
        queue = next((queue for queue in self._queues if queue not in busy), None)
        if queue is None:
            self._queues.append(queue := self._samples.sibling())
        self._sessions[identity] = _AttachmentSession(queue, IngestClient(uuid4().hex, stream))
        return self._sessions[identity]


def time_left(timeout: float | None, began: float) -> float | None:
    return None if timeout is None else max(0.0, began + timeout - time.monotonic())


def checked_attachment(name: str, data: Any, position: int, moment: float | None) -> Attachment:
    if not is_stream_name(name):
        raise InputError(
            f"an attachment's name must be 1 to {MAX_NAME_LENGTH} printable characters, "
            f"not {name!r:.300}"
        )
    try:
        view = memoryview(data.encode() if isinstance(data, str) else data)
    except UnicodeEncodeError:
        raise InputError(f"the attachment {name!r} is not valid Unicode: give bytes") from None
    except (TypeError, ValueError):
        view = None
    # An array of objects has only their addresses for bytes.
    if view is None or view.format == "O":
        raise InputError(f"the attachment {name!r} is a {type(data).__name__}: give bytes or text")
    if view.nbytes > MAX_ATTACHMENT_SIZE:
        raise InputError(
            f"the attachment {name!r} has over {MAX_ATTACHMENT_SIZE >> 20} MiB: split it"
        )
    return Attachment(name, data if isinstance(data, bytes) else view.tobytes(), position, moment)


def _recording_of(name: str) -> tuple[str | None, bool]:
    """The identity of the recording that it belongs to, and whether it is that one's last."""
    if not name.startswith(_RESERVED):
        return None, False
    # Only here, so that a program that sends no recordings loads no reader.
    from ...formats.internal import END, observation_of

    if not (identity := observation_of(name)):
        raise InputError(f"names that begin with {_RESERVED!r} are todpack's own: choose another")
    return identity, name == f"{_RESERVED}{identity}/{END}"
