"""A G3 file from its frames' records and its decoded samples."""

import gzip
import struct
from pathlib import Path

import numpy as np

from ....codec import Block
from ....codec.internal import damaged
from ..._archive.attachments import StoredObservation, observation_of, read_attachments
from ..._archive.read_plan import SpanSlice, decode_channel
from ..._common.g3_blobs import stored_timestreams
from ..._common.g3_frames import RawFrame, sealed, sized
from ..._common.g3_library import SCAN, TICKS
from ..._common.recording import join_blocks
from ..observation import ObservationReader, Samples, incomplete
from .records import FrameRecord, read_records, times_checksum

G3_SUFFIXES = (".g3", ".g3.gz")
MARK = "TodpackCompression"
# A blob's byte order, class, pointer and class versions.
_STRING_HEAD = b"\x01\x01\0\0\x80" + sized(b"G3String") + struct.pack("<III", 1 << 31 | 1, 1, 1)


def in_scan_order(pieces: list[SpanSlice]) -> list[SpanSlice]:
    """An archive lists its runs by their times, and a frame's time may have jumped back."""

    def scans(piece: SpanSlice) -> tuple[int, int]:
        if not (piece.intact and SCAN in piece.stream.channels):
            return 0, 0
        numbers = decode_channel(piece.span, SCAN)
        return int(numbers[piece.start]), int(numbers[piece.stop - 1])

    is_one_run = len({piece.span.stream.run for piece in pieces}) == 1
    return pieces if is_one_run else sorted(pieces, key=scans)


def takes_samples(observation: StoredObservation) -> bool:
    """Whether any frame is filled with decoded samples, and did not travel whole."""
    return any(record.signals for record, _ in read_records(_opened(observation)[0]))


def _opened(observation: StoredObservation) -> tuple[ObservationReader, bool]:
    """With whether it came over the link."""
    # The sender offers again what its producer drops, and the pieces' numbers show any loss.
    attachments = (one for one in read_attachments(observation.attached) if one.name)
    is_sent = bool(observation_of(next(attachments).name))
    return ObservationReader(attachments), is_sent


def put_frames_together(
    observation: StoredObservation, samples: Samples, mark: str | None, output: Path
) -> list[str]:
    """Returns notices. Only an observation that came over the link may be unfinished."""
    reader, is_sent = _opened(observation)
    written, left_out, is_cut = 0, 0, False
    zipped = output.name.lower().endswith(".gz")
    with gzip.open(output, "wb", compresslevel=6) if zipped else output.open("wb") as file:
        records = read_records(reader)
        for record, raw in records:
            left_out += record.left_out
            if raw is None:
                continue
            blobs = {}
            if record.scan is not None:
                if (block := _own_samples(record, samples)) is None:
                    is_cut = True
                    break
                blobs = _filled(record, raw, block)
            if mark and not written:
                blobs |= _marked(raw, mark)
            file.write(sealed(raw.with_blobs(blobs)) if blobs else raw.content)
            written += 1
    for _ in records:  # To learn whether it has ended.
        pass
    if is_cut and (reader.has_ended or not is_sent):
        raise incomplete("its last samples are missing")
    if not (reader.has_ended or (is_sent and written)):
        raise incomplete("its last attachments are missing")
    if reader.has_ended and not left_out and samples.peek() is not None:
        raise incomplete("there are more samples than it had")
    notices = []
    if left_out:
        notices.append(f"the producer refused or dropped {left_out:,} of its frames")
    if not reader.has_ended:
        notices.append(f"its end has not arrived: these are its first {written:,} frames")
    return notices


def _own_samples(record: FrameRecord, samples: Samples) -> Block | None:
    """None if the samples end first. Those of frames that were left out are passed over."""
    assert record.scan is not None
    blocks, count = [], 0
    while count < record.samples:
        if (held := samples.peek()) is None:
            return None
        scans = held.channels[SCAN]
        if scans[0] > record.scan:
            raise incomplete(f"samples of its scan {record.scan} are missing")
        taken = samples.take(int(np.count_nonzero(scans == scans[0])), len(held.data))
        if scans[0] == record.scan:
            blocks += taken
            count += sum(block.data.shape[1] for block in taken)
    if any(block.stream.names != blocks[0].stream.names for block in blocks):
        raise incomplete("some of its detectors are missing")
    block = join_blocks(blocks)
    times = times_checksum(block.channels.get(TICKS, np.zeros(count, np.int64)))
    if (block.data.shape, times) != ((record.rows, record.samples), record.times):
        raise damaged(f"the samples of its scan {record.scan} are not that frame's own")
    return block


def _filled(record: FrameRecord, raw: RawFrame, block: Block) -> dict[str, bytes]:
    blobs = {key: raw.blob(key) for key in (*record.holes, *record.signals)}
    for key, holes in record.holes.items():
        parts, done = [], 0
        for hole in holes:
            parts += [blobs[key][done : hole.offset], hole.content(block.channels)]
            done = hole.offset
        blobs[key] = b"".join([*parts, blobs[key][done:]])
    places = {name: row for row, name in enumerate(block.names)}
    for key, prefix in record.signals.items():
        stored = stored_timestreams(raw.stored[key].kind, blobs[key], is_template=True)
        blobs[key] = stored.filled(block.data[[places[prefix + name] for name in stored.names]])
    return blobs


def _marked(raw: RawFrame, mark: str) -> dict[str, bytes]:
    """After an earlier mark. Anything else of that name is left alone."""
    key = MARK
    while key in raw.stored and not raw.blob(key).startswith(_STRING_HEAD):
        key += "_"
    earlier = raw.blob(key)[len(_STRING_HEAD) + 8 :] + b"\n" if key in raw.stored else b""
    return {key: _STRING_HEAD + sized(earlier + mark.encode())}
