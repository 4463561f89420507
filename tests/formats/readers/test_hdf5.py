import flacarray.hdf5
import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from support.files import SAMPLES, START, load, noise, refused


@pytest.mark.parametrize("storage", [{}, {"compression": "gzip", "chunks": (2, 900)}])
def test_any_dataset_with_what_is_said_of_it_above(tmp_path, storage):
    data = noise(5, 1000, ">f4")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.attrs["sample_rate"] = 50.0
        file["time"] = START + np.arange(1000) / 50
        file["loop"] = file["/"]
        file.create_dataset("obs/tod", data=data, **storage).attrs["units"] = "pA"
        file["obs/dets"] = ["α", "b", "c", "d", "e"]
    found = load(tmp_path / "a.h5", 128)
    assert_array_equal(found.data, data)
    stream = found.stream
    assert (stream.rate, stream.start, stream.units, stream.names[0]) == (50, START, "pA", "α")


def test_table(tmp_path):
    table = np.zeros(70, [("mjd", "f8"), ("signal", "i4", 6), ("elevation", "f4")])
    table["mjd"], table["signal"] = 60000 + np.arange(70) / 86400, noise(70, 6)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["scan"] = table
    found = load(tmp_path / "a.h5", 32)
    assert_array_equal(found.data, table["signal"].T)
    assert list(found.channels) == ["time", "elevation"]
    assert found.stream.rate == pytest.approx(1)


@pytest.mark.parametrize("dtype", ["i4", "i8", "f4", "f8"])
@pytest.mark.parametrize(("where", "detectors"), [("/", 33), ("obs/signal", 1)])
def test_flacarray_gives_what_its_own_reader_gives(tmp_path, dtype, where, detectors):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        group = file.require_group(where)
        group.attrs["rate"] = 10.0
        quanta = 0.01 if dtype[0] == "f" else None
        flacarray.hdf5.write_array(noise(detectors, 5000, dtype), group, quanta=quanta)
        expected = np.atleast_2d(flacarray.hdf5.read_array(group))
    found = load(tmp_path / "a.h5", 1700)
    assert_array_equal(found.data, expected, strict=True)
    assert found.stream.rate == 10


@pytest.mark.parametrize("is_chunked", [False, True])
@pytest.mark.parametrize("samples", [4097, 20_000, 72_001])
def test_flacarray_is_read_where_libflac_fails_to_seek(tmp_path, samples, is_chunked):
    data = noise(2, samples, "i4")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        flacarray.hdf5.write_array(data, file)
        if is_chunked:
            packed = file.pop("compressed")
            file.create_dataset("compressed", data=packed[()], chunks=True)
    assert_array_equal(load(tmp_path / "a.h5", 4096).data, data, strict=True)


def test_a_damaged_flac_stream_is_an_error_not_wrong_samples(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        flacarray.hdf5.write_array(noise(2, 20_000, "i4"), file)
        file["compressed"][9000:9010] = 0
    assert "FLAC stream" in refused("compress", tmp_path / "a.h5", tmp_path / "a.tpk")


@pytest.mark.parametrize(("name", "tolerance"), [("toast.h5", 0), ("toast_flac.h5", 1e-5)])
def test_observations_that_toast_wrote(name, tolerance):
    found = load(SAMPLES / name, 250)
    with np.load(SAMPLES / "toast.npz") as expected:
        assert_allclose(found.data, expected["data"], rtol=0, atol=tolerance)
        assert_array_equal(found.stream.names, expected["names"])
        assert_array_equal(found.channels["time"], expected["times"])
        assert_array_equal(found.channels["azimuth"], expected["azimuth"])
    assert (found.stream.rate, found.stream.units) == (37.5, "K")


def test_packed_integers_are_read_in_their_stated_units(tmp_path):
    counts = noise(4, 200, "i2")
    counts[1, 7] = -999
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["data"] = counts
        file["data"].attrs.update(scale_factor=[0.5], add_offset=[3], _FillValue=[-999], units="K")
    expected = np.where(counts == -999, np.nan, counts * 0.5 + 3)
    assert_array_equal(load(tmp_path / "a.nc").data, expected)


def test_odd_members_do_not_refuse_a_file(tmp_path):
    data = noise(8, 60)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (60,), np.dtype("(8,)f4"))[:] = data.T
        file["time"], file["rate"] = START + np.arange(60) / 5, [[5.0]]
        file[b"\xff"], file["type"], file["reference"] = np.arange(3), np.dtype("f4"), file.ref
        file.create_dataset("ragged", (), h5py.vlen_dtype("i4"))
        file.create_dataset("unwritten", (), "f8")
        opaque, scalar = h5py.h5t.create(h5py.h5t.OPAQUE, 4), h5py.h5s.create(h5py.h5s.SCALAR)
        opaque.set_tag(b"mine")
        h5py.h5a.create(file.id, b"opaque", opaque, scalar)
        h5py.h5d.create(file.id, b"opaque", opaque, scalar)
    found = load(tmp_path / "a.h5", 25)
    assert_array_equal(found.data, data)
    assert all(name in found.notices for name in ("xff", "ragged", "unwritten", "opaque"))
