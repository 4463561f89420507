from support.daemons import counts
from support.pipeline import stream_of
from todpack.service._daemon.stream_watch import StreamWatch


def test_only_the_close_of_a_streams_latest_producer_excuses_its_silence(tmp_path):
    watch, stream = StreamWatch(tmp_path, stopped_after=0), stream_of(counts(1, 1))
    watch.hear(stream, 10, "old")
    watch.hear(stream, 20, "new")
    watch.close("old")
    assert "'w1' has had no sample" in (alarm := watch.update({}, is_last=False))
    assert f"`todpack status {tmp_path} --retire-stream w1`" in alarm
    watch.close("new")
    assert watch.update({}, is_last=True) is None
    watch = StreamWatch(tmp_path, stopped_after=0)
    assert watch.update({}, is_last=False) is None
    watch.hear(stream, 30, "next")
    assert watch.update({}, is_last=False)


def test_the_last_sample_goes_back_with_a_new_run_but_not_with_a_late_span(tmp_path):
    watch, statuses = StreamWatch(tmp_path, stopped_after=10), {}
    for run, stop, seconds in [("2-f", 101, 1), ("1-a", 11, 1), ("2-a", 201, 2), ("3-a", 1, 0)]:
        watch.hear(stream_of(counts(1, 1), run=run), stop)
        watch.update(statuses, is_last=False)
        assert statuses["w1"].last_sample_seconds == 1e9 + seconds


def test_a_damaged_memory_stops_no_start(tmp_path):
    (tmp_path / ".streams").write_bytes(b"rot")
    assert StreamWatch(tmp_path, stopped_after=0).update({}, is_last=True) is None
