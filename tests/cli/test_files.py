"""compress, decompress and info."""

import gzip
import json
import os
import resource
import sys

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal

from support import todpack
from support.files import SAMPLES, load, noise, ok, refused


@pytest.fixture
def source(tmp_path):
    np.savez(tmp_path / "a.npz", data=noise(4, 3000), rate=152.6)
    return tmp_path / "a.npz"


@pytest.fixture(params=["a.npy", "a.npz", "a.fits", "a.fits.gz", "a.h5", "a.g3", "a.g3.gz"])
def sample(request, tmp_path):
    path = tmp_path / request.param
    if path.suffix == ".npy":
        np.save(path, noise(4, 900))
    elif ".fits" in path.name:
        fits.writeto(path, noise(4, 900))
    else:
        name = {".npz": "toast.npz", ".h5": "toast_flac.h5"}.get(path.suffix, "so3g.g3")
        content = (SAMPLES / name).read_bytes()
        path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path


def test_the_format_is_told_from_content_whatever_the_name(sample, tmp_path):
    expected = load(sample).data
    for name in (f"Süd pol [1] {sample.name}".upper(), "no extension", "wrong.fits"):
        sample = sample.rename(tmp_path / name)
        ok("compress", sample, tmp_path / "Ü t.TPK", "--lossless", "--force")
        ok("decompress", tmp_path / "Ü t.TPK", tmp_path / "Ü t.NPZ", "--force")
        assert_array_equal(np.load(tmp_path / "Ü t.NPZ")["data"], expected)


def test_truncated_and_empty_files_are_named_and_leave_no_output(sample, tmp_path):
    content = sample.read_bytes()
    for length in (0, 1, 20, len(content) // 2, len(content) - 3000):
        sample.write_bytes(content[:length])
        message = refused("compress", sample, tmp_path / "a.tpk")
        assert f"{sample} is " in message
        assert ("damaged" if length else "empty") in message
        assert list(tmp_path.iterdir()) == [sample]


def test_nothing_is_overwritten_without_force(source, tmp_path):
    for command in (
        ["compress", source, tmp_path / "a.tpk"],
        ["decompress", tmp_path / "a.tpk", tmp_path / "b.npz"],
    ):
        command[2].write_text("precious")
        assert "--force" in refused(*command)
        assert command[2].read_text() == "precious"
        ok(*command, "--force")
    assert load(tmp_path / "b.npz").stream.rate == 152.6


def test_a_forgotten_output_does_not_cost_a_recording(source, tmp_path):
    other = tmp_path / "b.npz"
    other.write_bytes(source.read_bytes())
    for arguments in ([source, source], [source, other], [source, source, other]):
        refused("compress", *arguments, "--force")
    assert source.read_bytes() == other.read_bytes() != b""


@pytest.mark.parametrize("name", ["b.npz", "b.h5", "b.g3", "b.g3.gz"])
def test_a_full_disk_keeps_the_old_output(source, tmp_path, name):
    ok("compress", source, tmp_path / "a.tpk", "--lossless")
    load(tmp_path / "a.tpk")  # Under the limit, the kernels could not be cached.
    (tmp_path / name).write_text("precious")
    result = todpack(
        "decompress",
        tmp_path / "a.tpk",
        tmp_path / name,
        "--force",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (9999, 9999)),
        env={**os.environ, "PYTHONDONTWRITEBYTECODE": "1"},
    )
    assert result.returncode == 1
    assert f"no room to write {tmp_path / name}" in result.stderr
    assert (tmp_path / name).read_text() == "precious"
    assert len(list(tmp_path.iterdir())) == 3


def test_an_empty_folder(tmp_path):
    assert "holds no recordings" in refused("compress", tmp_path, tmp_path / "out")
    assert "holds no .tpk data" in refused("decompress", tmp_path, tmp_path / "a.npz")


def test_a_missing_extra_gets_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "pip install 'todpack[formats]'" in refused("info", SAMPLES / "toast.h5")


def test_info_knows_the_noise_that_was_added_without_the_originals(tmp_path):
    data = noise(20, 9000, "float64") * np.arange(1, 21)[:, None]
    data[3] = 0
    data[11] += 2000 * np.sin(np.arange(9000) / 300)
    np.savez(tmp_path / "a.npz", data=data, rate=100, names=[f"[b]{row}" for row in range(20)])
    ok("compress", tmp_path / "a.npz", tmp_path / "a.tpk", "--bits", 3, "--plain")
    [facts] = json.loads(ok("info", tmp_path / "a.tpk", "--json").out)["streams"]
    errors = np.sqrt(np.mean((load(tmp_path / "a.tpk").data - data) ** 2, axis=1))
    assert len(facts["receipts"]) == 19
    for receipt in facts["receipts"]:
        row = int(receipt["name"].removeprefix("[b]"))
        assert receipt["error"] == pytest.approx(errors[row], rel=0.03)
        assert receipt["white"] == pytest.approx(20 * (row + 1), rel=0.1)
    assert facts["codecs"][0]["gamma"] == pytest.approx(1.035784)
    assert facts["noise_increase"]["median"] == pytest.approx(0.01774, rel=0.15)
    assert facts["bits_per_sample"] == 8 * (tmp_path / "a.tpk").stat().st_size / (19 * 9000)
    assert "worst detectors [b]11" in ok("info", tmp_path / "a.tpk").out


def test_compressing_again_says_that_the_earlier_noise_is_not_counted(tmp_path):
    np.save(tmp_path / "a.npy", noise(3, 500))
    assert "receipts" not in ok("compress", tmp_path / "a.npy", tmp_path / "a.tpk").err
    assert "receipts" in ok("compress", tmp_path / "a.tpk", tmp_path / "b.tpk", "--lossless").err
