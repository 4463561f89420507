import h5py
import numpy as np
from numpy.testing import assert_array_equal

from support.files import SAMPLES, START, encoded, load, noise, ok, refused, store, stream_of
from todpack import codec

DATA = noise(600, 100, "int16")


def test_output_opens_in_h5py_and_in_todpack(tmp_path):
    ok("compress", SAMPLES / "toast.h5", tmp_path / "a.tpk", "--lossless")
    ok("decompress", tmp_path / "a.tpk", tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5") as file, np.load(SAMPLES / "toast.npz") as expected:
        assert_array_equal(file["data"], expected["data"])
        assert_array_equal(file["time"], expected["times"])
        assert list(file["names"].asstr()) == list(expected["names"])
        assert (file["rate"][()], file["data"].attrs["units"]) == (37.5, "K")
    again, original = load(tmp_path / "a.h5").stream, load(SAMPLES / "toast.h5").stream
    for field in ("names", "rate", "start", "units", "channels"):
        assert getattr(again, field) == getattr(original, field)


def test_runs_that_one_table_cannot_hold_are_refused(tmp_path):
    store(tmp_path / "g/s/0.tpk", encoded(stream_of(DATA), (0, DATA)))
    store(tmp_path / "g/s/1.tpk", encoded(stream_of(DATA, rate=50.0, start=START + 60), (0, DATA)))
    assert "the rate changes" in refused("decompress", tmp_path / "g", tmp_path / "a.h5")
    ok("decompress", tmp_path / "g", tmp_path / "a.npz", "--start", START + 30)
    assert np.load(tmp_path / "a.npz")["rate"] == 50


def test_what_an_npy_file_leaves_out_is_noted(tmp_path):
    stream = stream_of(DATA, channels={"az": "int64"})
    path = store(tmp_path / "a.tpk", encoded(stream, (0, DATA, {"az": np.arange(100)})))
    noted = ok("decompress", path, tmp_path / "a.npy").err
    assert "the times, the rate, the names, side channel 'az'" in noted
    bare = store(tmp_path / "b.tpk", [codec.compress(DATA, lossless=True)])
    assert not ok("decompress", bare, tmp_path / "b.npy").err
