"""Cubes, complex detectors, table cells that hold time, and signals spread over a file."""

import h5py
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from support.files import START, load, noise, ok, refused

N = 6000
TOD = noise(8, N) - 500
TIMES = START + np.arange(N) / 100


def decoded(path, *options, suffix=".npz", select=()):
    packed, back = path.with_name("packed.tpk"), path.with_name(f"back{suffix}")
    said = ok("compress", path, packed, "--force", *options).err
    ok("decompress", packed, back, "--force", *select)
    with np.load(back) if suffix == ".npz" else h5py.File(back) as file:
        return {name: file[name][()] for name in file} | {"said": said}


def hdf5(folder, **arrays):
    with h5py.File(folder / "a.h5", "w") as file:
        for name, values in arrays.items():
            file[name.replace("__", "/")] = values
    return folder / "a.h5"


def table(name="", **columns):
    rows = np.rec.fromarrays(
        list(columns.values()), [(key, a.dtype, a.shape[1:]) for key, a in columns.items()]
    )
    return fits.BinTableHDU(rows, name=name)


def save(folder, *tables):
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(folder / "a.fits", overwrite=True)
    return folder / "a.fits"


def in_cells(tod, block=100):
    return tod.reshape(len(tod), -1, block).transpose(1, 0, 2)


@pytest.mark.parametrize("suffix", [".npz", ".h5"])
@pytest.mark.parametrize(
    "signal",
    [
        TOD.reshape(2, 4, N),
        TOD[:4] + 1j * TOD[4:],
        (TOD[:4] + 1j * TOD[4:].astype(float)).reshape(2, 2, N),
        TOD[0] + 1j * TOD[1],
    ],
)
def test_cubes_and_complex_detectors_come_back_in_their_shape(tmp_path, signal, suffix):
    path = hdf5(tmp_path, signal=signal, time=TIMES)
    assert_array_equal(decoded(path, "--lossless", suffix=suffix)["data"], signal, strict=True)
    assert_array_equal(load(tmp_path / f"back{suffix}").data, load(path).data)
    error = decoded(path, "--max-noise", "1%", suffix=suffix)["data"] - signal
    for part in (error.real, error.imag)[: 1 + np.iscomplexobj(signal)]:
        increase = np.hypot(1, part.std(axis=-1) / 20) - 1
        assert np.all((increase > 0.004) & (increase < 0.012))


def test_time_comes_last_wherever_it_was(tmp_path):
    cube = TOD.reshape(2, 4, N)
    for axis in range(3):
        path = hdf5(tmp_path, signal=np.moveaxis(cube, 2, axis), time=TIMES)
        assert_array_equal(decoded(path, "--lossless")["data"], cube)
    np.save(tmp_path / "a.npy", np.moveaxis(cube, 2, 1))
    assert "--time-axis 1   2 × 4 detectors" in refused("info", tmp_path / "a.npy")
    assert_array_equal(load(tmp_path / "a.npy", 777, time_axis=1).data, TOD)
    assert "under 3" in refused("info", tmp_path / "a.npy", "--time-axis", "3")


def test_selected_rows_are_complex_only_in_whole_pairs(tmp_path):
    signal = TOD[:4] + 1j * TOD[4:]
    path = hdf5(tmp_path, signal=signal, time=TIMES, names=list("abcd"))
    back = decoded(path, "--lossless", select=("--detectors", "d.*,b.*"))
    assert_array_equal(back["data"], signal[[3, 1]])
    assert list(back["names"]) == ["d", "b"]
    back = decoded(path, "--lossless", select=("--detectors", "*.imag"))
    assert_array_equal(back["data"], signal.imag, strict=True)
    path = hdf5(tmp_path, signal=TOD.reshape(2, 4, N), time=TIMES)
    back = decoded(path, "--lossless", select=("--detectors", "7,6,5,4,3,2,1,0"))
    assert_array_equal(back["data"], TOD[::-1])


@pytest.mark.parametrize(
    ("labels", "axis"), [(("time", ""), 0), (("", "samps"), 1), (("x", "det"), 0)]
)
def test_named_dimensions_orient_a_square_array(tmp_path, labels, axis):
    square = noise(50, 50)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["signal"] = square if axis else square.T
        for dim, label in zip(file["signal"].dims, labels, strict=True):
            dim.label = label
    assert_array_equal(load(tmp_path / "a.h5").data, square)


def test_cells_hold_time_when_the_file_says_so(tmp_path):
    stated = table(TIME=TIMES[::100], DATA=in_cells(TOD).transpose(0, 2, 1))
    stated.header["SAMPRATE"] = 100.0
    azimuth = np.linspace(0, 1, N)
    timed = table(TIME=TIMES.reshape(-1, 100), AZ=azimuth.reshape(-1, 100), DATA=in_cells(TOD))
    for one in (stated, timed):
        found = load(save(tmp_path, one), 333)
        assert_array_equal(found.data, TOD)
        assert_allclose(found.channels["time"], TIMES, rtol=0, atol=1e-6)
        assert "taken for" not in found.notices
    assert_array_equal(found.channels["AZ"], azimuth)


def test_a_guess_that_cells_hold_time_is_noted_and_can_be_undone(tmp_path):
    path = save(tmp_path, table(TIME=TIMES[::100], DATA=in_cells(TOD)))
    found = load(path)
    assert_array_equal(found.data, TOD)
    assert "--time-axis 0 reads 8 × 100 detectors" in found.notices
    assert load(path, time_axis=0).data.shape == (800, 60)
    assert_array_equal(load(path, time_axis=1).data, in_cells(TOD).reshape(60, 800))


def test_drift_shows_that_a_column_for_each_detector_holds_blocks(tmp_path):
    drifting = TOD.cumsum(axis=1)
    columns = {f"CH{row}": drifting[row].reshape(-1, 100) for row in range(8)}
    found = load(save(tmp_path, table(**columns)))
    assert_array_equal(found.data, drifting)
    assert found.stream.names == tuple(columns)


@pytest.mark.parametrize("shared", [0, 30])
def test_slow_spectra_are_not_taken_for_blocks(tmp_path, shared):
    rng = np.random.default_rng(0)
    bandpass = 1000 * np.sin(np.linspace(0, 1.5, 64)) if shared else rng.normal(0, 50, 64)
    spectra = bandpass + rng.normal(size=(200, 2, 64)) + shared * rng.normal(size=(200, 1, 1))
    path = save(tmp_path, table(TIME=START + np.arange(200.0), DATA=spectra))
    assert_array_equal(load(path).data, spectra.reshape(200, -1).T)


def test_white_cells_of_one_axis_stay_detectors_unless_a_rate_is_given(tmp_path):
    path = save(tmp_path, table(TIME=TIMES[::100], DATA=TOD[0].reshape(-1, 100)))
    assert "block of time, give --rate" in load(path).notices
    assert_array_equal(load(path, rate=100).data, TOD[:1])


@pytest.mark.parametrize("wanted", ["*/DATA", "SCAN/DATA"])
def test_scans_in_several_extensions_keep_their_order_and_their_gaps(tmp_path, wanted):
    parts = [slice(4000, 6000), slice(0, 1500), slice(1500, 3000)]
    path = save(tmp_path, *(table("SCAN", TIME=TIMES[at], DATA=TOD.T[at]) for at in parts))
    assert "--signal '*/DATA'" in refused("info", path)
    back, kept = decoded(path, "--lossless", "--signal", wanted), np.r_[:3000, 4000:6000]
    assert_array_equal(back["data"], TOD[:, kept])
    assert_array_equal(back["time"], TIMES[kept])
    assert_array_equal(back["position"], kept)
    assert list(back["breaks"]) == [3000]
    assert "left out" not in back["said"]


def test_detectors_in_several_groups_share_one_clock(tmp_path):
    groups = {f"det{row}__DATA": TOD[row % 8] + row for row in range(12)}
    found = load(hdf5(tmp_path, time=TIMES, **groups), signal="*/DATA")
    assert found.stream.names == tuple(f"det{row}" for row in range(12))
    assert_array_equal(found.data, list(groups.values()))
    assert (list(found.channels), found.notices) == (["time"], "")


def test_a_clock_that_differs_from_the_first_travels_too(tmp_path):
    late = TIMES + np.linspace(0, 1e-3, N)
    clocks = {"A": TIMES, "B": TIMES, "C": late}
    path = save(tmp_path, *(table(name, TIME=t, DATA=TOD[0]) for name, t in clocks.items()))
    channels = load(path, signal="*/DATA").channels
    assert list(channels) == ["time", "C/TIME"]
    assert_array_equal(channels["C/TIME"], late)


def test_a_grid_of_scans_and_detectors(tmp_path):
    arrays = {}
    for scan, at in enumerate([slice(0, 2500), slice(2500, N)]):
        arrays[f"s{scan}__time"] = TIMES[at]
        arrays |= {f"s{scan}__d{row}__tod": TOD[row, at] for row in range(8)}
    found = load(hdf5(tmp_path, **arrays), signal="*/tod")
    assert_array_equal(found.data, TOD)
    assert found.stream.names == tuple(f"d{row}" for row in range(8))


def test_parts_without_clocks_are_arranged_by_their_names_with_a_notice(tmp_path):
    halves = {"scan1__tod": TOD[:, :3000], "scan2__tod": TOD[:, 3000:]}
    found = load(hdf5(tmp_path, **halves), signal="*/tod")
    assert_array_equal(found.data, TOD)
    assert "follow one another" in found.notices
    found = load(hdf5(tmp_path, wafer1__tod=TOD[:3], wafer2__tod=TOD[3:]), signal="*/tod")
    assert_array_equal(found.data, TOD)
    assert found.stream.names[2:4] == ("wafer1/2", "wafer2/0")
    assert "side by side" in found.notices


def test_parts_that_overlap_are_refused(tmp_path):
    arrays = {"a__tod": TOD[0], "a__time": TIMES, "b__tod": TOD[1], "b__time": TIMES + 3}
    path = hdf5(tmp_path, **arrays)
    assert "neither share their times nor follow" in refused("info", path, "--signal", "*/tod")


def test_each_detector_keeps_its_units(tmp_path):
    path = hdf5(tmp_path, time=TIMES, ch0=TOD[0], ch1=TOD[1], ch2=TOD[2])
    with h5py.File(path, "a") as file:
        file["ch0"].attrs["units"], file["ch1"].attrs["units"] = "pW", "K"
    assert list(decoded(path)["detector_units"]) == ["pW", "K", ""]
    again = load(tmp_path / "back.npz")
    assert again.stream.meta["detector_units"] == {"ch0": "pW", "ch1": "K", "ch2": ""}
    assert decoded(path, select=("--detectors", "ch1"))["units"] == "K"


def test_the_time_axis_of_another_image_is_no_slow_clock(tmp_path):
    slow = fits.ImageHDU(TOD[:1, :60], name="TBATH")
    slow.header.update(CTYPE1="TIME", CDELT1=7.0)
    found = load(save(tmp_path, fits.ImageHDU(TOD, name="TOD"), slow))
    assert (found.stream.rate, found.channels) == (None, {})
