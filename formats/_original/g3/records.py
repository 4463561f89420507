"""How the frames of a G3 observation travel. It is stored under these field names, for ever.

    record = the length of a JSON object, that object, a frame without its samples

The records are one zstandard stream with a long window, so an object that repeats, even with small
changes, is stored once. The stream is cut into numbered attachments of the kind "frames".
"""

import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import zstandard
from numpy.typing import NDArray
from pydantic import BaseModel

from ....codec.internal import damaged
from ..._common.g3_blobs import bzipped
from ..._common.g3_frames import RawFrame, next_frame
from ..._common.g3_library import Ticks
from ..observation import MOST_UNPACKED, ObservationReader, ObservationWriter, incomplete

FRAMES = "frames"
_LENGTH, _SERIAL = struct.Struct("<I"), struct.Struct("<Q")
_WINDOW_LOG = 26  # A limit of the format: 64 MB.
_PIECE_SIZE = 1 << 22
_UNPACKED_AT_ONCE = 256  # Compressed bytes. Even so few can unpack to 8 MB.


class ChannelHole(BaseModel):
    """Where side channels lay in a blob, interleaved. `offset` counts the bytes that were kept."""

    offset: int = 0
    channels: list[str]
    bz2: bool = False

    def content(self, channels: dict[str, NDArray[Any]]) -> bytes:
        values = np.stack([channels[name] for name in self.channels], axis=1)
        content = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
        return bzipped(content) if self.bz2 else content


class FrameRecord(BaseModel):
    """`scan` is the side channel g3_scan of the frame's samples, if it has any."""

    scan: int | None = None
    samples: int = 0
    rows: int = 0
    times: int = 0
    """The CRC-32 of the samples' ticks."""
    signals: dict[str, str] = {}
    """The keys that hold templates, each with the prefix of its detectors' names in the stream."""
    holes: dict[str, list[ChannelHole]] = {}
    left_out: int = 0
    """So many frames were not sent here. No frame follows such a record."""


def times_checksum(ticks: Ticks) -> int:
    return zlib.crc32(ticks.astype("<i8").tobytes())


class RecordWriter:
    def __init__(self, writer: ObservationWriter) -> None:
        # Short matches, since housekeeping changes a few bytes of each detector's entry.
        parameters = zstandard.ZstdCompressionParameters.from_level(
            3, window_log=_WINDOW_LOG, enable_ldm=True, ldm_min_match=32
        )
        self._packer = zstandard.ZstdCompressor(compression_params=parameters).compressobj()
        self._writer, self._packed, self._serial = writer, bytearray(), 0

    def add(self, record: FrameRecord, frame: bytes | bytearray = b"") -> None:
        text = record.model_dump_json(exclude_defaults=True).encode()
        self._packed += self._packer.compress(_LENGTH.pack(len(text)) + text)
        for start in range(0, len(frame), _PIECE_SIZE):
            self._packed += self._packer.compress(frame[start : start + _PIECE_SIZE])
            if len(self._packed) >= _PIECE_SIZE:
                self._attach()

    def flush(self) -> None:
        self._packed += self._packer.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK)
        self._attach()

    def end(self) -> None:
        self._packed += self._packer.flush()
        self._attach()
        self._writer.end()

    def _attach(self) -> None:
        if self._packed:
            self._writer.add(FRAMES, _SERIAL.pack(self._serial) + self._packed)
            self._packed, self._serial = bytearray(), self._serial + 1


class _Unpacked:
    """The records' bytes. zstandard's own reader withholds the last of an unfinished stream."""

    def __init__(self, reader: ObservationReader) -> None:
        self._parts, self._held = self._unpack(reader), bytearray()

    def read(self, size: int) -> bytes:
        while len(self._held) < size and (part := next(self._parts, None)) is not None:
            self._held += part
        content = bytes(self._held[:size])
        del self._held[:size]
        return content

    @staticmethod
    def _unpack(reader: ObservationReader) -> Iterator[bytes]:
        unpacker = zstandard.ZstdDecompressor(max_window_size=1 << _WINDOW_LOG).decompressobj()
        for serial, piece in enumerate(reader.take(FRAMES)):
            if not piece.startswith(_SERIAL.pack(serial)):
                raise incomplete("some of its frames are missing")
            for start in range(_SERIAL.size, len(piece), _UNPACKED_AT_ONCE):
                yield unpacker.decompress(piece[start : start + _UNPACKED_AT_ONCE])


def read_records(reader: ObservationReader) -> Iterator[tuple[FrameRecord, RawFrame | None]]:
    """Up to the last whole one. `reader.has_ended` then tells whether that was all."""
    stream = _Unpacked(reader)

    def take(size: int) -> bytes:
        if size > MOST_UNPACKED:
            raise damaged("a frame's record claims an impossible size")
        if len(content := stream.read(size)) < size:
            raise EOFError
        return content

    try:
        while first := stream.read(1):
            [size] = _LENGTH.unpack(first + take(_LENGTH.size - 1))
            record = FrameRecord.model_validate_json(take(size))
            frame = None if record.left_out else next_frame(stream)
            if not (frame or record.left_out):
                raise EOFError
            yield record, frame
    except EOFError:
        if reader.has_ended:
            raise damaged("its last frame is cut short") from None
