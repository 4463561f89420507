"""What a daemon counts about its streams."""

import heapq
import logging
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from cachetools import FIFOCache

from ...codec import FormatError, Stream
from ...codec.internal import TRACK_SAMPLES, Array, FrameHeader, Receipt, read_header, read_receipt
from ...formats.internal import StreamSummary, printable
from .._protocol.runs import Note, owner_name
from .status import NoisyDetector, StreamStatus

log = logging.getLogger(__name__)

# docs/operations.md promises the five worst detectors, and rates over the last minute.
_WORST = 5
_RATE_SECONDS = 60
# A round bound on the status and the metrics, should a producer invent names without end.
_MOST_STREAMS = 1000
# The hour that docs/operations.md gives the `noise` alarm of a stream that has fallen silent.
_SILENT_SECONDS = 3600


@dataclass
class SpanSummary:
    """A span's size and codec. `worst` is (noise increase, row) of its noisiest detectors."""

    stream: Stream
    samples: int
    notes: list[Note]
    size: int = 0
    frames: int = 0
    codec: str = ""
    worst: list[tuple[float, int]] = field(default_factory=list)
    receipts: list[tuple[FrameHeader, Receipt]] = field(default_factory=list)

    def add(self, frame: bytes) -> None:
        self.size += len(frame)
        self.frames += 1
        header = read_header(frame)
        if header.is_channel:
            return
        self.codec = header.label
        with suppress(FormatError):
            receipt = read_receipt(frame)
            self.receipts.append((header, receipt))
            increase = np.nan_to_num(receipt.noise_increase)
            rows = [int(row) for row in np.argsort(increase)[-_WORST:] if increase[row] > 0]
            found = [(float(increase[row]), header.first + row) for row in rows]
            self.worst = heapq.nlargest(_WORST, self.worst + found)


class NoiseMap(NamedTuple):
    """The receipts of a stream's latest span. A detector without one, or without loss, has 0."""

    labels: Sequence[str]
    increases: Array
    promise: float

    @classmethod
    def of(cls, span: SpanSummary) -> Self:
        increases = np.zeros(span.stream.detectors, np.float32)
        for header, receipt in span.receipts:
            increases[header.first : header.first + header.count] = receipt.noise_increase.clip(
                0, 1e6
            )
        promise = max((receipt.promise for _, receipt in span.receipts), default=0.0)
        return cls(span.stream.labels, np.nan_to_num(increases), promise)


class _PromiseWatch:
    """Which of a stream's detectors are over their promise now.

    Short spans scatter, so they are judged in batches of a whole track's length. A detector is
    flagged as soon as its batch shows it to be over, and cleared by a full batch that does not.
    """

    def __init__(self, span: SpanSummary) -> None:
        self.source = span.stream.id, span.codec
        self.over: dict[str, float] = {}
        self.remedy = ""
        self.heard = 0.0
        self._begin_batch()

    def add(self, span: SpanSummary) -> None:
        totals, labels = self._batch.receipts, span.stream.labels
        for header, receipt in span.receipts:
            totals.add(labels[header.first : header.first + header.count], header, receipt)
        self._samples += span.samples
        self.heard, self.remedy = time.monotonic(), totals.remedy
        if self._samples >= TRACK_SAMPLES:
            self.over = totals.over_promise()
            self._begin_batch()
        else:
            self.over |= totals.over_promise()

    def _begin_batch(self) -> None:
        self._batch, self._samples = StreamSummary("", "spans"), 0


class Counters:
    """Totals since the daemon started, and the receipts of each stream's latest span."""

    def __init__(self) -> None:
        # Each span inserts its stream anew, so the one that has been idle longest is dropped.
        # An LRUCache would also count each report of the status as a use.
        self.streams: FIFOCache[str, StreamStatus] = FIFOCache(_MOST_STREAMS)
        self.noise_maps: FIFOCache[str, NoiseMap] = FIFOCache(_MOST_STREAMS)
        self._watches: FIFOCache[str, _PromiseWatch] = FIFOCache(_MOST_STREAMS)
        self.samples = 0
        self.link_bytes = 0
        self.refusals = 0
        self._recent: deque[tuple[float, int, int]] = deque()

    def add_span(self, span: SpanSummary) -> None:
        stream = span.stream
        status = self.streams.pop(owner_name(stream), None) or StreamStatus()
        self.streams[owner_name(stream)] = status
        if stream.attached_to is not None:
            status.attachment_bytes += span.size
            return
        status.run, status.detectors, status.codec = stream.run, stream.detectors, span.codec
        status.samples += span.samples * stream.detectors
        status.bytes += span.size
        status.bits_per_sample = 8 * status.bytes / status.samples
        status.worst = [
            NoisyDetector(detector=printable(stream.labels[row]), noise_increase=increase)
            for increase, row in span.worst
        ]
        status.has_floor = all(receipt.has_floor for _, receipt in span.receipts)
        self.noise_maps.pop(stream.name, None)
        self.noise_maps[stream.name] = NoiseMap.of(span)
        watch = self._watches.pop(stream.name, None)
        if not watch or watch.source != (stream.id, span.codec):
            watch = _PromiseWatch(span)
        self._watches[stream.name] = watch
        watch.add(span)
        status.over_promise = len(watch.over)
        status.worst_over_promise = [
            NoisyDetector(detector=printable(name), noise_increase=watch.over[name])
            for name in heapq.nlargest(_WORST, watch.over, key=watch.over.__getitem__)
        ]
        for note in span.notes:
            status.gaps += note.get("kind") == "gap"
            status.overlaps += note.get("kind") == "overlap"
            log.warning("stream %r: %s", stream.name, printable(str(note.get("text"))))

    def over_promise(self, now: float) -> dict[str, str]:
        """What to say of each stream with detectors over their promise. Forgets silent streams."""
        texts = {}
        for name, status in self.streams.items():
            if not (watch := self._watches.get(name)):
                continue
            if now - watch.heard > _SILENT_SECONDS:
                status.over_promise, status.worst_over_promise = 0, []
                del self._watches[name]
            elif status.over_promise:
                texts[name] = (
                    f"stream {name!r} gets more noise than {status.codec} promises in "
                    f"{status.over_promise:,} of its detectors "
                    f"({', '.join(map(str, status.worst_over_promise))}): "
                    f"at the uplink, {watch.remedy}"
                )
        return texts

    def rates(self, now: float) -> tuple[float, float]:
        """Samples, and bytes on the link, a second over the last minute."""
        self._recent.append((now, self.samples, self.link_bytes))
        while now - self._recent[0][0] > _RATE_SECONDS:
            self._recent.popleft()
        then, samples, link_bytes = self._recent[0]
        elapsed = max(now - then, 1e-3)
        return (self.samples - samples) / elapsed, (self.link_bytes - link_bytes) / elapsed
