"""Lossless coding finds the grid that samples lie on, and is exact whether or not it does."""

import numpy as np
import pytest

from support import reference
from support.codec import frames, noise
from support.frozen_codec import CASES
from todpack import codec
from todpack.codec._analysis.grids import find_grids
from todpack.codec._container.header import HEADER_SIZE
from todpack.codec._container.records import Kind, pack, unpack, version_of
from todpack.codec._frames import _read_with_grids, decode_frame

F = np.float32
ROWS, SAMPLES = 8, 4096
RNG = np.random.default_rng(0)
GAIN = RNG.uniform(5e-4, 2e-3, (ROWS, 1)) * RNG.choice([-1, 1], (ROWS, 1))
OFFSET, ZERO = RNG.normal(size=(ROWS, 1)), RNG.uniform(-500, 500, (ROWS, 1))
WHITE = noise(ROWS, SAMPLES)
COUNTS = {
    "quiet": 3 * WHITE,
    "usual": 100 * WHITE,
    "loud": 3000 * WHITE,
    "far from 0": 1e6 + 100 * WHITE,
    "drifting": 10 * WHITE + np.cumsum(2 + 5 * noise(ROWS, SAMPLES, seed=1), axis=1),
}
CALIBRATIONS = {
    "gain": lambda c: c * GAIN,
    "gain and offset": lambda c: c * GAIN + OFFSET,
    "large offset": lambda c: c * GAIN + 300 * OFFSET,
    "zero and gain": lambda c: (c - ZERO) * GAIN,
    "divisor": lambda c: c / (1 / GAIN),
    "gain, to float32": lambda c: F(c * GAIN),
    "gain and offset, to float32": lambda c: F(c * GAIN + OFFSET),
    "gain and offset, in float32": lambda c: F(c) * F(GAIN) + F(OFFSET),
    "zero and gain, in float32": lambda c: (F(c) - F(ZERO)) * F(GAIN),
    "divisor, in float32": lambda c: F(c) / F(40),
    "float32 held in float64": lambda c: F(c * GAIN + OFFSET).astype(float),
    "integer step": lambda c: c * 1000 - 7,
    "constant low bits": lambda c: c << 7 | np.arange(1, ROWS + 1, dtype="i4")[:, None],
}


def exact_size(tod):
    blob = codec.compress(tod, lossless=True)
    decoded = codec.decompress(blob)
    assert (decoded.dtype, decoded.tobytes()) == (tod.dtype, tod.tobytes())
    return len(blob)


def whole(values):
    return np.rint(values).astype(np.int32)


@pytest.mark.parametrize("counts", COUNTS.values(), ids=COUNTS)
@pytest.mark.parametrize("calibrate", CALIBRATIONS.values(), ids=CALIBRATIONS)
def test_calibrated_counts_cost_what_the_counts_do(calibrate, counts):
    assert exact_size(calibrate(whole(counts))) <= 1.05 * exact_size(whole(counts))


@pytest.mark.parametrize("dtype", ["f4", "f8", "i4"])
def test_strays_and_dead_rows_do_not_hide_a_grid(dtype):
    counts = whole(COUNTS["usual"])
    counts[2] = 0
    tod = (counts * 1000 + 7 if dtype == "i4" else counts * GAIN + OFFSET).astype(dtype)
    tod[3:, 7::700] += (100 if dtype == "i4" else 1e-3) * noise(ROWS - 3, 6).astype(dtype)
    if dtype != "i4":
        tod[0, [0, 900, 901, 2000, 3000]] = [np.nan, np.inf, -0.0, 1e30, -np.nan]
        tod[2] = np.nan
    assert exact_size(tod) <= 1.05 * exact_size(counts)


@pytest.mark.parametrize("shape", [(70_001,), (1400, 1024)], ids=str)
def test_one_detector_or_many(shape):
    counts = whole(100 * noise(*shape))
    gains = 1 + noise(*shape[:-1], 1, seed=1) / 9
    assert exact_size(counts * gains + 0.3) <= 1.05 * exact_size(counts)


def test_rows_without_a_grid_leave_the_others_theirs():
    counts = whole(COUNTS["usual"])
    size = exact_size(np.vstack([counts * GAIN, WHITE]))
    assert size <= 1.02 * (exact_size(counts) + exact_size(WHITE))


@pytest.mark.parametrize(
    ("tod", "digits"),
    [
        (F(WHITE), 24),
        (WHITE, 53),
        (F(WHITE).astype(float), 24),
        (WHITE + 1000, 53),
        (F(WHITE + 8), 24),
    ],
    ids=["float32", "float64", "float32 held in float64", "offset", "across powers of two"],
)
def test_floats_without_a_grid_come_close_to_their_entropy(tod, digits):
    spacings = np.frexp(tod)[1] - digits
    entropy = np.log2(np.sqrt(2 * np.pi * np.e)) - spacings.mean()
    assert 8 * exact_size(tod) / tod.size < entropy + 0.2


def test_a_side_channel_finds_its_grid():
    ticks = whole(np.cumsum(20 + noise(SAMPLES)))

    def size(angle):
        encoder = codec.Encoder()
        blob = encoder.encode(np.zeros((1, SAMPLES)), {"angle": angle}) + encoder.finish()
        frame = frames(blob)[0]
        assert decode_frame(frame).tobytes() == angle.tobytes()
        return len(frame)

    assert size(ticks * (2 * np.pi / 2**20)) <= 1.05 * size(ticks)


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"])
def test_steps_reach_the_ends_of_every_integer_type(dtype):
    limits, rng = np.iinfo(dtype), np.random.default_rng(1)
    span = limits.max - limits.min
    for step in (2, 3, 7, span // 9, span // 2, span):
        counts = rng.integers(min(span // step, 200) + 1, size=(2, 200)).astype(object)
        tod = np.array([limits.min + counts[0] * step, limits.max - counts[1] * step], dtype)
        exact_size(tod)
        assert reference.decode(codec.compress(tod, lossless=True))[0].tobytes() == tod.tobytes()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_grids_at_every_scale_are_exact(dtype):
    rng, limits = np.random.default_rng(2), np.finfo(dtype)
    for _ in range(60):
        exponent = rng.choice([limits.minexp - 12, limits.maxexp - 12, 0]) + rng.integers(-9, 9)
        counts = 10 ** rng.uniform(-1, 9) * rng.normal(size=(3, rng.integers(30, 600)))
        counts[1:] = np.rint(counts[1:])
        with np.errstate(all="ignore"):
            tod = np.ldexp(counts * rng.normal() + rng.choice([0, 1, 1e6]), exponent).astype(dtype)
        strays = rng.integers(tod.size, size=rng.integers(9))
        tod.ravel()[strays] = np.frombuffer(rng.bytes(len(strays) * tod.itemsize), dtype)
        exact_size(tod)


def test_a_wrong_fit_costs_bits_and_not_data(monkeypatch):
    def nudged(tracks, fit=find_grids.fit_grids):
        forms, terms, savings = fit(tracks)
        return forms, terms * (1 + 1e-3), savings + 1000

    tod = whole(COUNTS["usual"]) * GAIN + OFFSET
    usual = exact_size(tod)
    monkeypatch.setattr(find_grids, "fit_grids", nudged)
    assert exact_size(tod) > usual


def grids_of(name):
    [frame] = frames(codec.compress(CASES[name][0], lossless=True))
    return frame, _read_with_grids(frame)[1]


def test_the_format_cases_use_every_part_of_the_grids():
    double, single, integer = (
        grids_of(f"grids-{kind}")[1] for kind in ("float64", "float32", "int")
    )
    assert {1, 3, 5, 13, 16} <= set(double.forms)
    assert double.forms.all()
    assert all(grids.corrections.size for grids in (double, single))
    assert all(grids.patches.size for grids in (double, single, integer))
    assert all(grids.forms.any() and not grids.forms.all() for grids in (single, integer))


@pytest.mark.parametrize(
    ("name", "field", "index", "value", "message"),
    [
        ("grids-float64", "forms", 0, 2, "form of grid"),
        ("grids-float64", "forms", 0, 17, "form of grid"),
        ("grids-float64", "terms", (1, 0), 0, "impossible grid"),
        ("grids-float64", "terms", (2, 0), np.nan, "impossible grid"),
        ("grids-float64", "corrections", (0, -1), 6 * 400 - 1, "count that it does not have"),
        ("grids-float64", "corrections", (1, 0), 2**51, "impossible correction"),
        ("grids-float64", "patches", (1, 0), 2000, "patches overlap"),
        ("grids-float32", "corrections", (0, -1), 6 * 400, "track that has no grid"),
        ("grids-float32", "terms", (1, 7), 0.3, "impossible grid"),
        ("grids-float32", "terms", (2, 7), 24, "impossible grid"),
        ("grids-float32", "terms", (2, 7), 1, "low bits that nothing uses"),
        ("grids-float32", "terms", (0, 8), 0, "lacks some of its low bits"),
        ("grids-int", "forms", 0, 3, "form of grid"),
        ("grids-int", "terms", (0, 0), 2**15, "impossible grid"),
        ("grids-int", "terms", (1, 0), 128, "impossible grid"),
    ],
)
def test_impossible_grids_are_refused(name, field, index, value, message):
    frame, grids = grids_of(name)
    body = bytes(unpack(frame)[1])
    rest = body[HEADER_SIZE + 4 + len(b"".join(grids.parts())) :]
    getattr(grids, field)[index] = value
    stored = b"".join(grids.parts())
    parts = body[:HEADER_SIZE], len(stored).to_bytes(4, "little"), stored, rest
    with pytest.raises(codec.FormatError, match=message):
        decode_frame(pack(Kind.FRAME, *parts, version=version_of(frame)))
