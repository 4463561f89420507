"""Plays recordings into a running uplink, paced and timestamped as a readout would send them."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from uuid import uuid4

from ...codec import Block, InputError, Stream
from ...formats import Recording
from ...formats.internal import OBSERVATION, carrying, quote_names, slice_block, with_times_only
from .producer import Producer

# Wall-clock time between blocks. A round figure, short enough for the flow to look steady.
_BLOCK_SECONDS = 0.25


@dataclass(frozen=True)
class PlaybackResult:
    """What was sent of one recording. `seconds` is the wall-clock time that it took."""

    stream: str
    detectors: int
    samples: int
    seconds: float
    recorded_seconds: float


def parse_speed(text: str) -> float:
    """How many times faster than it was recorded."""
    try:
        speed = {"real": 1.0, "full": math.inf}.get(text) or float(text.removesuffix("x"))
    except ValueError:
        speed = math.nan
    if not speed > 0:
        raise InputError(f"{text!r} is not a speed: write real, full or a factor such as 10")
    return speed


class Playback:
    """Sends recordings one after another, `speed` times faster than they were recorded.

    Without `stream`, each is named after its file. With `side_channels`, all the rest of each file
    goes too. The other arguments are Producer's.
    """

    def __init__(
        self,
        endpoint: str,
        *,
        stream: str | None,
        speed: float,
        side_channels: bool,
        timeout: float,
        key: Path | None,
        server_key: Path | None,
    ) -> None:
        self._endpoint = endpoint
        self._stream = stream
        self._speed = speed
        self._side_channels = side_channels
        self._timeout = timeout
        self._key = key
        self._server_key = server_key
        # Where each stream has got to, so that files without times follow one another.
        self._ends: dict[str, float] = {}
        self._samples = 0

    def take_partly_sent(self) -> int:
        """How many samples went before `send` failed. Call it before the next `send`."""
        samples, self._samples = self._samples, 0
        return samples

    def send(
        self, recording: Recording, advance: Callable[[float | None, str], None]
    ) -> PlaybackResult:
        """`advance` is told the share that is done, or None if that is unknown, and the path."""
        _check(recording)
        name = self._stream or Path(recording.path.absolute().name.removesuffix(".gz")).stem
        began = time.monotonic()
        with self._carrying(recording, name) as identity:
            result = self._play(recording, name, identity, advance)
        self._samples = 0
        return replace(result, seconds=time.monotonic() - began)

    @contextmanager
    def _carrying(self, recording: Recording, name: str) -> Iterator[str | None]:
        """Sends all else of the recording. Yields its identity, unless there is nothing else."""
        if not self._side_channels:
            yield None
            return
        identity, is_carried = uuid4().hex, False
        with self._producer(name, Stream(1, "uint8", rate=1), None) as producer:

            def attach(name: str, data: bytes) -> None:
                nonlocal is_carried
                producer.attach(name, data)
                if not is_carried:
                    producer.flush()  # Find out now if no uplink is there, or too old a one.
                is_carried = True

            with carrying(recording, attach, identity):
                yield identity if is_carried else None

    def _play(
        self,
        recording: Recording,
        name: str,
        identity: str | None,
        advance: Callable[[float | None, str], None],
    ) -> PlaybackResult:
        began, played, detectors = time.monotonic(), 0.0, 0
        for described, chunks in groupby(recording.chunks(), lambda chunk: chunk.stream):
            stream = self._as_sent(described, identity)
            rate, detectors = stream.rate or math.nan, max(detectors, stream.detectors)
            start = self._ends.get(name, time.time()) if stream.start is None else stream.start
            with self._producer(name, stream, start) as producer:
                for block in self._blocks(chunks, rate):
                    played += block.data.shape[1] / rate
                    time.sleep(max(0, began + played / self._speed - time.monotonic()))
                    channels = {key: block.channels[key] for key in stream.channels}
                    producer.send(block.data, channels, position=block.position)
                    if not self._samples:
                        producer.flush()  # Find out now if no uplink is there.
                    self._samples += block.data.shape[1]
                    share = self._samples / recording.samples if recording.samples else None
                    advance(share, str(recording.path))
                self._ends[name] = start + producer.position / rate
        if not self._samples:
            raise _nothing_to_send(recording)
        return PlaybackResult(
            stream=name,
            detectors=detectors,
            samples=self._samples,
            seconds=time.monotonic() - began,
            recorded_seconds=played,
        )

    def _as_sent(self, stream: Stream, identity: str | None) -> Stream:
        # Samples from an archive must not join the recording that they once belonged to.
        meta = {key: value for key, value in stream.meta.items() if key != OBSERVATION}
        stream = replace(stream, meta=meta | ({OBSERVATION: identity} if identity else {}))
        return stream if self._side_channels else with_times_only(stream)

    def _producer(self, name: str, stream: Stream, start: float | None) -> Producer:
        return Producer(
            self._endpoint,
            name,
            stream.rate or math.nan,
            detectors=stream.names or stream.detectors,
            start=start,
            units=stream.units,
            meta=stream.meta,
            timeout=self._timeout,
            key=self._key,
            server_key=self._server_key,
        )

    def _blocks(self, chunks: Iterator[Block], rate: float) -> Iterator[Block]:
        for chunk in chunks:
            length = chunk.data.shape[1]
            step = max(1, int(min(length, rate * self._speed * _BLOCK_SECONDS)))
            yield from (slice_block(chunk, first, first + step) for first in range(0, length, step))


def _nothing_to_send(recording: Recording) -> InputError:
    return InputError(f"{recording.path} holds no samples: there is nothing to send")


def _check(recording: Recording) -> None:
    if recording.stream.rate is None:
        raise InputError(f"{recording.path} does not state its sample rate: give --rate HZ")
    if recording.samples == 0:
        raise _nothing_to_send(recording)
    if recording.housekeeping:
        raise InputError(
            f"{quote_names(list(recording.housekeeping))} looks like times, pointing or flags, "
            "which the uplink would quantise: leave it out of --signal, and it travels as a side "
            "channel"
        )
