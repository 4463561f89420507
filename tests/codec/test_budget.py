"""The noise budget's promise, and lossless coding on the same model."""

import numpy as np
import pytest
from scipy import signal

from support import recording
from support.codec import noise, receipts, rms, round_trip
from todpack import codec
from todpack.validation._measures import gain, noise_increase
from todpack.validation._simulate import simulate


@pytest.mark.parametrize("budget", [0.001, 0.003, 0.01, 0.03, 0.1])
def test_every_detector_keeps_its_budget(budget):
    true_floors = np.logspace(-6, 6, 64)
    tod = simulate(64, 8192, glitches=True, planet=True) * true_floors[:, None]
    errors = rms(round_trip(tod, max_noise=budget)[0] - tod, axis=1)
    increases = (np.hypot(1, errors / true_floors) - 1) / budget
    assert 0.95 < np.median(increases) < 1.05
    assert increases.max() < 1.2


@pytest.mark.parametrize("samples", [300, 1000])
def test_a_short_recording_keeps_its_budget_too(samples):
    tod = noise(200, samples)
    errors = rms(round_trip(tod, max_noise=0.01)[0] - tod, axis=1)
    assert 0.006 < np.median(np.hypot(1, errors) - 1) < 0.0105


def test_white_noise_needs_fewer_bits_than_any_scalar_quantiser():
    tod = noise(64, 8192)
    decoded, size = round_trip(tod, max_noise=0.01)
    assert np.sqrt(1 + rms(decoded - tod) ** 2) - 1 == pytest.approx(0.01, rel=0.02)
    assert 2.833 < size < 2.92


@pytest.mark.parametrize(
    ("name", "most_bits"),
    [
        ("deshima_phase", 3.22),
        ("deshima_raw_iq", 2.9),
        ("srt_skydip", 3.53),
        ("tes_umux_nist", 2.9),
        ("toast_atm", 3.0),
    ],
)
def test_real_recordings(name, most_bits):
    tod = np.load(recording(f"{name}.npz"))["data"]
    decoded, size = round_trip(tod, max_noise=0.01)
    increases = noise_increase(tod, decoded)
    assert np.nanmedian(increases) <= 0.011
    assert np.nanpercentile(increases, 95) <= 0.02
    assert size / np.isfinite(increases).mean() <= most_bits


def test_the_error_is_white_independent_and_bounded():
    tod = simulate(32, 16384, glitches=True, planet=True).astype(float)
    tod[1] = tod[0]
    blob = codec.compress(tod, max_noise=0.01)
    errors = codec.decompress(blob) - tod
    _, power = signal.welch(errors, nperseg=64, detrend=False)
    assert np.ptp(power.mean(axis=0)[1:-1]) < 0.06 * power.mean()
    assert np.abs(np.corrcoef(errors) - np.eye(32)).max() < 0.04
    reported = np.repeat(np.array([receipt.error for receipt in receipts(blob)]).T, 4096, axis=1)
    assert 3 < np.abs(errors / reported).max() < 4.2


@pytest.mark.parametrize("peak", [1, 3, 10, 1e4])
def test_gain_is_one_at_any_brightness(peak):
    source = peak * (np.arange(16384) % 16 == 0) * np.ones((256, 1))
    tod = simulate(256, 16384, atmosphere=False) + source * np.sign(noise(256, 16384))
    decoded, _ = round_trip(tod, max_noise=0.01)
    assert gain(tod, decoded, source * np.sign(noise(256, 16384))) == pytest.approx(1, abs=0.001)


@pytest.mark.parametrize("unit", [1, 0.37])
def test_a_coarse_grid_causes_no_bias(unit):
    counts = np.rint(2.5 * noise(64, 16384))
    errors = round_trip(counts * unit, max_noise=0.01)[0] / unit - counts
    assert rms(errors) > 0.3
    for value in range(-3, 4):
        assert abs(errors[counts == value].mean()) < 0.005


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
@pytest.mark.parametrize("counts", [0.4, 1, 1.6, 2, 3])
def test_integers_travel_exactly_when_that_is_no_larger(counts, dtype):
    tod = np.rint(counts * noise(32, 16384)).astype(dtype)
    decoded, size = round_trip(tod, max_noise=0.01)
    exact_size = round_trip(tod.astype(np.int16), lossless=True)[1]
    assert size < exact_size + 0.005
    assert np.array_equal(decoded, tod) == (exact_size < 2.9)


def test_the_band_decides_the_floor():
    tod = signal.lfilter([1, 0.8], [1], noise(16, 16384))
    band = (0.4, 0.5)
    decoded, _ = round_trip(tod, max_noise=0.01, band=band)
    middle = abs(1 + 0.8 * np.exp(2j * np.pi * 0.45))
    assert 0.008 < np.hypot(1, rms(decoded - tod) / middle) - 1 < 0.0105
    assert np.median(noise_increase(tod, decoded)) < 0.001


@pytest.mark.parametrize(("name", "flac_bits"), [("deshima_raw_iq", 3.82), ("tes_umux_nist", 4.27)])
def test_lossless_recordings_beat_flac(name, flac_bits):
    tod = np.load(recording(f"{name}.npz"))["data"]
    decoded, size = round_trip(tod, lossless=True)
    assert decoded.dtype == tod.dtype
    assert np.array_equal(decoded, tod)
    assert size < 0.95 * flac_bits


@pytest.mark.parametrize("counts", [0.5, 3, 100, 1e4, 5e5])
@pytest.mark.parametrize("shift", [0, 8])
def test_lossless_integers_come_close_to_their_entropy(counts, shift):
    tod = np.rint(counts * noise(16, 8192)).astype(np.int32) << shift
    decoded, size = round_trip(tod, lossless=True)
    assert np.array_equal(decoded, tod)
    assert size < np.log2(2 * np.pi * np.e * (counts**2 + 1 / 12)) / 2 + 0.05
