from support.daemons import counts
from support.pipeline import stream_of
from todpack.service._daemon import counters


def test_the_stream_that_was_idle_longest_is_dropped_however_often_they_are_read(monkeypatch):
    monkeypatch.setattr(counters, "_MOST_STREAMS", 2)
    totals = counters.Counters()
    for name in ("a", "b", "a", "c"):
        totals.add_span(counters.SpanSummary(stream_of(counts(1, 10), name), 10, []))
        samples = {key: totals.streams[key].samples for key in sorted(totals.streams)}
    assert samples == {"a": 20, "c": 10}
