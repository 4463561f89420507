"""These tests pass with spt3g, and with the copy of it in so3g."""

import gzip
import shutil
import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from support.files import SAMPLES, added_noise, info, load, noise, ok, refused, restored
from support.g3 import MARK, STEP, TICK0, blobs, core, frame_of, observation, timestreams, write
from todpack import formats
from todpack.formats._common.g3_frames import raw_frames, sealed
from todpack.formats._original.g3 import records
from todpack.formats._readers.g3 import process as g3_process

BOTH = ("--signal", "Raw_I,Raw_Q")


def rows(path, key):
    scans = [frame[key] for frame in core.G3File(str(path)) if key in frame]
    return np.hstack([[np.asarray(scan[name]) for name in scan.names] for scan in scans])


@pytest.mark.parametrize("signal", ["Raw_I", "Raw_I,Raw_Q", "Raw_?"])
@pytest.mark.parametrize(("dtype", "flac"), [("f4", 0), ("i8", 0), ("i4", 5), ("f8", 3)])
def test_a_lossless_file_comes_back_byte_for_byte(tmp_path, signal, dtype, flac):
    source = write(tmp_path / "a.g3", observation(dtype, flac))
    back = restored(source, "--lossless", "--signal", signal)
    assert back.read_bytes() == source.read_bytes()
    assert info(tmp_path / "packed.tpk")["detectors"] == (4 if signal == "Raw_I" else 8)


def test_gzip_goes_by_the_outputs_name(tmp_path):
    source = write(tmp_path / "a.g3.gz", observation())
    content = gzip.decompress(source.read_bytes())
    assert gzip.decompress(restored(source, "--lossless", *BOTH).read_bytes()) == content
    assert restored(source, "--lossless", *BOTH, name="b.g3").read_bytes() == content
    assert ".g3" in refused("decompress", tmp_path / "packed.tpk", tmp_path / "b.h5", "--original")


@pytest.mark.parametrize(("dtype", "flac"), [("f4", 0), ("i4", 0), ("f8", 5)])
def test_only_the_detectors_differ_and_the_first_frame_says_so(tmp_path, dtype, flac):
    source = write(tmp_path / "a.g3", observation(dtype, flac))
    back = restored(source, *BOTH, "--max-noise", "1%")
    changed = [
        {key for key in before | after if before.get(key) != after.get(key)}
        for before, after in zip(blobs(source), blobs(back), strict=True)
    ]
    assert changed == [{MARK}, set(), *[{"Raw_I", "Raw_Q"}] * 3, set()]
    for key in ("Raw_I", "Raw_Q"):
        before, after = rows(source, key), rows(back, key)
        assert after.dtype == before.dtype
        assert_allclose(added_noise(after, before), 0.01, rtol=0.25)
        assert abs(np.mean(after - before)) < 0.1
    assert back.stat().st_size == pytest.approx(source.stat().st_size, rel=0.02)
    first, second = next(core.G3File(str(restored(back, *BOTH))))[MARK].splitlines()
    assert "budget-1%" in first
    assert "budget" not in second


def test_flac_counts_keep_their_nan_and_do_not_wrap(tmp_path):
    top, data = (1 << 23) - 1, np.rint(noise(3, 6000, "f8"))
    data[0] = np.minimum(data[0] - 500 + top, top)
    data[1, 100:130], data[2] = np.nan, np.nan
    frame = frame_of(tod=timestreams("abc", data, 0, flac=5))
    source = write(tmp_path / "a.g3", [frame])
    assert restored(source, "--lossless").read_bytes() == source.read_bytes()
    assert_allclose(rows(restored(source), "tod"), data, atol=40)
    assert load(tmp_path / "packed.tpk").stream.meta["round_to"] == 1
    ok("compress", source, tmp_path / "plain.tpk", "--no-side-channels")
    assert "round_to" not in load(tmp_path / "plain.tpk").stream.meta


def test_rows_keep_their_own_order_type_and_units(tmp_path):
    mixed = core.G3TimestreamMap()
    for name, dtype in (("ch1", "i4"), ("ch10", "f4"), ("ch2", "i8")):
        mixed[name] = timestreams([name], noise(1, 5000, dtype, seed=len(mixed)), 0)[name]
    mixed["ch10"].units = core.G3TimestreamUnits.Power
    source = write(tmp_path / "a.g3", [frame_of(tod=mixed)])
    [frame] = core.G3File(str(restored(source)))
    assert load(tmp_path / "packed.tpk").stream.meta["round_to"] == [1, 1, 0]
    for (name, before), (same, after) in zip(mixed.items(), frame["tod"].items(), strict=True):
        assert (name, before.units, before.stop) == (same, after.units, after.stop)
        assert np.asarray(after).dtype == np.asarray(before).dtype
        assert 0 < added_noise(np.asarray(after), np.asarray(before)) < 0.04


def test_scans_may_lack_keys_change_detectors_overlap_or_be_empty(tmp_path):
    frames = [
        frame_of(I=timestreams("ab", noise(2, 90), 0), Q=timestreams("ab", noise(2, 90, "i4"), 0)),
        frame_of(Q=timestreams("ac", noise(2, 1, "i4"), 200)),
        frame_of(I=core.G3TimestreamMap(), Q=timestreams("ab", noise(2, 0), 0)),
        frame_of(I=timestreams("ab", noise(2, 90, seed=1), 50)),
        frame_of(I=core.G3TimestreamMap(["a", "b"], noise(2, 30, seed=2))),
    ]
    source = write(tmp_path / "a.g3", frames)
    assert restored(source, "--lossless", "--signal", "I,Q").read_bytes() == source.read_bytes()
    with formats.open(source, signal="I,Q") as recording:
        names = [block.names for block in recording.chunks()]
    assert names == [("I/a", "I/b", "Q/a", "Q/b"), ("Q/a", "Q/c"), *[("I/a", "I/b")] * 2]


def test_maps_that_cannot_be_stacked_are_refused(tmp_path):
    large = np.full((1, 9), (1 << 60) + 1)
    maps = {"I": (noise(1, 9), 0), "Q": (noise(1, 9), 1), "N": (large, 0)}
    frame = frame_of(**{key: timestreams("a", *rest) for key, rest in maps.items()})
    source = write(tmp_path / "a.g3", [frame])
    assert "'I' and 'Q' differ in length or times" in refused("info", source, "--signal", "I,Q")
    assert "integers that no float holds" in refused("info", source, "--signal", "I,N")
    assert "has no key 'X*'" in refused("info", source, "--signal", "I,X*")


def test_a_map_that_cannot_be_written_back_travels_whole(tmp_path):
    shared = timestreams("a", noise(1, 5000), 0)
    shared["b"] = shared["a"]
    source = write(tmp_path / "a.g3", [frame_of(tod=shared)])
    assert "its own bytes travel too" in ok("compress", source, tmp_path / "a.tpk").err
    assert restored(source).read_bytes() == source.read_bytes()


def test_integers_that_no_float_holds_stay_exact(tmp_path):
    counts = noise(2, 5000, "i8") + (1 << 60)
    source = write(tmp_path / "a.g3", [frame_of(tod=timestreams("ab", counts, 0))])
    assert_array_equal(rows(restored(source), "tod"), counts)


def test_rounding_to_single_precision_is_within_the_budget(tmp_path):
    singles = (1e7 + noise(4, 9000, "f8") * 3 / 20).astype("f4")
    doubles = noise(4, 9000, "f8", seed=1)
    frame = frame_of(I=timestreams("abcd", singles, 0), Q=timestreams("abcd", doubles, 0))
    back = restored(write(tmp_path / "a.g3", [frame]), "--signal", "I,Q", "--max-noise", "1%")
    assert_allclose(added_noise(rows(back, "I"), singles, floor=3), 0.01, rtol=0.15)


def test_timestreams_of_an_older_class_version_keep_it(tmp_path):
    [raw] = raw_frames(write(tmp_path / "a.g3", [frame_of(tod=core.G3TimestreamMap())]))
    values, times = noise(1, 5000, "f8")[0], (TICK0, TICK0 + 4999 * STEP)
    # Version 2 stores doubles, and does not say so.
    head = struct.pack("<QQcIIIIIqqBQ", 1, 1, b"a", 1 << 30, 1 << 31 | 2, 2, 1, 1, *times, 0, 5000)
    head = raw.blob("tod")[:-8] + head
    (tmp_path / "a.g3").write_bytes(sealed(raw.with_blobs({"tod": head + values.tobytes()})))
    back = restored(tmp_path / "a.g3")
    assert blobs(back)[0]["tod"].startswith(head)
    assert 0 < added_noise(rows(back, "tod")[0], values) < 0.04


def test_super_timestreams_keep_their_times_and_storage(tmp_path):
    source = tmp_path / "a.g3"
    shutil.copy(SAMPLES / "so3g.g3", source)
    expected = np.load(SAMPLES / "so3g.npz")
    assert_array_equal(load(restored(source, "--lossless")).data, expected["data"], strict=True)
    back = restored(source)
    found = load(back)
    assert_array_equal(found.channels["g3_ticks"], expected["ticks"])
    assert found.data.dtype == expected["data"].dtype
    assert 0 < np.std(found.data - expected["data"]) < 0.4 * np.std(np.diff(expected["data"]))
    assert back.stat().st_size == pytest.approx(source.stat().st_size, rel=0.1)


def test_what_repeats_or_is_a_side_channel_costs_next_to_nothing(tmp_path):
    rng, frames = np.random.default_rng(0), []
    table = rng.normal(size=200_000)
    for scan in range(12):
        table[rng.integers(len(table), size=50)] = scan
        table = np.insert(table, 1000 * scan, 0)
        ancil = core.G3TimesampleMap()
        ancil.times = core.G3VectorTime(TICK0 + (1000 * scan + np.arange(1000)) * STEP)
        ancil["az"] = core.G3VectorDouble(rng.normal(size=1000))
        frame = frame_of(tod=timestreams("ab", noise(2, 1000), 1000 * scan), ancil=ancil)
        frame["Rotation"] = core.G3TimestreamQuat(rng.normal(size=(1000, 4)))
        frame["Table"] = core.G3VectorDouble(table)
        frames += [frame, *(frame_of("Timepoint", Counter=count) for count in range(100))]
    source = write(tmp_path / "a.g3", frames)
    assert restored(source, "--lossless").read_bytes() == source.read_bytes()
    assert info(tmp_path / "packed.tpk")["attachment_bytes"] < table.nbytes


def test_a_large_object_is_split_among_attachments(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "_PIECE_SIZE", 1 << 16)
    monkeypatch.setattr("todpack.formats._original.observation.MOST_UNPACKED", 1 << 18)
    frames = [frame_of("Map", Sky=core.G3VectorDouble(noise(1, 100_000, "f8")[0])), *observation()]
    source = write(tmp_path / "a.g3", frames)
    assert restored(source, "--lossless", *BOTH).read_bytes() == source.read_bytes()


def test_objects_that_are_no_samples_are_never_decoded(tmp_path, monkeypatch):
    frames = observation()
    frames[2]["Pipeline"] = core.G3PipelineInfo()
    frames[2]["Nested"] = nested = core.G3MapFrameObject()
    nested["pipeline"] = core.G3PipelineInfo()
    source, decoded, getitem = write(tmp_path / "a.g3", frames), set(), core.G3Frame.__getitem__
    monkeypatch.setattr(core.G3Frame, "__getitem__", lambda f, k: decoded.add(k) or getitem(f, k))
    assert restored(source, "--lossless", *BOTH).read_bytes() == source.read_bytes()
    assert decoded == {"Raw_I", "Raw_Q", "BoresightAz", "Rotation"}


def test_a_child_process_takes_a_file_apart_as_this_one_would(tmp_path, monkeypatch):
    source = write(tmp_path / "a.g3", observation("i4", 5))
    monkeypatch.setattr(g3_process, "best_library", lambda _: "so3g")
    monkeypatch.setattr(g3_process, "can_use", lambda _: False)
    assert restored(source, "--lossless", *BOTH).read_bytes() == source.read_bytes()


def test_a_frame_never_gets_samples_of_other_times(tmp_path, monkeypatch):
    source = write(tmp_path / "a.g3", observation())
    with monkeypatch.context() as patch:
        patch.setattr("todpack.formats._original.g3.take_apart.times_checksum", lambda _: 1)
        ok("compress", source, tmp_path / "a.tpk", *BOTH)
    error = refused("decompress", tmp_path / "a.tpk", tmp_path / "b.g3", "--original")
    assert "not that frame's own" in error
    assert not (tmp_path / "b.g3").exists()
