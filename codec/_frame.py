"""One frame: a header and the coded samples of a range of rows."""

from dataclasses import dataclass

import numpy as np

from ._header import HEADER_SIZE, HEADER_SPAN, FrameHeader, read_header
from ._records import Bytes, Kind, body_of, pack
from ._samples import Array, native
from ._settings import Settings, method_of
from ._verbatim import decode_verbatim, encode_verbatim

__all__ = ["HEADER_SPAN", "FrameHeader", "Receipt", "decode_frame", "read_header", "read_receipt"]


@dataclass(frozen=True)
class Receipt:
    sigma: Array
    white: Array
    error: Array

    @property
    def noise_increase(self) -> Array:
        return np.zeros_like(self.error)


def encode_frame(
    rows: Array,
    settings: Settings,
    history: Array,
    *,
    stream_id: int,
    position: int,
    first: int,
    is_channel: bool = False,
) -> bytes:
    count, samples = rows.shape
    header = FrameHeader(
        *(stream_id, position, samples, first, count, is_channel, native(rows.dtype)),
        *(method_of(settings), settings.bits or 0, 1.0, settings.max_noise or 0.0),
    )
    return pack(Kind.FRAME, header.pack(), encode_verbatim(rows.astype(header.source)))


def decode_frame(record: Bytes, out: Array | None = None) -> Array:
    body = body_of(record, Kind.FRAME)
    header = FrameHeader.unpack(body)
    shape = (header.count, header.samples)
    out = np.empty(shape, header.dtype) if out is None else out
    out[:] = decode_verbatim(body[HEADER_SIZE:], shape, header.source)
    return out


def read_receipt(record: Bytes) -> Receipt:
    return Receipt(*np.zeros((3, read_header(record).count)))
