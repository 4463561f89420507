import numpy as np
import pytest
from ducc0.healpix import Healpix_Base

from todpack.validation._sky.estimators import theory
from todpack.validation._sky.estimators.matched_filter import STRIP, MatchedFilter
from todpack.validation._sky.simulation import observe as _stream
from todpack.validation._sky.simulation.deep_maps import draw
from todpack.validation._sky.simulation.focal_plane import build_array
from todpack.validation._sky.simulation.noise import REAL, SIGMAS, WHITE
from todpack.validation._sky.simulation.observe import observe
from todpack.validation._sky.simulation.round_trip import PLAIN, Levels
from todpack.validation._sky.simulation.scan import Sweep
from todpack.validation._sky.sphere.patch import Patch
from todpack.validation._sky.sphere.sht import Analyser
from todpack.validation._sky.workers import Workers

PATCH = Patch.square(4096, 4)


def rng():
    return np.random.default_rng(0)


def test_every_scan_of_a_sweep_sees_the_pixels_that_healpix_names():
    sphere, (rings, columns) = Healpix_Base(PATCH.nside, "RING"), PATCH.shape
    sweep = Sweep.at(PATCH, 500, down=1.37, along=0.4123)
    sky = np.arange((rings + 1) * columns, dtype=np.float32).reshape(-1, columns)
    scans = np.zeros((rings // 2, 500), np.float32)
    sweep.add_sky(scans, sky)

    z = np.cos(PATCH.theta[0]) - (1.37 + 2 * np.arange(len(scans)))[:, None] * PATCH.ring_step
    phi = np.arange(490) * PATCH.width / 500 + 0.4123 * PATCH.column_step
    pixels = sphere.ang2pix(np.stack(np.broadcast_arrays(np.arccos(z), phi), axis=-1))
    first = sphere.ang2pix(np.array([PATCH.theta[0], PATCH.phi0[0]]))
    ring, column = np.divmod(pixels - first, 4 * PATCH.nside)
    np.testing.assert_array_equal(scans[:, :490], ring * columns + column)


def test_maps_are_the_sky_plus_500_microkelvin_root_seconds(monkeypatch):
    monkeypatch.setattr(_stream, "_SAMPLES_PER_JOB", 20_000)
    sky = 1e5 * rng().standard_normal((3, *PATCH.shape), np.float32)
    seen = observe(PATCH, sky, WHITE, 160, [], Workers(1), rng())
    np.testing.assert_allclose(seen.hits, 160, atol=3)
    seconds = 160 / 152
    assert seen.noise.std(axis=(1, 2)) * seconds**0.5 == pytest.approx([500, 707, 707], rel=0.02)


def test_the_number_of_threads_changes_nothing():
    sky = np.zeros((3, *PATCH.shape), np.float32)
    one, three = (observe(PATCH, sky, REAL, 20, PLAIN[:1], Workers(n), rng()) for n in (1, 3))
    np.testing.assert_array_equal(one.noise, three.noise)
    np.testing.assert_array_equal(one.added["plain-1"], three.added["plain-1"])


def test_low_frequency_noise_in_a_map_is_as_predicted():
    patch, band = Patch.square(2048, 400), (3000, 5000)
    seen = observe(patch, np.zeros((1, *patch.shape), np.float32), REAL, 55, [], Workers(1), rng())
    analyser = Analyser(patch, band[1])
    spectra = analyser.spectra(analyser.alm(seen.noise), lowest_m=band[0])
    found = analyser.bin(spectra, np.array(band), band[0])
    white = SIGMAS[0] ** 2 * patch.pixel_area * np.mean(1 / seen.hits)
    expected = white * theory.map_power(patch, REAL, 0, band, band[0])
    assert expected - white > 20 * found.error.item()
    assert found.power.item() == pytest.approx(expected, abs=4 * found.error.item())


def test_drawn_maps_follow_the_distribution_of_explicit_samples():
    levels = {
        "two": Levels(np.array([0.0]), np.array([-1.0, 1.0])),
        "four": Levels(np.array([-0.8, 0.0, 0.8]), np.array([-2.0, -0.5, 0.5, 2.0])),
    }
    sky = np.full((1, *PATCH.shape), 0.7 * SIGMAS[0], np.float32)
    seen = draw(PATCH, sky, WHITE, 100, levels, Workers(1), rng())
    drawn = np.stack([m.ravel() for m in (seen.noise, *seen.added.values())]) / SIGMAS[0]

    x = 0.7 + rng().standard_normal(10**6)
    errors = [t.values[np.digitize(x, t.thresholds)] - x for t in levels.values()]
    explicit = np.stack([x - 0.7, *errors])
    np.testing.assert_allclose(drawn.mean(axis=1), explicit.mean(axis=1), atol=0.005)
    np.testing.assert_allclose(100 * np.cov(drawn), np.cov(explicit), rtol=0.04, atol=0.015)


def test_the_array_pipeline_recovers_the_sky_from_under_the_atmosphere():
    array = build_array(PATCH, rng())
    sky = rng().standard_normal((3, *PATCH.shape), np.float32) * 1e5
    maps = array.make_maps(*array.reduce(array.read_out(sky)))
    assert np.diag(np.corrcoef(maps.reshape(3, -1), sky.reshape(3, -1)), 3).min() > 0.95

    sums, differences = array.reduce(array.background)
    white = SIGMAS[0] / np.sqrt(2)
    assert array.flags.any()
    assert sums.std() > 1.2 * white
    assert differences.std() == pytest.approx(white, rel=0.01)
    assert abs(differences).max() < 6 * white


@pytest.mark.parametrize("kind", ["cluster", "point"])
def test_the_matched_filter_is_unbiased_and_knows_its_noise(kind):
    matched = MatchedFilter(kind, np.zeros(10), pixel_variance=4)
    peaks = np.zeros(STRIP.shape)
    peaks[20, 50] = 7
    assert matched.place(peaks).max() == pytest.approx(7, rel=0.01)
    assert matched(matched.place(peaks))[20, 50] == pytest.approx(7, rel=0.001)
    noise = [matched(2 * part) for part in rng().standard_normal((20, *STRIP.shape))]
    assert np.std(noise) == pytest.approx(matched.sigma, rel=0.03)
