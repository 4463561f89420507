"""A predictor and σ for each track, fitted again where something loud misled the first fit."""

from typing import NamedTuple

import numpy as np

from ._fit import Aims, fit
from ._lanes import LANES
from ._model import Predictor
from ._samples import Array
from ._schedule import NEVER, Schedule
from ._sigma import Residual, measure_residual

# A fit is not disturbed by bright blocks with less than this share of the others' energy,
_HARMLESS_EXCESS = 0.03
# nor by pieces whose variances differ by less than this factor.
_HARMLESS_CONTRAST = 8


class Prediction(NamedTuple):
    predictor: Predictor
    noise_gain: Array
    residual: Residual
    """When predicting from the original samples. From decoded ones, their error adds to it."""


def fit_prediction(
    lanes: Array, live: Array, length: int, aims: Aims | None, window: int = NEVER
) -> Prediction:
    """Without `aims`, the prediction is the mean alone."""
    first = fit(lanes, live, length, aims)
    residual = measure_residual(lanes, live, length, first.predictor, window, "bright")
    result = Prediction(*first, residual)
    disturbed = residual.excess > _HARMLESS_EXCESS
    if (residual.starts[1:2] < NEVER).any():
        variances = np.where(residual.starts < NEVER, residual.variances, residual.variances[0])
        disturbed |= variances.max(axis=0) > _HARMLESS_CONTRAST * variances.min(axis=0)
    for group in np.flatnonzero(disturbed.reshape(-1, LANES).any(axis=1)).tolist():
        _refit(result, group, lanes[group, None], live[group, None], length, aims, window)
    return result


def _refit(
    result: Prediction,
    group: int,
    lanes: Array,
    live: Array,
    length: int,
    aims: Aims | None,
    window: int,
) -> None:
    """Fit one group without its bright blocks, and keep the better fit of each track."""
    old, tracks = result.residual, slice(group * LANES, (group + 1) * LANES)
    quiet = live * (1 - old.bright[group])
    # A loud piece knows the mean less well than a quiet piece needs it.
    pieces = Schedule.of(old.variances[:, tracks], old.starts[:, tracks])
    weights = quiet / pieces.at(np.arange(live.shape[1])[:, None])
    predictor, noise_gain = fit(lanes, quiet, length, aims.of(tracks) if aims else None, weights)
    new = measure_residual(lanes, live, length, predictor, window, "bright again")
    better = new.cost < old.cost[tracks]
    kept = (*result.predictor, result.noise_gain, *old[:-1])
    for into, source in zip(kept, (*predictor, noise_gain, *new[:-1]), strict=True):
        np.copyto(into[..., tracks], source, where=better)
    np.copyto(old.bright[group], new.bright[0], where=better)


def lattice_sigma(prediction: Prediction, error: Array | float, spacing: Array | float) -> Schedule:
    """The σ that the entropy coder needs, for points with this error variance and spacing."""
    residual = prediction.residual
    variances = residual.variances + error * (1 + prediction.noise_gain)
    # The coder integrates its bell over each spacing, which widens it by spacing² / 12.
    narrowed = np.maximum(variances - spacing**2 / 12, 0.4 * variances)
    return Schedule.of(np.sqrt(narrowed), residual.starts)
