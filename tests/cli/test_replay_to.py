import time

import numpy as np
import pytest

from support.daemons import Site, archived, counts, endpoint, joined
from support.replay import run, save
from todpack import codec


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("site")) as site:
        site.ground()
        site.up = site.uplink("--lossless").ready()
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
