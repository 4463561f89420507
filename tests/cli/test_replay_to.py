import shutil
import time

import numpy as np
import pytest

from support.daemons import Site, archived, counts, endpoint, joined
from support.files import added_noise, info, noise, ok, refused
from support.replay import run, save
from todpack import codec
from todpack.formats._signal.scans import Scan


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("site")) as site:
        site.ground()
        site.up = site.uplink("--lossless", "--stream", "lossy=budget-1%").ready()
        yield site


def test_samples_names_times_and_side_channels_reach_the_archive(site, tmp_path):
    tod, times, azimuth = counts(3, 9000), 1.7e9 + np.arange(9000) / 100, np.linspace(0, 1, 9000)
    names = ("a", "ü", "c")
    path = save(tmp_path / "wafer 1.npz", tod, rate=100, names=names, time=times, az=azimuth)
    (tmp_path / "bad.npz").write_bytes(b"PK\x03\x04")
    result = run("replay", tmp_path / "bad.npz", path, "--to", site.ingest)
    assert result.code == 1
    assert "bad.npz" in result.err
    assert "sent 3 detectors × 9,000 samples as stream 'wafer 1'" in result.out
    site.up.drained()
    blocks = list(archived(site.archive, "wafer 1"))
    assert {(block.names, block.stream.rate) for block in blocks} == {(names, 100)}
    np.testing.assert_array_equal(joined(site.archive, "wafer 1"), tod, strict=True)
    np.testing.assert_array_equal(np.hstack([block.times for block in blocks]), times)
    np.testing.assert_array_equal(np.hstack([block.channels["az"] for block in blocks]), azimuth)


def test_real_speed_keeps_pace_and_files_without_times_follow_each_other(site, tmp_path):
    tod = counts(2, 1000)
    paths = [
        save(tmp_path / f"{i}.npz", half, rate=1000) for i, half in enumerate(np.hsplit(tod, 2))
    ]
    began = time.monotonic()
    assert run("replay", *paths, "--to", site.ingest, "--speed", "real", "--stream", "s").code == 0
    assert time.monotonic() - began >= 1
    site.up.drained()
    np.testing.assert_array_equal(joined(site.archive, "s"), tod)
    times = np.hstack([block.times for block in archived(site.archive, "s")])
    np.testing.assert_allclose(np.diff(times), 1e-3, atol=1e-6)


def test_gaps_keep_their_place(site, tmp_path):
    encoder = codec.Encoder(codec.Stream(2, "i4", rate=10, start=1e9), lossless=True)
    parts = [encoder.encode(counts(2, 50), position=position) for position in (0, 900)]
    (tmp_path / "gaps.tpk").write_bytes(b"".join([*parts, encoder.finish()]))
    assert run("replay", tmp_path / "gaps.tpk", "--to", site.ingest).code == 0
    site.up.drained()
    assert [block.times[0] for block in archived(site.archive, "gaps")] == [1e9, 1e9 + 90]


def test_a_missing_uplink_or_rate_is_an_error(tmp_path):
    nobody = endpoint()
    result = run("replay", save(tmp_path / "a.npz"), "--to", nobody, "--timeout", 0.2)
    assert (result.code, result.out) == (1, "")
    assert nobody in result.err
    np.save(tmp_path / "a.npy", counts(2, 50))
    assert "give --rate" in run("replay", tmp_path / "a.npy", "--to", nobody).err


def send(site, stream, *arguments):
    ok("replay", *arguments, "--to", site.ingest, "--stream", stream)
    site.up.drained()


def restore(site, stream, output, *options, outcome=ok):
    return outcome("decompress", site.archive, output, "--original", "--stream", stream, *options)


def observation(path, start, seed=0):
    times = start + np.r_[0:500, 900:1400] / 100
    return save(path, counts(3, 1000, seed), rate=100, time=times, az=times % 7, gains=np.eye(5))


def assert_same(restored, original):
    with np.load(restored) as found, np.load(original) as wanted:
        np.testing.assert_equal(dict(found), dict(wanted))
        assert [found[key].dtype for key in found] == [wanted[key].dtype for key in wanted]


def test_the_north_gets_each_file_that_the_pole_had(site, tmp_path):
    a, b = observation(tmp_path / "a.npz", 1.7e9), observation(tmp_path / "b.npz", 1.8e9, 1)
    untimed = save(tmp_path / "c.npz", counts(5, 300), note="no times")
    send(site, "whole", a, b, untimed)
    send(site, "whole", a)
    restore(site, "whole", tmp_path / "all")
    for name, original in {"a": a, "b": b, "c": untimed, "a~2": a}.items():
        assert_same(tmp_path / "all" / f"{name}.npz", original)
    restore(site, "whole", tmp_path / "one.npz", "--start", 1.8e9 + 1, "--stop", 1.8e9 + 2)
    assert_same(tmp_path / "one.npz", b)
    assert "holds 4 recordings" in restore(site, "whole", tmp_path / "x.npz", outcome=refused)
    originals = info(site.archive, "--stream", "whole")["originals"]
    assert [one["name"] for one in originals] == ["a.npz", "b.npz", "c.npz", "a.npz"]


def test_the_north_gets_an_hdf5_file_of_several_scans(site, tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.attrs["site"] = "Pole"
        for index, detectors in enumerate([3, 3, 4]):
            scan = file.create_group(f"scan{index}")
            scan["tod"], scan["gains"] = counts(detectors, 700, index), np.eye(2)
            scan["time"] = 1.7e9 + 20 * index + np.arange(700) / 100
    send(site, "hdf5", tmp_path / "a.h5", "--signal", "*/tod")
    restore(site, "hdf5", tmp_path / "b.h5")
    assert (tmp_path / "b.h5").read_bytes() == (tmp_path / "a.h5").read_bytes()


def test_rounding_back_to_counts_is_within_the_uplinks_budget(site, tmp_path):
    tod = np.rint(noise(8, 8192) / 5).astype("i2")
    send(site, "lossy", save(tmp_path / "a.npz", tod))
    restore(site, "lossy", tmp_path / "back.npz")
    with np.load(tmp_path / "back.npz") as back:
        assert back["data"].dtype == "i2"
        added = np.median(added_noise(back["data"], tod, floor=4))
    assert 0.005 < added < 0.0115
    told = info(site.archive, "--stream", "lossy")["noise_increase"]["median"]
    assert told == pytest.approx(added, rel=0.15)


def test_without_side_channels_only_samples_and_times_go(site, tmp_path):
    send(site, "bare", observation(tmp_path / "a.npz", 1.7e9), "--no-side-channels")
    found = info(site.archive, "--stream", "bare")
    assert (found["channels"], found["attachment_bytes"], found["samples"]) == (["time"], 0, 1000)
    assert "only samples" in restore(site, "bare", tmp_path / "b.npz", outcome=refused)


def test_a_sending_that_broke_off_blocks_no_other_file(site, tmp_path, monkeypatch):
    a, b = save(tmp_path / "a.npz", counts(2, 1 << 21)), observation(tmp_path / "b.npz", 1.7e9)
    read = Scan.read

    def read_the_start(scan, start, stop):
        if start:
            raise OSError(5, "the disk failed")
        return read(scan, start, stop)

    with monkeypatch.context() as patch:
        patch.setattr(Scan, "read", read_the_start)
        assert "were sent" in refused("replay", a, b, "--to", site.ingest, "--stream", "half")
    site.up.drained()
    told = restore(site, "half", tmp_path / "first", outcome=refused)
    assert "1 of 2 recordings are not restored. a.npz" in told
    assert [path.name for path in (tmp_path / "first").iterdir()] == ["b.npz"]
    assert_same(tmp_path / "first" / "b.npz", b)
    assert "'a.npz' is not whole" in ok("info", site.archive, "--stream", "half").out

    send(site, "half", observation(a, 1.8e9, 2))
    assert "also sent in part" in restore(site, "half", tmp_path / "second").err
    assert_same(tmp_path / "second" / "a.npz", a)


@pytest.mark.parametrize("absent", ["", "@attachments"])
def test_a_file_that_has_not_all_arrived_is_not_restored(site, tmp_path, absent):
    stream = f"late{len(absent)}"
    send(site, stream, observation(tmp_path / "a.npz", 1.7e9))
    ignore = shutil.ignore_patterns(stream + absent)
    copy = shutil.copytree(site.archive, tmp_path / "copy", ignore=ignore)
    told = refused("decompress", copy, tmp_path / "b.npz", "--original", "--stream", stream)
    assert "wait for the rest to arrive" in told
    assert not (tmp_path / "b.npz").exists()
