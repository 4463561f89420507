"""What todpack's other packages may use of this one. It is not public, and may change."""

from ._analysis.rounding import ROUND_TO, quanta_of
from ._container.attachments import (
    MAX_ATTACHMENT_SIZE,
    Attachment,
    AttachmentParser,
    attachment_stream,
    pack_attachment,
)
from ._container.header import HEADER_SPAN, MAX_POSITION, FrameHeader, read_header
from ._container.partition import TRACK_SAMPLES, next_span, span_length
from ._container.records import (
    HEAD_SIZE,
    MAGIC,
    OVERHEAD,
    Bytes,
    Kind,
    TooNewError,
    TruncatedError,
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
    zstd_decompress,
)
from ._container.sequence import RecordValidator, Span, SpanReader, continues_span, same_span
from ._decoder import SALVAGE_WORDS, decode_spans
from ._dtypes import Array, as_samples, native, sample_type
from ._encoder import SpanEncoder, StreamEncoder
from ._errors import whole_number
from ._frames import decode_frame, needs_its_row, read_receipt, relabel, reseed
from ._payload.receipt import Receipt, nominal_noise
from ._settings import DEFAULT_BAND, DEFAULT_WINDOW, NOISE_RANGE, Method, floor_bands, parse_noise
from ._spans import SpanCutter
from ._threads import run_all, thread_count

__all__ = [  # noqa: RUF022 (grouped by subject)
    # Samples and settings
    "Array",
    "as_samples",
    "native",
    "sample_type",
    "whole_number",
    "DEFAULT_BAND",
    "DEFAULT_WINDOW",
    "NOISE_RANGE",
    "Method",
    "floor_bands",
    "parse_noise",
    # Records: the checksummed container, which the service's own files use too
    "HEAD_SIZE",
    "MAGIC",
    "OVERHEAD",
    "Bytes",
    "Kind",
    "find_record",
    "pack",
    "pack_end",
    "pack_note",
    "peek",
    "read_end",
    "read_note",
    "split",
    "unpack",
    "zstd_decompress",
    # Errors in records
    "TooNewError",
    "TruncatedError",
    "damaged",
    "truncated",
    # One frame
    "HEADER_SPAN",
    "MAX_POSITION",
    "FrameHeader",
    "read_header",
    "relabel",
    "needs_its_row",
    "reseed",
    "decode_frame",
    "read_receipt",
    "Receipt",
    "nominal_noise",
    # The order of records
    "RecordValidator",
    "Span",
    "SpanReader",
    "continues_span",
    "same_span",
    # Cutting, encoding and decoding spans
    "TRACK_SAMPLES",
    "next_span",
    "span_length",
    "SpanCutter",
    "SpanEncoder",
    "StreamEncoder",
    "decode_spans",
    "SALVAGE_WORDS",
    # Attachments, and samples that go back into a file of counts
    "MAX_ATTACHMENT_SIZE",
    "Attachment",
    "AttachmentParser",
    "attachment_stream",
    "pack_attachment",
    "ROUND_TO",
    "quanta_of",
    # Threads
    "run_all",
    "thread_count",
]
