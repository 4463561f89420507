"""The noise floor, against scenes whose true noise is known."""

import numpy as np
import pytest

from support import recording
from support.scenes import SCENES
from todpack.validation import noise_floor, noise_increase, simulate, white_level

pytestmark = pytest.mark.filterwarnings("error")

# The median's tolerance and the worst detector's. The lowest band alone has few bins, and each
# edge of a scan costs a block or two of its quiet part.
LOOSER = {"excess_noise": (0.02, 0.12), "rising_noise": (0.02, 0.12), "scan_noise": (0.05, 0.09)}


def assert_near(ratios, median=0.01, worst=0.05):
    assert np.median(ratios) == pytest.approx(1, abs=median)
    np.testing.assert_allclose(ratios, 1, atol=worst)


@pytest.mark.parametrize("name", SCENES)
def test_the_floor_is_the_true_noise(name):
    scene = SCENES[name](detectors=64 if name == "common_mode_removed" else 32)
    assert_near(noise_floor(scene.data) / scene.floor, *LOOSER.get(name, (0.015, 0.05)))


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("common_noise", {"modes": 3, "spread": 0.3, "height": 10}),
        ("pair_noise", {"detectors": 2}),
        ("pair_noise", {"height": 0.7}),
        ("planet_raster", {"jitter": 0.5, "width": 1.5, "period": 400}),
        ("glitches", {"peak": 1e9, "decay": 0.5}),
        ("noise_step", {"depth": 1.5}),
        ("noise_step", {"depth": 0.01}),
        ("copied_detector", {"copies": 12, "detectors": 32}),
        ("summed_detectors", {"terms": 3, "detectors": 4}),
    ],
)
def test_harder_scenes(name, parameters):
    scene = SCENES[name](**{"detectors": 16} | parameters)
    assert_near(noise_floor(scene.data) / scene.floor, 0.02, 0.06)


def test_partners_are_found_anywhere_in_a_large_array():
    scene = SCENES["pair_noise"](1100, 2048, shuffled=True)
    assert_near(noise_floor(scene.data), 0.01, 0.15)


def test_a_copy_has_the_floor_of_its_original():
    tod = SCENES["common_noise"](8).data
    tod[5] = 7 - 2 * tod[1]
    assert_near(noise_floor(tod) / [1, 1, 1, 1, 1, 2, 1, 1])


def test_on_white_noise_it_is_the_white_level():
    tod = SCENES["white"](128, 8192).data * np.geomspace(1e-3, 1e3, 128)[:, None]
    assert_near(noise_floor(tod) / white_level(tod), 0.01, 0.07)


@pytest.mark.parametrize("samples", [256, 600, 2000])
def test_short_data_does_not_read_low(samples):
    assert np.median(noise_floor(SCENES["white"](256, samples).data)) == pytest.approx(1, abs=0.02)


def test_a_raw_array_has_the_floor_of_its_detectors():
    assert_near(noise_floor(simulate(16, 16384, glitches=True, planet=True, hwp=True)), 0.02, 0.06)


def test_a_phase_in_radians_is_unwrapped():
    phase = np.pi + 0.01 * SCENES["white"](4).data
    assert_near(noise_floor(np.angle(np.exp(1j * phase))) / 0.01)


def test_holes_rails_and_jumps_are_not_noise():
    tod = SCENES["white"](6).data
    tod[0, 3000:9000], tod[1, 1000::700], tod[2, 5003:7001] = np.nan, np.inf, 0
    tod[3, 8000:] += 1e7
    tod[4, 2000:6000] = np.linspace(0, 1, 4000)
    tod[5, 100] = 1e300
    assert_near(noise_floor(tod), 0.02)


def test_noise_under_one_count_keeps_its_level():
    counts = np.rint(0.22 * SCENES["white"](4).data).astype(np.int8)
    assert_near(noise_floor(counts) / counts.std(axis=1), 0.02)


def test_a_stated_band_confines_the_search():
    noise = np.fft.rfft(SCENES["white"](16).data)
    tod = np.fft.irfft(noise * np.where(np.fft.rfftfreq(16384) < 0.07, 1, 3))
    assert_near(noise_floor(tod), 0.02, 0.06)
    assert_near(noise_floor(tod, (0.1, 0.25)) / 3)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_any_units(scale):
    tod = SCENES["scan_noise"](4, 4000).data
    np.testing.assert_allclose(noise_floor(scale * tod) / scale, noise_floor(tod), rtol=1e-4)


@pytest.mark.parametrize("samples", [0, 1, 5, 127, 128, 300, 5000])
def test_it_is_dead_or_unknown_where_the_white_level_is(samples):
    tod = SCENES["white"](6, samples).data
    tod[0], tod[1], tod[2], tod[3, ::100] = 7, np.nan, np.arange(samples), np.nan
    floor, white = noise_floor(tod), white_level(tod)
    np.testing.assert_array_equal(np.sign(floor), np.sign(white))
    assert noise_floor(tod[5]).shape == (1,)
    assert noise_floor(tod[:0]).shape == (0,)


def test_an_error_must_follow_a_step_in_the_noise():
    scene = SCENES["noise_step"](8, depth=10, at=0.5)
    sigma = np.repeat([1, 10], 8192)
    error = np.sqrt(1.01**2 - 1) * np.random.default_rng(1).standard_normal(scene.data.shape)
    assert_near(noise_increase(scene.data, scene.data + sigma * error) / 0.01, 0.03, 0.08)
    blind = noise_increase(scene.data, scene.data + white_level(scene.data)[:, None] * error)
    assert blind.min() > 0.2


def test_a_glitch_does_not_excuse_an_error():
    tod = SCENES["white"](4).data
    tod[:, 5000:5040] *= 1000
    error = np.zeros(tod.shape)
    error[:, 5000:5040] = 3
    expected = np.sqrt(1 + np.mean(error**2)) - 1
    assert_near(noise_increase(tod, tod + error) / expected, 0.05, 0.08)


@pytest.mark.parametrize(("length", "height"), [(4, 1000), (10, 100), (40, 30), (200, 10)])
def test_a_burst_in_every_detector_at_once_is_not_shared_noise(length, height):
    tod = SCENES["white"](128, 4096).data
    tod[:, 2000 : 2000 + length] *= height
    is_noise = length > 128
    assert_near(noise_floor(tod) * np.sqrt(1 - is_noise * length / 4096), 0.015, 0.1)


def test_bursts_that_the_array_shares_do_not_raise_the_floor():
    tod = SCENES["white"](16).data + SCENES["scan_noise"](1, seed=1).data
    assert_near(noise_floor(tod), 0.02, 0.06)
    assert_near(noise_increase(tod, tod + np.sqrt(1.01**2 - 1)) / 0.01, 0.04, 0.12)


def test_a_simulated_atmosphere_leaves_the_white_level():
    tod = np.load(recording("toast_atm.npz"))["data"]
    assert_near(noise_floor(tod) / white_level(tod))
