"""A G3 frame without what travels as samples: its signal, and its side channels."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ....codec.internal import ROUND_TO
from ..._common.g3_blobs import stored_timestreams
from ..._common.g3_frames import RawFrame
from ..._common.g3_library import SCAN, TICKS
from ..._common.precision import beyond_doubles, single_steps
from ..._common.recording import translate_errors
from ..._readers.g3.recording import G3Source
from ..._readers.g3.scan import FrameScan
from ..observation import ObservationWriter, stated_quanta
from .records import ChannelHole, FrameRecord, RecordWriter, times_checksum

_FEWEST_CUT = 16  # Fewer samples are smaller than the description of their hole.


@dataclass
class HollowFrame:
    record: FrameRecord
    content: bytes | bytearray
    quanta: float | list[float] = 0
    """What restoring rounds the rows to."""
    kept_whole: list[str] = field(default_factory=list)
    """Keys of the signal that could not be written back, so that their own bytes travel too."""


def hollow_frame(raw: RawFrame, scan: FrameScan | None) -> HollowFrame:
    if scan is None:
        return HollowFrame(FrameRecord(), raw.content)
    block, blobs = scan.block, {}
    record = FrameRecord(
        scan=int(block.channels[SCAN][0]),
        samples=len(scan.ticks),
        rows=len(block.data),
        times=times_checksum(scan.ticks),
    )
    places = {name: row for row, name in enumerate(block.names)}
    quanta = np.zeros(len(block.data))
    for key, prefix in scan.prefixes.items():
        with suppress(ValueError, KeyError):
            stored = stored_timestreams(raw.stored[key].kind, raw.blob(key))
            rows = [places[prefix + name] for name in stored.names]
            data = block.data[rows]
            if stored.holds(data) and not beyond_doubles(data).any():
                blobs[key], record.signals[key] = stored.template(), prefix
                quanta[rows] = np.abs(stored.quanta)
                # The codec counts the rounding to float32 only if the whole stream has that type.
                if data.dtype != np.float32 and stored.is_single.any():
                    quanta[rows] = np.maximum(quanta[rows], stored.is_single * single_steps(data))
    if record.samples >= _FEWEST_CUT:
        for key, vectors in {**dict.fromkeys(blobs, ()), **scan.vectors}.items():
            wanted = [ChannelHole(channels=names) for names in vectors]
            if TICKS in block.channels:
                wanted.append(ChannelHole(channels=[TICKS]))
                if raw.stored[key].kind == "G3SuperTimestream":
                    wanted.append(ChannelHole(channels=[TICKS], bz2=True))
            rest, holes = _cut(blobs.get(key) or raw.blob(key), wanted, block.channels)
            if holes:
                blobs[key], record.holes[key] = rest, holes
    return HollowFrame(
        record,
        raw.with_blobs(blobs),
        stated_quanta(quanta),
        [key for key in scan.prefixes if key not in record.signals],
    )


def _cut(
    blob: bytes, wanted: list[ChannelHole], channels: dict[str, Any]
) -> tuple[bytes, list[ChannelHole]]:
    """Take out each one's bytes, if they are there. That is exact whatever the blob's class."""
    parts, holes = [blob], list[ChannelHole]()
    for hole in wanted:
        content = hole.content(channels)
        for index, part in enumerate(parts):
            before, found, after = part.partition(content)
            if found:
                parts[index : index + 1] = before, after
                holes.insert(index, hole)
                break
    for hole, offset in zip(holes, np.cumsum([len(part) for part in parts]), strict=False):
        hole.offset = int(offset)
    return b"".join(parts), holes


def whole_notice(key: str) -> str:
    return f"{key!r} cannot be written back in some frames, so its own bytes travel too"


@contextmanager
def carrying_frames(recording: G3Source, writer: ObservationWriter) -> Iterator[None]:
    """Each frame is attached as the recording reads it."""
    records = RecordWriter(writer)

    def rounding(hollow: HollowFrame) -> dict[str, Any]:
        return {ROUND_TO: hollow.quanta} if hollow.quanta else {}

    def attach(raw: RawFrame, scan: FrameScan | None) -> dict[str, Any]:
        hollow = hollow_frame(raw, scan)
        records.add(hollow.record, hollow.content)
        for key in hollow.kept_whole:
            recording._notice(f"{whole_notice(key)}: --no-side-channels leaves them out")
        return rounding(hollow)

    with translate_errors(recording.path):
        meta = next(rounding(hollow_frame(raw, scan)) for raw, scan in recording.frames() if scan)
    recording.stream = replace(recording.stream, meta={**recording.stream.meta, **meta})
    recording._keep_for_original()
    recording.watcher = attach
    try:
        yield
    finally:
        recording.watcher = None
    records.end()
