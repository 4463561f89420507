import numpy as np
import pytest
from scipy import signal

from todpack.validation import simulate, white_level


def test_the_seed_decides_the_array():
    tod = simulate(8, 1000, seed=3)
    assert (tod.shape, tod.dtype) == ((8, 1000), np.float32)
    np.testing.assert_array_equal(tod, simulate(8, 1000, seed=3))
    assert not np.array_equal(tod, simulate(8, 1000, seed=4))


@pytest.mark.parametrize("shape", [(0, 5), (3, 0), (1, 1), (2, 7)])
def test_tiny_arrays(shape):
    tod = simulate(*shape, glitches=True, planet=True, hwp=True, anti_alias=True)
    assert tod.shape == shape
    assert np.isfinite(tod).all()


def test_atmosphere_is_shared_and_far_above_the_white_level():
    tod = simulate(32, 16384)
    assert np.median(white_level(tod)) == pytest.approx(1, abs=0.03)
    assert tod.std(axis=1).min() > 10
    assert np.corrcoef(tod).min() > 0.5
    assert simulate(32, 16384, atmosphere=False).std() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("part", "least", "most"), [("planet", 80, 101), ("glitches", 20, 101), ("hwp", 250, 430)]
)
def test_each_part_only_adds_to_the_array(part, least, most):
    added = simulate(32, 8192, **{part: True}) - simulate(32, 8192)
    assert least < added.max() < most
    assert part == "hwp" or np.mean(added == 0) > 0.9


def test_the_filter_takes_out_the_top_of_the_band():
    frequency, power = signal.welch(simulate(16, 8192, atmosphere=False, anti_alias=True))
    assert power[:, frequency > 0.45].mean() < 0.1 * power[:, frequency < 0.1].mean()
