import time

import numpy as np

from support.daemons import counts
from support.pipeline import stream_of
from todpack import codec
from todpack.codec.internal import Kind, peek, split
from todpack.service._daemon import counters


def test_the_stream_that_was_idle_longest_is_dropped_however_often_they_are_read(monkeypatch):
    monkeypatch.setattr(counters, "_MOST_STREAMS", 2)
    totals = counters.Counters()
    for name in ("a", "b", "a", "c"):
        totals.add_span(counters.SpanSummary(stream_of(counts(1, 10), name), 10, []))
        samples = {key: totals.streams[key].samples for key in sorted(totals.streams)}
    assert samples == {"a": 20, "c": 10}


def add_frames(totals, data, span):
    """Yields how many detectors are flagged after each span."""
    stream = stream_of(data, "w1")
    encoder = codec.Encoder(stream, plain=True, frame_samples=span)
    for record in split(encoder.encode(data) + encoder.finish()):
        if peek(record)[0] is Kind.FRAME:
            summary = counters.SpanSummary(stream, span, [])
            summary.add(record)
            totals.add_span(summary)
            yield totals.streams["w1"].over_promise


def test_short_spans_raise_no_false_alarm_and_hide_no_true_one():
    data, totals = np.random.default_rng(0).standard_normal((64, 4096 + 256)), counters.Counters()
    assert not any(add_frames(totals, data, 64))
    data[7] += 30 * np.sin(np.arange(data.shape[1]) / 30)
    flagged = list(add_frames(totals, data, 64))
    assert set(flagged[8:]) == {1}
    assert "(7 +" in totals.over_promise(time.monotonic())["w1"]
    assert not totals.over_promise(time.monotonic() + 3601)
    assert not totals.streams["w1"].over_promise
