from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from todpack.codec import InputError
from todpack.validation import gain, noise_floor, noise_increase, simulate, white_level
from todpack.validation._measures import WhiteMeter, median_and_p95

TOD = simulate(5, 3000, glitches=True).astype(np.float64)
ERROR = 0.2 * np.random.default_rng(1).standard_normal(TOD.shape)


@pytest.mark.parametrize("band", [(0.1, 0.25), (0.02, 0.05), (0.3, 0.5)])
def test_white_level_is_the_median_of_welchs_spectrum(band):
    frequency, power = signal.welch(TOD, nperseg=256, detrend="linear")
    inside = (frequency >= band[0]) & (frequency <= band[1])
    expected = np.sqrt(np.median(power[:, inside], axis=1) / 2)
    np.testing.assert_allclose(white_level(TOD, band), expected, rtol=1e-9)


@given(st.lists(st.integers(0, 3000), max_size=6))
def test_the_meter_does_not_depend_on_the_cuts(cuts):
    white = WhiteMeter(len(TOD))
    for start, stop in pairwise([0, *sorted(cuts), 3000]):
        white.add(TOD[:, start:stop])
    np.testing.assert_allclose(white.level, white_level(TOD), rtol=1e-9)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_noise_increase_is_relative_to_the_floor_in_any_units(scale):
    error = 0.2 * np.sign(ERROR)
    expected = np.hypot(1, 0.2 / noise_floor(TOD)) - 1
    measured = noise_increase(scale * TOD, scale * (TOD + error))
    np.testing.assert_allclose(measured, expected, rtol=1e-6)
    assert 0.015 < np.median(measured) < 0.025 < TOD.std(axis=1).min() / 100


def test_dead_detectors_have_no_figure_and_a_lost_nan_is_infinite():
    tod = TOD.copy()
    tod[0], tod[1], tod[2] = 7, np.nan, np.arange(3000)
    tod[3:, 100] = np.nan
    decoded = tod.copy()
    decoded[4, 100] = 0
    increases = noise_increase(tod, decoded)
    np.testing.assert_array_equal(increases, [np.nan, np.nan, np.nan, 0, np.inf])
    assert median_and_p95(increases)[1] == np.inf


def test_unsigned_errors_do_not_wrap():
    counts = np.random.default_rng(0).integers(10, 20, 2000).astype(np.uint8)
    assert noise_increase(counts, counts - 1) == noise_increase(counts, counts + 1)


def test_gain_is_the_share_of_the_signal_that_comes_back():
    assert gain(TOD + ERROR, TOD + 0.9 * ERROR, ERROR) == pytest.approx(0.9)
    with pytest.raises(InputError, match="zero everywhere"):
        gain(TOD, TOD, np.zeros_like(TOD))


@pytest.mark.parametrize("samples", [3000, 70_000])
def test_shapes_must_agree(samples):
    tod = np.ones((3, samples))
    for original, decoded in ((tod[:2], tod), (tod, tod[1:]), (tod, tod[:, 1:])):
        with pytest.raises(InputError, match="one shape"):
            noise_increase(original, decoded)


def test_masked_samples_are_missing():
    tod = np.random.default_rng(0).standard_normal((4, 8192))
    tod[:, ::1000] = 1e6
    masked = np.ma.masked_greater(tod, 100)
    assert white_level(masked) == pytest.approx(1, rel=0.1)
    assert noise_floor(masked) == pytest.approx(1, rel=0.1)
    assert noise_increase(masked, masked + 0.1) == pytest.approx(0.005, rel=0.2)


@pytest.mark.parametrize("band", [(10, 40), (0.25, 0.1)])
def test_a_band_without_frequencies_is_refused(band):
    tod = np.ones((2, 512))
    for measure in (white_level, noise_floor, lambda tod, band: noise_increase(tod, tod, band)):
        with pytest.raises(InputError, match="fractions of the sample rate"):
            measure(tod, band)


def test_the_rounding_of_wide_integers_is_an_error():
    counts = 2**60 + np.arange(1, 101)
    assert gain(counts, counts.astype(float), np.ones(100)) == 1 - 50.5
