"""What is kept of noisy deviations."""

import numpy as np
import pytest

from support.codec import noise
from todpack.codec._analysis.noise.significance import keep_significant

SCATTER = 0.1


def kept(deviations, coded=None):
    coded = np.ones(len(deviations), np.int32) if coded is None else np.int32(coded)
    keep_significant(
        lines := np.array([deviations]), np.full((1, len(coded)), SCATTER**2), coded, 1
    )
    return lines[0]


def test_chance_is_dropped_and_one_low_track_is_kept():
    deviations = SCATTER * noise(200).clip(-3, 3)
    deviations[7] = -1
    assert kept(deviations) == pytest.approx(-1.0 * (np.arange(200) == 7))


@pytest.mark.parametrize("tracks", [1, 2, 3, 16, 17, 200])
@pytest.mark.parametrize("decimals", [2, 9])
def test_a_low_array_gets_its_median(tracks, decimals):
    deviations = np.round(SCATTER / 9 * noise(tracks) - 1, decimals)
    assert kept(deviations) == pytest.approx(np.median(deviations))


def test_idle_and_unknown_tracks_neither_count_nor_get_anything():
    assert kept(np.array([-1, np.nan, -np.inf, 5, 5]), [1, 1, 1, 0, 0]).tolist() == [-1, 0, 0, 0, 0]
    assert not kept(np.ones(3), [0, 0, 0]).any()
