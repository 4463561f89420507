import json

import flacarray.hdf5
import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from support.files import added_noise, info, noise, ok, restored
from support.hdf5 import differences

N = 9000
STREAMS = {f"signal/{one}" for one in ("compressed:shape", "compressed:values")} | {
    f"signal/stream_{one}:values" for one in ("starts", "bytes")
}


def flac_file(path, tod, name="signal", **options):
    with h5py.File(path, "w") as file:
        flacarray.hdf5.write_array(tod, file.require_group(name), **options)
        file[name]["compressed"].attrs["note"] = "kept"
        file["zz_after"] = np.arange(1000)
    return path


def values(path, name="signal"):
    with h5py.File(path) as file:
        return flacarray.hdf5.read_array(file[name])


@pytest.mark.parametrize(
    ("dtype", "quanta"), [("i4", None), ("i8", None), ("f4", 1e-3), ("f4", 5.0), ("f8", 1e-9)]
)
def test_streams_keep_their_type_gain_and_size(tmp_path, dtype, quanta):
    path = flac_file(tmp_path / "a.h5", noise(6, N, dtype), quanta=quanta)
    back = restored(path, "--max-noise", "1%")
    assert differences(path, back) <= {*STREAMS, "@todpack"}
    assert values(back).dtype == dtype
    true = added_noise(values(back), values(path))
    assert_allclose(true, 0.01, rtol=0.25)
    described = info(tmp_path / "packed.tpk")
    assert described["noise_increase"]["median"] > 0.93 * np.median(true)
    assert described["attachment_bytes"] < 2000
    assert back.stat().st_size < 1.06 * path.stat().st_size


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_lossless_floats_are_identical_at_any_offset_and_quantum(tmp_path, dtype):
    rng = np.random.default_rng(0)
    sigma = 10 ** rng.uniform(-15, 6, (300, 1))
    offset = sigma * 10 ** rng.uniform(-2, 7, (300, 1)) * rng.choice([-1, 1], (300, 1))
    tod = (offset + sigma * rng.normal(size=(300, 600))).astype(dtype)
    # The finest quanta overflow the counts.
    digits = rng.uniform(0, 9.5 if dtype == "f4" else 19, 300)
    path = flac_file(tmp_path / "a.h5", tod, precision=digits)
    assert "written back" not in ok("compress", path, tmp_path / "a.tpk", "--lossless").err
    assert_array_equal(values(restored(path, "--lossless")), values(path))


@pytest.mark.parametrize(
    ("shape", "name"), [((N,), "signal"), ((2, 3, N), "signal"), ((6, N), "/")]
)
def test_a_lossless_file_of_counts_has_the_same_bytes(tmp_path, shape, name):
    path = flac_file(tmp_path / "a.h5", np.resize(noise(6, N, "i4"), shape), name)
    signal = "data" if name == "/" else name
    assert restored(path, "--lossless", "--signal", signal).read_bytes() == path.read_bytes()


def test_several_values_for_each_sample_share_a_stream(tmp_path):
    path = flac_file(tmp_path / "a.h5", noise(3, 2 * N), precision=np.array([0.5, 2, 3]))
    with h5py.File(path, "r+") as file:
        file["signal"].attrs["detector_shape"] = json.dumps([N, 2])
    back = restored(path, "--max-noise", "1%")
    assert_allclose(added_noise(values(back), values(path)), 0.01, rtol=0.25)


@pytest.mark.parametrize("dtype", ["i4", "f4"])
def test_format_0_stays_format_0(tmp_path, dtype):
    tod = noise(6, N, dtype)
    path = flac_file(tmp_path / "a.h5", tod, quanta=0.01 if dtype[0] == "f" else None)
    with h5py.File(path, "r+") as file:
        group = file["signal"]
        group.attrs["flacarray_format_version"] = "0"
        del group.attrs["flac_channels"]
    assert values(path).dtype == dtype
    assert_array_equal(values(restored(path, "--lossless")), values(path))
    back = restored(path, "--max-noise", "1%")
    assert differences(path, back) <= {*STREAMS, "@todpack"}
    assert_allclose(added_noise(values(back), values(path)), 0.01, rtol=0.25)
