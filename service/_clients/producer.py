"""What a data acquisition program calls to hand its samples to an uplink."""

import atexit
import logging
import math
import os
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from types import TracebackType
from typing import Any, Literal, Self
from uuid import uuid4

import numpy as np
from numpy.typing import ArrayLike

from ...codec import InputError, Stream
from ...codec.internal import Array, Bytes, as_samples, native, whole_number
from .._common.errors import ServiceError
from .._common.keys import PathLike
from .._protocol.ingest_client import BLOCK_OVERHEAD, MESSAGE_SIZE, IngestClient
from .._protocol.ingest_messages import (
    POSITION_LIMIT,
    array_layout,
    check_stream,
    check_times,
    sample_size,
)
from .attachment_sender import AttachmentSender, checked_attachment, time_left
from .producer_thread import SendQueue
from .refusals import BlockCopy, Place, Refusals, readable_part

log = logging.getLogger(__name__)

# Round figures: how long to wait for the answer to `close`, and for the last acknowledgements when
# the program ends by an exception, or by Ctrl-C or sys.exit in a `with` block.
_CLOSE_REPLY_SECONDS = 2.0
_SECONDS_AFTER_ERROR = 10.0
_SECONDS_AFTER_INTERRUPT = 2.0

Detectors = Sequence[str] | Array | int


class Producer:
    """Sends one stream to an uplink, and keeps each block until the uplink has it on disk.

    Use a Producer from one thread at a time, and only in the process that made it. Leaving a `with`
    block closes it. Producers with the same endpoint and keys share a connection and a thread.

    Args:
        endpoint: The uplink's `--ingest`, such as `tcp://127.0.0.1:5555`.
        stream: The stream's name: 1 to 200 printable characters.
        rate: Samples a second.
        detectors: Their names, or their number. Without it, each block's rows decide.
        start: The Unix time of position 0. Without it, the first block's `start` or the clock
            decides.
        units: The samples' units, stored with the stream.
        meta: Anything that JSON can hold, stored with the stream. It goes with every span, so
            keep it small.
        buffer_bytes: The most that is held unacknowledged. Beyond it, `when_full` decides.
            Attachments have as much again.
        when_full: With "wait", `send` waits for room. With "drop" it never waits: what does not
            fit is counted in `dropped`, and is a gap in the archive.
        timeout: Seconds for which `send`, `attach`, `flush` and `close` wait before they raise
            ServiceError. Without it, they wait for ever.
        key: The file of our secret key, if the uplink asks for keys.
        server_key: The file of the uplink's public key. Give both keys or neither.

    Raises:
        InputError: An argument or a key file is unusable.
    """

    def __init__(
        self,
        endpoint: str,
        stream: str,
        rate: float,
        *,
        detectors: Detectors | None = None,
        start: float | None = None,
        units: str = "",
        meta: Mapping[str, Any] | None = None,
        buffer_bytes: int = 256 << 20,
        when_full: Literal["wait", "drop"] = "wait",
        timeout: float | None = None,
        key: PathLike | None = None,
        server_key: PathLike | None = None,
    ) -> None:
        self._template = Stream(
            1, "f4", name=stream, rate=rate, start=start, units=units, meta=meta or {}
        )
        self._count: int | None = None
        if detectors is not None:
            self._template = _with_detectors(self._template, detectors)
            self._count = self._template.detectors
        check_stream(self._template)
        self._limit = whole_number("buffer_bytes", buffer_bytes, 1, 1 << 60)
        if when_full not in ("wait", "drop"):
            raise InputError(f'when_full must be "wait" or "drop", not {when_full!r}')
        self._drops = when_full == "drop"
        self._timeout = timeout
        self._position = self._dropped = 0
        self._first_offered: float | None = None
        self._refusals = Refusals()
        self._warned_of: set[str] = set()
        self._last_taken: BlockCopy | None = None
        self._last_dropped: tuple[Stream, list[Array], int] | None = None
        self._client: IngestClient | None = None
        self._queue = SendQueue.to(endpoint, key=key, server_key=server_key)
        self._attachments = AttachmentSender(self._queue, stream, self._limit)
        _open[self] = None

    @property
    def position(self) -> int:
        """Where the next block goes, in samples from the stream's start.

        After `send` has raised, it is the first position that was not taken.
        """
        return self._position

    @property
    def dropped(self) -> int:
        """How many samples of each detector `when_full="drop"` has left out so far."""
        return self._dropped

    @property
    def dropped_attachments(self) -> int:
        """How many attachments `when_full="drop"` has left out so far."""
        return self._attachments.dropped

    def send(
        self,
        block: ArrayLike,
        channels: Mapping[str, ArrayLike] | None = None,
        *,
        position: int | None = None,
        start: float | None = None,
        detectors: Detectors | None = None,
        meta: Mapping[str, Any] | None = None,
    ) -> None:
        """Queue a copy of a block. It waits only while the buffer is full, and never if it drops.

        The block follows the last one, unless its `position` or `start` says otherwise. A jump
        forward is recorded as a gap. A jump back is recorded as an overlap, and starts a new run.
        Other `detectors`, `meta`, channels or types than the last block's also start a new run.

        A block that raises keeps its place. If the next block begins with the same values, in its
        samples and side channels, it is a retry and takes that place. Any other block follows it,
        after a gap. So equal blocks count as retries: if yours can repeat, give each a `position`.

        Args:
            block: Real numbers of shape (detectors, samples), or (samples,) for one detector.
            channels: Side channels by name, each with one value a sample. They are kept exactly.
            position: Of the block's first sample, in samples from the stream's start.
            start: The Unix time of the block's first sample, in place of `position`. It is rounded
                to a whole sample.
            detectors: Their names, or their number, from this block on.
            meta: Keys to add to the stream's `meta`, or to change in it, from this block on.

        Raises:
            InputError: An argument is unusable, or the Producer is closed.
            ServiceError: The uplink refused us, or the buffer stayed full for `timeout` seconds.
        """
        self._check_open()
        place = None
        try:
            samples = np.atleast_2d(as_samples(block))
            sides = {name: as_samples(values) for name, values in (channels or {}).items()}
            stream = _with_meta(self._describe(samples, sides, detectors), meta)
            stream, planned = self._place(stream, samples, sides, position, start)
            length = samples.shape[1]
            # An empty block still counts if it sets the position or the description for the next.
            if not length and all(one is None for one in (position, start, detectors, meta)):
                self._queue.wait(lambda: True, 0)
                return
            if stream is not self._template and stream != self._template:
                check_stream(stream)
            check_times(stream, planned.position, length, sides.get("time"))
            place = planned
            # These hold for later blocks even if there is no room for this one.
            self._template = stream
            self._count = self._count if detectors is None else stream.detectors
            self._take(stream, [samples, *(sides[name][None] for name in stream.channels)], place)
        except BaseException:
            self._remember(block, channels, place, position, start, detectors)
            with suppress(InputError):
                check_stream(stream := _with_meta(self._template, meta))
                self._template = stream
            raise
        if length or position is not None or start is not None:
            self._position = place.position + length
            self._refusals.settle(place, self._position)

    def attach(self, name: str, data: bytes | bytearray | memoryview | str) -> None:
        """Queue a copy of any bytes, such as a log line or a configuration, to travel exactly.

        They are stamped with `position`, and with its time if that is known yet.
        `Archive.attachments` reads them. A full buffer makes it wait or drop, as it does `send`.
        If it raises, it has taken nothing, and can be called again.

        Args:
            name: 1 to 200 printable characters. Many attachments may share one.
            data: Up to 256 MiB, even if the buffer is smaller. Text is sent as UTF-8.

        Raises:
            InputError: An argument is unusable, or the Producer is closed.
            ServiceError: The uplink refused us, or the buffer stayed full for `timeout` seconds.
        """
        self._check_open()
        attachment = checked_attachment(name, data, self._position, self._next_time())
        self._attachments.send(attachment, self._timeout, self._drops)
        if self._attachments.dropped:
            self._warn_once("the buffer is full, so some are counted in `dropped_attachments`")

    def flush(self) -> None:
        """Wait until the uplink has everything on disk.

        Raises:
            ServiceError: The uplink refused us, or `timeout` seconds have passed.
        """
        self._check_process()
        self._drain(self._timeout)

    def close(self) -> None:
        """Wait as `flush` does, then tell the uplink to send its last, partial frames.

        If the last block was dropped, its last sample is sent after all, which closes the gap.

        Raises:
            ServiceError: As for `flush`. The Producer is closed all the same, and what was not
                acknowledged may be lost.
        """
        self._close(self._timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None
    ) -> None:
        if kind is None:
            self.close()
        else:
            is_error = issubclass(kind, Exception)
            self._abandon(_SECONDS_AFTER_ERROR if is_error else _SECONDS_AFTER_INTERRUPT, error)

    def _abandon(self, patience: float, cause: object = None) -> None:
        """Save what can be saved, but neither hang nor hide the caller's error."""
        try:
            timeout = patience if self._timeout is None else min(patience, self._timeout)
            self._close(timeout, min(patience, _CLOSE_REPLY_SECONDS))
        except ServiceError as failure:
            if str(failure) != str(cause):
                log.error("the producer ended early: %s", failure)

    def _check_process(self) -> None:
        if self._queue.pid != os.getpid():
            raise InputError("this Producer belongs to the parent process: make one after the fork")

    def _check_open(self) -> None:
        self._check_process()
        if self not in _open:
            raise InputError("this Producer is closed: make a new one")

    def _warn_once(self, text: str) -> None:
        if text not in self._warned_of:
            self._warned_of.add(text)
            log.warning("stream %r: %s", self._template.name, text)

    def _next_time(self) -> float | None:
        """Readers go by the side channel `time`, if there is one."""
        stream, last = self._template, self._last_taken
        known, position = stream.start, 0
        if last and "time" in last.channels:
            known, position = float(last.channels["time"][-1]), last.position + last.length - 1
        if known is None or stream.rate is None or not math.isfinite(known):
            return None
        return known + (self._position - position) / stream.rate

    def _describe(
        self, samples: Array, sides: Mapping[str, Array], detectors: Detectors | None
    ) -> Stream:
        stream, count = self._template, self._count
        if detectors is not None:
            stream = _with_detectors(stream, detectors)
            count = stream.detectors
        if count not in (None, len(samples)):
            raise InputError(
                f"the block has {len(samples)} rows and the stream {count} detectors: "
                "pass (detectors, samples), with detectors= if they have changed"
            )
        for name, values in sides.items():
            if values.shape != samples.shape[1:]:
                raise InputError(
                    f"side channel {name!r} has shape {values.shape}: "
                    f"give it one value for each of the block's {samples.shape[1]} samples"
                )
        dtype = native(samples.dtype).name
        types = {name: native(values.dtype).name for name, values in sides.items()}
        if (len(samples), dtype, types) != (stream.detectors, stream.dtype, stream.channels):
            stream = replace(stream, detectors=len(samples), dtype=dtype, channels=types)
        return stream

    def _place(
        self,
        stream: Stream,
        samples: Array,
        sides: Mapping[str, Array],
        position: int | None,
        start: float | None,
    ) -> tuple[Stream, Place]:
        if start is not None and position is not None:
            raise InputError("a block has a position or a start: give one of them")
        if start is not None:
            start = Stream(1, "f4", start=start).start  # Stream checks that it is a time.
        if stream.start is None:
            # A first block that is refused still marks position 0.
            self._first_offered = self._first_offered or time.time()
            stream = replace(stream, start=self._first_offered if start is None else start)
        if start is not None and stream.start is not None and stream.rate is not None:
            position = round(np.clip((start - stream.start) * stream.rate, -1e19, 1e19))
        place = self._refusals.place(samples, sides) or Place(self._position)
        if position is not None:
            limit = POSITION_LIMIT // 2
            position = whole_number("the block's position", position, -limit, limit)
            return stream, place if position == place.position else Place(position)
        if place.is_retry and self._last_taken and self._last_taken.matches(0, samples, sides):
            self._warn_once(
                "equal blocks cannot be told from retries, and are taken for them: if you skip "
                "refused blocks, give each block a position, or later times will be early"
            )
        return stream, place

    def _remember(
        self,
        block: ArrayLike,
        channels: object,
        place: Place | None,
        position: int | None,
        start: float | None,
        detectors: Detectors | None,
    ) -> None:
        """Keep a refused block's place and detectors. A bad block has no `place` yet."""
        if detectors is not None:
            with suppress(InputError, TypeError, ValueError):
                check_stream(stream := _with_detectors(self._template, detectors))
                if len(np.atleast_2d(block)) == stream.detectors:
                    self._template, self._count = stream, stream.detectors
        part = readable_part(block, channels, self._count)
        if part is None:
            self._warn_once("a refused block has no length: give the next one a position")
            return
        if place is None:
            try:
                stream, place = self._place(self._template, *part, position, start)
                check_times(stream, place.position, 0)
                self._first_offered = stream.start
            except InputError:
                place = self._place(self._template, *part, None, None)[1]
            try:
                check_times(self._template, 0, 0, part[1].get("time"))
            except InputError:
                del part[1]["time"]  # A retry will have mended it.
        self._refusals.add(BlockCopy(place.position, *part), place.taken)

    def _take(self, stream: Stream, arrays: list[Array], place: Place) -> None:
        """Queue the samples that `place` has not taken yet, and count them there."""
        size, length = sample_size(stream), arrays[0].shape[1]
        # Several messages fit in the buffer, so a block larger than it can pass through.
        step = max(1, min(MESSAGE_SIZE, self._limit // 4) // size)
        is_large = length * size > self._limit // 2
        # A block is taken whole or not at all, if the buffer can hold it.
        has_room = self._has_room((length - place.taken) * size, place)
        while has_room and place.taken < length:
            copies = _copies(stream, arrays, place.taken, place.taken + step)
            samples = copies[0].shape[1]
            if has_room := not is_large or self._has_room(samples * size, place):
                self._add(stream, copies, place.position + place.taken)
                place.taken += samples
                self._position = place.position + place.taken
        if place.taken < length:
            self._warn_once("the buffer is full, so samples are dropped: see `dropped`")
            self._dropped += length - place.taken
            last = _copies(stream, arrays, length - 1, length)
            self._last_dropped = stream, last, place.position + length - 1

    def _add(self, stream: Stream, arrays: list[Array], position: int) -> None:
        client = self._client
        if client is None or (stream is not client.stream and stream != client.stream):
            client = self._client = IngestClient(uuid4().hex, stream)
        parts: list[Bytes] = [array.view(np.uint8).ravel().data for array in arrays]
        self._queue.add(client, position, arrays[0].shape[1], parts)
        sides = {name: array[0] for name, array in zip(stream.channels, arrays[1:], strict=True)}
        self._last_taken, self._last_dropped = BlockCopy(position, arrays[0], sides), None

    def _has_room(self, size: int, place: Place) -> bool:
        """Waits for it and raises, unless this Producer drops."""
        queue, most = self._queue, max(0, self._limit - size - BLOCK_OVERHEAD)
        if queue.wait(lambda: queue.held_bytes <= most, 0 if self._drops else self._timeout):
            return True
        if self._drops:
            return False
        raise ServiceError(
            "the buffer is full and took no sample from position "
            f"{place.position + place.taken} on, because {queue.stall_reason()}"
        )

    def _drain(self, timeout: float | None) -> None:
        queue, began = self._queue, time.monotonic()
        if not queue.wait(lambda: not queue.held_bytes, timeout):
            raise ServiceError(
                f"{queue.held_samples} samples of each detector are not acknowledged, "
                f"because {queue.stall_reason()}"
            )
        self._attachments.drain(time_left(timeout, began))

    def _end(self) -> None:
        # An archive shows a gap only between samples.
        if self._last_dropped:
            self._add(*self._last_dropped)
            self._dropped -= 1
        self._queue.end()
        self._attachments.end()

    def _close(self, timeout: float | None, reply_seconds: float = _CLOSE_REPLY_SECONDS) -> None:
        if self not in _open:
            return
        del _open[self]
        queue = self._queue
        try:
            self._end()
            if self._client:
                self._drain(timeout)
                # No error if `close` goes unanswered: the uplink also flushes a silent stream.
                queue.wait(lambda: not queue.clients, reply_seconds)
            else:
                self._attachments.drain(timeout)
            self._attachments.await_closed(reply_seconds)
        finally:
            self._attachments.close()
            queue.close()


# The Producers that this process has yet to close, oldest first.
_open: dict[Producer, None] = {}
os.register_at_fork(after_in_child=_open.clear)


@atexit.register
def _close_all() -> None:
    """They share one deadline, or hundreds would take hours without an uplink."""
    deadline, producers = time.monotonic() + _SECONDS_AFTER_ERROR, list(_open)
    for producer in producers:
        producer._end()
    for producer in producers:
        producer._abandon(max(0, deadline - time.monotonic()))


def _copies(stream: Stream, arrays: list[Array], first: int, stop: int) -> list[Array]:
    return [
        np.array(array[:, first:stop], dtype, order="C")
        for array, (_, dtype) in zip(arrays, array_layout(stream), strict=True)
    ]


def _with_meta(stream: Stream, meta: Mapping[str, Any] | None) -> Stream:
    if meta is None:
        return stream
    if not isinstance(meta, Mapping):
        raise InputError("meta must be a mapping that JSON can hold")
    merged = {**stream.meta, **meta}
    with suppress(ValueError):  # An array, which Stream refuses.
        if merged == stream.meta:
            return stream
    changed = replace(stream, meta=merged)
    return stream if changed.meta == stream.meta else changed


def _with_detectors(stream: Stream, detectors: Detectors) -> Stream:
    if isinstance(detectors, int | np.integer):
        return replace(stream, detectors=int(detectors), names=None)
    if isinstance(detectors, str) or not hasattr(detectors, "__len__"):
        raise InputError("detectors must be a list of names, or their number")
    names = tuple(detectors)
    return stream if names == stream.names else replace(stream, detectors=len(names), names=names)
