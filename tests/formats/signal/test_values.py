import json
from dataclasses import asdict, replace

import h5py
import netCDF4
import numpy as np
import pytest
import xarray
from numpy.testing import assert_array_equal

from support.files import load, noise, ok, refused
from todpack.formats._common.datasets import in_memory, unreadable
from todpack.formats._signal.packing import Packing
from todpack.formats._signal.values import IN_FITS, packing_of, physical

NAN = np.nan
IMAGE, COLUMN = {IN_FITS: True}, {IN_FITS: True, "TFORM": "I"}


def dataset(values, dtype, attrs):
    return replace(in_memory(np.array(values, dtype)), attrs=attrs)


def extremes(dtype):
    if np.dtype(dtype).kind not in "iu":
        return [-9999, -1.5, 0, 0.1, 7, 1e5]
    info = np.iinfo(dtype)
    return [info.min, info.min + 1, 0, 7, 8, info.max - 1, info.max]


CF = [
    (">i2", {"scale_factor": 0.01, "add_offset": 273.15, "_FillValue": np.int16(-32768)}),
    ("i4", {"scale_factor": -1e-3, "missing_value": np.int32(7)}),
    ("u1", {"add_offset": 0.5}),
    ("i2", {"_FillValue": np.int16(7)}),
    ("u4", {"_FillValue": np.uint32(2**32 - 1)}),
    ("i1", {"_Unsigned": "true"}),
    ("i2", {"_Unsigned": "true", "_FillValue": np.int16(-32767), "scale_factor": 0.5}),
    ("u2", {"_Unsigned": "false"}),
    ("f4", {"_FillValue": np.float32(-9999)}),
    ("f4", {"_FillValue": np.float32(NAN), "scale_factor": 0.1, "add_offset": 2.0}),
]


@pytest.mark.parametrize(("dtype", "attrs"), CF)
def test_cf_values_are_xarray_s(dtype, attrs):
    stored = dataset(extremes(dtype), dtype, attrs)
    # xarray would scale float32 in single precision.
    native = stored.whole().astype("f8" if "add_offset" in attrs else stored.dtype.name)
    expected = xarray.decode_cf(xarray.Dataset({"a": ("x", native, attrs)}))["a"].values
    found = physical(stored)
    assert found.dtype == found.whole().dtype == expected.dtype
    assert_array_equal(found.whole(), expected)


@pytest.mark.parametrize(
    ("dtype", "attrs"),
    [
        *CF,
        (">i8", {**IMAGE, "BZERO": 2**63}),
        (">i8", {**COLUMN, "TZERO": 2**63, "TNULL": 7}),
        (">i4", {**COLUMN, "TZERO": 2**31, "TNULL": 7}),
        ("u1", {**IMAGE, "BZERO": -128}),
        (">i2", {**IMAGE, "BSCALE": 0.25, "BLANK": 0}),
        (">c8", {**COLUMN, "TSCAL": 0.3, "TZERO": 2}),
    ],
)
def test_packing_gives_the_stored_numbers_back(dtype, attrs):
    stored = dataset(extremes(dtype), dtype, attrs)
    packing = Packing(**json.loads(json.dumps(asdict(packing_of(stored)))))
    back = packing.pack(physical(stored).whole())
    assert back.dtype.name == stored.dtype.name
    assert_array_equal(back, stored.whole())


@pytest.mark.parametrize(
    ("dtype", "attrs", "values", "expected"),
    [
        ("i1", {"scale_factor": 0.5}, [-1e9, 0.3, 1e9], [-128, 1, 127]),
        ("i1", {"_FillValue": -128}, [-1e9, NAN], [-127, -128]),
        ("i1", {"missing_value": [5, 6]}, [4.9, 6.1, NAN], [4, 7, 5]),
        ("i1", {"valid_min": 0}, [-3, NAN], [0, -128]),
        ("i8", {"scale_factor": 2.0}, [-1e30, 1e30], [-(2**63), 2**63 - 1]),
        ("f4", {"_FillValue": 1}, [1, NAN], [1 + 2**-23, 1]),
    ],
)
def test_a_decoded_sample_is_packed_as_the_nearest_valid_number(dtype, attrs, values, expected):
    packing = packing_of(dataset([-128, 5], dtype, attrs))
    assert packing.pack(np.array(values)).tolist() == expected


@pytest.mark.parametrize(
    ("dtype", "attrs", "stored", "expected"),
    [
        ("i2", {"missing_value": [1, 2], "_FillValue": 3}, [1, 2, 3, 4], [NAN, NAN, NAN, 4]),
        ("f4", {"missing_value": -999.9}, [-999.9, 1], [NAN, 1]),
        ("i2", {"missing_value": [1e36, 0.5]}, [0, 1], [0, 1]),
        ("i2", {"missing_value": "none"}, [0, 1], [0, 1]),
        ("i2", {"fill_value": 0}, [0, 1], [0, 1]),
        ("i1", {"_Unsigned": b"true", "_FillValue": 255}, [-1, -2], [NAN, 254]),
        ("i1", {"_Unsigned": "true", "valid_range": [1, -2]}, [0, -2, -1], [NAN, 254, NAN]),
        ("f8", {"valid_min": 0, "valid_max": 2}, [-1, 0, 2, 3], [NAN, 0, 2, NAN]),
        ("i2", {"scale_factor": 0.5, "valid_range": [0, 2]}, [2, 3], [1, NAN]),
        ("i2", {"scale_factor": 0.5, "valid_range": [0.0, 2.0]}, [4, 5], [2, NAN]),
        ("i2", {"scale_factor": -0.5, "valid_max": 2.0}, [-5, -4, 9], [NAN, 2, -4.5]),
        ("i2", {"scale_factor": 0.1, "valid_max": 0.3}, [3, 4], [3 * 0.1, NAN]),
        ("i2", {"default_fill": -32767}, [-32767, 1], [NAN, 1]),
        ("i2", {"default_fill": -32767, "_FillValue": 1}, [-32767, 1], [-32767, NAN]),
        ("u1", {"default_fill": 255}, [255], [255]),
        ("i8", {"_FillValue": -(2**63)}, [-(2**63), 2**53], [NAN, 2**53]),
        ("u2", {"BZERO": 32768, "BSCALE": 2}, [1], [1]),
        (">c8", {**COLUMN, "TSCAL": 2, "TZERO": 1}, [1 + 1j], [3 + 2j]),
    ],
)
def test_values(dtype, attrs, stored, expected):
    assert_array_equal(physical(dataset(stored, dtype, attrs)).whole(), expected)


def test_integers_stay_integers_unless_a_sample_is_missing():
    counts = np.zeros((3, 1_000_000), "i2")
    assert physical(dataset(counts, "i2", {"_FillValue": -1})).dtype == "i2"
    counts[2, -1] = -1
    found = physical(dataset(counts, "i2", {"_FillValue": -1}))
    assert found.dtype == "f4"
    assert "NaN" in found.notices[0]


def test_counts_that_no_float_holds_keep_their_marker_and_say_so():
    found = physical(dataset([-1, 2**53 + 1], "i8", {"_FillValue": -1}))
    assert found.whole().tolist() == [-1, 2**53 + 1]
    assert "-1 marks a missing sample" in found.notices[0]


def test_a_fault_passes_through():
    stored = replace(unreadable("gone", (9,), "i2"), attrs={"scale_factor": 0})
    assert physical(stored).fault == "gone"


@pytest.mark.parametrize("scale", ["large", 0, NAN, [1, 2]])
def test_a_senseless_scale_is_refused(tmp_path, scale):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"] = noise(2, 50, "i2")
        file["data"].attrs["scale_factor"] = scale
    assert "its scale_factor is" in refused("compress", tmp_path / "a.h5", tmp_path / "a.tpk")


def test_a_marker_is_not_quantised(tmp_path):
    data = noise(4, 5000)
    data[1, 100:200] = -9999
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"] = data
        file["data"].attrs["_FillValue"] = np.float32(-9999)
    ok("compress", tmp_path / "a.h5", tmp_path / "a.tpk")
    back = load(tmp_path / "a.tpk").data
    assert_array_equal(np.isnan(back), data == -9999)
    assert np.nanstd(back - data) < 0.25 * 20


@pytest.mark.parametrize(
    "attrs",
    [
        {"valid_range": np.int16([490, 520]), "scale_factor": 0.1},
        {"missing_value": np.int16([500, 501]), "valid_min": np.int16(480)},
    ],
)
def test_a_netcdf_file_is_what_its_own_library_reads(tmp_path, attrs):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        dims = [file.createDimension(*dim) for dim in (("detector", 3), ("sample", 200))]
        data = file.createVariable("data", "i2", dims)
        data[:] = noise(3, 200, "i2")
        data.setncatts(attrs)
        expected = data[:].astype(float).filled(NAN)
    assert_array_equal(load(tmp_path / "a.nc").data, expected)
