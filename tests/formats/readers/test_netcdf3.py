import netCDF4
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file

from support.files import START, load, noise, ok, refused

FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
NAMES = ["b10", "b2", "long_name"]
DATA, TIMES = noise(3, 501), np.arange(501) / 50


def write(path, version=FORMATS[0], unlimited="time", dims=("time", "det")):
    with netCDF4.Dataset(path, "w", format=version) as file:
        for name, length in {"time": 501, "det": 3, "letters": 9}.items():
            file.createDimension(name, None if name == unlimited else length)
        names = file.createVariable("names", "S1", ("det", "letters"))
        names[:] = np.array(NAMES, "S9").view("S1").reshape(3, 9)
        time = file.createVariable("time", "f8", ("time",))
        time[:], time.units = TIMES, "seconds since 2026-05-28 20:26:40"
        file.createVariable("flags", "i1", ("time",))[:] = np.arange(501) % 7  # Needs padding.
        signal = file.createVariable("signal", "f4", dims)
        signal[:], signal.units = DATA.T if dims[0] == "time" else DATA, "pW"
    return path


@pytest.mark.parametrize("version", FORMATS)
@pytest.mark.parametrize(
    ("unlimited", "dims"),
    [(None, ("det", "time")), ("time", ("time", "det")), ("det", ("det", "time"))],
)
def test_every_version_and_layout(tmp_path, version, unlimited, dims):
    path = write(tmp_path / "a.nc", version, unlimited, dims)
    found = load(path, chunk=200)
    assert_array_equal(found.data, DATA, strict=True)
    assert_allclose(found.channels["time"], START + TIMES, rtol=0, atol=1e-6)
    assert_array_equal(found.channels["flags"], np.arange(501) % 7)
    assert (list(found.stream.names), found.stream.units) == (NAMES, "pW")
    content = path.read_bytes()
    for length in (len(content) - 4, 100):
        path.write_bytes(content[:length])
        assert "damaged or truncated" in refused("info", path)


def test_a_lone_record_variable_has_no_padding(tmp_path):
    data = noise(3, 101, "int16")
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", None)
        file.createDimension("det", 3)
        file.createVariable("signal", "h", ("time", "det"))[:] = data.T
        file.sample_rate = 25.0
    found = load(tmp_path / "a.nc")
    assert_array_equal(found.data, data, strict=True)
    assert found.stream.rate == 25


def test_the_count_of_records_may_be_absent_or_stale(tmp_path):
    content = write(path := tmp_path / "a.nc").read_bytes()
    path.write_bytes(content[:4] + b"\xff" * 4 + content[8:])
    assert_array_equal(load(path).data, DATA)
    path.write_bytes(content[:4] + (400).to_bytes(4, "big") + content[8:])
    assert "101 records follow the 400" in load(path).notices


def test_packed_and_unwritten_values_read_as_in_the_netcdf_library(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=FORMATS[0]) as file:
        file.createDimension("det", 3)
        file.createDimension("time", 600)
        packed = file.createVariable("packed", "i2", ("det", "time"), fill_value=-1)
        packed.scale_factor, packed.add_offset = 0.01, 400.0
        for variable in (packed, file.createVariable("plain", "f4", ("det", "time"))):
            variable[:, :501] = DATA
            expected = variable[:].filled(np.nan)
            file.sync()
            assert np.isnan(expected[:, 501:]).all()
            assert_allclose(
                load(tmp_path / "a.nc", signal=variable.name).data, expected, rtol=1e-15
            )


def test_what_xarray_wrote_is_compressed_from_a_folder(tmp_path):
    data = noise(8, 5000)
    times = np.datetime64(int(START), "s") + np.arange(5000) * np.timedelta64(10, "ms")
    (tmp_path / "in").mkdir()
    scan = xarray.Dataset({"signal": (("time", "det"), data.T)}, {"time": times})
    scan.to_netcdf(tmp_path / "in" / "scan.nc", engine="scipy")
    ok("compress", tmp_path / "in", tmp_path / "out")
    found = load(tmp_path / "out" / "scan.tpk")
    assert 0 < np.std(found.data - data) < 0.25 * np.std(data)
    assert (found.stream.start, found.stream.rate) == (START, pytest.approx(100))
