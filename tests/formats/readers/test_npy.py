import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from support.files import START, load, noise, ok, refused
from todpack import codec, formats


@pytest.mark.parametrize("dtype", ["<f4", ">f8", ">i2", "<u4"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("time_axis", [0, 1])
def test_every_layout_reads_the_same_in_any_chunks(tmp_path, dtype, order, time_axis):
    data = noise(5, 333, dtype)
    np.save(tmp_path / "a.npy", np.array(data if time_axis else data.T, order=order))
    assert_array_equal(load(tmp_path / "a.npy", 100, time_axis=time_axis).data, data)


@pytest.mark.parametrize("shape", [(4, 500), (500,), (4, 0), (1, 1)])
def test_a_bare_array_comes_back_without_an_invented_rate(tmp_path, shape):
    data = np.random.default_rng(0).normal(size=shape)
    np.save(tmp_path / "a.npy", data)
    assert "no rate" in ok("compress", tmp_path / "a.npy", tmp_path / "a.tpk", "--lossless").err
    ok("decompress", tmp_path / "a.tpk", tmp_path / "b.npz")
    ok("decompress", tmp_path / "a.tpk", tmp_path / "b.npy")
    with np.load(tmp_path / "b.npz") as back:
        assert back.files == ["data", "rate"]
        assert np.isnan(back["rate"])
        assert_array_equal(back["data"], data, strict=True)
    assert_array_equal(np.load(tmp_path / "b.npy"), data, strict=True)
    assert_array_equal(codec.decompress((tmp_path / "a.tpk").read_bytes()), data, strict=True)


def test_orientation_is_told_or_asked(tmp_path):
    np.save(tmp_path / "wide.npy", noise(4, 500))
    assert "4 detectors × 500 samples" in load(tmp_path / "wide.npy").notices
    np.save(tmp_path / "tall.npy", noise(500, 4))
    assert "--time-axis 0   4 detectors" in refused("info", tmp_path / "tall.npy")
    np.savez(tmp_path / "timed.npz", tod=noise(500, 4), time=START + np.arange(500) / 50)
    assert load(tmp_path / "timed.npz").data.shape == (4, 500)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_only_the_detectors_are_quantised(tmp_path, save):
    times, azimuth = START + np.arange(2000) / 200, np.linspace(0, 1, 2000) ** 2
    arrays = {"time": times, "az": azimuth, "flags": np.arange(2000) % 3, "names": ["é", "b c"]}
    save(tmp_path / "a.npz", tod=noise(2, 2000), units="pW", **arrays)
    ok("compress", tmp_path / "a.npz", tmp_path / "a.tpk")
    ok("decompress", tmp_path / "a.tpk", tmp_path / "b.npz")
    with np.load(tmp_path / "b.npz") as back:
        assert (back["rate"], back["units"], back["start"]) == (200, "pW", START)
        assert np.std(back["data"] - noise(2, 2000)) < 0.25 * 20
        for name, values in arrays.items():
            assert_array_equal(back[name], values)
    named = ["compress", tmp_path / "a.npz", tmp_path / "c.tpk", "--signal", "az"]
    assert "never quantised" in refused(*named)
    ok(*named, "--lossless")


def test_a_wide_array_with_a_pointing_name_is_taken_only_when_asked_for(tmp_path):
    np.savez(tmp_path / "a.npz", theta=noise(8, 99), flags=np.zeros((8, 99), np.uint8))
    compress = ["compress", tmp_path / "a.npz", tmp_path / "a.tpk"]
    assert "nothing like detector data" in refused(*compress)
    assert "never quantised" in refused(*compress, "--signal", "flags")
    ok(*compress, "--signal", "theta")


def test_a_rate_that_the_times_contradict_is_pointed_out(tmp_path):
    np.savez(tmp_path / "a.npz", data=noise(2, 99), rate=50, time=START + np.arange(99) / 25)
    assert "its times say 25 Hz" in load(tmp_path / "a.npz").notices


def test_side_channels_can_be_left_behind(tmp_path):
    np.savez(tmp_path / "a.npz", tod=noise(2, 99), az=np.ones(99), time=START + np.arange(99))
    ok("compress", tmp_path / "a.npz", tmp_path / "a.tpk", "--no-side-channels")
    assert list(load(tmp_path / "a.tpk").channels) == ["time"]


def test_nanosecond_times_stay_exact(tmp_path):
    ticks = 1_780_000_000_000_000_001 + 5_000_003 * np.arange(300)
    np.savez(tmp_path / "a.npz", tod=noise(2, 300), timestamps=ticks)
    assert_array_equal(load(tmp_path / "a.npz").channels["timestamps"], ticks)


def test_several_signals_are_listed_with_the_flag_that_chooses(tmp_path):
    np.savez(tmp_path / "a.npz", i=noise(3, 50), q=noise(3, 50, seed=1))
    assert "--signal 'q'" in refused("compress", tmp_path / "a.npz", tmp_path / "a.tpk")
    chosen = load(tmp_path / "a.npz", signal="q")
    assert_array_equal(chosen.data, noise(3, 50, seed=1))
    assert "left out: 'i'" in chosen.notices


@pytest.mark.parametrize(
    ("array", "cause"), [(["a", "b"], "nothing like detector data"), ([{}, {}], "Python objects")]
)
def test_what_cannot_be_detector_data_is_refused(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(codec.InputError, match=cause):
        formats.open(tmp_path / "a.npy")


def test_a_row_that_is_named_as_pointing_is_not_quantised(tmp_path):
    np.savez(tmp_path / "a.npz", data=noise(3, 100), names=["el_01", "Az", "b"], rate=10)
    assert refused("compress", tmp_path / "a.npz", tmp_path / "a.tpk").count("'Az' looks like") == 1
    ok("compress", tmp_path / "a.npz", tmp_path / "a.tpk", "--lossless")


def test_gps_seconds_do_not_pass_for_unix_seconds_unremarked(tmp_path):
    np.savez(tmp_path / "a.npz", data=noise(3, 100), gps_time=1.4e9 + np.arange(100))
    assert "GPS" in load(tmp_path / "a.npz").notices


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_complex_cube_in_fortran_order(tmp_path, save):
    cube = (noise(6, 50) + 1j * noise(6, 50, seed=1)).reshape(2, 3, 50)
    save(tmp_path / "a.npz", data=np.asfortranarray(cube))
    found = load(tmp_path / "a.npz", 16).data
    assert_array_equal(found[::2] + 1j * found[1::2], cube.reshape(6, 50))


def test_a_structured_member_is_a_table(tmp_path):
    data = noise(2, 99)
    records = np.rec.fromarrays([START + np.arange(99), *data], names="time,ch0,ch1")
    np.savez(tmp_path / "a.npz", scan=records, units="K")
    found = load(tmp_path / "a.npz", 40)
    assert_array_equal(found.data, data)
    assert (found.stream.name, found.stream.start, found.stream.units) == ("scan/ch*", START, "K")


def test_a_field_of_a_2d_structured_array(tmp_path):
    records = np.rec.fromarrays([noise(2, 99), noise(2, 99, seed=1)], names="i,q")
    np.save(tmp_path / "a.npy", records)
    assert_array_equal(load(tmp_path / "a.npy", 40, signal="q").data, records["q"])


def test_masked_samples_are_nan(tmp_path):
    masked = np.ma.masked_greater(noise(2, 99, "i2"), 520)
    np.save(tmp_path / "a.npy", masked.toflex())
    assert_array_equal(load(tmp_path / "a.npy").data, masked.astype("f4").filled(np.nan))


def test_members_that_cannot_be_read_are_listed(tmp_path):
    np.savez(tmp_path / "a.npz", data=noise(2, 99), meta={}, names=np.array(["a", "b"], object))
    with zipfile.ZipFile(tmp_path / "a.npz", "a") as archive:
        archive.writestr("log.txt", "cloudy " * 999)
    found = load(tmp_path / "a.npz")
    assert_array_equal(found.data, noise(2, 99))
    assert all(repr(name) in found.notices for name in ("meta", "names", "log.txt"))
