import numpy as np
import pytest
from numpy.testing import assert_array_equal

from support.files import START, encoded, g3_scans, load, noise, ok, store, stream_of
from todpack.formats._common.g3_library import g3_core

core = g3_core()


def test_other_data_gets_a_frame_for_each_unbroken_stretch(tmp_path):
    data = noise(2, 300, "uint16")
    records = encoded(stream_of(data, units="pW"), (0, data[:, :250]), (400, data[:, 250:]))
    ok("decompress", store(tmp_path / "a.tpk", records), tmp_path / "A.G3")
    first, second = g3_scans((tmp_path / "A.G3").rename(tmp_path / "b.g3"))
    assert_array_equal(np.hstack([first["w1"], second["w1"]]), data)
    assert second["w1"].start.time == (START + 4) * 10**8
    assert first["w1"].sample_rate / core.G3Units.Hz == pytest.approx(100)
    assert load(tmp_path / "b.g3").stream.units == "pW"


def test_uneven_times_are_kept_beside_the_map(tmp_path):
    times = START + np.arange(200) / 100 + np.random.default_rng(0).uniform(0, 1e-3, 200)
    np.savez(tmp_path / "a.npz", data=noise(2, 200), time=times)
    ok("compress", tmp_path / "a.npz", tmp_path / "a.tpk")
    ok("decompress", tmp_path / "a.tpk", tmp_path / "a.g3")
    assert_array_equal(load(tmp_path / "a.g3").channels["time"], times)
