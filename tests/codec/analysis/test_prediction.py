"""The predictor fit, on processes whose best predictor is known."""

import numpy as np
import pytest
from scipy import signal

from support.codec import noise
from todpack.codec._analysis.prediction import fit_lpc
from todpack.codec._analysis.prediction.burg import NoiseTargets
from todpack.codec._analysis.prediction.fit_lpc import fit_prediction
from todpack.codec._model.lpc import MEAN_STEP
from todpack.codec._simd.vector import LANES

LENGTH = 4096
RESONANCE = [1.6, -0.9]


def process(taps):
    return signal.lfilter([1], [1, *np.negative(taps)], noise(LANES, LENGTH + 500))[:, 500:]


def fit(tracks, live=None, error=1e-6, least_residual=0):
    live = np.ones((1, LENGTH // 16, LANES), np.float32) if live is None else live
    zeros = np.zeros(LANES, np.float32)
    targets = NoiseTargets(zeros + np.float32(error), zeros + least_residual, zeros, 0.0)
    return fit_prediction(np.ascontiguousarray(tracks.T[None], np.float32), live, LENGTH, targets)


def mean_taps(predictor):
    """The first four, by Levinson's recursion."""
    taps = np.zeros((0, LANES))
    for fraction in predictor.reflections / 128:
        k = fraction * (2 - np.abs(fraction))
        taps = np.vstack([taps - k * taps[::-1], k])
    return taps.mean(axis=1)[:4]


@pytest.mark.parametrize("taps", [[], [0.95], RESONANCE, [0.3, 0, 0, -0.5]])
def test_the_taps_order_and_residual_are_found(taps):
    found = fit(process(taps) + 20)
    assert mean_taps(found.predictor) == pytest.approx(np.pad(taps, (0, 4 - len(taps))), abs=0.02)
    assert np.median(found.predictor.order) == len(taps)
    assert found.predictor.mean.mean() * MEAN_STEP == pytest.approx(20, abs=0.3)
    assert found.residual.variances[0].mean() == pytest.approx(1, rel=0.02)
    assert found.noise_gain.mean() == pytest.approx(np.sum(np.square(taps)), abs=0.1)


@pytest.mark.parametrize(("height", "least_residual"), [(130, 1), (1e4, 1), (1e4, 1e6)])
def test_float32_products_are_used_only_where_they_resolve_the_noise(height, least_residual):
    tracks = noise(LANES, LENGTH) + height * np.sin(np.arange(LENGTH) / 3 + noise(LANES, 1))
    guided, exact = (fit(tracks, least_residual=guess) for guess in (least_residual, 0))
    assert guided.residual.variances[0] == pytest.approx(exact.residual.variances[0], rel=0.003)


def test_dead_blocks_and_a_burst_do_not_mislead_the_fit():
    tracks, live = process(RESONANCE), np.ones((1, LENGTH // 16, LANES), np.float32)
    tracks[:, 800:1600], live[0, 50:100] = 0, 0
    tracks[:, 3008:3040] += 100 * noise(LANES, 32, seed=1)
    found = fit(tracks, live)
    assert mean_taps(found.predictor)[:2] == pytest.approx(RESONANCE, abs=0.03)
    assert found.residual.outlier_blocks[0, 188:190].all()


def test_an_expected_coding_error_shrinks_the_taps():
    tracks = process(RESONANCE)
    assert fit(tracks, error=1).noise_gain.mean() < fit(tracks).noise_gain.mean() / 2


@pytest.mark.parametrize(("glitch", "fits"), [(0, 1), (1e4, 2)])
def test_a_drifting_start_is_fitted_once_and_a_glitch_there_twice(monkeypatch, glitch, fits):
    calls, fit_once = [], fit_lpc.fit_once
    monkeypatch.setattr(fit_lpc, "fit_once", lambda *given: calls.append(1) or fit_once(*given))
    tracks = noise(LANES, LENGTH) + 100 * np.cos(np.arange(LENGTH) / 300)
    tracks[:, 4:8] += glitch
    found = fit(tracks)
    assert len(calls) == fits
    assert found.residual.outlier_blocks[0, 0].all()
    assert found.residual.variances[0].mean() == pytest.approx(1.1, abs=0.1)
