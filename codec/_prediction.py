"""A predictor and σ for each track, fitted again where a glitch or a source misled the first fit."""

from typing import NamedTuple

import numpy as np

from ._fit import Feedback, fit
from ._lanes import LANES
from ._model import Predictor
from ._samples import Array
from ._schedule import NEVER, Schedule
from ._sigma import Residual, measure_residual

# Bright blocks with less energy than this share of the rest do not disturb a fit.
_HARMLESS_EXCESS = 0.03


class Prediction(NamedTuple):
    predictor: Predictor
    noise_gain: Array
    residual: Residual
    """When predicting from the original samples. From decoded ones, their error adds to it."""


def fit_prediction(
    lanes: Array,
    shared: Array,
    live: Array,
    length: int,
    feedback: Feedback,
    window: int = NEVER,
    predictive: bool = True,
) -> Prediction:
    first = fit(lanes, shared, live, length, feedback, predictive)
    residual = measure_residual(lanes, shared, live, length, first.predictor, window)
    result = Prediction(*first, residual)
    disturbed = residual.excess > _HARMLESS_EXCESS
    for group in np.flatnonzero(disturbed.reshape(-1, LANES).any(axis=1)):
        one, tracks = slice(group, group + 1), slice(group * LANES, (group + 1) * LANES)
        quiet = live[one] * (1 - residual.bright[one])
        own = Feedback(feedback.fixed[tracks], feedback.relative, feedback.guess[tracks])
        second = fit(lanes[one], shared[one], quiet, length, own, predictive)
        again = measure_residual(
            lanes[one], shared[one], live[one], length, second.predictor, window
        )
        better = np.flatnonzero(again.cost < residual.cost[tracks])
        kept = (*first.predictor, first.noise_gain, *residual[:-1])
        for old, new in zip(kept, (*second.predictor, second.noise_gain, *again[:-1]), strict=True):
            old[..., group * LANES + better] = new[..., better]
        residual.bright[group][:, better] = again.bright[0][:, better]
    return result


def lattice_sigma(prediction: Prediction, error: Array | float, spacing: Array | float) -> Schedule:
    """The σ that the entropy coder needs, for points with this error variance and spacing."""
    residual = prediction.residual
    variances = residual.variances + error * (1 + prediction.noise_gain)
    # The coder integrates its bell over each spacing, which widens it by spacing² / 12.
    narrowed = np.maximum(variances - spacing**2 / 12, 0.4 * variances)
    return Schedule.of(np.sqrt(narrowed), residual.starts)
