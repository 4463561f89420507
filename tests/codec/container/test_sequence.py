from dataclasses import replace

import numpy as np
import pytest

from todpack import codec
from todpack.codec._container.header import read_header
from todpack.codec._container.records import Kind, pack_note, peek, read_end, split
from todpack.codec._container.sequence import RecordValidator, Span, SpanReader, continues_span
from todpack.codec._settings import Method

STREAM = codec.Stream(600, "int16", channels={"az": "float32"})


@pytest.fixture(scope="module")
def records():
    """The description, two spans of a side channel and two frames of detectors, and the end."""
    encoder = codec.Encoder(STREAM, lossless=True, frame_samples=16)
    blob = encoder.encode(np.zeros((600, 32), "int16"), {"az": np.zeros(32, "float32")})
    records = list(map(bytes, split(blob + encoder.finish())))
    assert len(records) == 8
    return records


def read_strictly(records):
    reader = SpanReader()
    spans = [span for record in records if (span := reader.read(record))]
    reader.finish()
    return spans


def read_past_faults(records, stream=None):
    """The faults, and for each span its position and whether it is whole."""
    faults, spans = [], {}
    validator = RecordValidator(Span, on_error=faults.append, stream=stream)
    for record in records:
        validator.next_record()
        kind, _ = peek(record)
        try:
            if kind is Kind.FRAME:
                span = validator.frame(read_header(record), record)
                spans[span.position] = span
            elif kind is Kind.DESCRIPTION:
                validator.description(codec.Stream.from_record(record))
            else:
                validator.end(*read_end(record))
        except codec.FormatError as error:
            faults.append(error.cause)
    return faults, {position: span.is_whole for position, span in spans.items()}


def test_notes_may_stand_anywhere_before_the_end(records):
    noted = [item for record in records for item in (pack_note({}), record)]
    spans = read_strictly(noted)
    assert [(span.position, span.stop, len(span.frames)) for span in spans] == [
        (0, 16, 2),
        (16, 32, 2),
    ]
    assert read_past_faults(records) == ([], {0: True, 16: True})


@pytest.mark.parametrize("index", range(8))
def test_a_lost_repeated_or_swapped_record_is_refused(records, index):
    lost = records[:index] + records[index + 1 :]
    repeated = records[: index + 1] + records[index:]
    swapped = list(records)
    swapped[index - 1], swapped[index] = records[index], records[index - 1]
    for variant in (lost, repeated, swapped):
        with pytest.raises(codec.FormatError) as caught:
            read_strictly(variant)
        assert f"({caught.value.cause}): " in str(caught.value)


@pytest.mark.parametrize(
    ("order", "fault", "whole"),
    [
        ("0234567", "a frame at sample 0 is missing", {0: False, 16: True}),
        ("0124567", "a frame at sample 0 is missing", {0: False, 16: True}),
        ("0123467", "a frame at sample 16 is missing", {0: True, 16: False}),
        ("04567", "a stream of 6 frames has 3", {16: True}),
        ("012234567", "a frame at sample 0 is out of place", {0: True, 16: True}),
        ("012342567", "a frame at sample 0 is repeated or out of order", {0: True, 16: True}),
        ("001234567", "a stream's end is missing", {0: True, 16: True}),
        ("1234567", "a stream's description is missing", {0: True, 16: True}),
    ],
)
def test_with_a_hook_a_fault_is_named_and_costs_only_its_span(records, order, fault, whole):
    faults, spans = read_past_faults([records[int(index)] for index in order], STREAM)
    assert (faults[0], spans) == (fault, whole)


@pytest.mark.parametrize(
    ("index", "change"),
    [
        (1, {"first": 1}),
        (1, {"source": np.dtype("float64")}),
        (3, {"first": 599}),
        (3, {"first": 1}),
        (3, {"source": np.dtype("int32")}),
        (3, {"method": Method.PLAIN}),
        (3, {"samples": 15}),
    ],
)
def test_a_frame_that_contradicts_its_span_does_not_fit(records, index, change):
    span, header = Span(STREAM, 0, 16), read_header(records[index])
    span.add(read_header(records[2]), None)
    assert span.fits(header)
    assert not span.fits(replace(header, **change))


def test_a_span_continues_past_a_lost_frame_but_not_into_a_copy(records):
    channel, first, second, later = map(read_header, records[1:5])
    assert continues_span(channel, second)
    assert not any(continues_span(second, other) for other in (channel, first, second, later))
    assert not continues_span(first, replace(second, stream_id=0))
