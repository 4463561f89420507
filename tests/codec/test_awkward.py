"""Input that breaks other compressors."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from support.codec import ALL, LOSSY, everything, noise, receipts, rms, round_trip
from todpack import codec
from todpack.validation._simulate import simulate

lossy = pytest.mark.parametrize("options", LOSSY.values(), ids=LOSSY)
every_codec = pytest.mark.parametrize("options", ALL.values(), ids=ALL)
# The rms error on unit white noise is 0.19 at 3 bits.
USUAL = 0.205


@lossy
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_nan_and_infinity_come_back_in_place_and_harm_no_neighbour(options, dtype):
    tod = (noise(8, 5000) + 100).astype(dtype)
    tod[0, 0] = tod[0, -1] = tod[0, 77] = tod[1, 1000:3500] = tod[2] = tod[3, ::10] = np.nan
    tod[4, 5], tod[4, 6], tod[5, :4000] = np.inf, -np.inf, np.inf
    decoded, _ = round_trip(tod, **options)
    finite = np.isfinite(tod)
    np.testing.assert_array_equal(decoded[~finite], tod[~finite])
    for row in (0, 1, 3, 4, 5, 6, 7):
        assert rms(decoded[row, finite[row]] - tod[row, finite[row]]) < USUAL * 1.05


@pytest.mark.parametrize("options", [LOSSY["default"], LOSSY["budget"]])
def test_holes_do_not_disturb_the_shared_modes(options):
    tod = simulate(64, 8192)
    before, size = round_trip(tod, **options)
    holed = tod.copy()
    holed[3, 500:2500] = holed[9, 100::500] = holed[:, 6000:6100] = np.nan
    after, holed_size = round_trip(holed, **options)
    errors = np.sqrt(np.nanmean((after - holed) ** 2, axis=1))
    assert errors.max() < 1.1 * rms(before - tod)
    assert holed_size < size + 0.05


@lossy
def test_constant_dead_and_waking_detectors(options):
    tod = noise(5, 9000) + 50
    tod[0], tod[1], tod[2, :6000], tod[3, 3000:], tod[4, :8990] = 0, 3.25, 0, -1e4, 0
    decoded, _ = round_trip(tod, **options)
    for still in (np.s_[:2], np.s_[2, :6000], np.s_[3, 3000:], np.s_[4, :8990]):
        np.testing.assert_array_equal(decoded[still], tod[still])
    for live in (np.s_[2, 6000:], np.s_[3, :3000]):
        assert rms((decoded - tod)[live]) < USUAL
    assert np.abs(decoded - tod)[4].max() < 1


@lossy
@pytest.mark.parametrize("place", [0, 1, 2000, 4094, 4095])
@pytest.mark.parametrize("height", [1e4, 1e9, -1e30])
def test_a_spike_comes_back_and_costs_its_neighbours_nothing(options, height, place):
    tod = noise(32, 4096)
    tod[1, place] += height
    decoded, size = round_trip(tod, **options)
    assert abs(decoded[1, place] - tod[1, place]) < 1
    assert rms((decoded - tod)[1]) < USUAL * (1.5 if "plain" in options else 1)
    assert size < 3.05


@lossy
@pytest.mark.parametrize("place", [1, 3, 2000, 4093])
def test_a_jump_of_a_million(options, place):
    tod = noise(32, 4096)
    tod[1, place:] += 1e6
    decoded, size = round_trip(tod, **options)
    assert rms((decoded - tod)[1]) < USUAL * 1.05
    assert size < 3.05


@every_codec
@pytest.mark.parametrize("dtype", [np.int32, np.uint32, np.int16, np.uint8])
def test_counts_at_the_ends_of_their_type(options, dtype):
    limits, counts = np.iinfo(dtype), np.rint(5 * noise(4, 4096))
    counts[0], counts[1] = limits.max - 12 + counts[0], limits.min + 12 + counts[1]
    counts[2] = np.where(np.arange(4096) < 2000, limits.max - 20, limits.min + 20) + counts[2]
    counts[3] = np.where(counts[3] > 0, limits.max, limits.min)
    tod = np.clip(counts, limits.min, limits.max).astype(dtype)
    decoded, _ = round_trip(tod, **options)
    if "lossless" in options:
        np.testing.assert_array_equal(decoded, tod, strict=True)
    else:
        assert decoded.dtype == np.float64
        assert rms((decoded - tod)[:2]) < 5 * USUAL
        assert "plain" in options or rms((decoded - tod)[2]) < 5 * USUAL * 1.05


@lossy
@pytest.mark.parametrize("counts", [0.1, 0.3, 0.6, 1, 2])
def test_noise_of_a_few_counts(options, counts):
    tod = np.rint(counts * noise(16, 8192) + 1000.3).astype(np.int32)
    decoded, size = round_trip(tod, **options)
    assert rms(decoded - tod) <= USUAL * np.sqrt(tod.var() + 1 / 12)
    assert abs(np.mean(decoded - tod)) < 0.003 * max(counts, 1)
    assert size < 3.05


@lossy
@pytest.mark.parametrize(
    ("offset", "dtype"),
    [(1e5, "f4"), (1e6, "f4"), (4e6, "f4"), (1e7, "f4"), (1e12, "f8"), (3e15, "f8")],
)
def test_a_large_offset_on_small_noise(options, offset, dtype):
    tod = (noise(16, 8192) + offset).astype(dtype)
    blob = codec.compress(tod, **options)
    errors = (codec.decompress(blob) - tod).astype(float)
    assert rms(errors) < (0.145 if "max_noise" in options else 0.25)
    assert rms([receipt.error for receipt in receipts(blob)]) == pytest.approx(
        rms(errors), rel=0.02
    )
    assert 8 * len(blob) / tod.size < 3.5


@lossy
@pytest.mark.parametrize("scale", [1e-200, 1e-30, 1e30, 1e290])
def test_any_scale(options, scale):
    tod = (noise(16, 8192) + 10) * scale
    blob = codec.compress(tod, **options)
    assert rms((codec.decompress(blob) - tod) / scale) < USUAL
    assert 8 * len(blob) / tod.size < 3.05
    assert receipts(blob)[0].white / scale == pytest.approx(1, abs=0.1)


@every_codec
def test_memory_layout_makes_no_difference(options):
    tod = everything(np.float32)
    wide = np.repeat(tod, 2, axis=1)
    frozen = tod.copy()
    frozen.flags.writeable = False
    unaligned = np.frombuffer(b"\0" + tod.tobytes(), tod.dtype, offset=1).reshape(tod.shape)
    upside_down = tod[::-1].copy()[::-1]
    expected = round_trip(tod, **options)[0]
    for same in (tod.astype(">f4"), tod.copy("F"), wide[:, ::2], frozen, unaligned, upside_down):
        np.testing.assert_array_equal(round_trip(same, **options)[0], expected)
    np.testing.assert_array_equal(tod, everything(np.float32))


@every_codec
@pytest.mark.parametrize("shape", [(0,), (1,), (5,), (3, 0), (3, 1), (3, 5), (700, 2)])
def test_a_few_samples_come_back_exactly(options, shape):
    tod = noise(*shape).astype(np.float32)
    np.testing.assert_array_equal(round_trip(tod, **options)[0], tod, strict=True)


@lossy
@pytest.mark.parametrize("shape", [(16,), (17, 17), (3, 63), (300, 129), (6145,), (2, 150001)])
def test_odd_shapes(options, shape):
    tod = noise(*shape)
    decoded, _ = round_trip(tod, **options)
    assert decoded.shape == shape
    assert rms(decoded - tod) < USUAL * (1.3 if shape[-1] < 100 else 1)


@pytest.mark.parametrize(
    ("tod", "remedy"),
    [
        (np.zeros((2, 9), complex), "real and imaginary"),
        (np.zeros((2, 9), object), "astype"),
        (np.zeros((2, 3, 4)), "reshape"),
        (np.ma.masked_less(noise(2, 9), 0), "filled"),
        ([[1, 2], [3]], "pad"),
    ],
)
def test_unusable_input_is_refused_with_a_remedy(tod, remedy):
    with pytest.raises(codec.InputError, match=remedy):
        codec.compress(tod)


NUMERIC = arrays.integer_dtypes() | arrays.unsigned_integer_dtypes() | arrays.floating_dtypes()
SHAPES = st.tuples(st.integers(1, 4), st.integers(0, 200))


@settings(max_examples=150)
@given(arrays.arrays(NUMERIC | arrays.boolean_dtypes(), SHAPES))
def test_lossless_keeps_every_bit(tod):
    decoded = codec.decompress(codec.compress(tod, lossless=True))
    assert (decoded.dtype, decoded.shape, decoded.tobytes()) == (
        tod.dtype,
        tod.shape,
        tod.tobytes(),
    )


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "longdouble"])
@pytest.mark.parametrize("odd", [-0.0, 0.0, np.nan, -np.nan, np.inf, 1e-7, 1 / 3, 6e4])
@pytest.mark.parametrize("step", [1, 2**-6])
def test_lossless_floats_on_a_grid_keep_every_bit(dtype, odd, step):
    tod = ((np.rint(9 * noise(16, 2000)) + 0.0) * step).astype(dtype)
    tod[3, 1500] = tod[4, 0] = odd
    decoded, size = round_trip(tod, lossless=True)
    assert decoded.tobytes() == tod.tobytes()
    assert size < 7 or dtype == "longdouble"


@settings(max_examples=300)
@given(st.integers(0, 2**32), NUMERIC, st.sampled_from(list(ALL)))
def test_any_mixture_of_troubles_has_an_honest_receipt(seed, dtype, name):
    rng = np.random.default_rng(seed)
    tod = rng.standard_normal((rng.integers(1, 20), rng.integers(16, 1500))) * 10 ** rng.uniform(
        -1, 4
    )
    for _ in range(rng.integers(12)):
        row, start = rng.integers(tod.shape)
        stretch = np.s_[row, start : start + int(2 ** rng.uniform(0, 11))]
        size = 10 ** rng.uniform(0, 18) * rng.choice([-1, 1])
        tod[stretch] = [tod[stretch] + size, tod[stretch] * size, size, np.nan][rng.integers(4)]
    with np.errstate(all="ignore"):
        tod = tod.astype(dtype)
    blob = codec.compress(tod, **ALL[name])
    decoded = codec.decompress(blob)
    if name == "lossless":
        assert decoded.tobytes() == tod.tobytes()
        return
    finite = np.isfinite(tod)
    np.testing.assert_array_equal(decoded[~finite], tod[~finite])
    errors = np.subtract(decoded, tod, out=np.zeros(tod.shape), where=finite, dtype=float)
    [receipt] = receipts(blob)
    assert (rms(errors, axis=1) <= 1.02 * receipt.error).all()
    assert (receipt.error <= 1.02 * np.abs(errors).max(axis=1)).all()
