"""An archive and a kept copy that real daemons wrote, merged."""

import json
import os
import shutil

import numpy as np
import pytest

from support.daemons import Site
from support.pipeline import Disk, PowerCut
from support.replay import run
from support.requests import ask, noise, outcome, read, send
from todpack.codec import InputError
from todpack.codec.internal import Kind, pack, peek, read_header, split, unpack
from todpack.formats import Archive
from todpack.validation import _audit

DATA = {"w1": noise(8000), "hk": noise(500, dtype="int16")}


@pytest.fixture(scope="module")
def season(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("season")) as site:
        flags = ("--keep", site.folder / "kept", "--keep-limit", "1MB", "--frame-samples", 2000)
        ground, uplink = site.ground(), site.uplink(*flags, "--stream", "hk=lossless")
        for name, data in DATA.items():
            send(site, data, name)
        uplink.drained()
        outcome(ground, ask(site.archive, "--stream=w1", "--detectors=a*", "--samples=10:3000"))
        uplink.stop(), ground.stop()
    return site.folder


@pytest.fixture
def copies(season, tmp_path):
    return [
        shutil.copytree(season / name, tmp_path / "disk" / name) for name in ("kept", "archive")
    ]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.tpk")}


def assert_exact(archive):
    for name, data in DATA.items():
        np.testing.assert_array_equal(read(archive, name), data, strict=True)


def test_it_makes_the_archive_exact_and_measures_the_noise_beside_the_receipts(copies):
    kept, archive = copies
    before, lossy = contents(kept), read(archive)
    true = np.sqrt(1 + np.mean((lossy - DATA["w1"])[4:] ** 2) / 100**2) - 1
    report = json.loads(run("merge", kept, archive, "--json").out)
    requested = 4 * 2990
    assert report["upgraded_samples"] == 64_000 - requested
    assert report["exact_already"] == 4000 + requested
    [stream] = report["streams"]
    assert stream["measured"]["median"] == pytest.approx(true, rel=0.15)
    assert stream["receipts"]["median"] == pytest.approx(true, rel=0.15)
    assert_exact(archive)
    assert contents(kept) == before
    assert sum(map(len, contents(archive).values())) < 1.01 * sum(map(len, before.values()))
    merged = contents(archive)
    assert (
        "0 samples made exact, 0 added, 68,000 were exact already"
        in run("merge", kept, archive).out
    )
    assert contents(archive) == merged


def test_a_power_cut_at_any_moment_leaves_no_sample_worse(season, tmp_path, monkeypatch):
    lossy = np.abs(read(season / "archive") - DATA["w1"])
    for cut in range(0, 1000, 2):
        archive = shutil.copytree(season / "archive", tmp_path / str(cut) / "archive")
        disk = Disk(archive.parent, cut_after=cut)
        for path in (*archive.parent.rglob("*"), archive.parent):
            disk.sync(path)
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", disk.fsync)
            try:
                run("merge", season / "kept", archive)
            except PowerCut:
                disk.lose_power()
            else:
                break
        assert np.all(np.abs(read(archive) - DATA["w1"]) <= lossy)
        assert not run("merge", season / "kept", archive).code
        assert_exact(archive)
    assert cut > 10


def test_a_damaged_kept_span_replaces_nothing(copies):
    kept, archive = copies
    lossy, path = read(archive), sorted(kept.glob("w1/*/*.tpk"))[-1]
    content = bytearray(path.read_bytes())
    content[-1000] ^= 1
    path.write_bytes(content)
    result = run("merge", kept, archive)
    assert (result.code, path.name in result.err) == (1, True)
    assert "stream w1: 16,000 samples stay lossy" in result.out
    np.testing.assert_array_equal(read(archive), np.hstack([DATA["w1"][:, :6000], lossy[:, 6000:]]))


def test_it_fills_what_the_archive_lacks_or_has_damaged(copies):
    kept, archive = copies
    shutil.rmtree(archive / "hk"), shutil.rmtree(archive / "hk@attachments")
    path = min(archive.glob("w1/*/*.tpk"))
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    assert " 0 added" not in run("merge", kept, archive).out
    shown = run("info", archive)
    assert (shown.code, shown.err) == (0, "")
    assert_exact(archive)


def test_folders_in_the_wrong_order_or_place_change_nothing(copies, season):
    kept, archive = copies
    before = contents(kept.parent)
    for folders, message in [
        ((archive, kept), "first, and the archive second"),
        ((kept, kept / "w1"), "overlap"),
        ((kept, archive / "w1"), "only a part of an archive"),
        ((kept, season / "spool"), "an uplink's folder"),
        ((kept, season), "not a ground's archive"),
        ((kept, archive / "nowhere"), "is no folder"),
    ]:
        result = run("merge", *folders)
        assert (result.code, message in result.err) == (1, True), result.err
    assert contents(kept.parent) == before


def test_a_reader_that_was_open_during_a_merge_is_told_to_open_again(copies):
    opened = Archive(copies[1], stream="w1")
    run("merge", *copies)
    with pytest.raises(InputError, match="open the archive again"):
        opened[:, :]


@pytest.mark.parametrize("tag", ["00000000", "ffffffff"])
def test_of_two_exact_versions_the_sound_one_is_read(copies, tag):
    run("merge", *copies)
    path = min(copies[1].glob("w1/*/*.tpk"))
    content = bytearray(path.read_bytes())
    content[-1000] ^= 1
    path.with_name(f"{path.name[:-12]}{tag}.tpk").write_bytes(content)
    assert_exact(copies[1])


def test_a_malformed_frame_under_a_request_is_told_once_with_its_file(copies):
    path = min(path for path in copies[1].glob("w1/*/*.tpk") if "patch" not in path.name)
    records = [bytes(record) for record in split(path.read_bytes())]
    at = next(
        index
        for index, record in enumerate(records)
        if peek(record)[0] is Kind.FRAME and not read_header(record).is_channel
    )
    records[at] = pack(Kind.FRAME, unpack(records[at])[1][:-9], version=2)
    path.write_bytes(b"".join(records))
    result = run("info", copies[1], "--stream", "w1")
    told = f"{path.name} is damaged at byte {sum(map(len, records[:at]))} "
    assert (result.code, (result.out + result.err).count(told)) == (1, 1)


def test_a_long_stream_is_measured_in_some_frames_only(copies, monkeypatch):
    monkeypatch.setattr(_audit, "_ALL_UP_TO", 1)
    monkeypatch.setattr(_audit, "_THEN_ONE_IN", 2)
    assert "32,000 of the 64,000 lossy samples" in run("merge", *copies).out
