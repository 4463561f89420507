"""What a .tpk file, an archive or a recording holds, as `todpack info` tells it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ...codec import FormatError, Stream
from ...codec.internal import Method, Receipt, read_header, read_receipt
from .._common.gaps import Timeline
from .._common.recording import Recording
from .catalogue import Member, entries_of, near, streams_of
from .index import Damage, IndexedSpan, read_frame
from .read_plan import Window, times_of, within
from .selection import labels_of

# How many of the detectors whose noise rose most are listed.
_WORST = 5
_FIELDS = ("sigma", "white", "error", "noise_increase")


class ReceiptTotals:
    """Adds up the frames' receipts for each detector: samples, and samples × each field squared."""

    def __init__(self) -> None:
        self._row_of: dict[str, int] = {}
        self._sums = np.zeros((0, 1 + len(_FIELDS)), np.longdouble)

    def add(self, names: Sequence[str], samples: int, receipt: Receipt) -> None:
        rows = np.array([self._row_of.setdefault(name, len(self._row_of)) for name in names])
        if len(self._row_of) > len(self._sums):
            self._sums = np.pad(self._sums, ((0, len(self._row_of)), (0, 0)))
        ratios = 1 + receipt.noise_increase
        values = [np.ones(len(rows)), receipt.sigma, receipt.white, receipt.error, ratios]
        with np.errstate(all="ignore"):
            squares = np.array(values, np.longdouble).T ** 2
        # A row with no noise to measure, such as a dead detector's, would only dilute the rest.
        live = np.isfinite(squares).all(axis=1) & ((receipt.white > 0) | (receipt.error > 0))
        np.add.at(self._sums, rows[live], samples * squares[live])

    @property
    def live_samples(self) -> int:
        return int(self._sums[:, 0].sum())

    def by_detector(self) -> list[dict[str, Any]]:
        """Root mean squares over time, for the detectors that have noise."""
        listed = []
        for name, row in self._row_of.items():
            if samples := self._sums[row, 0]:
                *levels, ratio = map(float, np.sqrt(self._sums[row, 1:] / samples))
                listed.append(
                    {"name": name, **dict(zip(_FIELDS, (*levels, ratio - 1), strict=True))}
                )
        return listed


@dataclass
class StreamSummary:
    """One stream."""

    name: str
    format: str
    streams: dict[int, Stream] = field(default_factory=dict)
    timeline: Timeline = field(default_factory=Timeline)
    files: int = 1
    size: int = 0
    channel_size: int = 0
    values: int = 0
    exact_values: int = 0
    codecs: Counter[tuple[str, float]] = field(default_factory=Counter)
    receipts: ReceiptTotals = field(default_factory=ReceiptTotals)
    notes: list[dict[str, Any]] = field(default_factory=list)
    damage: list[str] = field(default_factory=list)

    def as_json(self) -> dict[str, Any]:
        streams = list(self.streams.values())
        first = streams[0] if streams else None
        live = self.receipts.live_samples + self.exact_values
        raw = self.values * np.dtype(first.dtype).itemsize if first else 0
        receipts = self.receipts.by_detector()
        increases = [receipt["noise_increase"] for receipt in receipts]
        return {
            "name": self.name,
            "format": self.format,
            "files": self.files,
            "runs": len({stream.run or stream.id for stream in streams}),
            "detectors": len(labels_of(streams)),
            "samples": self.timeline.samples,
            "dtype": first and np.dtype(first.dtype).name,
            "units": first and first.units,
            "rate": first and first.rate,
            "start": self.timeline.start,
            "end": self.timeline.last,
            "channels": list(dict.fromkeys(name for one in streams for name in one.channels)),
            "bytes": self.size,
            "channel_bytes": self.channel_size,
            "bits_per_sample": 8 * self.size / live if live else None,
            "ratio": raw / self.size if self.size and self.codecs else None,
            "codecs": [
                {"codec": label, "gamma": gamma, "frames": frames}
                for (label, gamma), frames in self.codecs.items()
            ],
            **{name: _spread([receipt[name] for receipt in receipts]) for name in _FIELDS},
            "worst": [receipts[row] for row in np.argsort(increases)[::-1][:_WORST]],
            "receipts": receipts,
            "breaks": list(map(asdict, self.timeline.breaks)),
            "notes": self.notes,
            "damage": self.damage,
        }


def _spread(values: list[float]) -> dict[str, float] | None:
    if not values:
        return None
    return {"median": float(np.median(values)), "p95": float(np.percentile(values, 95))}


def summarise(
    path: Path, stream: str | None = None, window: Window | None = None
) -> list[StreamSummary]:
    """Test every checksum and add up the receipts. Of the samples, only the times are decoded."""
    summaries = []
    for name, members in streams_of(path, stream).items():
        members = near(members, *window) if window else members
        summary = StreamSummary(name, "archive" if path.is_dir() else "tpk", files=len(members))
        _read(summary, members, window)
        summaries.append(summary)
    return summaries


def _read(summary: StreamSummary, members: list[Member], window: Window | None) -> None:
    for entry in entries_of(members, verify=True):
        if isinstance(entry, Stream):
            summary.streams.setdefault(entry.id, entry)
        elif isinstance(entry, Damage):
            summary.damage.append(str(entry))
        elif isinstance(entry, IndexedSpan):
            try:
                if within(entry, window)[0]:
                    _add_span(summary, entry)
            except FormatError as error:
                offset = next(iter([*entry.channels.values(), *entry.frames])).offset
                summary.damage.append(str(Damage(entry.path, offset, error.cause)))
        else:
            summary.notes.append(entry)
    if window is None:
        summary.size = sum(member.path.stat().st_size for member in members)


@lru_cache(maxsize=1)
def _labels(stream: Stream) -> Sequence[str]:
    return labels_of([stream])


def _add_span(summary: StreamSummary, span: IndexedSpan) -> None:
    summary.streams.setdefault(span.stream.id, span.stream)
    summary.timeline.add(span.stream, span.position, span.samples, times_of(span))
    summary.channel_size += sum(frame.size for frame in span.channels.values())
    summary.size += sum(frame.size for frame in (*span.channels.values(), *span.frames))
    labels = _labels(span.stream)
    with span.path.open("rb", buffering=0) as file:
        for frame in span.frames:
            record = read_frame(file, frame)
            header = read_header(record)
            summary.codecs[header.label, float(f"{header.gamma:.7g}")] += 1
            summary.values += frame.rows * span.samples
            if header.method is Method.LOSSLESS:
                summary.exact_values += frame.rows * span.samples
            else:
                names = labels[frame.first : frame.first + frame.rows]
                summary.receipts.add(names, span.samples, read_receipt(record))


def summarise_recording(recording: Recording) -> StreamSummary:
    """Read it through, which finds its gaps and any damage."""
    summary = StreamSummary(
        recording.signal, recording.format, {recording.stream.id: recording.stream}
    )
    for block in recording.chunks():
        summary.streams.setdefault(block.stream.id, block.stream)
        summary.timeline.add(block.stream, block.position, block.data.shape[1], block.times)
    path = recording.path
    files = [file for file in path.rglob("*") if file.is_file()] if path.is_dir() else [path]
    summary.size = sum(file.stat().st_size for file in files)
    summary.notes = [{"kind": "notice", "text": text} for text in recording.notices]
    return summary
