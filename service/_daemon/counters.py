"""What a daemon counts about its streams."""

import heapq
import logging
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from cachetools import FIFOCache

from ...codec import FormatError, Stream
from ...codec.internal import read_header, read_receipt
from .._protocol.runs import Note
from .status import NoisyDetector, StreamStatus

log = logging.getLogger(__name__)

# docs/operations.md promises the five worst detectors, and rates over the last minute.
_WORST = 5
_RATE_SECONDS = 60
# A round bound on the status and the metrics, should a producer invent names without end.
_MOST_STREAMS = 1000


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

    def add(self, frame: bytes) -> None:
        self.size += len(frame)
        self.frames += 1
        header = read_header(frame)
        if header.is_channel:
            return
        self.codec = header.label
        with suppress(FormatError):
            increase = np.nan_to_num(read_receipt(frame).noise_increase)
            rows = [int(row) for row in np.argsort(increase)[-_WORST:] if increase[row] > 0]
            found = [(float(increase[row]), header.first + row) for row in rows]
            self.worst = heapq.nlargest(_WORST, self.worst + found)


class Counters:
    """Totals since the daemon started, and the receipts of each stream's latest span."""

    def __init__(self) -> None:
        # Each span inserts its stream anew, so the one that has been idle longest is dropped.
        # An LRUCache would also count each report of the status as a use.
        self.streams: FIFOCache[str, StreamStatus] = FIFOCache(_MOST_STREAMS)
        self.samples = 0
        self.link_bytes = 0
        self.refusals = 0
        self._recent: deque[tuple[float, int, int]] = deque()

    def add_span(self, span: SpanSummary) -> None:
        stream = span.stream
        status = self.streams.pop(stream.name, None) or StreamStatus()
        self.streams[stream.name] = status
        status.run, status.detectors, status.codec = stream.run, stream.detectors, span.codec
        status.samples += span.samples * stream.detectors
        status.bytes += span.size
        status.bits_per_sample = 8 * status.bytes / status.samples
        status.worst = [
            NoisyDetector(detector=printable(stream.labels[row]), noise_increase=increase)
            for increase, row in span.worst
        ]
        for note in span.notes:
            status.gaps += note.get("kind") == "gap"
            status.overlaps += note.get("kind") == "overlap"
            log.warning("stream %r: %s", stream.name, printable(str(note.get("text"))))

    def rates(self, now: float) -> tuple[float, float]:
        """Samples, and bytes on the link, a second over the last minute."""
        self._recent.append((now, self.samples, self.link_bytes))
        while now - self._recent[0][0] > _RATE_SECONDS:
            self._recent.popleft()
        then, samples, link_bytes = self._recent[0]
        elapsed = max(now - then, 1e-3)
        return (self.samples - samples) / elapsed, (self.link_bytes - link_bytes) / elapsed


def printable(text: str) -> str:
    return (text if text.isprintable() else repr(text))[:300]
