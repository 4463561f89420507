import numpy as np
import pytest
from ducc0 import sht
from ducc0.healpix import Healpix_Base

from todpack.validation._sky.checks.whiteness import fit_flat
from todpack.validation._sky.estimators.spectra import noise_increase
from todpack.validation._sky.simulation.cmb import realise
from todpack.validation._sky.sphere.master import ModeCoupling
from todpack.validation._sky.sphere.patch import Patch
from todpack.validation._sky.sphere.sht import SpectrumEstimator, synthesise
from todpack.validation._sky.workers import Workers

NSIDE, LMAX = 256, 600
PATCH = Patch.square(NSIDE, 600)
SPHERE = Healpix_Base(NSIDE, "RING")
ELL = np.arange(LMAX + 1)


def pixel_numbers():
    theta, phi = np.broadcast_arrays(PATCH.theta[:, None], PATCH.phi0[:, None] + PATCH.phi)
    return SPHERE.ang2pix(np.stack([theta, phi], axis=-1))


def white(rng):
    return rng.standard_normal((3, *PATCH.shape), np.float32)


def test_the_patch_is_distinct_healpix_pixels_of_the_area_asked_for():
    area = np.unique(pixel_numbers()).size * 4 * np.pi / SPHERE.npix()
    assert np.degrees(np.degrees(area)) == pytest.approx(600, rel=0.015)


def test_synthesis_matches_a_full_sky_transform():
    rng = np.random.default_rng(0)
    alm = rng.standard_normal((3, LMAX + 1, 2 * LMAX + 2), np.float32).view(np.complex64)
    alm[:, 0] = alm[:, 0].real
    packed = alm[:, *np.triu_indices(LMAX + 1)]
    full = [
        sht.synthesis(alm=part, spin=spin, lmax=LMAX, **SPHERE.sht_info())
        for part, spin in ((packed[:1], 0), (packed[1:], 2))
    ]
    expected = np.vstack(full)[:, pixel_numbers()]
    np.testing.assert_allclose(synthesise(PATCH, alm, ELL), expected, atol=1e-4 * expected.std())


def test_one_m_in_k_gives_the_bandpowers_of_all():
    maps, estimator = white(np.random.default_rng(1)), SpectrumEstimator(PATCH, LMAX)
    full = np.zeros((3, SPHERE.npix()))
    full[:, pixel_numbers()] = maps * PATCH.mask
    alm = np.vstack(
        [
            sht.adjoint_synthesis(map=part, spin=spin, lmax=LMAX, **SPHERE.sht_info())
            for part, spin in ((full[:1], 0), (full[1:], 2))
        ]
    )
    m, ell = np.triu_indices(LMAX + 1)
    sums = np.stack([np.bincount(ell, np.where(m, 2, 1) * abs(row) ** 2) for row in alm])
    spectra = sums / (2 * ELL + 1) * PATCH.pixel_area * 4 * np.pi / np.sum(PATCH.mask**2)

    edges = estimator.edges(100, LMAX)
    mine = estimator.bin(estimator.spectra(estimator.alm(maps)), edges)
    assert (abs(mine.power - estimator.bin(spectra, edges).power) < 0.3 * mine.error).all()


@pytest.mark.parametrize("lowest_m", [0, 350])
def test_error_bars_are_the_scatter_between_realisations(lowest_m):
    rng, estimator, band = np.random.default_rng(2), SpectrumEstimator(PATCH, LMAX), (350, LMAX)
    pulls = []
    for _ in range(60):
        first, second = (estimator.alm(white(rng)) for _ in range(2))
        added, control = (estimator.spectra(alm, lowest_m=lowest_m) for alm in (first, second))
        level = estimator.bin(control, np.array(band), lowest_m)
        binned = estimator.bin(estimator.spectra(first), estimator.edges(100, LMAX))
        for at in range(3):
            found = noise_increase(estimator, added[at], control[at], band, lowest_m)
            tilt, _ = fit_flat(binned, at)
            pulls.append(
                [
                    (found.value - (2**0.5 - 1)) / found.error,
                    (level.power[at, 0] - PATCH.pixel_area) / level.error[at, 0],
                    tilt.value / tilt.error,
                ]
            )
    np.testing.assert_allclose(np.std(pulls, axis=0), 1, atol=0.2)
    np.testing.assert_allclose(np.mean(pulls, axis=0), 0, atol=0.35)


def test_decoupling_takes_back_the_e_that_the_mask_turns_into_b():
    estimator, rng = SpectrumEstimator(PATCH, LMAX), np.random.default_rng(3)
    flat = np.where(ELL >= 2, 2 * np.pi / np.maximum(ELL * (ELL + 1), 1), 0)
    spectra = np.outer([3, 1, 0, 0], flat)
    edges = estimator.edges(2, LMAX + 1)
    coupling = ModeCoupling(estimator, edges)
    skies = (realise(PATCH, spectra, Workers(1), rng) for _ in range(40))
    binned = [estimator.bin(estimator.spectra(estimator.alm(sky)), edges) for sky in skies]

    def assert_mean_is(samples, expected):
        error = np.std(samples, axis=0) / np.sqrt(len(samples))
        assert (abs(np.mean(samples, axis=0) - expected) < 4 * error)[:, 1:-1].all()

    masked = np.array([found.power for found in binned])
    assert masked[:, 2, 1].mean() > 0.02 * masked[:, 1, 1].mean()
    assert_mean_is(masked, coupling.expect(spectra[:3]))
    assert_mean_is([coupling.decouple(found)[0] for found in binned], [[3], [1], [0]])
