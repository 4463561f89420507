import json
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from support.files import START, encoded, flipped, noise, ok, refused, store, stream_of
from todpack import codec, formats
from todpack.codec._container.records import pack_note

DATA = noise(600, 1000, "int16")
STREAM = stream_of(DATA)


def segment(start, stop, stream=STREAM):
    return encoded(stream, (start, DATA[: stream.detectors, start:stop]))


@pytest.fixture
def archive(tmp_path):
    """One run in five files, the last of which the ground is still writing."""
    for start in range(0, 1000, 200):
        records = segment(start, start + 200)
        store(
            tmp_path / "ground/any name/day" / f"{start:04}.tpk",
            records[: None if start < 800 else -1],
        )
    store(tmp_path / "ground/any name/.set aside/0.tpk", [b"debris"])
    store(tmp_path / "ground/lock", [b""])
    return tmp_path / "ground"


@pytest.fixture(scope="module")
def sliceable(tmp_path_factory):
    return formats.Archive(store(tmp_path_factory.mktemp("tpk") / "a.tpk", segment(0, 1000)))


ends = st.none() | st.integers(-1100, 1100)
rows = st.integers(-600, 599)


@given(
    rows | st.lists(rows, min_size=1, max_size=5) | st.just(slice(290, 320, 3)),
    st.builds(slice, ends, ends, st.sampled_from([None, 3, -2])) | st.integers(-1000, 999),
)
def test_slices_are_numpy_s(sliceable, detectors, samples):
    assert_array_equal(sliceable[detectors, samples], DATA[detectors][..., samples], strict=True)


def test_detectors_by_name(sliceable):
    assert sliceable.shape == DATA.shape
    assert_array_equal(sliceable["d7"], DATA[7])
    assert_array_equal(sliceable[["d299", "d1?"], :5], DATA[[299, *range(10, 20)], :5])
    assert_array_equal(sliceable[np.arange(600) % 100 == 0], DATA[::100])
    with pytest.raises(codec.InputError, match="no detector matches 'x'"):
        sliceable["x"]


def test_only_the_frames_that_are_needed_are_decoded(tmp_path):
    records = segment(0, 1000)
    spoiled = [r if n in (0, 8, 21) else flipped(r, -9) for n, r in enumerate(records)]
    path = store(tmp_path / "a.tpk", spoiled)
    assert_array_equal(formats.Archive(path)[590:, 310:390], DATA[590:, 310:390])
    selection = ["--detectors", "d59?", "--start", START + 3, "--stop", START + 4]
    ok("decompress", path, tmp_path / "a.npz", *selection)
    assert_array_equal(np.load(tmp_path / "a.npz")["data"], DATA[590:, 300:400])
    with pytest.raises(codec.FormatError, match=r"a\.tpk is damaged at byte"):
        formats.Archive(path)[290:, 310:401]


@pytest.mark.parametrize(("first", "last"), [(0, 1), (199, 201), (400, 600), (555, 1000)])
def test_selection_by_time(archive, tmp_path, first, last):
    start = datetime.fromtimestamp(START + (first - 0.5) / 100, UTC).isoformat()
    selection = ["--start", start, "--stop", START + (last - 0.5) / 100, "--detectors", "d9,0:2"]
    ok("decompress", archive, tmp_path / "a.npz", *selection)
    with np.load(tmp_path / "a.npz") as back:
        assert_array_equal(back["data"], DATA[[9, 0, 1], first:last])
        assert list(back["names"]) == ["d9", "d0", "d1"]
        assert (back["start"], back["rate"]) == (START + first / 100, 100)


def test_selection_by_a_time_channel(tmp_path):
    times = START + np.r_[0:150, 1000:1150] / 100
    stream = stream_of(DATA[:2], channels={"time": "float64"})
    path = store(tmp_path / "a.tpk", encoded(stream, (0, DATA[:2, :300], {"time": times})))
    assert_array_equal(formats.Archive(path, start=START + 5)[:], DATA[:2, 150:300])
    assert "gap of 850 samples" in ok("info", path).out


def test_impossible_selections_say_why(archive, tmp_path):
    decompress = ["decompress", archive, tmp_path / "a.npz"]
    assert "no samples there" in refused(*decompress, "--start", "2001-01-01", "--stop", 1.1e9)
    assert "not a time" in refused(*decompress, "--start", "noon")
    assert "not a range" in refused(*decompress, "--samples", "5")
    untimed = store(tmp_path / "b.tpk", [codec.compress(DATA[:2], lossless=True)])
    assert "--samples" in refused("decompress", untimed, tmp_path / "a.npz", "--start", 0)


def test_a_file_that_is_being_written_shows_its_whole_spans(archive):
    last = archive / "any name/day/0800.tpk"
    records = segment(800, 1000)
    content, edges = b"".join(records), np.cumsum([len(record) for record in records])
    for length in sorted({0, 3, *(edges[:-1, None] + [-1, 0, 1, 14, 30]).ravel()}):
        last.write_bytes(content[:length])
        visible = 800 + 100 * sum(length >= edge for edge in edges[[2, 4]])
        opened = formats.Archive(archive)
        assert_array_equal(opened[:], DATA[:, :visible])
        assert not opened.notices


def test_the_ground_s_marks_say_which_files_are_being_written(archive, tmp_path):
    store(archive / "any name/day/0200.tpk", segment(200, 400)[:-2])
    store(archive / ".open/0200.tpk", [])
    assert "0800.tpk is truncated" in refused("decompress", archive, tmp_path / "a.npz")
    store(archive / ".open/0800.tpk", [])
    assert "gap of 100 samples" in ok("decompress", archive / "any name", tmp_path / "a.npz").err


@pytest.mark.parametrize("named", [True, False])
def test_what_the_ground_kept_of_a_damaged_span(tmp_path, named):
    whole = stream_of(DATA[:3], channels={"ticks": "int64"}, **{} if named else {"names": None})
    rest = replace(whole, detectors=2, names=whole.labels[1:], channels={})
    description, *frames = encoded(rest, (0, DATA[1:3, :100]))
    note = pack_note({"kind": "damaged", "text": "one frame was set aside"})
    store(tmp_path / "g/w1/0.partial.tpk", [description, note, *frames])
    ticks = 2**60 + np.arange(100)
    store(tmp_path / "g/w1/1.tpk", encoded(whole, (100, DATA[:3, 100:200], {"ticks": ticks})))
    assert "one frame was set aside" in ok("decompress", tmp_path / "g", tmp_path / "a.npz").err
    with np.load(tmp_path / "a.npz") as back:
        assert "breaks" not in back
        assert np.isnan(back["data"][0, :100]).all()
        assert_array_equal(back["data"][1:], DATA[1:3, :200])
        assert_array_equal(back["ticks"], np.r_[[2**63 - 1] * 100, ticks])
    assert_array_equal(formats.Archive(tmp_path / "g")[1:], DATA[1:3, :200])


def test_streams_are_known_by_their_descriptions(archive, tmp_path):
    store(archive / "other/0.tpk", segment(0, 100, stream_of(DATA[:2], name="wäfer 2")))
    assert "--stream 'wäfer 2'" in refused("decompress", archive, tmp_path / "a.npz")
    ok("decompress", archive, tmp_path / "a.npz", "--stream", "wäfer 2")
    assert_array_equal(np.load(tmp_path / "a.npz")["data"], DATA[:2, :100])
    streams = json.loads(ok("info", archive, "--json").out)["streams"]
    assert [(s["name"], s["samples"]) for s in streams] == [("w1", 1000), ("wäfer 2", 100)]


def test_gaps_and_overlaps_are_never_closed_up(archive, tmp_path):
    (archive / "any name/day/0200.tpk").unlink()
    store(archive / "any name/day/0800.tpk", segment(800, 1000))
    description, *rest = segment(0, 100, stream_of(DATA, run="r2", start=START + 9.5))
    note = pack_note({"kind": "overlap", "text": "the clock \x1b[2J was set back"})
    store(archive / "any name/day/1000.tpk", [description, note, *rest])
    told = ok("decompress", archive, tmp_path / "a.npz").err
    assert "gap of 200 samples or 2 s before sample 200" in told
    assert "overlap of 50 samples" in told
    with np.load(tmp_path / "a.npz") as back:
        assert list(back["breaks"]) == [200, 800]
        assert_array_equal(back["position"], np.r_[0:200, 400:1000, 0:100])
        assert back["time"][[199, 200, 800]] - START == pytest.approx([1.99, 4, 9.5])
    assert "the clock \\x1b[2J was set back" in ok("info", archive).out
    assert "would hide the gap" in refused("decompress", archive, tmp_path / "a.npy")
    assert_array_equal(formats.Archive(archive)[:, 200:800], DATA[:, 400:])
    with pytest.raises(codec.InputError, match="would hide it"):
        formats.Archive(archive)[:, 199:201]


def test_detectors_that_share_a_name_stay_apart(tmp_path):
    path = store(tmp_path / "a.tpk", segment(0, 100, stream_of(DATA[:2], names=("a", "a"))))
    ok("decompress", path, tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as back:
        assert list(back["names"]) == ["a", "a#2"]
        assert_array_equal(back["data"], DATA[:2, :100])


@pytest.mark.parametrize("text", ["2026", "202606", "20260621", "202606211200"])
def test_a_date_without_dashes_is_not_taken_for_seconds(archive, tmp_path, text):
    for command in (["info", archive], ["decompress", archive, tmp_path / "a.npz"]):
        assert "may be a date or Unix seconds" in refused(*command, "--start", text)
    assert "may be a date" in refused(*command, "--original", "--stop", text)
    assert formats.Archive(archive, start=f"{int(text) % 10**9}.0").samples


def test_a_clock_that_starts_at_zero_is_selected_by_seconds(tmp_path):
    path = store(tmp_path / "a.tpk", segment(0, 300, stream_of(DATA[:2], start=2024.0)))
    assert_array_equal(formats.Archive(path, start="2025", stop="2026")[:], DATA[:2, 100:200])


def test_info_says_when_the_times_hold_no_samples(archive):
    shown = ok("info", archive, "--start", "2030-01-01")
    assert "no samples there" in shown.err
    assert "not recorded" not in shown.out
