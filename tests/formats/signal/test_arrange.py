"""Which parts of a signal run side by side, and which follow one another."""

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from support.files import START, noise, ok, refused

N = 3600
TOD = noise(4, N)
TIMES = START + np.arange(N) / 100
SCANS = list(enumerate(np.split(np.arange(N), 12)))
STATED = {"rate": 100.0, "start": START}


def hdf5(folder, arrays, attrs):
    with h5py.File(folder / "a.h5", "w") as file:
        for name, values in arrays.items():
            file[name] = values
        for name, values in attrs.items():
            file[name].attrs.update(values)
    return folder / "a.h5"


def assert_whole(path, *options, tod=TOD, times=TIMES):
    packed, back = path.with_suffix(".tpk"), path.with_suffix(".npz")
    said = ok("compress", path, packed, "--lossless", *options).err
    ok("decompress", packed, back)
    with np.load(back) as file:
        assert_array_equal(file["data"], tod)
        assert_allclose(file["time"], times, rtol=0, atol=1e-5)
    return said


FLAT = {f"scan{k}": TOD[:, at] for k, at in SCANS}
GROUPS = {f"scan{k}/data": TOD[:, at] for k, at in SCANS}
NUMBERED = {f"data_{k}": TOD[:, at] for k, at in SCANS}
NUMBERED_TIMES = {f"time_{k}": TIMES[at] for k, at in SCANS}
GRID = {f"scan{k}/det{row}/data": TOD[row, at] for k, at in SCANS for row in range(4)}
OWN_STARTS = {f"data_{k}": STATED | {"start": TIMES[at[0]]} for k, at in SCANS}


@pytest.mark.parametrize(
    ("arrays", "attrs", "signal"),
    [
        (FLAT, {"/": STATED}, "scan*"),
        (FLAT | {"time": TIMES}, {}, "scan*"),
        (GROUPS, {"/": STATED}, "*/data"),
        (GROUPS | {"time": TIMES}, {}, "*/data"),
        (NUMBERED, OWN_STARTS, "data_*"),
        (NUMBERED | NUMBERED_TIMES, {}, "data_*"),
        (GRID | {"time": TIMES}, {}, "*/data"),
    ],
)
def test_scans_are_joined_with_their_times(tmp_path, arrays, attrs, signal):
    assert "left out" not in assert_whole(hdf5(tmp_path, arrays, attrs), "--signal", signal)


def test_a_numbered_array_takes_the_times_of_its_number(tmp_path):
    path, at = hdf5(tmp_path, NUMBERED | NUMBERED_TIMES, {}), SCANS[3][1]
    assert_whole(path, "--signal", "data_3", tod=TOD[:, at], times=TIMES[at])


def test_parts_under_one_clock_run_side_by_side(tmp_path):
    arrays = {"block0/data": TOD[:2], "block1/data": TOD[2:], "time": TIMES - START}
    path = hdf5(tmp_path, arrays, {"time": {"units": "s"}})
    assert_whole(path, "--signal", "*/data", times=TIMES - START)


@pytest.mark.parametrize("name", ["ch{}", "ch{}/data"])
def test_detectors_of_different_rates_are_refused(tmp_path, name):
    arrays = {name.format(row): TOD[row] for row in range(4)}
    rates = {name.format(row): {"rate": 100.0 * (1 + row // 2)} for row in range(4)}
    path = hdf5(tmp_path, arrays, rates)
    assert "at 200 Hz" in refused(
        "compress", path, tmp_path / "a.tpk", "--signal", name.format("*")
    )


def test_extensions_count_from_their_own_tstart_and_may_be_empty(tmp_path):
    units = [fits.PrimaryHDU()]
    for start, stop in [(1800, N), (0, 0), (0, 1800)]:
        table = Table({"TIME": np.arange(stop - start) / 100, "DATA": TOD.T[start:stop]})
        units.append(fits.table_to_hdu(table))
        units[-1].header.update(MJDREF=40587 + START / 86400, TSTART=start / 100)
    fits.HDUList(units).writeto(tmp_path / "a.fits")
    assert_whole(tmp_path / "a.fits", "--signal", "*/DATA")


def test_a_table_of_one_row_holds_a_whole_recording(tmp_path):
    Table({"TIME": TIMES[:1], "DATA": TOD[None]}, meta={"FS": 100.0}).write(tmp_path / "a.fits")
    assert "4 detectors × 3600 samples" in assert_whole(tmp_path / "a.fits")


@pytest.mark.parametrize("name", ["hk_data", "thermometers/data"])
@pytest.mark.parametrize("frames", [TOD.reshape(2, 2, N), TOD + 1j])
def test_thermometers_named_as_data_do_not_replace_the_detectors(tmp_path, name, frames):
    path = hdf5(tmp_path, {"frames": frames, name: TOD[:2], "time": TIMES}, {})
    assert_whole(path, tod=frames)


@pytest.mark.parametrize(
    "others",
    [
        {"data": TOD[:, :0]},
        {"adc": np.array([TOD[0], TOD[1, :5]], object)},
        {"time_traces": np.tile(TOD, (2, 1)).astype("i2")},
        {"adc": TOD[:, :50]},
    ],
)
def test_a_thermometer_is_not_taken_beside_what_may_be_detectors(tmp_path, others):
    np.savez(tmp_path / "a.npz", time=TIMES, tbath=TOD[0], **others)
    assert repr(*others) in refused("compress", tmp_path / "a.npz", tmp_path / "a.tpk")


def test_a_table_may_have_a_row_for_each_named_detector(tmp_path):
    table = Table({"NAME": list("abcd"), "DATA": TOD}, meta={"FS": 100.0, "T0": START})
    table.write(tmp_path / "a.fits")
    assert_whole(tmp_path / "a.fits")
    assert np.load(tmp_path / "a.npz")["names"].tolist() == list("abcd")


ISO = str(np.datetime64(int(START), "s"))
MJD_UNITS = {"units": "days since 1858-11-17"}


@pytest.mark.parametrize(
    ("scalars", "attrs"),
    [
        ({}, {"time": {"start": ISO}}),
        ({}, {"time": {"epoch": ISO}}),
        ({}, {"/": {"reference_time": ISO, "start_time": START + 5}}),
        ({}, {"/": {"start_time_ns": int(START) * 10**9, "epoch": "1970-01-01"}}),
        ({}, {"/": {"DATE-OBS": ISO[:10], "UTSTART": ISO[11:]}}),
        ({"base_time": START}, {"base_time": {"units": "seconds since 1970-1-1"}}),
        ({"start_time": 40587 + START / 86400}, {"start_time": MJD_UNITS}),
    ],
)
def test_relative_times_count_from_what_the_file_states(tmp_path, scalars, attrs):
    path = hdf5(tmp_path, {"data": TOD, "time": TIMES - START} | scalars, attrs)
    assert "is taken to count from" in assert_whole(path)


def test_a_header_group_gives_what_the_signal_does_not_state(tmp_path):
    arrays = {"raw/data": TOD, "meta/start_time": START, "meta/rate": 7.0}
    said = assert_whole(hdf5(tmp_path, arrays, {"raw/data": {"fs": 100.0}}))
    assert "'start_time' is taken from 'meta'" in said


def test_an_array_of_scans_is_joined_by_its_times(tmp_path):
    scans = TOD.reshape(4, 3, -1).transpose(1, 0, 2)
    assert_whole(hdf5(tmp_path, {"data": scans, "time": TIMES.reshape(3, -1)}, {}))


def test_times_for_each_detector_are_no_blocks(tmp_path):
    path = hdf5(tmp_path, {"data": TOD, "time": np.tile(TIMES, (4, 1))}, {"/": STATED})
    assert_whole(path)
