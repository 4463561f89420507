"""Requests between real daemons."""

import json
import shutil
import threading
import time

import numpy as np
import pytest

from support.daemons import counts, endpoint, joined, spooled, until
from support.pipeline import EXACT, Pole, client_of, unpack_all
from support.replay import run, save
from support.requests import NAMES, RATE, START, ask, noise, outcome, read, send
from todpack import formats
from todpack.codec import Settings, Stream
from todpack.service import Producer
from todpack.service._daemon.counters import Counters
from todpack.service._ground.requests.records import read_records
from todpack.service._uplink.compressor import Compressor
from todpack.service._uplink.keep import kept_copy
from todpack.service._uplink.keep.answerer import Answerer
from todpack.service._uplink.keep.kept_copy import KeptCopy
from todpack.service._uplink.spool import Spool


def keeping(site, *flags, **settings):
    return site.uplink("--keep", site.folder / "kept", "--frame-samples", 1000, *flags, **settings)


@pytest.mark.parametrize(("codec", "dtype"), [("default-3", "float32"), ("budget-5%", "int32")])
def test_every_reader_gets_the_best_version_of_each_sample(site, codec, dtype):
    data, ground, uplink = noise(dtype=dtype), site.ground(), keeping(site, f"--stream=*={codec}")
    send(site, data)
    uplink.drained()
    expected = read(site.archive)
    assert not np.array_equal(expected, data)
    np.testing.assert_array_equal(read(site.folder / "kept"), data)

    times = ("--start", START + 499.5 / RATE, "--stop", START + 2499.5 / RATE)
    exact = ask(site.archive, "--detectors", "b*,1", *times)
    finer = ask(site.archive, "--samples", "2000:3500", "--max-noise", "0.1%")
    coarser = ask(site.archive, "--samples", ":1000", "--max-noise", "10%")
    assert [outcome(ground, one).state for one in (exact, finer, coarser)] == ["done"] * 3
    best, rows = read(site.archive), [1, 4, 5, 6, 7]
    assert 0 < np.mean((best - data)[:, 2500:3500] ** 2) < 0.0025 * 100**2
    expected[:, 2000:3500] = best[:, 2000:3500]
    expected[rows, 500:2500] = data[rows, 500:2500]
    np.testing.assert_array_equal(best, expected)
    for name in ("out.npz", "out.npy"):
        assert not run("decompress", site.archive, site.folder / name).code
    np.testing.assert_array_equal(np.load(site.folder / "out.npz")["data"], expected)
    np.testing.assert_array_equal(np.load(site.folder / "out.npy"), expected)

    [stream] = json.loads(run("info", site.archive, "--json").out)["streams"]
    assert (stream["samples"], stream["breaks"], stream["damage"]) == (4000, [], [])
    assert [
        (one["samples"], [c["codec"] for c in one["codecs"]]) for one in stream["stretches"]
    ] == [
        ([0, 500], [codec]),
        ([500, 2000], ["lossless", codec]),
        ([2000, 2500], ["lossless", "budget-0.1%"]),
        ([2500, 3500], ["budget-0.1%"]),
        ([3500, 4000], [codec]),
    ]
    assert f"lossless, but {codec} for 'a0', 'a2', 'a3'" in run("info", site.archive).out
    assert f"request {exact}, done: stream 'w1', 5 detectors" in run("status", site.archive).out
    assert not ground.status.alarms | uplink.status.alarms


def test_a_request_waits_through_restarts_and_refills_a_lost_archive(site):
    data, ground, uplink = noise(), site.ground(), keeping(site)
    send(site, data), send(site, data[:, :700], "w2")
    uplink.drained().kill(), ground.kill()
    shutil.rmtree(site.archive)
    site.archive.mkdir()
    request = ask(site.archive)
    assert ground.start().ready().kill().status.requests[0].state == "waiting"
    assert f"request {request}, waiting" in run("status", site.archive).out
    ground.start(), uplink.start()
    assert outcome(ground, request).state == "done"
    np.testing.assert_array_equal(read(site.archive), data)
    np.testing.assert_array_equal(read(site.archive, "w2"), data[:, :700])


def test_what_cannot_be_sent_is_told_with_its_reason(site):
    ground, other = site.ground(), site.uplink(spool="other", ingest=endpoint())
    assert "no uplink keeps a copy" in outcome(ground, ask(ground.ready().folder)).reason
    other.stop()
    uplink, data = keeping(site, "--keep-limit", "200kB"), noise(20_000)
    send(site, data)
    uplink.drained()
    drained = time.time()
    keep = until(lambda: (status := uplink.status).updated > drained and status.keep)
    assert keep.since > START + 100
    assert sum(path.stat().st_size for path in (site.folder / "kept").rglob("*.tpk")) <= 200_000
    assert ", back to 2027-01-15T08:0" in run("status", uplink.folder).out
    early, partly, nameless = (
        outcome(ground, ask(site.archive, *flags))
        for flags in (("--samples", "0:100"), ("--samples", "100:"), ("--stream", "../../spool"))
    )
    whole = outcome(ground, ask(site.archive, "--max-noise", "0.1%"))
    first = round((keep.since - START) * RATE)
    assert f"{8 * first:,} samples stayed as before" in whole.reason
    assert (early.state, partly.state, nameless.state) == ("impossible", "done", "impossible")
    for one in (early, partly):
        assert "the copy reaches back to 2027-01-15T08:0" in one.reason
    assert "no such stream" in nameless.reason
    np.testing.assert_array_equal(read(site.archive)[:, first + 1000 :], data[:, first + 1000 :])


@pytest.mark.parametrize("fault", ["a flipped bit", "a lost segment", "the last segment"])
def test_the_ground_asks_again_by_itself(site, fault):
    wide, uplink = counts(600, 3000), keeping(site, "--lossless", segment_size="64kB")
    with Producer(site.ingest, "w1", RATE, timeout=120) as producer:
        producer.attach("log", "w1")
        producer.send(wide, {"az": np.arange(3000)})
    segments = sorted(spooled(uplink.stop().folder), key=lambda path: path.name)
    large = [path for path in segments if path.stat().st_size > 100_000]
    if fault == "a flipped bit":
        content = bytearray(large[1].read_bytes())
        content[-5000] ^= 1
        large[1].write_bytes(content)
    else:
        large[1 if fault == "a lost segment" else -1].unlink()
    ground = site.ground()
    uplink.start()
    assert outcome(ground).state == "done"
    np.testing.assert_array_equal(read(site.archive), wide)
    until(lambda: "missing" not in ground.status.alarms)
    assert len(ground.status.requests) == 1
    shown = run("info", site.archive)
    assert (shown.code, "are lost to damage" in shown.out) == (0, False)


def test_a_keep_disk_that_fails_raises_an_alarm_and_stops_nothing(site):
    (site.folder / "kept").write_text("in the way")
    data, _, uplink = noise(), site.ground(), keeping(site)
    send(site, data)
    uplink.drained()
    assert "cannot keep data" in until(lambda: uplink.status.alarms.get("keep"))
    assert read(site.archive).shape == data.shape
    (site.folder / "kept").unlink()
    send(site, data, "w2")
    until(lambda: not uplink.drained().status.alarms)
    np.testing.assert_array_equal(read(site.folder / "kept", "w2"), data)
    assert "5 spans not kept" in run("status", uplink.folder).out


def test_a_bad_request_says_why_and_leaves_nothing(site):
    ground, uplink = site.ground(), keeping(site)
    send(site, noise(100)), send(site, noise(100), "w2")
    uplink.drained()
    for arguments, message in [
        ((site.folder / "nowhere",), "is no folder"),
        ((site.folder,), "not a ground's archive"),
        ((uplink.folder,), "an uplink's folder"),
        ((site.folder / "kept",), "an uplink's folder"),
        ((site.archive, "--detectors", NAMES[0]), "holds 2 streams"),
        ((site.archive, "--stream", "w1", "--detectors", "c*"), "no detector matches"),
        ((site.archive, "--stream", "w1", "--samples", "500:600"), "no samples there"),
        ((site.archive, "--samples", "0:5", "--start", "0"), "give one of them"),
        ((site.archive, "--start", "5", "--stop", "4"), "swap them"),
        ((site.archive, "--start", "noon"), "is not a time"),
        ((site.archive, "--start", "1e300"), "beyond the year"),
        ((site.archive / "w1",), "only a part of an archive"),
        ((site.archive, "--cancel", "0123abcd"), "is waiting"),
        ((site.archive, "--lossless", "--max-noise", "1%"), "choose one"),
    ]:
        result = run("request", *arguments)
        assert (result.code, message in result.err) == (1, True), result.err
    assert not ground.status.requests


def test_an_answer_that_is_damaged_on_the_way_is_asked_for_again(site):
    data, ground, uplink = noise(), site.ground(), keeping(site)
    send(site, data)
    uplink.drained().stop(), ground.stop()
    request = ask(site.archive)
    # The uplink gets the request as the ground would offer it, and answers with no link.
    answerer = Answerer(
        Spool(uplink.folder, None, 1 << 20),
        KeptCopy(site.folder / "kept", None, uplink.folder),
        None,
        1,
    )
    answerer.take(next(read_records(site.archive)).request)
    uplink.start().ready()
    until(lambda: uplink.status.requests[0].state == "done")
    [segment] = uplink.stop().folder.glob("answers/outbox/*.tpk")
    content = bytearray(segment.read_bytes())
    content[len(content) // 2 + 5000] ^= 1
    segment.write_bytes(content)
    ground.start(), uplink.start()
    assert outcome(ground, request).state == "done"
    assert "damage took 1 of its 4 spans" in ground.log
    np.testing.assert_array_equal(read(site.archive), data)


def test_a_whole_recording_comes_back_exact_and_mixed_types_are_written(site):
    data, ground, uplink = noise(dtype="int32"), site.ground(), keeping(site)
    source = save(site.folder / "scan.npz", data, start=START, comment="as it was")
    assert not run("replay", source, "--to", site.ingest, "--stream", "w1").code
    uplink.drained()
    outcome(ground, ask(site.archive, "--samples", "1500:2500"))
    for name, flags in (("part.npz", ["--original"]), ("part.h5", []), ("part.g3", [])):
        result = run("decompress", site.archive, site.folder / name, *flags)
        assert not result.code, result.err
        with formats.open(site.folder / name) as recording:
            part = np.hstack([block.data for block in recording.chunks()])
        np.testing.assert_array_equal(part[:, 1500:2500], data[:, 1500:2500])
        assert 0 < np.mean((part - data) ** 2.0) < 0.05 * 100**2
    shutil.rmtree(site.archive / "w1"), shutil.rmtree(site.archive / "w1@attachments")
    outcome(ground, ask(site.archive))
    assert not run("decompress", site.archive, site.folder / "whole.npz", "--original").code
    np.testing.assert_equal(dict(np.load(site.folder / "whole.npz")), dict(np.load(source)))


def test_a_keep_disk_that_hangs_is_left_behind(tmp_path, monkeypatch):
    is_mended = threading.Event()
    monkeypatch.setattr(kept_copy, "_PATIENCE_SECONDS", 0.1)
    monkeypatch.setattr(kept_copy, "log_part", lambda *part: is_mended.wait(60))
    pole = Pole(tmp_path / "spool")
    copy = KeptCopy(tmp_path / "kept", None, pole.spool.folder)
    pole.compressor = Compressor(pole.spool, lambda name: EXACT, Counters(), 0, 0, kept_copy=copy)
    assert len(unpack_all(pole.drain(client_of(counts(2, 64), 64)).pack().content())) == 4
    assert (copy.missed, "hangs" in copy.trouble) == (4, True)
    is_mended.set()
    until(lambda: not copy.trouble)


@pytest.mark.parametrize("dtype", [">f4", "int16", "bool", "float64"])
def test_an_uplink_that_is_behind_keeps_more_bytes_of_the_same_samples(tmp_path, dtype):
    data, sizes = (counts(600, 500) / 100 + 3000 * np.sin(np.arange(500))).astype(dtype), []
    settings = Settings(bits=3, frame_samples=500)
    for folder in (tmp_path / "calm", tmp_path / "hurried"):
        pole, copy = Pole(folder), KeptCopy(folder / "kept", None, folder)
        pole.compressor = Compressor(
            pole.spool, lambda name: settings, Counters(), 0, 0, kept_copy=copy
        )
        if folder.name == "hurried":
            copy.hurry()
        pole.drain(client_of(data, 500, stream=Stream(600, data.dtype.str, "w1", rate=1))).pack()
        np.testing.assert_array_equal(joined(folder / "kept"), data)
        sizes.append(copy.size)
    assert sizes[1] > sizes[0] or dtype != "int16"


def test_a_folder_of_other_data_or_of_another_uplink_is_left_alone(site):
    data, ground, first = noise(), site.ground(), keeping(site)
    send(site, data)
    first.drained()
    unmarked = shutil.copytree(site.archive / "w1", site.folder / "old/w1").parent
    before = {path: path.stat().st_size for path in site.folder.glob("*/w1/*/*.tpk")}
    for folder, text in [
        (site.archive, "other data"),
        (unmarked, "other data"),
        (site.folder / "kept", "another uplink"),
    ]:
        other = site.uplink("--keep", folder, "--keep-limit=64kB", spool="other", ingest=endpoint())
        assert text in until(lambda other=other: other.ready().status.alarms.get("keep"))
        if text != "another uplink":
            other.stop()
    assert {path: path.stat().st_size for path in before} == before
    request = ask(site.archive, "--stream", "w2")
    until(lambda: "has the alarm keep" in ground.status.requests[0].reason)
    assert ground.status.requests[0].id == request


def test_a_stream_that_moved_is_answered_by_both_uplinks_and_a_live_log_is_refilled(site):
    data, ground, first = noise(2000), site.ground(), keeping(site, flush_after=0.1)
    with Producer(site.ingest, "w1", RATE, timeout=120) as producer:
        for text in ("one", "two"):
            shutil.rmtree(site.archive / "w1@attachments", ignore_errors=True)
            producer.attach("log", text), producer.send(data[:, :500]), producer.flush()
            first.drained()
    first.stop()
    second = site.uplink("--keep", site.folder / "kept2", spool="second")
    with Producer(site.ingest, "w1", RATE, timeout=120) as producer:
        producer.send(data)
    second.drained()
    request = ask(site.archive, "--stream", "w1")
    until(lambda: "received 1 span; it goes to uplink" in ground.status.requests[0].reason)
    second.stop(), first.start()
    assert outcome(ground, request).reason == ""
    with formats.Archive(site.archive) as archive:
        assert [one.data for one in archive.attachments()] == [b"one", b"two"]
        np.testing.assert_array_equal(archive[:, 1000:], data)
        np.testing.assert_array_equal(archive[:, :500], data[:, :500])


def test_a_spool_whose_id_is_not_saved_does_not_claim_to_keep_a_copy(site):
    """Or requests would wait for that id for ever."""
    (obstacle := site.folder / "spool/.state.draft").mkdir(parents=True)
    ground, uplink = site.ground(), keeping(site)
    until(lambda: ground.ready().status.uplinks)
    uplink.kill(), obstacle.rmdir(), uplink.start()
    until(lambda: len(ground.status.uplinks) == 2)
    assert outcome(ground, ask(site.archive)).state == "impossible"


def test_a_request_can_be_cancelled_half_way(site):
    ground, uplink = site.ground(), keeping(site)
    send(site, noise(30_000))
    uplink.drained().stop()
    keeping(site, "--quota", "100kB/s", quota_window=1)
    request = ask(site.archive)
    until(lambda: "received" in ground.status.requests[0].reason)
    assert not run("request", site.archive, "--cancel", request).code
    assert outcome(ground, request).reason == "it was cancelled"
    assert 0 < len(list(site.archive.glob("w1/*/*.upgrade-*"))) < 30
