import json
import zipfile

import numpy as np
import pytest
import zstandard
from numpy.testing import assert_allclose, assert_array_equal

from support import reference
from support.files import START, added_noise, info, load, noise, ok, refused, restored
from todpack import codec

N = 9000
TOD = noise(6, N)
TIMES = START + np.arange(N) / 100


@pytest.mark.parametrize(
    "array",
    [
        TOD,
        np.asfortranarray(TOD.astype(">i2")),
        np.asfortranarray(TOD.reshape(2, 3, N) * (1 + 2j)),
        TOD[0].astype("f2"),
        np.rec.fromarrays([TIMES, TOD[0], TOD[1].astype("i4"), TOD[2] > 500], names="t,d1,d2,flag"),
        TOD[:, :0],
    ],
)
def test_a_lossless_npy_file_comes_back_byte_for_byte(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert (
        restored(tmp_path / "a.npy", "--lossless").read_bytes() == (tmp_path / "a.npy").read_bytes()
    )


@pytest.fixture(params=[np.savez, np.savez_compressed])
def npz(tmp_path, request):
    arrays = {"tod": TOD.T.astype("i2"), "time": TIMES, "az": np.sin(TIMES), "gains": np.eye(6)}
    request.param(tmp_path / "a.npz", **arrays, meta=np.array({"site": "Pole"}), rate=100)
    return tmp_path / "a.npz"


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {one.filename: (one.compress_type, archive.read(one)) for one in archive.infolist()}


def test_a_lossless_npz_file_has_the_same_members(npz):
    assert list(members(restored(npz, "--lossless")).items()) == list(members(npz).items())


def test_only_the_detectors_differ_and_the_file_says_so(npz):
    back = restored(npz, "--max-noise", "1%")
    before, after = members(npz), members(back)
    assert [name for name in after if after[name] != before.get(name)] == ["tod.npy", "todpack.npy"]
    with np.load(back) as arrays:
        assert arrays["tod"].dtype == "i2"
        assert_allclose(added_noise(arrays["tod"].T, TOD.astype("i2")), 0.01, rtol=0.2)
        assert b"(budget-1%)" in arrays["todpack"].item()


def test_side_channels_are_not_stored_twice(npz):
    restored(npz)
    assert 0 < info(npz.with_name("packed.tpk"))["attachment_bytes"] < 1500


@pytest.mark.parametrize("sigma", [1, 2.3, 3, 5])
def test_rounding_to_counts_is_within_the_budget_and_in_the_receipts(tmp_path, sigma):
    counts = np.rint(np.random.default_rng(0).normal(0, sigma, (16, 30000))).astype("i4")
    np.save(tmp_path / "a.npy", counts)
    for options, most in ((("--max-noise", "1%"), 0.0108), ((), 0.0353)):
        back = np.load(restored(tmp_path / "a.npy", *options))
        true = np.median(added_noise(back, counts, counts.std()))
        receipts = info(tmp_path / "packed.tpk")["noise_increase"] or {"median": 0}
        assert true < most
        assert receipts["median"] >= 0.93 * true - 2e-4


def test_several_signals_share_a_file(tmp_path):
    np.savez(tmp_path / "a.npz", i=TOD, q=(counts := noise(6, N, "i4", seed=1)), time=TIMES)
    with np.load(restored(tmp_path / "a.npz", "--signal", "i,q")) as back:
        assert np.all(added_noise(back["i"], TOD) < 0.03)
        assert back["q"].dtype == "i4"
        assert np.all(added_noise(back["q"], counts) < 0.03)
    assert info(tmp_path / "packed.tpk")["bits_per_sample"] < 3.5


def test_rounding_to_single_precision_is_within_the_budget(tmp_path):
    """Beside doubles, they are decoded as doubles. At this level their steps are 1."""
    singles = (1e7 + noise(6, N, "f8") * 3 / 20).astype("f4")
    np.savez(tmp_path / "a.npz", i=singles, q=noise(6, N, "f8", seed=1))
    with np.load(restored(tmp_path / "a.npz", "--signal", "i,q", "--max-noise", "1%")) as back:
        assert_allclose(added_noise(back["i"], singles, floor=3), 0.01, rtol=0.15)
    assert load(tmp_path / "packed.tpk").stream.meta["round_to"] == [1] * 6 + [0] * 6


@pytest.mark.parametrize("dtype", ["i8", ">u8"])
def test_integers_that_no_float_holds_stay_exact(tmp_path, dtype):
    counts = TOD.astype(dtype)
    counts[0] += 1 << 60
    counts[1, 100:110] = np.iinfo(dtype).max - 1
    np.save(tmp_path / "a.npy", counts)
    back, is_huge = np.load(restored(tmp_path / "a.npy")), counts > 1 << 53
    assert_array_equal(back[is_huge], counts[is_huge])
    assert np.all(added_noise(back[2:], counts[2:]) > 0.01)


def test_a_signal_that_travels_whole_leaves_no_mark(tmp_path):
    np.save(tmp_path / "a.npy", TOD.astype("f2"))
    assert restored(tmp_path / "a.npy").read_bytes() == (tmp_path / "a.npy").read_bytes()


def test_readers_of_samples_pass_over_the_attachments(npz):
    restored(npz, "--lossless")
    packed = npz.with_name("packed.tpk")
    assert_array_equal(codec.decompress(packed.read_bytes()), TOD.astype("i2"))
    assert sum(one.data.shape[1] for one in codec.Decoder().decode(packed.read_bytes())) == N
    assert_array_equal(load(packed).data, TOD.astype("i2"))
    described = info(packed)
    assert (described["runs"], described["breaks"], described["detectors"]) == (1, [], 6)
    assert described["originals"] == [{"name": "a.npz", "format": "npz"}]


def test_the_format_page_is_enough_to_restore_a_file(tmp_path):
    np.save(tmp_path / "a.npy", TOD[:2, :300])
    restored(tmp_path / "a.npy", "--lossless")
    blob = (tmp_path / "packed.tpk").read_bytes()
    found = {label["name"]: data for label, data in reference.attachments(blob)}
    assert list(found) == [f"todpack//{kind}" for kind in ("begin", "manifest", "bones", "end")]
    [file] = json.loads(zstandard.decompress(found["todpack//manifest"]))["files"]
    [(offset, size, count, _)] = file["holes"]
    assert (offset + size * count, count) == (file["size"], 1)
    again = zstandard.decompress(found["todpack//bones"]) + reference.decode(blob)[0].tobytes()
    assert again == (tmp_path / "a.npy").read_bytes()


def test_what_original_cannot_do_is_refused(npz, tmp_path):
    packed, out = tmp_path / "a.tpk", tmp_path / "b.npz"
    assert "kept only for `decompress --original`: 'gains'" in ok("compress", npz, packed).err
    assert "end it with .npz" in refused("decompress", packed, tmp_path / "b.h5", "--original")
    assert "whole recordings" in refused("decompress", packed, out, "--original", "--samples", ":9")
    assert "already exists" in refused("decompress", packed, npz, "--original")
    assert "nor are its attachments" in ok("compress", packed, tmp_path / "b.tpk").err
    packed.write_bytes(packed.read_bytes()[:-40])
    assert "truncated" in refused("decompress", packed, out, "--original")
    assert "left out: 'gains'" in ok("compress", npz, packed, "--force", "--no-side-channels").err
    assert "without --no-side-channels" in refused("decompress", packed, out, "--original")
    assert "--no-side" in refused("decompress", packed, out, "--original", "--start", 0)
    assert not out.exists()


def test_a_folder_of_files_comes_back_under_their_own_names(tmp_path):
    for folder in ("in/x", "in/y"):
        (tmp_path / folder).mkdir(parents=True)
    np.savez(tmp_path / "in/x/a.npz", data=TOD, rate=100, start=START)
    np.savez(tmp_path / "in/y/a.npz", data=-TOD, rate=100, start=START + 1000)
    ok("compress", tmp_path / "in", tmp_path / "packed", "--lossless")
    command = ["decompress", tmp_path / "packed", "--original"]
    assert "holds 2 recordings" in refused(*command, tmp_path / "one.npz")
    ok(*command, tmp_path / "one.npz", "--start", START + 1010)
    assert_array_equal(np.load(tmp_path / "one.npz")["data"], -TOD)
    ok(*command, f"{tmp_path}/new/v1.2/", "--start", START + 1010)
    assert_array_equal(np.load(tmp_path / "new/v1.2/a.npz")["data"], -TOD)
    assert "is a file" in refused(*command, f"{tmp_path}/one.npz/", "--force")
    assert "shows its extent" in refused(*command, tmp_path / "none", "--stop", START - 1)
    ok(*command, tmp_path / "all")
    assert sorted(path.name for path in (tmp_path / "all").iterdir()) == ["a.npz", "a~2.npz"]
