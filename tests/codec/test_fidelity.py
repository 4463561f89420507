"""Noise, gain and flux of the Lloyd-Max codecs."""

import numpy as np
import pytest
from scipy import signal

from support import recording
from support.codec import noise, red_noise, rms, round_trip
from todpack.validation._measures import gain, noise_increase
from todpack.validation._simulate import simulate

THEORY = {1: 0.2533, 2: 0.06448, 3: 0.01774}


@pytest.mark.parametrize("plain", [True, False])
@pytest.mark.parametrize("bits", THEORY)
def test_white_noise_meets_theory(bits, plain):
    tod = noise(128, 16384)
    decoded, size = round_trip(tod, bits=bits, plain=plain)
    assert np.median(noise_increase(tod, decoded)) == pytest.approx(THEORY[bits], rel=0.02)
    assert bits < size < bits + 0.02


@pytest.mark.parametrize("plain", [True, False])
@pytest.mark.parametrize("bits", range(4, 9))
def test_more_bits_follow_the_high_resolution_law(bits, plain):
    tod = noise(32, 8192)
    decoded, size = round_trip(tod, bits=bits, plain=plain)
    assert 0.8 < rms(decoded - tod) ** 2 / (np.pi * np.sqrt(3) / 2 / 4**bits) < 1.1
    assert bits < size < bits + 0.05


def test_plain_has_one_value_for_each_code():
    decoded, _ = round_trip(noise(32, 4096), bits=3, plain=True)
    assert {len(np.unique(row)) for row in decoded} == {8}


@pytest.mark.parametrize(("bits", "tolerance"), [(1, 0.005), (2, 0.002), (3, 0.002)])
@pytest.mark.parametrize(("plain", "atmosphere"), [(True, False), (False, False), (False, True)])
def test_a_weak_signal_keeps_its_amplitude(bits, tolerance, plain, atmosphere):
    # Counting a share of the noise itself as the signal measures the same slope, far more exactly.
    tod = simulate(256, 8192, atmosphere=atmosphere)
    own_noise = simulate(256, 8192, atmosphere=False)
    decoded, _ = round_trip(tod, bits=bits, plain=plain)
    assert gain(tod, decoded, own_noise) == pytest.approx(1, abs=tolerance)


@pytest.mark.parametrize("plain", [True, False])
def test_counts_of_noise_do_not_bias_a_weak_signal(plain):
    weak = 0.3 * np.sign(np.sin(np.arange(16384) / 2.1)) * np.ones((256, 1))
    tod = np.rint(2 * noise(256, 16384) + weak + 0.4).astype(np.int16)
    decoded, _ = round_trip(tod, bits=2, plain=plain)
    assert gain(tod, decoded, weak) == pytest.approx(1, abs=0.006)


@pytest.mark.parametrize(
    ("name", "most_noise", "most_bits"),
    [
        ("deshima_phase", 0.022, 3.2),
        ("deshima_raw_iq", 0.022, 3.25),
        ("srt_skydip", 0.026, 3.35),
        ("tes_umux_nist", 0.02, 3.15),
        ("toast_atm", 0.02, 3.15),
    ],
)
def test_real_recordings(name, most_noise, most_bits):
    tod = np.load(recording(f"{name}.npz"))["data"]
    decoded, size = round_trip(tod)
    increases = noise_increase(tod, decoded)
    assert np.nanmedian(increases) <= most_noise
    assert size / np.isfinite(increases).mean() <= most_bits


def test_a_large_array_gets_long_predictors_when_it_needs_them():
    tod = noise(320, 4096) + 0.12 * red_noise(320, 4096)
    large, small = (noise_increase(part, round_trip(part)[0]) for part in (tod, tod[:128]))
    assert np.median(large) < 1.01 * np.median(small)


@pytest.mark.parametrize("detectors", [32, 64, 400])
def test_half_wave_plate(detectors):
    tod = simulate(detectors, 8192, rate=200, hwp=True, anti_alias=True)
    decoded, size = round_trip(tod)
    assert np.median(noise_increase(tod, decoded)) <= 0.02
    assert size <= 3.3


@pytest.mark.parametrize("atmosphere", [False, True])
@pytest.mark.parametrize("width", [0.3, 1, 2, 5, 15, 50])
@pytest.mark.parametrize("peak", [10, 30, 1000, -10])
def test_bright_sources_keep_their_flux(peak, width, atmosphere):
    centres = np.random.default_rng(5).integers(300, 3800, (256, 1))
    source = peak * np.exp(-0.5 * ((np.arange(4096) - centres) / width) ** 2)
    tod = simulate(256, 4096, atmosphere=atmosphere) + source
    decoded, _ = round_trip(tod)
    aperture = np.abs(source) > 0.01 * abs(peak)
    assert abs((decoded - tod)[aperture].sum() / source.sum()) < 0.01
    assert gain(tod, decoded, source) == pytest.approx(1, abs=0.01)
    assert np.median(rms(decoded - tod, axis=1)) < 0.25


def hard_spectra():
    white, time = noise(16, 16384), np.arange(16384)
    phases = noise(16, 1, seed=4) * 3
    lines = sum(1e3 * np.sin(f * time * (1 + phases / 99) + phases) for f in (0.03, 0.31, 2.9))
    low_pass = signal.sosfilt(signal.butter(8, 0.2, output="sos"), noise(16, 16384, seed=6))
    return {
        "lines": white + lines,
        "eight decades": white + 1e4 * low_pass,
        "random walk of a random walk": white + np.cumsum(red_noise(16, 16384), axis=1) / 30,
    }


@pytest.mark.parametrize("bits", [1, 2, 3])
@pytest.mark.parametrize("name", hard_spectra())
def test_the_loop_is_stable_on_hard_spectra(name, bits):
    tod = hard_spectra()[name]
    decoded, size = round_trip(tod, bits=bits)
    plain, _ = round_trip(tod, bits=bits, plain=True)
    errors = (decoded - tod).reshape(16, 4, -1)
    assert rms(errors[:, -1]) < 1.5 * rms(errors[:, 0])
    assert rms(errors) < rms(plain - tod) / (1.5 if bits == 1 else 3)
    assert np.median(noise_increase(tod, decoded)) < 2 * THEORY[bits]
    # What 32 taps cannot predict is rescued, at more bits.
    assert size < bits + 0.3 + {"lines": 0.5, "eight decades": 2.5}.get(name, 0)


def test_errors_cancel_in_a_polarisation_pair():
    tod = simulate(64, 16384)
    own_noise = simulate(64, 16384, atmosphere=False)
    tod[1::2] = (tod - own_noise)[::2] + own_noise[1::2]
    errors = round_trip(tod)[0] - tod
    _, power = signal.welch(errors, nperseg=64, detrend=False)
    assert np.ptp(power.mean(axis=0)[1:-1]) < 0.1 * power.mean()
    assert abs(np.corrcoef(errors[::2].ravel(), errors[1::2].ravel())[0, 1]) < 0.02
