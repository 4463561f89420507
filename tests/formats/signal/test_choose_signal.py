"""The detectors are what is compressed, and nothing goes unmentioned."""

import json

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from support.files import START, load, noise, ok, refused

N = 600
TOD = noise(8, N)
TIMES = START + np.arange(N) / 100


@pytest.fixture
def file(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["time"], file["tbath"] = TIMES, TOD[0] / 5000
        yield file


def closed(file):
    path = file.filename
    file.close()
    return path


@pytest.mark.parametrize("signal", [TOD + 0j, TOD.reshape(2, 4, N)])
@pytest.mark.parametrize("name", ["signal", "readout"])
def test_a_cube_or_complex_array_beats_thermometers(file, name, signal):
    file[name] = signal
    found = load(closed(file))
    assert (found.stream.name, list(found.channels)) == (name, ["time", "tbath"])


def test_a_cube_is_not_passed_over_for_a_plain_array_of_thermometers(file):
    file["readout"], file["thermometers"] = TOD.reshape(2, 4, N), TOD[:3]
    assert "readout (HDF5)" in ok("info", closed(file)).out


def test_a_map_beside_the_detectors_is_no_rival(file):
    file["tod"], file["sky"] = TOD, np.ones((3, 200, 200))
    assert load(closed(file)).stream.name == "tod"


def test_a_thermometer_does_not_stand_in_for_what_cannot_be_read(file):
    file["readout"] = np.zeros((8, N), "V3")
    path = closed(file)
    assert "'readout' cannot be read" in refused("info", path)
    assert load(path, signal="tbath").data.shape == (1, N)


def test_nor_for_an_array_that_is_named_like_pointing(file):
    file["theta"] = TOD
    assert "name an array with --signal" in refused("info", closed(file))


def test_nor_do_a_few_numbered_columns(file):
    del file["tbath"]
    file["theta"], file["v1"], file["v2"] = noise(20, N), TOD[0], TOD[1]
    assert "name an array with --signal" in refused("info", closed(file))


def test_a_spread_signal_does_not_go_on_without_an_absent_group(file):
    file["det0/data"], file["det1"] = TOD[0], h5py.ExternalLink("gone.h5", "/")
    assert "gone.h5" in refused("info", closed(file), "--signal", "*/data")


def test_nor_for_many_short_scans(file):
    for scan in range(30):
        file[f"scan{scan}/tod"] = TOD[:2, :20]
    assert "--signal '*/tod'" in refused("info", closed(file))


def test_a_short_detector_is_not_dropped_from_its_family(file):
    for row in range(8):
        file[f"ch{row}"] = TOD[row, : 9 if row == 5 else N]
    assert "'ch5' has 9 samples" in refused("info", closed(file))


def test_rows_are_in_natural_order_unless_the_file_has_one_of_its_own(file, tmp_path):
    names = [f"w{wafer}_ch{channel}" for wafer in (2, 10) for channel in (1, 2, 10)]
    for row, name in enumerate(names):
        file[name] = TOD[row]
    path = closed(file)
    for wanted in (None, "w*"):
        found = load(path, signal=wanted)
        assert list(found.stream.names) == names
        assert_array_equal(found.data, TOD[:6])
    assert load(path, signal="w10_ch1,w2_ch1").stream.names == ("w10_ch1", "w2_ch1")
    np.savez(tmp_path / "a.npz", ch3=TOD[0], ch1=TOD[1], ch2=TOD[2])
    assert load(tmp_path / "a.npz").stream.names == ("ch3", "ch1", "ch2")


def test_pointing_in_a_subgroup_is_a_side_channel(file):
    file["signal"], file["boresight/az"], file["boresight/roll"] = TOD, TOD[1], TOD[2]
    assert_array_equal(load(closed(file)).channels["boresight/roll"], TOD[2])


def test_all_that_is_left_out_is_listed(file):
    names = [f"cal/table{number}" for number in range(150)] + ["a/b/gains"]
    file["signal"] = TOD
    for name in names:
        file[name] = np.ones(3)
    file.create_group("observer").attrs["site"] = "Pole"
    path = closed(file)
    assert "and 52 more, which `todpack info --json` lists" in load(path).notices
    [stream] = json.loads(ok("info", path, "--json").out)["streams"]
    assert sorted(stream["left_out"]) == sorted([*names, "observer"])
