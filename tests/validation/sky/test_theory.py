import numpy as np
import pytest
from scipy import integrate, signal, stats

from todpack.validation._sky.checks.power_spectra import check_sky
from todpack.validation._sky.estimators import theory
from todpack.validation._sky.paper_tables import PUBLISHED
from todpack.validation._sky.simulation import cmb
from todpack.validation._sky.simulation.noise import (
    DENSE,
    RATE,
    REAL,
    SIGMAS,
    WHITE,
    complex_normal,
)
from todpack.validation._sky.simulation.round_trip import PLAIN, Levels


@pytest.mark.parametrize(
    ("noise", "percents"),
    [(WHITE, (25.33, 6.448, 1.774)), (DENSE, (23.6, 5.96, 1.64)), (REAL, (27.2, 6.97, 1.92))],
)
def test_predicted_increases(noise, percents):
    found = [100 * theory.scan_increase(settings, noise, (6000, 10000)) for settings in PLAIN]
    assert found == pytest.approx(percents, rel=0.005)


def test_the_published_rows_average_to_the_papers_headline():
    for noise, headline in {"white": (25.13, 6.40, 1.76), "1/f": (24.4, 6.21, 1.71)}.items():
        rows = np.array([row for key, row in PUBLISHED.items() if key[0] == noise])
        assert 100 * rows[..., 0].mean(axis=0) == pytest.approx(headline, rel=0.004)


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


@pytest.mark.parametrize("peak", [0.0, 0.5, -3.0, 6.0])
def test_response_is_the_mean_over_the_noise(peak):
    def decoded(x):
        return (x if abs(x) > 4 else 1.2 * np.sign(x)) * stats.norm.pdf(x - peak)

    expected, _ = integrate.quad(decoded, -20, 20, points=(-4, 0, 4))
    levels = Levels(np.array([0.0]), np.array([-1.2, 1.2]))
    assert theory.response(levels, np.array(peak), escape=4) == pytest.approx(expected, abs=1e-7)


def test_the_sky_has_plancks_first_peak(lab):
    ell = np.arange(lab.cmb.shape[1])
    power = ell * (ell + 1) * lab.cmb[0] / (2 * np.pi)
    assert power.argmax() == pytest.approx(220, abs=3)
    assert power.max() == pytest.approx(5720, rel=0.01)


def test_the_realisation_has_cambs_power(lab):
    check_sky(lab)
    assert [check.value for check in lab.findings.checks] == pytest.approx([1, 1, 1], abs=0.1)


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
