"""σ, the white level and the receipts that report them."""

import numpy as np
import pytest

from support.codec import LOSSY, noise, receipts, rms, round_trip
from todpack import codec
from todpack.validation._measures import white_level
from todpack.validation._simulate import simulate

lossy = pytest.mark.parametrize("options", LOSSY.values(), ids=LOSSY)


def sigmas(tod, **options):
    """(frames, detectors), for an array whose frames hold all of its detectors."""
    return np.array([receipt.sigma for receipt in receipts(codec.compress(tod, **options))])


@pytest.mark.parametrize("glitches", [0, 20])
def test_sigma_is_unbiased_from_the_first_frame(glitches):
    tod = noise(256, 8192)
    rng = np.random.default_rng(1)
    for row in tod:
        row[rng.integers(8192, size=glitches)] += 10 ** rng.uniform(1, 6, glitches)
    assert sigmas(tod, bits=3, plain=True).mean(axis=1) == pytest.approx(1, abs=0.003)


def test_a_longer_window_steadies_sigma():
    tod = noise(128, 16384)
    scatter = {
        window: sigmas(tod, plain=True, frame_samples=512, window=window)[-1].std()
        for window in (512, 8192)
    }
    assert scatter[512] == pytest.approx(1 / np.sqrt(2 * 512), rel=0.2)
    assert scatter[8192] < scatter[512] / 3


def test_a_short_window_follows_a_smooth_change_within_a_frame():
    level = 2 ** np.sin(np.arange(4096) / 130)
    tod = noise(32, 4096) * level
    errors = {w: (round_trip(tod, plain=True, window=w)[0] - tod) / level for w in (64, 8192)}
    assert rms(errors[64]) < 0.2 < rms(errors[8192])


@lossy
@pytest.mark.parametrize("factor", [0.01, 0.3, 3, 100])
@pytest.mark.parametrize("place", [4096, 5000, 7500])
def test_a_step_in_the_noise_is_followed_at_once(options, factor, place):
    level = np.where(np.arange(12288) < place, 1.0, factor)
    tod = noise(32, 12288) * level
    decoded, size = round_trip(tod, **options)
    errors = (decoded - tod) / level
    most = 0.16 if "max_noise" in options else 0.2
    assert rms(errors[:, place + 32 : place + 500]) < most
    assert rms(errors[:, place - 500 : place - 32]) < most
    assert rms(errors[:, place + 32 :]) < most
    assert size < 3.3


@lossy
def test_receipts_give_the_real_error_and_white_level(options):
    tod = simulate(40, 4096, planet=True) * np.logspace(-3, 3, 40, dtype=np.float32)[:, None]
    tod[3, 1000:2500] = np.nan
    blob = codec.compress(tod, **options)
    [receipt] = receipts(blob)
    errors = np.sqrt(np.nanmean((codec.decompress(blob) - tod).astype(float) ** 2, axis=1))
    assert receipt.error == pytest.approx(errors, rel=0.005)
    assert receipt.white == pytest.approx(white_level(tod), rel=0.1)
