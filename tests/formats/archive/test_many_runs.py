"""A small selection from an archive of many runs: the same samples, from few files."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from support.files import START, encoded, flipped, noise, ok, refused, store, stream_of
from todpack import codec, formats
from todpack.codec.internal import pack_end, relabel

DATA = noise(3, 300)
RUNS = 70


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "todpack" / "archives"


@pytest.fixture
def opened(monkeypatch):
    """The .tpk files that have been opened."""
    found, original = set(), Path.open

    def spy(path, *arguments, **options):
        found.update([path] if path.suffix == ".tpk" else [])
        return original(path, *arguments, **options)

    monkeypatch.setattr(Path, "open", spy)
    return found


def path_of(archive, number, position=0):
    return archive / "w1" / f"r{number:05}" / f"r{number:05}-{position:019}.tpk"


def write(archive, number, start, position=0, times=None, **fields):
    """A second of lossy samples, in a file as a ground names it."""
    channels = {} if times is None else {"time": times}
    types = dict.fromkeys(channels, "float64")
    stream = stream_of(DATA, run=f"r{number:05}", start=START + start, channels=types, **fields)
    block = (position, DATA[:, position : position + 100] + number, channels)
    return store(path_of(archive, number, position), encoded(stream, block, span=50, bits=3))


@pytest.fixture
def archive(tmp_path):
    for number in range(RUNS):
        write(tmp_path / "ground", number, 10 * number)
    (tmp_path / "ground" / ".open").mkdir()
    return tmp_path / "ground"


def samples_of(archive):
    blocks = list(archive.chunks())
    return np.hstack([b.times for b in blocks]), np.hstack([b.data for b in blocks])


def state_of(folder):
    return {path: path.stat().st_mtime_ns for path in [folder, *folder.rglob("*")]}


def test_after_the_first_look_only_the_selected_files_are_opened(archive, tmp_path, opened):
    before, expected = state_of(archive), formats.Archive(path_of(archive, 30))[1]
    formats.Archive(archive, start=START, stop=START + 1)
    opened.clear()
    assert_array_equal(formats.Archive(archive, start=START + 300, stop=START + 301)[1], expected)
    window = ["--start", START + 300, "--stop", START + 301]
    ok("decompress", archive, tmp_path / "a.npz", "--detectors", "d1", *window)
    [shown] = json.loads(ok("info", archive, "--json", *window).out)["streams"]
    assert (shown["samples"], shown["runs"], shown["start"]) == (100, 1, START + 300)
    assert opened == {path_of(archive, 30)}
    ok("decompress", archive, tmp_path / "b.npz", "--detectors", "1", *window)
    assert len(opened) == 2
    assert_array_equal(np.load(tmp_path / "b.npz")["data"][0], expected)
    assert state_of(archive) == before


def test_times_in_any_order_select_what_reading_everything_would(archive):
    rng = np.random.default_rng(0)
    for number in range(RUNS):
        start = rng.uniform(0, 40)
        if number % 3:
            for position in (0, 100, 200)[: 1 + number % 4]:
                write(archive, number, start, position)
        else:
            times = START + start + np.arange(100) / 100
            times[20:30], times[60] = times[20:30] + rng.uniform(-40, 40), np.nan
            write(archive, number, 1000, times=times)
    times, data = samples_of(formats.Archive(archive))
    for start in rng.choice(times[np.isfinite(times)], 15):
        for stop in (start + 0.001, start + 1):
            inside = (times >= start) & (times < stop)
            found = samples_of(formats.Archive(archive, start=start, stop=stop))
            assert_array_equal(found[0], times[inside])
            assert_array_equal(found[1], data[:, inside])


def test_files_that_grow_change_come_or_go_are_noticed(archive):
    def count():
        return formats.Archive(archive, start=START + 300, stop=START + 301).samples

    assert count() == 100
    write(archive, 5, 300)
    assert count() == 200
    path = write(archive, RUNS, 299.5)
    whole = path.read_bytes()
    store(archive / ".open" / path.name, [])
    path.write_bytes(whole[:-60])
    assert count() == 200
    path.write_bytes(whole[: -len(pack_end(2, True))])
    assert count() == 250
    path_of(archive, 30).unlink()
    assert count() == 150


def test_numbers_and_patterns_count_among_the_detectors_of_all_runs(archive):
    write(archive, 30, 300, names=("new", "d2", "d0"))
    write(archive, 60, 600, names=("last", "d1", "d0"))
    for _ in range(2):
        for detectors, names in [(0, ("d0",)), (-2, ("new",)), ("d*", ("d0", "d2"))]:
            window = {"start": START + 300, "stop": START + 301}
            assert formats.Archive(archive, detectors=detectors, **window).names == names


def test_damage_is_refused_only_where_it_may_have_cost_samples(archive, tmp_path):
    for position in (100, 200):
        write(archive, 20, 200, position)
    formats.Archive(archive, start=START)
    for path in (path_of(archive, 20, 100), path_of(archive, 40)):
        path.write_bytes(path.read_bytes()[:-60])
    for start in (201.6, 400.6):
        window = ["--start", START + start, "--stop", START + start + 0.1]
        assert "is truncated" in refused("decompress", archive, tmp_path / "a.npz", *window)
    for start in (202, 300, 500):
        assert formats.Archive(archive, start=START + start, stop=START + start + 1)[0].size == 100


def test_a_damaged_or_unwritable_cache_changes_nothing(archive, cache, opened):
    def count():
        opened.clear()
        assert formats.Archive(archive, start=START + 300, stop=START + 301).samples == 100
        return len(opened)

    assert (count(), count()) == (RUNS, 1)
    [path] = cache.iterdir()
    path.write_bytes(path.read_bytes().replace(b"1780000300", b"1780000800"))
    assert count() == 1
    path.write_bytes(flipped(path.read_bytes(), 0))
    assert [count() for _ in range(3)][::2] == [RUNS, 1]
    path.unlink()
    cache.rmdir()
    cache.touch()
    assert count() == RUNS


def test_no_cache_is_kept_inside_the_archive(archive, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(archive / ".cache"))
    formats.Archive(archive, start=START)
    assert not (archive / ".cache").exists()


@pytest.mark.parametrize("samples", [slice(250, 420), slice(-150, None), slice(6850, -20)])
def test_samples_by_number(archive, samples):
    _, data = samples_of(formats.Archive(archive))
    assert_array_equal(samples_of(formats.Archive(archive, samples=samples))[1], data[:, samples])


def test_runs_share_their_names(tmp_path):
    names = [f"wafer/{row}.x" for row in range(2000)]
    zeros = np.zeros((len(names), 2), "int8")
    _, *frames, end = encoded(stream_of(zeros), (0, zeros))
    for number in range(60):
        stream = stream_of(zeros, run=f"r{number:05}", names=names)
        records = [relabel(frame, stream_id=stream.id) for frame in frames]
        store(path_of(tmp_path / "ground", number), [stream.to_record(), *records, end])
    tracemalloc.start()
    try:
        whole = formats.Archive(tmp_path / "ground")
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    # A copy of the names for each run would take 8 bytes a name for the pointers alone.
    assert held < 60 * len(names) * 8
    last = list(whole.chunks())[-1].stream
    assert last == stream
    assert codec.Stream.from_record(last.to_record()).id == last.id
