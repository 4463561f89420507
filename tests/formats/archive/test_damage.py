import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from support.files import START, encoded, flipped, noise, ok, refused, run, store, stream_of
from todpack import codec, formats

DATA = noise(600, 400, "int16")
STREAM = stream_of(DATA)
RECORDS = encoded(STREAM, (0, DATA))  # The description, four spans of two frames, and the end.


def positions(archive):
    """Of the samples that it gives, each of which must be right."""
    found = []
    for block in archive.chunks():
        where = block.position + np.arange(block.data.shape[1])
        assert_array_equal(block.data, DATA[: len(block.data), where])
        found += list(where)
    return found


@pytest.mark.parametrize(
    "spoiled",
    [
        pytest.param([flipped(RECORDS[3], 200), RECORDS[4]], id="samples"),
        pytest.param([flipped(RECORDS[3], 7), RECORDS[4]], id="length"),
        pytest.param([RECORDS[3], flipped(RECORDS[4], 23)], id="position"),
        pytest.param([RECORDS[3][:500], RECORDS[4]], id="bytes lost"),
        pytest.param([bytes(len(RECORDS[3]) + len(RECORDS[4]))], id="zeroed"),
        pytest.param([RECORDS[3]], id="frame lost"),
        pytest.param([], id="span lost"),
    ],
)
def test_damage_is_refused_and_the_rest_can_be_salvaged(tmp_path, spoiled):
    path = store(tmp_path / "a.tpk", [*RECORDS[:3], *spoiled, *RECORDS[5:]])
    assert "--salvage" in refused("decompress", path, tmp_path / "a.npz")
    assert [file.name for file in tmp_path.iterdir()] == ["a.tpk"]
    assert "is damaged at byte" in ok("decompress", path, tmp_path / "a.npz", "--salvage").err
    with np.load(tmp_path / "a.npz") as back:
        assert_array_equal(back["position"], np.r_[0:100, 200:400])
        assert_array_equal(back["data"], DATA[:, back["position"]])
    shown = run("info", path, "--json")
    assert shown.status == 1
    assert json.loads(shown.out)["streams"][0]["damage"]


def test_no_flipped_bit_or_cut_goes_unreported(tmp_path):
    small = DATA[:1, :48]
    content = b"".join(encoded(stream_of(small), (0, small), span=16))
    variants = [content[:length] for length in range(len(content))]
    for variant in variants + [flipped(content, offset) for offset in range(len(content))]:
        path = store(tmp_path / "a.tpk", [variant])
        try:
            archive = formats.Archive(path, start=START)
            assert positions(archive) == list(range(48))
        except codec.FormatError:
            continue
        assert archive.notices


def test_a_lost_frame_costs_only_its_own_detectors(tmp_path):
    path = store(tmp_path / "a.tpk", [*RECORDS[:4], *RECORDS[5:]])
    assert positions(formats.Archive(path, detectors=slice(10), salvage=True)) == list(range(400))


def test_damage_outside_the_selected_times_is_only_mentioned(tmp_path):
    path = store(tmp_path / "a.tpk", [*RECORDS[:3], b"\0" * 99, *RECORDS[5:7]])
    archive = formats.Archive(path, stop=START + 0.5)
    assert positions(archive) == list(range(50))
    assert "damaged" in archive.notices[0]


def test_a_truncated_file_is_not_taken_for_one_being_written(tmp_path):
    first, second = encoded(STREAM, (0, DATA[:, :200])), encoded(STREAM, (200, DATA[:, 200:]))
    store(tmp_path / "g/s/1.tpk", second)
    assert "truncated" in refused("info", store(tmp_path / "g/s/0.tpk", first[:-1]))
    assert positions(formats.Archive(tmp_path / "g")) == list(range(400))
    store(tmp_path / "g/s/0.tpk", first[:-2])
    assert "0.tpk is truncated" in refused("decompress", tmp_path / "g", tmp_path / "a.npz")


def test_a_neighbour_s_description_stands_in_for_a_damaged_one(tmp_path):
    description, *rest = encoded(STREAM, (0, DATA[:, :200]))
    store(tmp_path / "g/s/0.tpk", [flipped(description, 30), *rest])
    store(tmp_path / "g/s/1.tpk", encoded(STREAM, (200, DATA[:, 200:])))
    assert "0.tpk is damaged" in refused("decompress", tmp_path / "g", tmp_path / "a.npz")
    assert positions(formats.Archive(tmp_path / "g", salvage=True)) == list(range(400))


def test_a_truncated_file_in_a_folder_is_not_taken_for_one_that_is_being_written(tmp_path):
    data = noise(2, 300)
    store(tmp_path / "packed/june/a.tpk", encoded(stream_of(data, run=""), (0, data))[:-2])
    assert "a.tpk is truncated" in refused("decompress", tmp_path / "packed", tmp_path / "a.npz")
