"""What a .tpk file, an archive or a recording holds, as `todpack info` tells it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...codec import FormatError, Stream
from ...codec.internal import Array, FrameHeader, Method, Receipt, read_header, read_receipt
from .._common.gaps import Timeline
from .._common.recording import Recording
from .attachments import observations, users_attachments
from .catalogue import ArchiveMember, StreamFiles, chosen_window, entries_of, near, streams_of
from .index import Damage, IndexedSpan, Rows, read_frame, sides_of, spans_of, uses_of
from .read_plan import Window, times_of, within
from .selection import Moment, labels_of, own_labels
from .stretches import Stretches

# How many of the detectors whose noise rose most are listed.
_WORST = 5
_FIELDS = ("sigma", "white", "floor", "error", "noise_increase")
# On white noise, under 1 in 1,000 plain receipts of n samples read over exp(44 / sqrt(n)) times the
# nominal harm. The promise allows for twice, so from a whole track on no margin is left.
_SCATTER = 44

# A detector's sums over frames. All but `rescued_frames` are weighted by samples, and levels are
# squared. `harm` is error² / floor², and `allowed` is the harm that the codec promised.
_ALL_FRAMES = ("samples", "sigma", "white", "error", "harm", "allowed")
_FRAMES_WITH_FLOOR = ("floor_samples", "floor", "floor_error", "floor_harm")
_SUMS = (*_ALL_FRAMES, *_FRAMES_WITH_FLOOR, "rescued_frames")


class ReceiptTotals:
    """Adds up the receipts of lossy frames for each detector.

    Harm is taken frame by frame, so that a loud frame's floor cannot hide a quiet frame's error.
    """

    def __init__(self) -> None:
        self.rescued_frames = 0
        self._has_plain = False
        self._row_of: dict[str, int] = {}
        self._sums = np.zeros((0, len(_SUMS)), np.longdouble)

    def add(
        self,
        names: Sequence[str],
        header: FrameHeader,
        receipt: Receipt,
        own: Rows | slice = slice(None),
        samples: int | None = None,
    ) -> None:
        """`own` and `samples` say how much of the frame counts. `names` are those of `own`."""
        rows = np.array([self._row_of.setdefault(name, len(self._row_of)) for name in names])
        if len(self._row_of) > len(self._sums):
            self._sums = np.pad(self._sums, ((0, len(self._row_of)), (0, 0)))
        ones, increase = np.ones(header.count), receipt.noise_increase.astype(np.longdouble)
        levels = [receipt.sigma, receipt.white, receipt.floor, receipt.error]
        with np.errstate(all="ignore"):
            sigma, white, floor, error = np.array(levels, np.longdouble) ** 2
            harm, allowed = increase * (2 + increase), receipt.promise * (2 + receipt.promise)
            always = np.array([ones, sigma, white, error, harm, allowed * ones])
            with_floor = np.array([ones, floor, error, harm]) * receipt.has_floor
            weighted = (samples or header.samples) * np.vstack([always, with_floor])
            terms = np.vstack([weighted, receipt.rescued]).T
        # A row with no noise to measure, such as a dead detector's, would only dilute the rest.
        live = np.isfinite(terms).all(axis=1) & ((receipt.white > 0) | (receipt.error > 0))
        np.add.at(self._sums, rows[live[own]], terms[own][live[own]])
        self.rescued_frames += bool(receipt.rescued.any())
        self._has_plain |= header.method is Method.PLAIN

    @property
    def live_samples(self) -> int:
        return int(self._sum("samples").sum())

    @property
    def samples_without_floor(self) -> int:
        return self.live_samples - int(self._sum("floor_samples").sum())

    @property
    def remedy(self) -> str:
        """For detectors that are over their promise."""
        if self._has_plain:
            return "drop --plain, or give a budget such as --max-noise 1%"
        return "give a smaller budget with --max-noise, or use --lossless"

    def by_detector(self) -> list[dict[str, Any]]:
        """Root mean squares over time, for the detectors that have noise."""
        with np.errstate(all="ignore"):
            # The steady floor that the same error would harm as much, as in a single receipt.
            floor = np.where(
                self._sum("floor_harm") > 0,
                self._sum("floor_error") / self._sum("floor_harm"),
                self._sum("floor") / self._sum("floor_samples"),
            )
        columns = {
            "sigma": np.sqrt(self._mean("sigma")),
            "white": np.sqrt(self._mean("white")),
            "floor": np.sqrt(floor),
            "error": np.sqrt(self._mean("error")),
            "noise_increase": self._increase("harm"),
            "promise": self._increase("allowed"),
        }
        samples, rescued = self._sum("samples"), self._sum("rescued_frames")
        return [
            {
                "name": name,
                **{key: None if np.isnan(c[row]) else float(c[row]) for key, c in columns.items()},
                "rescued_frames": int(rescued[row]),
            }
            for name, row in self._row_of.items()
            if samples[row]
        ]

    def over_promise(self) -> dict[str, float]:
        """The noise increase of each detector that is over by more than chance, the worst first."""
        margin = np.maximum(1, np.exp(_SCATTER / np.sqrt(np.maximum(self._sum("samples"), 1))) / 2)
        rows = np.flatnonzero(self._sum("harm") > margin * self._sum("allowed"))
        names, increase = list(self._row_of), self._increase("harm")
        return {names[row]: float(increase[row]) for row in rows[np.argsort(-increase[rows])]}

    def _sum(self, name: str) -> Array:
        return self._sums[:, _SUMS.index(name)]

    def _mean(self, name: str) -> Array:
        mean: Array = self._sum(name) / np.maximum(self._sum("samples"), 1)
        return mean

    def _increase(self, name: str) -> Array:
        increase: Array = np.sqrt(1 + self._mean(name)) - 1
        return increase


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
    attachment_size: int = 0
    originals: list[dict[str, str]] = field(default_factory=list)
    attachments: Counter[str] = field(default_factory=Counter)
    values: int = 0
    exact_values: int = 0
    codecs: Counter[tuple[str, float]] = field(default_factory=Counter)
    stretches: Stretches = field(default_factory=Stretches)
    receipts: ReceiptTotals = field(default_factory=ReceiptTotals)
    notes: list[dict[str, Any]] = field(default_factory=list)
    damage: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)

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
            "attachment_bytes": self.attachment_size,
            "originals": self.originals,
            "attachments": dict(self.attachments),
            "bits_per_sample": 8 * self.size / live if live else None,
            "ratio": raw / self.size if self.size and self.codecs else None,
            "codecs": [
                {"codec": label, "gamma": gamma, "frames": frames}
                for (label, gamma), frames in self.codecs.items()
            ],
            "stretches": self.stretches.as_json(),
            **{name: _spread([receipt[name] for receipt in receipts]) for name in _FIELDS},
            "worst": [receipts[row] for row in np.argsort(increases)[::-1][:_WORST]],
            "receipts": receipts,
            "samples_without_floor": self.receipts.samples_without_floor,
            "rescued": {
                "detectors": sum(receipt["rescued_frames"] > 0 for receipt in receipts),
                "frames": self.receipts.rescued_frames,
            },
            "over_promise": list(self.receipts.over_promise()),
            "breaks": list(map(asdict, self.timeline.breaks)),
            "notes": self.notes,
            "damage": self.damage,
            "left_out": self.left_out,
        }


def _spread(values: list[float | None]) -> dict[str, float] | None:
    known = [value for value in values if value is not None]
    if not known:
        return None
    return {"median": float(np.median(known)), "p95": float(np.percentile(known, 95))}


def summarise(
    path: Path, stream: str | None = None, start: Moment | None = None, stop: Moment | None = None
) -> list[StreamSummary]:
    """Test every checksum and add up the receipts. Of the samples, only the times are decoded."""
    streams = streams_of(path, stream)
    window = chosen_window(start, stop, streams.values())
    return [summarise_files(path, name, files, window) for name, files in streams.items()]


def summarise_files(
    path: Path, name: str, files: StreamFiles, window: Window | None = None
) -> StreamSummary:
    members = near(path, files.samples, window) or files.samples[:1]
    summary = StreamSummary(name, "archive" if path.is_dir() else "tpk", files=len(members))
    _read(summary, members, window)
    _read_attachments(summary, path, files, window)
    return summary


def _read_attachments(
    summary: StreamSummary, path: Path, files: StreamFiles, window: Window | None
) -> None:
    """With a window, their bytes count only if they belong to a recording that it touches."""
    found, shared = observations(path, files, window), set(files.samples)
    damage: list[str] = []
    notices: list[str] = []
    counted = [m for one in found for m in one.attached] if window else files.attached
    for member in counted:
        size = member.path.stat().st_size
        if member in shared:
            spans = spans_of(member.index(attached=True))
            size = sum(frame.size for span in spans for frame in span.frames)
        summary.attachment_size += size
        summary.size += size if window or member not in shared else 0
    for one in found:
        if one.is_whole(damage):
            summary.originals.append({"name": one.name, "format": one.format})
        else:
            notices.append(one.fault or f"the recording {one.name!r} is not whole")
    own = users_attachments(files, window, damage, notices)
    summary.attachments.update(attachment.name for attachment in own)
    # Damage that both passes meet is told once.
    summary.damage += [text for text in dict.fromkeys(damage) if text not in summary.damage]
    summary.notes += [{"kind": "attachments", "text": text} for text in notices]
    summary.files += sum(member not in shared for member in counted)


def _read(summary: StreamSummary, members: list[ArchiveMember], window: Window | None) -> None:
    selected: dict[int, Stream] = {}
    for entry in entries_of(members, verify=True):
        if isinstance(entry, Stream):
            summary.streams.setdefault(entry.id, entry)
        elif isinstance(entry, Damage):
            summary.damage.append(str(entry))
        elif isinstance(entry, IndexedSpan):
            try:
                if within(entry, window)[0]:
                    selected.setdefault(entry.stream.id, entry.stream)
                    _add_span(summary, entry)
            except FormatError as error:
                # Only the times were decoded.
                sides = sides_of(entry)
                offset = min((frame.offset for frame in sides.channels.values()), default=0)
                summary.damage.append(str(Damage(sides.path, offset, error.cause)))
        else:
            summary.notes.append(entry)
    if window is None:
        summary.size = sum(member.path.stat().st_size for member in members)
    elif selected:
        summary.streams = selected


def _add_span(summary: StreamSummary, span: IndexedSpan) -> None:
    summary.streams.setdefault(span.stream.id, span.stream)
    first, times = summary.timeline.samples, times_of(span)
    summary.timeline.add(span.stream, span.position, span.samples, times)
    sides = sides_of(span)
    channel_size = sum(one.size for one in span.channels.values()) * span.samples // sides.samples
    summary.channel_size += channel_size
    summary.size += channel_size
    labels, codecs = own_labels(span.stream), []
    for source, frame, own, rows in uses_of(span):
        try:
            with source.path.open("rb", buffering=0) as file:
                header = read_header(record := read_frame(file, frame))
            receipt = None if header.method is Method.LOSSLESS else read_receipt(record)
        except FormatError as error:
            if (text := str(Damage(source.path, frame.offset, error.cause))) not in summary.damage:
                summary.damage.append(text)
            continue
        values = len(rows) * span.samples
        summary.size += frame.size * values // (frame.rows * source.samples)
        summary.codecs[header.label, float(f"{header.gamma:.7g}")] += 1
        summary.values += values
        codecs.append((header, rows))
        if receipt is None:
            summary.exact_values += values
        else:
            names = [labels[row] for row in rows.tolist()]
            summary.receipts.add(names, header, receipt, own, span.samples)
    summary.stretches.add(first, span.samples, times, labels, codecs)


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
    summary.left_out = recording.left_out
    return summary
