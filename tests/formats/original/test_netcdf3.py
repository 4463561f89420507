import netCDF4
import numpy as np
import pytest
import xarray
from numpy.testing import assert_array_equal
from scipy.io import netcdf_file

from support.counts import COUNTS, LOSSY, TIMES, N, check_noise
from support.files import restored

VARIANTS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]


def write(path, variant, in_records, *, alone=False):
    with netCDF4.Dataset(path, "w", format=variant) as file:
        file.createDimension("time", None if in_records else N)
        file.createDimension("det", 7)  # Its records need padding.
        file.createVariable("gain", "i1", ("det",))
        file.createVariable("tod", "i2", ("time", "det"))
        if not alone:
            file.site = "Pole"
            file["tod"].scale_factor = 0.25
            file.createVariable("flag", "i1", ("time",))
            file.createVariable("time", "f8", ("time",))
        # Only now: records that had to move would leave old samples in their padding.
        file.set_auto_maskandscale(False)
        values = {
            "gain": np.arange(7),
            "tod": COUNTS[:7].T,
            "flag": np.arange(N) % 3,
            "time": TIMES,
        }
        for name, variable in file.variables.items():
            variable[:] = values[name]
    return path


def variables(path):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        return {name: one[:] for name, one in file.variables.items()}, file.__dict__


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(("in_records", "alone"), [(False, False), (True, False), (True, True)])
def test_only_the_detectors_and_the_mark_differ(tmp_path, variant, in_records, alone):
    path = write(tmp_path / "a.nc", variant, in_records, alone=alone)
    assert restored(path, "--lossless").read_bytes() == path.read_bytes()
    options, most = LOSSY[in_records]
    back = restored(path, *options)
    (before, attrs), (after, marked) = variables(path), variables(back)
    assert marked.pop("todpack").startswith("Lossy")
    assert marked == attrs
    assert after["tod"].dtype == "i2"
    described = check_noise(back, after["tod"].T, COUNTS[:7], most)
    assert described["attachment_bytes"] < 2500
    for name in before.keys() - {"tod"}:
        assert_array_equal(after[name], before[name], strict=True)
    if variant != "NETCDF3_64BIT_DATA":
        with netcdf_file(back, mmap=False) as file:
            assert_array_equal(file.variables["tod"][:], after["tod"])


def test_missing_samples_stay_missing_and_marks_add_up(tmp_path):
    values = (COUNTS.T / 4).astype("f4")
    values[100:200, 3] = np.nan
    encoding = {"tod": {"dtype": "i2", "scale_factor": 0.25, "_FillValue": -999}}
    original = xarray.Dataset({"tod": (("time", "det"), values)}, {"time": TIMES})
    original.to_netcdf(tmp_path / "a.nc", engine="scipy", encoding=encoding)
    back = xarray.load_dataset(restored(restored(tmp_path / "a.nc"), "--max-noise", "3%"))
    assert_array_equal(np.isnan(back.tod), np.isnan(values))
    assert 0 < np.nanstd(back.tod - values) < 0.4
    assert back.todpack.count("Lossy") == 2
