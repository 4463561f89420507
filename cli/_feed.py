"""`todpack replay --to`: recordings into a running uplink, as a readout would send them."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

from .. import formats
from ..codec import Block, InputError, Stream, TodpackError
from ..formats.internal import quote_names, slice_block
from ..service import Producer, ServiceError
from ._console import Advance, note, one_line, progress, report_failure, shape

_BLOCK_SECONDS = 0.25


@dataclass(frozen=True)
class Destination:
    endpoint: str
    stream: str | None
    timeout: float
    key: Path | None
    uplink_key: Path | None


def parse_speed(text: str) -> float:
    """How many times faster than it was recorded."""
    try:
        speed = {"real": 1.0, "full": math.inf}.get(text) or float(text.removesuffix("x"))
    except ValueError:
        speed = math.nan
    if not speed > 0:
        raise InputError(f"{text!r} is not a speed: write real, full or a factor such as 10")
    return speed


def feed(paths: list[Path], source: dict[str, Any], to: Destination, speed: float) -> bool:
    """Returns whether every file was sent. A bad file is passed over; a lost uplink ends it all."""
    feeder, sent = _Feeder(to, speed), 0
    for path in paths:
        try:
            with formats.open(path, **source) as recording, progress() as advance:
                line = feeder.send(recording, advance)
        except ServiceError:
            raise
        except (TodpackError, OSError) as error:
            report_failure(path, f"{error}{feeder.partly_sent()}")
            continue
        for notice in recording.notices:
            note(f"{path}: {notice}")
        print(one_line(f"{path}: {line}"), flush=True)
        sent += 1
    return sent == len(paths)


class _Feeder:
    def __init__(self, to: Destination, speed: float) -> None:
        self._to, self._speed = to, speed
        # Where each stream has got to, so that files without times follow one another.
        self._ends: dict[str, float] = {}
        self._samples = 0

    def partly_sent(self) -> str:
        samples, self._samples = self._samples, 0
        return f" (its first {samples:,} samples were sent)" if samples else ""

    def send(self, recording: formats.Recording, advance: Advance) -> str:
        _check(recording)
        name = self._to.stream or Path(recording.path.absolute().name.removesuffix(".gz")).stem
        began, played, detectors = time.monotonic(), 0.0, 0
        for stream, chunks in groupby(recording.chunks(), lambda chunk: chunk.stream):
            rate, detectors = stream.rate or math.nan, max(detectors, stream.detectors)
            start = self._ends.get(name, time.time()) if stream.start is None else stream.start
            with self._producer(name, stream, start) as producer:
                for block in self._blocks(chunks, rate):
                    played += block.data.shape[1] / rate
                    time.sleep(max(0, began + played / self._speed - time.monotonic()))
                    producer.send(block.data, block.channels, position=block.position)
                    if not self._samples:
                        producer.flush()  # Find out now if no uplink is there.
                    self._samples += block.data.shape[1]
                    share = self._samples / recording.samples if recording.samples else None
                    advance(share, str(recording.path))
                self._ends[name] = start + producer.position / rate
        samples, self._samples = self._samples, 0
        if not samples:
            raise InputError(f"{recording.path} holds no samples: there is nothing to send")
        seconds = time.monotonic() - began
        return (
            f"sent {shape(detectors, samples)} as stream {name!r} in {seconds:.1f} s, "
            f"{played / seconds:,.1f} times real time"
        )

    def _producer(self, name: str, stream: Stream, start: float) -> Producer:
        return Producer(
            self._to.endpoint,
            name,
            stream.rate or math.nan,
            detectors=stream.names or stream.detectors,
            start=start,
            units=stream.units,
            meta=stream.meta,
            timeout=self._to.timeout,
            key=self._to.key,
            server_key=self._to.uplink_key,
        )

    def _blocks(self, chunks: Iterator[Block], rate: float) -> Iterator[Block]:
        for chunk in chunks:
            length = chunk.data.shape[1]
            step = max(1, int(min(length, rate * self._speed * _BLOCK_SECONDS)))
            yield from (slice_block(chunk, first, first + step) for first in range(0, length, step))


def _check(recording: formats.Recording) -> None:
    if recording.stream.rate is None:
        raise InputError(f"{recording.path} does not state its sample rate: give --rate HZ")
    if recording.housekeeping:
        raise InputError(
            f"{quote_names(list(recording.housekeeping))} looks like times, pointing or flags, "
            "which the uplink would quantise: leave it out of --signal, and it travels as a side "
            "channel"
        )
