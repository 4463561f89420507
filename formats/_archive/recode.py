"""Coding a part of a kept span afresh."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...codec import Settings, Stream
from ...codec.internal import ROUND_TO, Array, SpanEncoder, quanta_of
from .index import Rows
from .kept import KeptSpan
from .read_plan import decode_channel, decode_rows
from .selection import own_labels


def narrowed_stream(stream: Stream, rows: Rows) -> Stream:
    """The same run, with only these detectors."""
    meta = dict(stream.meta)
    if isinstance(meta.get(ROUND_TO), list):
        meta[ROUND_TO] = quanta_of(stream)[rows].tolist()
    labels = own_labels(stream)
    return replace(stream, detectors=len(rows), names=tuple(labels[row] for row in rows), meta=meta)


def recoded(
    kept: KeptSpan, start: int, stop: int, rows: Rows, encoder: SpanEncoder, settings: Settings
) -> Iterator[bytes]:
    """The frames of positions `start` to `stop` of these rows, for the encoder's stream.

    Even exact ones are coded afresh, since the kept ones may be verbatim, and larger.
    """
    span, channels = kept.span, list(kept.span.stream.channels)
    part = slice(start - span.position, stop - span.position)

    def read(array: int, own: slice) -> Array:
        if array:
            return np.ascontiguousarray(decode_channel(span, channels[array - 1])[None, part])
        return decode_rows(span, rows[own], start, stop)

    return (job() for job in encoder.jobs(read, start, stop - start, settings))
