"""The trellis search, against every path that the code allows."""

import numpy as np
import pytest

from support.codec import noise
from todpack.codec._coders.tcq import DISTORTION, choose_points
from todpack.codec._model.lpc import MAX_ORDER, Predictor, TrackModel
from todpack.codec._model.piecewise import PiecewiseScale
from todpack.codec._simd.vector import LANES

SEEDS = np.arange(LANES, dtype=np.int32) * 7919


def search(samples, on_trellis=1):
    """The points for (time, 16) samples at a step of 1, and the dithered samples that they fit."""
    length, zeros, unit = len(samples), np.zeros(LANES, np.int32), np.ones(LANES)
    predictor = Predictor(zeros, zeros, np.zeros((MAX_ORDER, LANES), np.int32))
    scale = PiecewiseScale.of(unit)
    model = TrackModel(length, zeros + 1, predictor, scale, scale, zeros + on_trellis, SEEDS)
    points = choose_points(samples[None].astype(np.float32), model)[0].copy()
    state, dither = SEEDS.view(np.uint32), []
    for _ in range(length):
        state = state * np.uint32(1664525) + np.uint32(1013904223)
        dither.append(4 * ((state >> 16) / 2**16 - 0.5))
    return points, samples + on_trellis * np.array(dither)


def follow(states, points):
    return (states >> 1) ^ (18 * (points & 1)) ^ (2 * (points & 2))


def test_no_allowed_path_is_nearer():
    points, targets = search(5 * noise(16, LANES))
    for lane in range(LANES):
        states, squares, state = np.zeros(1, int), np.zeros(1), 0
        for target, chosen in zip(targets[:, lane], points[:, lane], strict=True):
            assert chosen & 1 == state & 1
            state = follow(state, chosen)
            # The two nearest points of the state's parity. Any other has a nearer twin.
            below = 2 * np.floor((target - (states & 1)) / 2).astype(int) + (states & 1)
            options = np.concatenate([below, below + 2])
            states = follow(np.tile(states, 2), options)
            squares = np.tile(squares, 2) + (options - target) ** 2
        found = ((points[:, lane] - targets[:, lane]) ** 2).sum()
        assert found == pytest.approx(squares.min(), rel=1e-4)


@pytest.mark.parametrize("size", [0, 0.3, 100])
def test_the_error_is_the_same_for_any_signal(size):
    samples = size * noise(4096, LANES) + 0.3
    points, targets = search(samples)
    errors = points - targets
    assert np.mean(errors**2) == pytest.approx(DISTORTION, rel=0.01)
    assert np.abs(errors).max() <= 2
    assert abs(errors.mean()) < 0.006
    assert abs(np.mean(errors[1:] * errors[:-1])) < 0.004


def test_a_track_off_the_trellis_is_rounded():
    samples = 50 * noise(64, LANES).astype(np.float32)
    np.testing.assert_array_equal(search(samples, on_trellis=0)[0], np.rint(samples))
