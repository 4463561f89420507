"""What benchmarks/fuzz_archive.py has found."""

import json
import math
import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest

from support.files import encoded, noise, ok, refused, run, store, stream_of
from todpack import codec, formats
from todpack.codec._container.records import pack_end, pack_note
from todpack.codec.internal import relabel
from todpack.formats.internal import RunFile

DATA = noise(2, 50)


def test_a_rate_so_low_that_times_overflow(tmp_path):
    path = store(tmp_path / "a.tpk", encoded(stream_of(DATA, rate=1e-320), (0, DATA)))
    assert "rate is impossible" in refused("decompress", path, tmp_path / "a.npz")


def test_nan_in_a_note_leaves_the_json_valid(tmp_path):
    description, *rest = encoded(stream_of(DATA), (0, DATA))
    path = store(tmp_path / "a.tpk", [description, pack_note({"text": math.nan}), *rest])
    [facts] = json.loads(ok("info", path, "--json").out)["streams"]
    assert facts["notes"] == [{"text": "NaN"}]


def test_names_that_an_output_format_cannot_hold(tmp_path):
    stream = stream_of(DATA, names=("a\0b", "\ud800"), channels={"x/\ud800": "float32"})
    path = store(tmp_path / "a.tpk", encoded(stream, (0, DATA, {"x/\ud800": DATA[0]})))
    assert "cannot hold these names" in refused("decompress", path, tmp_path / "a.g3")
    ok("decompress", path, tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5") as file:
        assert list(file["names"].asstr()) == ["a\\x00b", "\\ud800"]
    ok("decompress", path, tmp_path / "a.npz")
    assert (np.load(tmp_path / "a.npz")["x__"] == DATA[0]).all()


def test_millions_of_detectors_are_not_listed_on_a_description_s_word(tmp_path):
    path = store(tmp_path / "a.tpk", [codec.Stream(1 << 22, "f4").to_record(), pack_end(0, True)])
    tracemalloc.start()
    try:
        assert "4,194,304 detectors" in ok("info", path).out
        ok("decompress", path, tmp_path / "a.npz")
        assert formats.Archive(path)[-1].shape == (0,)
        assert formats.Archive(path, detectors="7,9").names == ("7", "9")
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_info_on_a_span_that_has_lost_all_but_its_side_channel(tmp_path):
    stream = stream_of(noise(2, 200), channels={"az": "int64"})
    records = encoded(stream, (0, noise(2, 200), {"az": np.arange(200)}))
    result = run("info", store(tmp_path / "a.tpk", records[:2] + records[3:]))
    assert (result.status, "): lost" in result.out) == (1, True)


@pytest.mark.parametrize(
    ("kind", "names", "words"),
    [
        ("upgrade", None, "damaged"),
        ("patch", ("0", "7"), "damaged"),
        ("patch", ("a", "b"), "apart"),
    ],
)
def test_millions_of_detectors_are_not_listed_beside_another_version(tmp_path, kind, names, words):
    def write(name, stream):
        frame = encoded(stream_of(noise(2, 100)), (0, noise(2, 100)))[1]
        records = [stream.to_record(), relabel(frame, stream_id=stream.id), pack_end(1, True)]
        store(tmp_path / "w" / "r" / str(name), records)

    vast = codec.Stream(1 << 22, "f4", name="w", run="r")
    write(RunFile("r", 0), vast)
    write(
        RunFile("r", 0, kind, "0" * 8), replace(vast, detectors=2, names=names) if names else vast
    )
    tracemalloc.start()
    try:
        result = run("info", tmp_path)
        assert (result.status, words in result.err) == (1, True)
        assert tracemalloc.get_traced_memory()[1] < 250e6
    finally:
        tracemalloc.stop()
