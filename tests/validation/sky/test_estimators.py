import numpy as np
import pytest
from scipy import integrate, stats

from todpack.validation._sky import check
from todpack.validation._sky.estimators import theory
from todpack.validation._sky.estimators.matched_filter import STRIP, MatchedFilter
from todpack.validation._sky.estimators.spectra import fit_amplitude, worst_amplitude
from todpack.validation._sky.paper_tables import PUBLISHED
from todpack.validation._sky.simulation.noise import DENSE, REAL, SIGMAS, WHITE
from todpack.validation._sky.simulation.observe import observe
from todpack.validation._sky.simulation.round_trip import PLAIN, Levels
from todpack.validation._sky.sphere.patch import Patch
from todpack.validation._sky.sphere.sht import SpectrumEstimator
from todpack.validation._sky.workers import Workers


def rng():
    return np.random.default_rng(0)


def test_low_frequency_noise_in_a_map_is_as_predicted():
    patch, band = Patch.square(2048, 400), (3000, 5000)
    observed = observe(
        patch, np.zeros((1, *patch.shape), np.float32), REAL, 55, [], Workers(1), rng()
    )
    estimator = SpectrumEstimator(patch, band[1])
    spectra = estimator.spectra(estimator.alm(observed.noise), lowest_m=band[0])
    found = estimator.bin(spectra, np.array(band), band[0])
    white = SIGMAS[0] ** 2 * patch.pixel_area * np.mean(1 / observed.hits)
    expected = white * theory.map_power(patch, REAL, 0, band, band[0])
    assert expected - white > 20 * found.error.item()
    assert found.power.item() == pytest.approx(expected, abs=4 * found.error.item())


@pytest.mark.parametrize("kind", ["cluster", "point"])
def test_the_matched_filter_is_unbiased_and_knows_its_noise(kind):
    matched = MatchedFilter(kind, np.zeros(10), pixel_variance=4)
    peaks = np.zeros(STRIP.shape)
    peaks[20, 50] = 7
    assert matched.place(peaks).max() == pytest.approx(7, rel=0.01)
    assert matched(matched.place(peaks))[20, 50] == pytest.approx(7, rel=0.001)
    noise = [matched(2 * part) for part in rng().standard_normal((20, *STRIP.shape))]
    assert np.std(noise) == pytest.approx(matched.sigma, rel=0.03)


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


@pytest.mark.parametrize("peak", [0.0, 0.5, -3.0, 6.0])
def test_response_is_the_mean_over_the_noise(peak):
    def decoded(x):
        return (x if abs(x) > 4 else 1.2 * np.sign(x)) * stats.norm.pdf(x - peak)

    expected, _ = integrate.quad(decoded, -20, 20, points=(-4, 0, 4))
    levels = Levels(np.array([0.0]), np.array([-1.2, 1.2]))
    assert theory.response(levels, np.array(peak), escape=4) == pytest.approx(expected, abs=1e-7)


def test_the_ideal_quantiser_is_lloyd_maxs_with_unit_gain():
    levels = theory.IDEAL_3_BITS.values / theory.GAMMA[3]
    edges = np.array([-np.inf, *theory.IDEAL_3_BITS.thresholds, np.inf])
    assert (levels[1:] + levels[:-1]) / 2 == pytest.approx(edges[1:-1], abs=1e-5)
    assert stats.truncnorm.mean(edges[:-1], edges[1:]) == pytest.approx(levels, abs=1e-5)
    gain = theory.response(theory.IDEAL_3_BITS, np.array(0.001), np.inf) / 0.001
    assert gain == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(("fit", "rows"), [(worst_amplitude, 8), (fit_amplitude, 32)])
def test_pure_noise_passes_as_leakage_no_more_often_than_it_should(monkeypatch, fit, rows):
    # At 4.5σ no test could count the alarms. At 2.5σ there should be 25 ± 5.
    monkeypatch.setattr(check, "SIGMAS_ALLOWED", 2.5)
    random, alarms = rng(), 0
    for _ in range(2000):
        template, noise = random.standard_normal((2, rows, 400), np.float32)
        found = fit(template * random.uniform(0.5, 2, (rows, 1)), noise)
        alarms += abs(found.value) > found.margin
    assert 10 <= alarms <= 40


def test_the_one_pair_that_leaks_is_found():
    sums, differences = rng().standard_normal((2, 32, 10_000), np.float32)
    differences[7] -= 0.08 * sums[7]
    found = worst_amplitude(sums, differences)
    assert found.value == pytest.approx(-0.08, abs=0.03)
    assert abs(found.value) > found.margin
