"""Sends decoded samples to each subscriber at its own pace, and never waits for one."""

import json
import logging
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from uuid import uuid4

import zmq
from pydantic import ValidationError

from ...codec import FormatError
from ...codec.internal import HEAD_SIZE, Bytes, Kind, decode_frame, peek, read_header
from ...formats.internal import folder_name, run_files
from .._common.errors import explain
from .._common.sockets import Socket, receive_pending
from .._common.state_files import mapped
from .._protocol.ingest_messages import refusal
from .._protocol.publish_messages import PublishedRange, Slice, Subscribe
from .._protocol.span_parser import ReceivedSpan

log = logging.getLogger(__name__)

# Round figures: the publisher's time slice in the daemon's loop, and a bound on its queues.
_TURN_SECONDS = 0.05
_MOST_SUBSCRIBERS = 256
# The longest that the ground stops to count what one subscriber has missed. A round figure.
_RECOUNT_SECONDS = 2.0
# What a queued frame costs beyond its bytes: an allowance for its objects, not a measurement.
_FRAME_OVERHEAD = 1024


@dataclass
class _Subscription:
    streams: frozenset[str] | None
    spans: deque[tuple[ReceivedSpan, PublishedRange]] = field(default_factory=deque)
    size: int = 0
    slices: Iterator[list[Bytes]] = field(default_factory=lambda: iter(()))
    unsent: list[Bytes] | None = None
    dropped: dict[str, PublishedRange] = field(default_factory=dict)

    def drop_oldest(self) -> None:
        _, extent = self.pop()
        notice = self.dropped.setdefault(extent.stream, extent.model_copy(update={"samples": 0}))
        notice.samples, notice.end = notice.samples + extent.samples, extent.end

    def pop(self) -> tuple[ReceivedSpan, PublishedRange]:
        self.size -= _size(self.spans[0][0])
        return self.spans.popleft()


class Publisher:
    """Spans wait compressed, and are decoded a frame at a time as the socket takes them.

    A full queue loses its oldest span, and the subscriber is told. With `archive`, one that comes
    back is also told exactly what it missed before this publisher started.
    """

    def __init__(
        self,
        socket: Socket,
        queue_size: int,
        refuse: Callable[[str], None],
        archive: Path | None = None,
    ) -> None:
        self._archive = archive
        self._socket = socket
        self._queue_size = queue_size
        self._refuse = refuse
        self._id = uuid4().hex
        self._subscriptions: dict[bytes, _Subscription] = {}
        self._offered: Counter[str] = Counter()
        # By stream, all that was offered as one range.
        self._all: dict[str, PublishedRange] = {}

    @property
    def has_more(self) -> bool:
        return any(
            subscription.unsent or subscription.spans or subscription.dropped
            for subscription in self._subscriptions.values()
        )

    def offer(self, span: ReceivedSpan) -> None:
        name = span.stream.name
        extent = PublishedRange(
            todpack=1,
            type="missed",
            publisher=self._id,
            offered=self._offered[name],
            stream=name,
            run=span.stream.run,
            position=span.position,
            samples=span.stop - span.position,
            end=(span.stream.run, span.stop),
        )
        self._offered[name] += extent.samples
        whole = self._all.setdefault(name, extent.model_copy())
        whole.samples, whole.end = self._offered[name], extent.end
        for subscription in self._subscriptions.values():
            if subscription.streams is None or name in subscription.streams:
                subscription.spans.append((span, extent))
                subscription.size += _size(span)
                while subscription.size > self._queue_size and len(subscription.spans) > 1:
                    subscription.drop_oldest()

    def step(self) -> bool:
        """Send for a moment. Returns whether more could go at once."""
        for address, request, *_ in receive_pending(self._socket):
            self._subscribe(bytes(address), bytes(request))
        deadline = time.monotonic() + _TURN_SECONDS
        while sum(self._send_next(*item) for item in list(self._subscriptions.items())):
            if time.monotonic() > deadline:
                return True
        return False

    def _subscribe(self, address: bytes, request: bytes) -> None:
        try:
            wish = Subscribe.model_validate_json(request)
        except ValidationError as error:
            self._reject(address, f"this socket takes only subscriptions ({explain(error)})")
            return
        if address not in self._subscriptions:
            # Only a send shows that a subscriber has gone.
            for known in list(self._subscriptions):
                self._send(known, [b""])
            if len(self._subscriptions) >= _MOST_SUBSCRIBERS:
                self._reject(address, f"{_MOST_SUBSCRIBERS} subscribers are connected: close some")
                return
            notices = {notice.stream: notice for notice in self._missed_by(wish)}
            self._subscriptions[address] = _Subscription(wish.streams, dropped=notices)
        self._subscriptions[address].streams = wish.streams
        self._send(address, [request])

    def _missed_by(self, wish: Subscribe) -> Iterator[PublishedRange]:
        """What was archived while a subscriber that has come back was away."""
        reached, deadline = wish.reached or {}, time.monotonic() + _RECOUNT_SECONDS
        for name, (run, position) in reached.items():
            if self._archive is None:
                break
            try:
                folder = self._archive / folder_name(name)
                samples, end = _stored_from(folder, run, position, deadline)
            except (OSError, FormatError) as error:
                log.warning("cannot count what a subscriber missed of stream %r: %s", name, error)
                if time.monotonic() > deadline:
                    break
                continue
            yield PublishedRange(
                todpack=1,
                type="missed",
                publisher=self._id,
                offered=self._offered[name] - samples,
                stream=name,
                run=run,
                position=position,
                samples=samples,
                end=end,
                recount=True,
            )
        if wish.publisher not in (None, self._id):
            for name in self._all.keys() - reached.keys():
                if wish.streams is None or name in wish.streams:
                    yield self._all[name].model_copy()

    def _reject(self, address: bytes, reason: str) -> None:
        self._refuse(reason)
        self._send(address, [refusal(reason)])

    def _send_next(self, address: bytes, subscription: _Subscription) -> bool:
        if subscription.unsent is None:
            subscription.unsent = next(subscription.slices, None)
        if subscription.unsent is None and subscription.dropped:
            subscription.unsent = [_json(subscription.dropped.popitem()[1])]
        if subscription.unsent is None:
            if not subscription.spans:
                return False
            subscription.slices = _slices(*subscription.pop())
            return True
        if sent := self._send(address, subscription.unsent):
            subscription.unsent = None
        return sent

    def _send(self, address: bytes, parts: list[Bytes]) -> bool:
        try:
            self._socket.send_multipart([address, *parts], zmq.NOBLOCK, copy=False)
        except zmq.Again:
            return False
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
            self._subscriptions.pop(address, None)
            return False
        return True


def _stored_from(
    folder: Path, run: str, position: int, deadline: float
) -> tuple[int, tuple[str, int]]:
    """The samples of a stream's archive from this place on, and where they end."""
    samples, end = 0, (run, position)
    for run_folder in folder.iterdir():
        if run_folder.name < run or not run_folder.is_dir():
            continue
        first = position if run_folder.name == run else 0
        # Upgrades are never published. Of the earlier files, only the last can reach the position.
        names = [name for name in run_files(run_folder) if not name.is_upgrade]
        earlier = sum(name.position < first for name in names)
        spans: dict[int, int] = {}
        for name in names[max(0, earlier - 1) :]:
            with mapped(run_folder / str(name)) as content:
                offset = 0
                while offset < len(content):
                    if time.monotonic() > deadline:
                        raise TimeoutError("it would take too long")
                    kind, size = peek(content[offset : offset + HEAD_SIZE])
                    if kind is Kind.FRAME:
                        header = read_header(content[offset : offset + size])
                        spans[header.position] = header.samples
                    offset += size
        samples += sum(length for start, length in spans.items() if start >= first)
        end = max([end, *((run_folder.name, start + length) for start, length in spans.items())])
    return samples, end


def _slices(span: ReceivedSpan, extent: PublishedRange) -> Iterator[list[Bytes]]:
    stream = span.stream
    for index, (header, record) in enumerate(span.frames):
        try:
            rows = decode_frame(record)
        except FormatError as error:
            log.error("cannot publish stream %r at %d: %s", stream.name, span.position, error)
            yield [_json(extent)]
            return
        names = tuple(stream.channels) if header.is_channel else stream.labels
        about = Slice(
            **extent.model_dump(exclude={"type"}),
            type="slice",
            rate=stream.rate,
            start=stream.start,
            index=index,
            slices=len(span.frames),
            is_channel=header.is_channel,
            first=header.first,
            names=list(names[header.first : header.first + header.count]),
            dtype=rows.dtype.str,
        )
        yield [_json(about), rows.ravel().view("u1").data, b"" if index else stream.to_record()]


def _json(message: PublishedRange) -> bytes:
    # Unlike pydantic, json can write any name that a stream may hold.
    return json.dumps(message.model_dump()).encode()


def _size(span: ReceivedSpan) -> int:
    return sum(len(record) + _FRAME_OVERHEAD for _, record in span.frames)
