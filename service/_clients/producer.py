"""What a data acquisition program calls to hand its samples to an uplink."""

import atexit
import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import TracebackType
from typing import Any, Self
from uuid import uuid4

import numpy as np
import zmq
from numpy.typing import ArrayLike

from ...codec import InputError, Stream
from ...codec.internal import Array, as_samples, native, whole_number
from .._common.errors import ServiceError
from .._common.keys import PathLike
from .._common.sockets import Connection
from .._protocol.ingest_client import BLOCK_OVERHEAD, IngestClient
from .._protocol.ingest_messages import POSITION_LIMIT, array_layout, check_stream, sample_size
from .producer_thread import ProducerThread

log = logging.getLogger(__name__)

# A quarter of the protocol's limit, so that a large block is acknowledged, and freed, in parts.
_MESSAGE_SIZE = 4 << 20
# Round figures: how long to wait for the answer to `close`, and for the last acknowledgements when
# the program ends by an exception, or by Ctrl-C or sys.exit in a `with` block.
_CLOSE_REPLY_SECONDS = 2.0
_SECONDS_AFTER_ERROR = 10.0
_SECONDS_AFTER_INTERRUPT = 2.0

Detectors = Sequence[str] | Array | int


class Producer:
    """Sends one stream to an uplink, and keeps each block until the uplink has it on disk.

    Use a Producer from one thread at a time. Leaving a `with` block closes it.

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
        buffer_bytes: The most that is held unacknowledged. Beyond it, `send` waits.
        timeout: Seconds for which `send`, `flush` and `close` wait before they raise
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
        self._timeout = timeout
        self._position = 0
        self._client: IngestClient | None = None
        self._closed = False
        connection = Connection(
            zmq.DEALER, endpoint, key=key, server_key=server_key, immediate=1, sndhwm=16
        )
        self._thread = ProducerThread(connection)
        atexit.register(self._abandon, _SECONDS_AFTER_ERROR)

    @property
    def position(self) -> int:
        """Where the next block goes, in samples from the stream's start."""
        return self._position

    def send(
        self,
        block: ArrayLike,
        channels: Mapping[str, ArrayLike] | None = None,
        *,
        position: int | None = None,
        start: float | None = None,
        detectors: Detectors | None = None,
    ) -> None:
        """Queue a copy of a block. It waits only while the buffer is full.

        The block follows the last one, unless its `position` or `start` says otherwise. A jump
        forward is recorded as a gap. A jump back is recorded as an overlap, and starts a new run.
        Other `detectors`, channels or types than the last block's also start a new run.

        Args:
            block: Real numbers of shape (detectors, samples), or (samples,) for one detector.
            channels: Side channels by name, each with one value a sample. They are kept exactly.
            position: Of the block's first sample, in samples from the stream's start.
            start: The Unix time of the block's first sample, in place of `position`. It is rounded
                to a whole sample.
            detectors: Their names, or their number, from this block on.

        Raises:
            InputError: An argument is unusable, or the Producer is closed.
            ServiceError: The uplink refused us, or the buffer stayed full for `timeout` seconds.
        """
        if self._closed:
            raise InputError("this Producer is closed: make a new one")
        arrays = [np.atleast_2d(as_samples(block))]
        sides = {name: as_samples(values) for name, values in (channels or {}).items()}
        stream = self._describe(arrays[0], sides, detectors)
        arrays += [sides[name][None] for name in stream.channels]
        # An empty block still counts if it sets the position or the detectors for the next.
        matters = arrays[0].size or any(given is not None for given in (position, start, detectors))
        stream, position = self._place(stream, position, start)
        self._wait_for_room(arrays[0].shape[1] * sample_size(stream), position)
        if matters:
            self._queue(self._client_for(stream), arrays, position)
            self._position = position + arrays[0].shape[1]
        if detectors is not None:
            self._count = stream.detectors

    def flush(self) -> None:
        """Wait until the uplink has everything on disk.

        Raises:
            ServiceError: The uplink refused us, or `timeout` seconds have passed.
        """
        self._drain(self._timeout)

    def close(self) -> None:
        """Wait as `flush` does, then tell the uplink to send its last, partial frames.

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
            self._close(patience if self._timeout is None else min(patience, self._timeout))
        except ServiceError as failure:
            if str(failure) != str(cause):
                log.error("the producer ended early: %s", failure)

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
        self, stream: Stream, position: int | None, start: float | None
    ) -> tuple[Stream, int]:
        if start is not None and position is not None:
            raise InputError("a block has a position or a start: give one of them")
        if start is not None:
            start = Stream(1, "f4", start=start).start  # Stream checks that it is a time.
        if stream.start is None:
            stream = replace(stream, start=time.time() if start is None else start)
        if start is not None and stream.start is not None and stream.rate is not None:
            position = round(np.clip((start - stream.start) * stream.rate, -1e19, 1e19))
        position = self._position if position is None else position
        limit = POSITION_LIMIT // 2
        return stream, whole_number("the block's position", position, -limit, limit)

    def _client_for(self, stream: Stream) -> IngestClient:
        if self._client is None or (stream is not self._template and stream != self._template):
            check_stream(stream)
            with self._thread.changed:
                if self._client:
                    self._client.ending = True
                self._client = IngestClient(uuid4().hex, stream)
                self._thread.clients.append(self._client)
            self._template = stream
        return self._client

    def _queue(self, client: IngestClient, arrays: list[Array], position: int) -> None:
        size = sample_size(client.stream)
        # Several messages fit in the buffer, so a block larger than it can pass through.
        step = max(1, min(_MESSAGE_SIZE, self._limit // 4) // size)
        types = [dtype for _, dtype in array_layout(client.stream)]
        is_large = arrays[0].shape[1] * size > self._limit // 2
        for offset in range(0, arrays[0].shape[1], step):
            pieces = [array[:, offset : offset + step] for array in arrays]
            samples = pieces[0].shape[1]
            if is_large:
                self._wait_for_room(samples * size, position + offset)
            copies = [np.array(p, dtype, order="C") for p, dtype in zip(pieces, types, strict=True)]
            with self._thread.changed:
                client.add(
                    position + offset, samples, [c.view(np.uint8).ravel().data for c in copies]
                )
            self._position = position + offset + samples
            self._thread.wake()

    def _wait_for_room(self, size: int, position: int) -> None:
        thread = self._thread
        most = max(0, self._limit - size - BLOCK_OVERHEAD)
        if not thread.wait(lambda: thread.held_bytes <= most, self._timeout):
            raise ServiceError(
                f"the buffer is full and took no sample from position {position} on, "
                f"because {thread.stall_reason()}"
            )

    def _drain(self, timeout: float | None) -> None:
        thread = self._thread
        if not thread.wait(lambda: not thread.held_bytes, timeout):
            with thread.changed:
                samples = sum(client.held_samples for client in thread.clients)
            raise ServiceError(
                f"{samples} samples of each detector are not acknowledged, "
                f"because {thread.stall_reason()}"
            )

    def _close(self, timeout: float | None) -> None:
        if self._closed:
            return
        self._closed = True
        atexit.unregister(self._abandon)
        thread = self._thread
        try:
            if self._client:
                self._client.ending = True
                thread.wake()
                self._drain(timeout)
                # No error if `close` goes unanswered: the uplink also flushes a silent stream.
                thread.wait(lambda: not thread.clients, _CLOSE_REPLY_SECONDS)
        finally:
            thread.stop()


def _with_detectors(stream: Stream, detectors: Detectors) -> Stream:
    if isinstance(detectors, int | np.integer):
        return replace(stream, detectors=int(detectors), names=None)
    if isinstance(detectors, str) or not hasattr(detectors, "__len__"):
        raise InputError("detectors must be a list of names, or their number")
    names = tuple(detectors)
    return stream if names == stream.names else replace(stream, detectors=len(names), names=names)
