import numpy as np
import pytest
from ducc0.healpix import Healpix_Base
from scipy import signal, stats

from todpack.validation._sky.checks.power_spectra import check_sky
from todpack.validation._sky.simulation import cmb
from todpack.validation._sky.simulation import observe as observe_module
from todpack.validation._sky.simulation.deep_maps import draw_maps
from todpack.validation._sky.simulation.focal_plane import build_focal_plane
from todpack.validation._sky.simulation.hidden_floors import SCENES, white_array
from todpack.validation._sky.simulation.noise import RATE, REAL, SIGMAS, WHITE, complex_normal
from todpack.validation._sky.simulation.observe import observe
from todpack.validation._sky.simulation.round_trip import PLAIN, Levels
from todpack.validation._sky.simulation.scan import Sweep
from todpack.validation._sky.sphere.patch import Patch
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
    monkeypatch.setattr(observe_module, "_SAMPLES_PER_JOB", 20_000)
    sky = 1e5 * rng().standard_normal((3, *PATCH.shape), np.float32)
    observed = observe(PATCH, sky, WHITE, 160, [], Workers(1), rng())
    np.testing.assert_allclose(observed.hits, 160, atol=3)
    seconds = 160 / 152
    assert observed.noise.std(axis=(1, 2)) * seconds**0.5 == pytest.approx(
        [500, 707, 707], rel=0.02
    )


def test_the_number_of_threads_changes_nothing():
    sky = np.zeros((3, *PATCH.shape), np.float32)
    one, three = (observe(PATCH, sky, REAL, 20, PLAIN[:1], Workers(n), rng()) for n in (1, 3))
    np.testing.assert_array_equal(one.noise, three.noise)
    np.testing.assert_array_equal(one.added["plain-1"], three.added["plain-1"])


def test_drawn_maps_follow_the_distribution_of_explicit_samples():
    levels = {
        "two": Levels(np.array([0.0]), np.array([-1.0, 1.0])),
        "four": Levels(np.array([-0.8, 0.0, 0.8]), np.array([-2.0, -0.5, 0.5, 2.0])),
    }
    sky = np.full((1, *PATCH.shape), 0.7 * SIGMAS[0], np.float32)
    observed = draw_maps(PATCH, sky, WHITE, 100, levels, Workers(1), rng())
    drawn = np.stack([m.ravel() for m in (observed.noise, *observed.added.values())]) / SIGMAS[0]

    x = 0.7 + rng().standard_normal(10**6)
    errors = [t.values[np.digitize(x, t.thresholds)] - x for t in levels.values()]
    explicit = np.stack([x - 0.7, *errors])
    np.testing.assert_allclose(drawn.mean(axis=1), explicit.mean(axis=1), atol=0.005)
    np.testing.assert_allclose(100 * np.cov(drawn), np.cov(explicit), rtol=0.04, atol=0.015)


def test_the_array_pipeline_recovers_the_sky_from_under_the_atmosphere():
    focal_plane = build_focal_plane(PATCH, rng())
    sky = rng().standard_normal((3, *PATCH.shape), np.float32) * 1e5
    maps = focal_plane.maps_of(focal_plane.read_out(sky))
    assert np.diag(np.corrcoef(maps.reshape(3, -1), sky.reshape(3, -1)), 3).min() > 0.95

    sums, differences = focal_plane.reduce(focal_plane.background)
    white = SIGMAS[0] / np.sqrt(2)
    assert focal_plane.flags.any()
    assert sums.std() > 1.2 * white
    assert differences.std() == pytest.approx(white, rel=0.01)
    assert abs(differences).max() < 6 * white


@pytest.mark.parametrize("make", SCENES)
def test_a_hidden_floor_is_all_that_reaches_the_map(make):
    random = rng()
    white = white_array(random)
    scene = make(white, random)
    assert scene.focal_plane.background.std() > 3 * SIGMAS[0]
    floors = scene.maps_of(white.background)
    for stokes, found in scene.maps_of(scene.focal_plane.background).items():
        assert (found - floors[stokes]).std() < 0.01 * floors[stokes].std()


def test_a_sound_codecs_levels_are_symmetric(context):
    # Chance asymmetry in the probe would be an offset far above the deepest map's noise.
    for levels in context.levels.values():
        np.testing.assert_allclose(levels.values, -levels.values[::-1], atol=1e-6)
        np.testing.assert_allclose(levels.thresholds, -levels.thresholds[::-1], atol=1e-6)


@pytest.mark.parametrize(("stokes", "knee"), [(0, 1800.0), (1, 90.0), (2, 90.0)])
def test_power_doubles_at_the_papers_knees(stokes, knee):
    assert REAL.power(np.array(knee), stokes) == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("noise", [WHITE, REAL])
def test_timestreams_have_the_models_spectrum(noise):
    tod = noise.draw(np.random.default_rng(0), 2**22 + 1, stokes=0)
    assert tod.shape == (2**22 + 1,)
    assert tod.var(dtype=float) / SIGMAS[0] ** 2 == pytest.approx(noise.variance(0), rel=0.005)
    hertz, power = signal.welch(tod, RATE, nperseg=1024)
    model = 2 * 500**2 * noise.power(hertz / (RATE / 2) * noise.nyquist, 0)
    np.testing.assert_allclose(power[8:-1], model[8:-1], rtol=0.07)


def test_the_random_numbers_are_normal_and_independent():
    values = complex_normal(np.random.default_rng(0), 10**6)
    assert stats.kstest(values.view(np.float32), "norm").pvalue > 1e-3
    assert abs(np.corrcoef(values.real**2, values.imag**2)[0, 1]) < 0.004


def test_the_sky_has_plancks_first_peak(context):
    ell = np.arange(context.cmb.shape[1])
    power = ell * (ell + 1) * context.cmb[0] / (2 * np.pi)
    assert power.argmax() == pytest.approx(220, abs=3)
    assert power.max() == pytest.approx(5720, rel=0.01)


def test_the_realisation_has_cambs_power(context):
    check_sky(context)
    assert [check.value for check in context.results.checks] == pytest.approx([1, 1, 1], abs=0.1)


def test_spectra_are_cached_and_survive_a_bad_cache(monkeypatch, tmp_path):
    runs = []
    monkeypatch.setattr(cmb, "_run_camb", lambda lmax: runs.append(lmax) or np.ones((4, lmax + 1)))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert (cmb.cmb_spectra(9) == cmb.cmb_spectra(9)).all()
    assert len(runs) == 1

    [cached] = (tmp_path / "todpack").iterdir()
    cached.write_bytes(cached.read_bytes().replace(np.float64(1).tobytes(), bytes(8), 1))
    assert (cmb.cmb_spectra(9) == 1).all()
    monkeypatch.setenv("XDG_CACHE_HOME", str(cached))
    assert (cmb.cmb_spectra(9) == 1).all()
    assert len(runs) == 3
