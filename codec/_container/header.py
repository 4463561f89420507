"""The fixed fields at the start of a frame, and the limits that they must keep."""

import struct
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._dtypes import lossy_type
from .._settings import MAX_BITS, Method
from .description import MAX_DETECTORS
from .records import (
    HEAD_SIZE,
    VERSION,
    Bytes,
    Kind,
    damaged,
    peek,
    truncated,
    version_of,
)

# Limits of the format. A frame is what damage costs, and what one thread holds in memory.
MAX_ROWS = 512
# 512 tracks of 6,144 samples: a track is at most 1.5 × 4,096 long.
MAX_FRAME_SAMPLES = 3 << 20
# Leaves headroom for arithmetic in an int64.
MAX_POSITION = 1 << 62

_FIELDS = struct.Struct(
    "<"
    "Q"  # stream id
    "Q"  # position
    "I"  # samples
    "I"  # first
    "H"  # count
    "B"  # is channel
    "c"  # source kind
    "B"  # source size
    "B"  # method
    "B"  # bits
    "f"  # gamma
    "f"  # max noise
)
HEADER_SIZE = _FIELDS.size
# How much of a record `read_header` needs.
HEADER_SPAN = HEAD_SIZE + HEADER_SIZE

_SOURCE_TYPES = {
    (dtype.kind.encode(), dtype.itemsize): dtype for dtype in map(np.dtype, "?bBhHiIqQgefd")
}


@dataclass(frozen=True)
class FrameHeader:
    """Where a frame belongs, and how it was coded.

    It holds rows `first` to `first + count` of its stream's detectors, or of its side channels.
    """

    stream_id: int
    position: int
    samples: int
    first: int
    count: int
    is_channel: bool
    source: np.dtype[Any]
    method: Method
    bits: int = 0
    gamma: float = 1.0
    max_noise: float = 0.0
    version: int = VERSION
    """Of the format. It stands in the record's head."""

    @property
    def stop(self) -> int:
        return self.position + self.samples

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the decoded samples."""
        return self.source if self.method is Method.LOSSLESS else lossy_type(self.source)

    @property
    def label(self) -> str:
        return self.method.label(self.bits, self.max_noise)

    def pack(self) -> bytes:
        return _FIELDS.pack(
            self.stream_id,
            self.position,
            self.samples,
            self.first,
            self.count,
            self.is_channel,
            self.source.kind.encode(),
            self.source.itemsize,
            self.method,
            self.bits,
            self.gamma,
            self.max_noise,
        )

    @classmethod
    def unpack(cls, body: Bytes, version: int) -> Self:
        if len(body) < HEADER_SIZE:
            raise damaged("a frame is shorter than its header")
        stream_id, position, samples, first, count, is_channel, kind, size, method, bits, *rest = (
            _FIELDS.unpack_from(body)
        )
        if not (1 <= count <= MAX_ROWS and 1 <= count * samples <= MAX_FRAME_SAMPLES):
            raise damaged(f"a frame claims {count} rows of {samples} samples")
        if position + samples > MAX_POSITION or first + count > MAX_DETECTORS:
            raise damaged("a frame claims an impossible place in its stream")
        if (kind, size) not in _SOURCE_TYPES or method >= len(Method):
            raise damaged("a frame names an unknown sample type or codec")
        method = Method(method)
        if not (1 <= bits <= MAX_BITS if method.is_fixed_rate else bits == 0):
            raise damaged(f"a frame claims {bits} bits a sample")
        gamma, max_noise = rest
        if not (1 <= gamma < 2 and 0 <= max_noise < 1):
            raise damaged("a frame claims an impossible γ or noise budget")
        if is_channel > 1 or (is_channel and (count != 1 or method is not Method.LOSSLESS)):
            raise damaged("a side channel's frame is malformed")
        return cls(
            stream_id=stream_id,
            position=position,
            samples=samples,
            first=first,
            count=count,
            is_channel=bool(is_channel),
            source=_SOURCE_TYPES[kind, size],
            method=method,
            bits=bits,
            gamma=gamma,
            max_noise=max_noise,
            version=version,
        )


def read_header(record: Bytes) -> FrameHeader:
    """The header in a frame's first HEADER_SPAN bytes. The checksum is not verified."""
    kind, size = peek(record)
    if kind is not Kind.FRAME:
        raise damaged(f"a {kind.name} record stands where a frame belongs")
    if len(record) < min(size, HEADER_SPAN):
        raise truncated("it stops inside a frame's header")
    return FrameHeader.unpack(record[HEAD_SIZE : min(size, HEADER_SPAN)], version_of(record))
