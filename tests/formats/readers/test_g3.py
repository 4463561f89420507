"""These tests pass with spt3g, and with the copy of it in so3g."""

import json
from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from support.files import (
    SAMPLES,
    g3_scans,
    load,
    noise,
    ok,
    refused,
)
from todpack import codec, formats
from todpack.formats._common.g3_library import g3_core

core = g3_core()
TICK0, STEP = 178_000_000_012_345_678, 655_308


def scan(names, first, samples, dtype="float32", key="RawTimestreams_I", flac=0):
    times = core.G3Time(TICK0 + first * STEP), core.G3Time(TICK0 + (first + samples - 1) * STEP)
    data = noise(len(names), samples, dtype, seed=first)
    frame = core.G3Frame(core.G3FrameType.Scan)
    frame[key] = core.G3TimestreamMap(names, data, *times, core.G3TimestreamUnits.Counts, flac)
    azimuth = core.G3Timestream(np.linspace(0, 1, samples), core.G3TimestreamUnits.Angle)
    azimuth.start, azimuth.stop = times
    frame["BoresightAz"] = azimuth
    return frame


def write(path, frames):
    writer = core.G3Writer(str(path))
    for frame in (core.G3Frame(core.G3FrameType.Observation), *frames):
        writer(frame)
    writer(core.G3Frame(core.G3FrameType.EndProcessing))
    return path


SCANS = [
    (["a", "b", "é"], 0, 700),
    (["a", "b", "é"], 700, 5000),
    (["a", "b", "é"], 6000, 1),
    (["a", "c"], 7000, 300),
    (["a", "c"], 7200, 300),
]


@pytest.mark.parametrize("suffix", [".g3", ".g3.gz"])
@pytest.mark.parametrize(("dtype", "flac"), [("float32", 0), ("int32", 5)])
def test_every_scan_comes_back_with_its_detectors_and_times(tmp_path, suffix, dtype, flac):
    source = write(tmp_path / f"a{suffix}", [scan(*s, dtype, flac=flac) for s in SCANS])
    ok("compress", source, tmp_path / "a.tpk", "--lossless")
    ok("decompress", tmp_path / "a.tpk", tmp_path / f"b{suffix}")
    for before, after in zip(g3_scans(source), g3_scans(tmp_path / f"b{suffix}"), strict=True):
        assert list(after["RawTimestreams_I"].names) == list(before["RawTimestreams_I"].names)
        assert sorted(after.keys()) == sorted(before.keys())
        for key in ("RawTimestreams_I", "BoresightAz"):
            assert_array_equal(np.asarray(after[key]), np.asarray(before[key]))
            for field in ("start", "stop", "units"):
                assert getattr(after[key], field) == getattr(before[key], field)


def test_one_table_shows_gaps_overlaps_and_absent_detectors(tmp_path):
    source = write(tmp_path / "a.g3", [scan(*s, "int32") for s in SCANS])
    ok("compress", source, tmp_path / "a.tpk", "--lossless")
    [facts] = json.loads(ok("info", tmp_path / "a.tpk", "--json").out)["streams"]
    breaks = [(found["kind"], found["sample"], found["samples"]) for found in facts["breaks"]]
    assert breaks == [("gap", 5700, 300), ("gap", 5701, 999), ("overlap", 6001, 100)]
    assert "overlap" in ok("decompress", tmp_path / "a.tpk", tmp_path / "a.npz").err
    with np.load(tmp_path / "a.npz") as back:
        assert list(back["names"]) == ["a", "b", "é", "c"]
        assert list(back["breaks"]) == [5700, 5701, 6001]
        assert_array_equal(back["data"][[0, 3], 6001:], noise(2, 300, "int32", seed=7200))
        assert np.isnan(back["data"][1:3, 5701:]).all()
        places = np.concatenate([first + np.arange(count) for _, first, count in SCANS])
        assert_allclose(back["time"], (TICK0 + places * STEP) / 1e8, rtol=0, atol=5e-7)


def test_super_timestreams_that_so3g_wrote():
    found = load(SAMPLES / "so3g.g3")
    with np.load(SAMPLES / "so3g.npz") as expected:
        assert_array_equal(found.data, expected["data"], strict=True)
        assert_array_equal(found.stream.names, expected["names"])
        assert_array_equal(found.channels["g3_ticks"], expected["ticks"])
    assert_array_equal(found.channels["primary_FrameCounter"], np.arange(800))
    assert found.stream.rate == 200


def test_two_maps_need_a_choice(tmp_path):
    frame = scan(["a", "b"], 0, 100)
    frame["RawTimestreams_Q"] = scan(["a", "b"], 1, 100)["RawTimestreams_I"]
    source = write(tmp_path / "a.g3", [frame])
    assert "--signal 'RawTimestreams_Q'" in refused("info", source)
    found = load(source, signal="RawTimestreams_Q")
    assert_array_equal(found.data, noise(2, 100, seed=1))
    assert "RawTimestreams_I" in found.notices


def test_a_map_without_times_gets_no_rate(tmp_path):
    frame = core.G3Frame(core.G3FrameType.Scan)
    frame["tod"] = core.G3TimestreamMap(["a"], noise(1, 50))
    found = load(write(tmp_path / "a.g3", [frame, frame]))
    assert (found.data.shape, found.stream.rate, found.stream.start) == ((1, 100), None, None)
    ok("compress", tmp_path / "a.g3", tmp_path / "a.tpk")
    assert "--rate" in refused("decompress", tmp_path / "a.tpk", tmp_path / "b.g3")


def test_damage_inside_gzip_is_not_taken_for_the_end(tmp_path):
    content = write(tmp_path / "a.g3.gz", [scan(*s) for s in SCANS]).read_bytes()
    for cut in (content[:-5], content[:-8] + b"\0" * 8):
        (tmp_path / "b.g3.gz").write_bytes(cut)
        assert "damaged or truncated" in refused("info", tmp_path / "b.g3.gz")


def test_a_sender_leaves_the_gaps_inside_and_between_frames():
    sent = []

    class Producer:
        position = 0

        def send(self, data, channels, detectors, start=None, position=0):
            sent.append((position, data))
            self.position = position + data.shape[1]

    send = formats.g3_sender(Producer(), "data")
    for frame in core.G3File(str(SAMPLES / "so3g.g3")):
        send(frame)
    assert [position for position, _ in sent] == [0, 200, 310, 900]
    assert_array_equal(np.hstack([data for _, data in sent]), np.load(SAMPLES / "so3g.npz")["data"])


@pytest.mark.parametrize(
    ("retries", "positions"), [(True, [0, 200, 310, 900]), (False, [0, 200, 900])]
)
def test_a_sender_keeps_its_place_when_half_a_frame_is_refused(retries, positions):
    sent, refusals = [], [310]

    def take(data, channels, detectors, start=None, position=0):
        if position in refusals:
            raise codec.InputError(refusals.pop())
        sent.append(position)
        producer.position = position + data.shape[1]

    producer = Mock(position=0, send=take)
    send = formats.g3_sender(producer, "data")
    for frame in core.G3File(str(SAMPLES / "so3g.g3")):
        try:
            send(frame)
        except codec.InputError:
            if retries:
                send(frame)
    assert sent == positions


def test_timestreams_with_times_of_their_own_are_not_sent_as_one():
    frame = core.G3Frame(core.G3FrameType.Scan)
    timestreams = core.G3TimestreamMap()
    for name, first in (("a", 0), ("b", 50)):
        timestreams[name] = scan([name], first, 100)["RawTimestreams_I"][name]
    frame["tod"] = timestreams
    with pytest.raises(codec.InputError, match="differ in length or times"):
        formats.g3_sender(Mock(position=0), "tod")(frame)
