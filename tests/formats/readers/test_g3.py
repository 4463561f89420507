"""These tests pass with spt3g, and with the copy of it in so3g."""

import json
import shutil
import subprocess
import sys
from importlib.machinery import PathFinder
from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from support import todpack
from support.files import (
    SAMPLES,
    g3_scans,
    load,
    noise,
    ok,
    refused,
)
from todpack import codec, formats
from todpack.formats._common.g3_frames import raw_frames
from todpack.formats._common.g3_library import g3_core
from todpack.formats._readers.g3 import process as g3_process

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


def test_each_detector_keeps_its_units_and_rows_come_in_natural_order(tmp_path):
    frame = scan(["ch1", "ch10", "ch2"], 0, 2000)
    frame["RawTimestreams_I"]["ch10"].units = core.G3TimestreamUnits.Power
    frame["RawTimestreams_I"]["ch2"].units = core.G3TimestreamUnits.names["None"]
    frame["RawTimestreams_IUnits"] = core.G3MapString({"ch2": "rad"})
    found = load(write(tmp_path / "a.g3", [frame]))
    assert (found.stream.names, found.stream.units) == (("ch1", "ch2", "ch10"), "")
    assert_array_equal(found.data, noise(3, 2000)[[0, 2, 1]])
    units = {"ch1": "Counts", "ch2": "rad", "ch10": "Power"}
    assert found.stream.meta["detector_units"] == units
    ok("compress", tmp_path / "a.g3", tmp_path / "a.tpk")
    ok("decompress", tmp_path / "a.tpk", tmp_path / "b.g3")
    assert load(tmp_path / "b.g3").stream.meta["detector_units"] == units
    [back] = g3_scans(tmp_path / "b.g3")
    assert back["RawTimestreams_I"]["ch10"].units == core.G3TimestreamUnits.Power


def test_whatever_is_sampled_with_the_signal_is_kept_and_the_rest_is_listed(tmp_path):
    frame, values, ticks = scan(["a"], 0, 50), noise(4, 50, "float64"), TICK0 + np.arange(50) * STEP
    ancil = core.G3TimesampleMap()
    ancil.times = core.G3VectorTime(ticks + 7)
    ancil["az_enc"], ancil["mode"] = core.G3VectorDouble(values[0]), core.G3VectorString(["a"] * 50)
    frame["ancil"], frame["Rotation"] = ancil, core.G3TimestreamQuat(values.T.copy())
    frame["Sampled"] = core.G3VectorTime(ticks + 1)
    frame["Cold"] = core.G3MapVectorDouble({"stage": core.G3VectorDouble(values[1])})
    frame["Probe"] = core.G3VectorComplexDouble(values[2] + 1j * values[3])
    for index in range(9):
        frame[f"Short{index}"] = core.G3VectorDouble([1, 2])
    with formats.open(write(tmp_path / "a.g3", [frame])) as recording:
        [block] = recording.chunks()
    assert sorted(recording.left_out) == [*(f"Short{index}" for index in range(9)), "ancil/mode"]
    expected = {"ancil_az_enc": values[0], "ancil_times": ticks + 7, "Sampled": ticks + 1}
    expected |= {"Cold_stage": values[1], "Probe_imag": values[3], "Rotation_3": values[3]}
    for name, channel in expected.items():
        assert_array_equal(block.channels[name], channel, strict=True)
    ok("compress", tmp_path / "a.g3", tmp_path / "a.tpk")
    ok("decompress", tmp_path / "a.tpk", tmp_path / "b.g3")
    assert g3_scans(tmp_path / "b.g3")[0]["Sampled"][3] == core.G3Time(int(ticks[3]) + 1)


def frame_checksum(content):
    crc = 0
    for byte in content:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    return crc


def test_an_unreadable_signal_is_not_replaced_by_thermometers(tmp_path):
    pieces = []
    for key, names in (("Bolometers", list("abcd")), ("Fridge", ["still"])):
        frame = core.G3Frame()
        frame[key] = scan(names, 0, 20)["RawTimestreams_I"]
        pieces += [key.encode(), frame.__getstate__()[1][29 + len(key) : -4]]
    pieces[1] = pieces[1].replace(b"Map\x01\x00\x00\x80\x03", b"Map\x01\x00\x00\x80\x63")
    content = b"\x01\x01\0\0\0\x02\0\0\0S\0\0\0"
    content += b"".join(len(piece).to_bytes(8, "little") + piece for piece in pieces)
    (tmp_path / "a.g3").write_bytes(
        content + frame_checksum(b"".join(pieces)).to_bytes(4, "little")
    )
    error = refused("info", tmp_path / "a.g3")
    assert "'Bolometers' is a G3TimestreamMap that cannot be read" in error
    assert "install the newest spt3g" in error
    assert "left out: 'Bolometers'" in load(tmp_path / "a.g3", signal="Fridge").notices


def test_detectors_that_begin_late_are_not_passed_over(tmp_path):
    frames = [scan(["still"], 9 * index, 9, key="Fridge") for index in range(5)]
    source = write(tmp_path / "a.g3", [*frames, scan(list("abcdefghijk"), 45, 9)])
    assert "--signal 'RawTimestreams_I'" in refused("compress", source, tmp_path / "a.tpk")


def test_a_file_shows_which_library_it_needs(tmp_path):
    def needs(path):
        return {one.library for frame in raw_frames(path) for one in frame.stored.values()}

    assert needs(SAMPLES / "so3g.g3") == {"so3g"}
    ours = needs(write(tmp_path / "a.g3", [scan(["a"], 0, 9)]))
    assert ours == {None if "so3g" in sys.modules else "spt3g"}


def test_a_child_process_reads_what_this_one_would(tmp_path, monkeypatch):
    frames = [scan(["a", "b"], first, 100) for first in (0, 100)]
    frames[1]["Note"] = "windy"
    direct = load(path := write(tmp_path / "a.g3", frames))
    monkeypatch.setattr(g3_process, "best_library", lambda _: "so3g")
    monkeypatch.setattr(g3_process, "can_use", lambda _: False)
    found = load(path)
    assert_array_equal(found.data, direct.data)
    assert (found.stream, found.notices) == (direct.stream, "left out: 'Note'")
    assert "has no key 'other'" in refused("info", path, "--signal", "other")


@pytest.mark.skipif(
    not all(map(PathFinder.find_spec, ("so3g", "spt3g"))),
    reason="needs both G3 libraries: pip install so3g spt3g",
)
@pytest.mark.parametrize("name", ["a", "z"])
def test_a_folder_of_both_libraries_files(tmp_path, name):
    (folder := tmp_path / "in").mkdir()
    shutil.copy(SAMPLES / "so3g.g3", folder)
    script = (
        "import sys, numpy; from spt3g import core; frame = core.G3Frame(core.G3FrameType.Scan);"
        "frame['tod'] = core.G3TimestreamMap(['a', 'b'], numpy.eye(2, 9));"
        "core.G3Writer(sys.argv[1])(frame)"
    )
    subprocess.run([sys.executable, "-c", script, folder / f"{name}.g3"], check=True)
    result = todpack("compress", folder, tmp_path / "out", "--lossless")
    assert result.returncode == 0, result.stderr
    assert "evenly" not in result.stderr
    assert_array_equal(load(tmp_path / "out" / f"{name}.tpk").data, np.eye(2, 9))
    assert_array_equal(load(tmp_path / "out/so3g.tpk").data, np.load(SAMPLES / "so3g.npz")["data"])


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
