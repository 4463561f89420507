"""sotodlib's three loaders, and so3g itself, on original files and on their restored copies."""

from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

if not find_spec("sotodlib"):
    pytest.skip("needs sotodlib: make pipelines", allow_module_level=True)

import so3g
from sotodlib.core import AxisManager, LabelAxis, OffsetAxis
from sotodlib.io import load_book, load_smurf

from support.files import added_noise, restored
from support.g3 import MARK, blobs, core, frame_of, write
from support.walk_through import follow

DETECTORS, SAMPLES, WHITE, RADIANS = 48, 6000, 30, np.pi / 2**15
RNG = np.random.default_rng(0)
TICKS = 176 * 10**15 + np.arange(SAMPLES) * 500_000 + RNG.integers(-300, 300, SAMPLES)
DRIFT = np.cumsum(RNG.normal(0, 0.3, SAMPLES)) + RNG.uniform(-2e5, 2e5, (DETECTORS, 1))
COUNTS = np.rint(RNG.normal(DRIFT, WHITE)).astype("i4")
AZIMUTH = 180 + 20 * np.sin(np.arange(SAMPLES) / 900)
COUNTERS = {
    "UnixTime": TICKS * 10,
    "FluxRampIncrement": 0,
    "FluxRampOffset": 0,
    "Counter0": np.arange(SAMPLES) * 2400 % 480_000,
    "Counter1": 0,
    "Counter2": 0,
    "AveragingResetBits": 0,
    "FrameCounter": np.arange(SAMPLES) * 20,
    "TESRelaySetting": 0,
}


def super_timestream(names, rows, part=slice(None), *quanta):
    times, data = core.G3VectorTime(TICKS[part]), np.ascontiguousarray(rows[:, part])
    return so3g.G3SuperTimestream(list(names), times, data, *quanta)


def scans(key, names, length):
    """Frames with the detectors, the readout's counters and its bias lines."""
    counters = np.array([np.broadcast_to(row, SAMPLES) for row in COUNTERS.values()], "i8")
    biases = [f"bias{line:02}" for line in range(16)], np.full((16, SAMPLES), 5000, "i4")
    maps = {key: (names, COUNTS), "primary": (COUNTERS, counters), "tes_biases": biases}
    for first in range(0, SAMPLES, length):
        part = slice(first, first + length)
        yield part, frame_of(**{key: super_timestream(*one, part) for key, one in maps.items()})


def header():
    status = {
        "AMCc.SmurfProcessor.ChannelMapper.NumChannels": DETECTORS,
        "AMCc.SmurfProcessor.ChannelMapper.Mask": f"'{list(range(DETECTORS))}'",
        "AMCc.SmurfProcessor.Filter.Disable": "true",
        "AMCc.FpgaTopLevel.AppTop.AppCore.RtmCryoDet.RampMaxCnt": 76799,
    }
    text = "".join(f"{register}: {value}\n" for register, value in status.items())
    session = {"session_id": 1_760_000_000, "time": core.G3Time(int(TICKS[0]))}
    return [
        frame_of("Observation", stream_placement="start", **session),
        frame_of("Wiring", status=text, dump=True, sostream_id="ufm_test", **session),
    ]


def smurf_file(folder):
    frames = header()
    for part, frame in scans("data", [f"r{row:04}" for row in range(DETECTORS)], 400):
        frame["time"], frame["num_samples"] = core.G3Time(int(TICKS[part][0])), 400
        frame["timing_paradigm"], frame["sostream_id"] = "High Precision", "ufm_test"
        frames.append(frame)

    def load(path):
        status = load_smurf.SmurfStatus.from_file(str(path))
        return load_smurf.load_file(str(path), status=status, merge_det_info=False, show_pb=False)

    return write(folder / "1760000000_000.g3", frames), load


def book_file(folder):
    frames = header()
    for part, frame in scans("signal", [f"sch_test_0_{row:03}" for row in range(DETECTORS)], 2000):
        ancil = core.G3TimesampleMap()
        ancil.times = core.G3VectorTime(TICKS[part])
        for axis, scale in (("az_enc", 1), ("el_enc", 0.3), ("boresight_enc", 0)):
            ancil[axis] = core.G3VectorDouble(scale * AZIMUTH[part])
        frame["ancil"], frame["stream_id"] = ancil, "ufm_test"
        frame["sample_range"] = core.G3VectorInt([part.start, part.stop])
        frame["flag_smurfgaps"] = core.G3VectorBool(AZIMUTH[part] > 199)
        frames.append(frame)
    return write(folder / "D_ufm_test_000.g3", frames), lambda p: load_book.load_book_file(str(p))


def saved_file(folder, encodings=None):
    names = LabelAxis("dets", [f"sch_test_0_{row:03}" for row in range(DETECTORS)])
    manager = AxisManager(names, OffsetAxis("samps", SAMPLES))
    manager.wrap("signal", (COUNTS * RADIANS).astype("f4"), [(0, "dets"), (1, "samps")])
    manager.wrap("timestamps", TICKS / 1e8, [(0, "samps")])
    manager.wrap("boresight", AxisManager(manager.samps).wrap("az", AZIMUTH, [(0, "samps")]))
    manager.wrap("gain", np.linspace(1, 2, DETECTORS), [(0, "dets")])
    manager.save(str(folder / "obs.h5"), encodings=encodings)
    return folder / "obs.h5", lambda path: AxisManager.load(str(path))


def flacarray_file(folder):
    return saved_file(folder, {"signal": {"type": "flacarray", "args": {"quanta": RADIANS}}})


def fields(manager, prefix=""):
    """Every array, at any depth."""
    found = {prefix + "axes": np.array(repr(manager))}
    for name, value in manager._fields.items():
        if isinstance(value, AxisManager):
            found |= fields(value, f"{prefix}{name}.")
        else:
            found[prefix + name] = np.asarray(value.mask() if hasattr(value, "mask") else value)
    return found


@pytest.mark.parametrize("make", [smurf_file, book_file, saved_file, flacarray_file])
def test_a_loader_finds_only_the_promised_noise(tmp_path, make):
    source, load = make(tmp_path)
    before = fields(load(source))
    np.testing.assert_equal(fields(load(restored(source, "--lossless"))), before)
    after = fields(load(back := restored(source, "--max-noise", "1%")))
    added = added_noise(after.pop("signal"), before.pop("signal"), WHITE * RADIANS)
    assert_allclose(np.median(added), 0.01, rtol=0.15)
    np.testing.assert_equal(after, before)
    assert back.stat().st_size == pytest.approx(source.stat().st_size, rel=0.05)


def test_the_walk_through(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    book_file(tmp_path)
    assert_array_equal(follow("sotodlib")["tod"].ancil.az_enc, AZIMUTH)


@pytest.mark.parametrize("algorithms", [0, 1, 2, 3])
@pytest.mark.parametrize("dtype", ["i4", "i8", "f4", "f8"])
def test_every_storage_of_a_super_timestream_comes_back(tmp_path, dtype, algorithms):
    # Beyond FLAC's 24 bits, so3g stores an offset for the row or, after a step, for each sample.
    counts = COUNTS[:3] + np.array([[0], [1 << 23], [0]])
    counts[2, 3000:] += (1 << 23) * (algorithms != 1)
    quanta = np.array([0.1, 0.25, 2]) if "f" in dtype else np.ones(3)
    values = (counts * quanta[:, None]).astype(dtype)
    frames = []
    # With FLAC alone, so3g stores uninitialised memory for a row of a few samples.
    shortest = 1 if "i" in dtype and algorithms != 1 else 500
    for part in (slice(0, -1), slice(-shortest, None)):
        signal = super_timestream("abc", values, part, *[quanta] * ("f" in dtype))
        signal.options(data_algo=algorithms, times_algo=algorithms & 2, flac_level=4)
        frames.append(frame_of(signal=signal))
    source = write(tmp_path / "a.g3", frames)
    assert restored(source, "--lossless").read_bytes() == source.read_bytes()
    back = restored(source)
    assert MARK in blobs(back)[0]
    before, after = (next(core.G3File(str(path)))["signal"] for path in (source, back))
    assert (after.dtype, list(after.times)) == (before.dtype, list(before.times))
    assert_array_equal(after.quanta, before.quanta)
    added = added_noise(after.data, before.data, WHITE * quanta)
    assert np.all((added > 0) & (added < 0.04))


@pytest.mark.parametrize("quantum", [3e-5, 1e-5, 3e-6, 1e-6, 1e-7])
def test_quanta_as_fine_as_the_floats_do_not_make_samples_travel_twice(tmp_path, quantum):
    values = np.random.default_rng(0).normal(100, 10, (3, SAMPLES)).astype("f4")
    signal = super_timestream("abc", values, slice(None), np.full(3, quantum))
    source = write(tmp_path / "a.g3", [frame_of(signal=signal)])
    back = restored(source, "--lossless")
    assert_array_equal(*(next(core.G3File(str(path)))["signal"].data for path in (source, back)))
    restored(source)
    assert (tmp_path / "packed.tpk").stat().st_size < source.stat().st_size / 2
