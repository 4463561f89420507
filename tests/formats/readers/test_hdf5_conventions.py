"""netCDF-4, sotodlib, litebird_sim, TOAST, NeXus and MATLAB."""

import shutil
from contextlib import ExitStack

import flacarray.hdf5
import h5py
import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from support.files import SAMPLES, START, load, noise, ok, refused
from todpack import formats
from todpack.formats._readers.hdf5 import list_hdf5

SQUARE = noise(6, 6)
NAMES = ("f", "ee", "d", "ccc", "b", "a")


@pytest.fixture
def listed():
    with ExitStack() as resources:
        yield lambda path: {
            group.path(name): dataset
            for group in list_hdf5(path, resources)
            for name, dataset in group.datasets.items()
        }


@pytest.mark.parametrize("characters", [False, True])
def test_netcdf_dimensions_give_the_orientation_and_names(tmp_path, characters):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, length in {"time": None, "bolo": 6, "letter": 3}.items():
            file.createDimension(name, length)
        if characters:
            letters = np.array(NAMES, "S3").view("S1").reshape(6, 3)
            file.createVariable("bolo", "S1", ("bolo", "letter"))[:] = letters
        else:
            file.createVariable("bolo", str, ("bolo",))[:] = np.array(NAMES, object)
        file.createGroup("obs").createVariable("tod", "f4", ("time", "bolo"))[:] = SQUARE.T
    found = load(tmp_path / "a.nc")
    assert_array_equal(found.data, SQUARE)
    assert (found.stream.names, found.channels) == (NAMES, {})


def test_netcdf_variables_are_what_its_own_library_reads(tmp_path, listed):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", None)
        file.createDimension("det", 6)
        file.createVariable("tod", "f4", ("time", "det"))[:] = SQUARE
        file.createVariable("time", "f8", ("time",))[:4] = np.arange(4)
        file.createVariable("det", "i2", ("time",), fill_value=-1)[:2] = [7, 8]
        file.createVariable("late", "u1", ("time", "det"))[:3] = 1
    found = listed(tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        file.set_auto_mask(False)
        assert found.keys() == file.variables.keys()
        for name, variable in file.variables.items():
            assert found[name].dims == variable.dimensions
            assert_array_equal(found[name].whole(), variable[:], strict=True)
        assert_array_equal(found["late"].read(1, 2, 5), file["late"][:, 2:5])
    fills = {
        name: a.attrs["default_fill"] for name, a in found.items() if "default_fill" in a.attrs
    }
    assert fills == dict.fromkeys(["tod", "time"], netCDF4.default_fillvals["f8"])


@pytest.mark.parametrize("how", ["label", "scale", "nexus"])
def test_plain_hdf5_can_name_its_time_axis(tmp_path, how):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["entry/tod"], file["entry/time"] = SQUARE.T, START + np.arange(6)
        if how == "label":
            file["entry/tod"].dims[0].label = "time"
        elif how == "scale":
            file["entry/time"].make_scale()
            file["entry/tod"].dims[0].attach_scale(file["entry/time"])
        else:
            file["entry/errors"] = SQUARE
            file["entry"].attrs.update(NX_class="NXdata", signal="tod", axes=["time", "."])
    assert_array_equal(load(tmp_path / "a.h5").data, SQUARE)


@pytest.mark.parametrize(("name", "tolerance"), [("sotodlib.h5", 0), ("sotodlib_flac.h5", 1e-5)])
def test_axis_managers_that_sotodlib_wrote(name, tolerance, listed):
    found = load(SAMPLES / name, 64)
    with np.load(SAMPLES / "sotodlib.npz") as expected:
        assert_allclose(found.data, expected["data"], rtol=0, atol=tolerance)
        assert_array_equal(found.stream.names, expected["names"])
        assert_array_equal(found.channels["time"], expected["times"])
        assert_array_equal(found.channels["boresight/az"], expected["az"])
        assert_array_equal(found.channels["flags/turning"], expected["turning"])
        glitches = listed(SAMPLES / name)["flags/glitches"].read(1, 30, 200)
        assert_array_equal(glitches, expected["data"][:, 30:] > 2.02)
    assert_array_equal(found.channels["ramp"], np.arange(200))
    assert found.stream.meta["channel_units"]["height"] == "m"
    assert (found.stream.rate, found.stream.units) == (pytest.approx(200), "")
    assert "biases" in found.notices


def test_an_array_that_its_file_ranks_second_can_still_be_quantised(tmp_path):
    ok("compress", SAMPLES / "sotodlib.h5", tmp_path / "a.tpk", "--signal", "biases")
    assert load(tmp_path / "a.tpk").stream.name == "biases"


def test_an_observation_that_litebird_sim_wrote(tmp_path):
    ok("compress", SAMPLES / "litebird.h5", tmp_path / "a.tpk", "--max-noise", "1%")
    found = load(tmp_path / "a.tpk")
    with np.load(SAMPLES / "litebird.npz") as expected:
        assert_allclose(found.data, expected["data"], rtol=0, atol=1e-4)
        assert_array_equal(found.stream.names, expected["names"])
        assert_array_equal(found.channels["global_flags"], expected["flags"])
        assert found.stream.start == pytest.approx(expected["start"], abs=1e-6)
    assert (found.stream.rate, found.stream.units) == (19, "K_CMB")


def test_all_of_a_toast_file_is_accounted_for(tmp_path):
    path = shutil.copy(SAMPLES / "toast.h5", tmp_path)
    with h5py.File(path, "a") as file:
        file["metadata/noise/psds"] = noise(30, 900)
        file["detdata/old_flags/compressed"] = np.zeros(9, "u1")
    found = load(path)
    assert found.stream.name == "detdata/signal"
    assert all(word in found.notices for word in ("metadata/noise", "focalplane", "old_flags"))
    said = refused("compress", path, tmp_path / "a.tpk", "--signal", "old_flags", "--lossless")
    assert "retired compression" in said


@pytest.mark.parametrize("toast", [False, True])
def test_flacarray_of_three_dimensions(tmp_path, listed, toast):
    cube = noise(6, 120, "i4").reshape((3, 120, 2) if toast else (2, 3, 120))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        group = file.create_group("cube")
        flacarray.hdf5.write_array(cube.reshape(3, -1) if toast else cube, group)
        group.attrs.update({"detector_shape": "[120, 2]"} if toast else {})
        group["gains"] = np.ones(6)
    found = listed(tmp_path / "a.h5")
    assert list(found) == ["cube", "cube/gains"]
    for axis in range(3):
        assert_array_equal(found["cube"].read(axis, 1, 2), cube.take([1], axis), strict=True)


@pytest.mark.parametrize(("names", "part"), [(("r", "i"), "i2"), (("real", "imag"), ">f8")])
def test_pairs_of_fields_are_complex(tmp_path, listed, names, part):
    pairs = np.zeros((6, 6), [(name, part) for name in names])
    pairs[names[0]], pairs[names[1]] = SQUARE, -SQUARE.T
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["iq"] = pairs
    assert_array_equal(
        listed(tmp_path / "a.h5")["iq"].whole(), pairs[names[0]] + 1j * pairs[names[1]]
    )


def test_matlab(tmp_path):
    data = noise(6, 50)
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:

        def save(name, kind, matrix):
            file[name] = np.atleast_2d(matrix).T
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        save("data", "single", data)
        save("fs", "double", 50.0)
        save("az", "double", np.arange(50.0))
        save("units", "char", np.array([*map(ord, "µK")], "u2"))
        cells = [save(f"#refs#/{n}", "char", np.array([*map(ord, n)], "u2")) for n in NAMES]
        save("names", "cell", np.array(cells, h5py.ref_dtype))
    found = load(tmp_path / "a.mat", time_axis=0)
    assert_array_equal(found.data, data)
    assert_array_equal(found.channels["az"], np.arange(50))
    assert (found.stream.rate, found.stream.units, found.stream.names) == (50, "µK", NAMES)


def test_a_group_does_not_take_the_units_of_its_parents_arrays(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["obs/tod"] = noise(6, 50)
        file.attrs.update(units="K", rate=5.0)
    assert load(tmp_path / "a.h5").stream.units == "K"
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["bath"] = np.ones(7)
    with formats.open(tmp_path / "a.h5") as recording:
        assert (recording.stream.units, recording.stream.rate) == ("", 5)
