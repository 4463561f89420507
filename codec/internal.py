"""What todpack's other packages may use of this one. It is not public, and may change."""

from ._analysis.noise.running_window import History, new_history
from ._container.header import HEADER_SIZE, HEADER_SPAN, MAX_POSITION, FrameHeader, read_header
from ._container.partition import TRACK_SAMPLES, default_span, frame_rows
from ._container.records import (
    HEAD_SIZE,
    MAGIC,
    OVERHEAD,
    Bytes,
    Kind,
    TooNewError,
    TruncatedError,
    body_of,
    damaged,
    find_record,
    pack,
    pack_end,
    pack_note,
    peek,
    read_end,
    read_note,
    split,
    truncated,
    unpack,
)
from ._container.sequence import RecordValidator
from ._decoder import decode_spans
from ._dtypes import Array, as_samples, native, sample_type
from ._encoder import StreamEncoder
from ._frames import decode_frame, encode_frame, read_receipt
from ._payload.receipt import Receipt
from ._settings import DEFAULT_BAND, DEFAULT_WINDOW, Method, Settings, parse_noise, whole_number
from ._spans import SpanCutter
from ._threads import run_all, thread_count

__all__ = [
    "DEFAULT_BAND",
    "DEFAULT_WINDOW",
    "HEADER_SIZE",
    "HEADER_SPAN",
    "HEAD_SIZE",
    "MAGIC",
    "MAX_POSITION",
    "OVERHEAD",
    "TRACK_SAMPLES",
    "Array",
    "Bytes",
    "FrameHeader",
    "History",
    "Kind",
    "Method",
    "Receipt",
    "RecordValidator",
    "Settings",
    "SpanCutter",
    "StreamEncoder",
    "TooNewError",
    "TruncatedError",
    "as_samples",
    "body_of",
    "damaged",
    "decode_frame",
    "decode_spans",
    "default_span",
    "encode_frame",
    "find_record",
    "frame_rows",
    "native",
    "new_history",
    "pack",
    "pack_end",
    "pack_note",
    "parse_noise",
    "peek",
    "read_end",
    "read_header",
    "read_note",
    "read_receipt",
    "run_all",
    "sample_type",
    "split",
    "thread_count",
    "truncated",
    "unpack",
    "whole_number",
]
