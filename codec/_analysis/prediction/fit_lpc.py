"""A predictor and σ for each track, fitted again where something loud misled the first fit."""

from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._model.lpc import MAX_ORDER, Filter, Predictor, new_filter
from ..._model.piecewise import NEVER, Schedule
from ..._simd.jit import kernel
from ..._simd.load_store import put
from ..._simd.vector import LANES
from .burg import Aims, Fit, fit_mean, fit_predictor
from .covariance import Covariance, new_covariance
from .sigma import Blocks, Residual, measure_blocks, measure_pieces, new_blocks, new_residual

# A fit is not disturbed by bright blocks with less than this share of the others' energy,
_HARMLESS_EXCESS = 0.03
# nor by pieces whose variances differ by less than this factor.
_HARMLESS_CONTRAST = 8
_NO_TRACKS = np.empty(0, np.float32)
_NO_AIMS = Aims(_NO_TRACKS, _NO_TRACKS, _NO_TRACKS, 0.0)


class Weighting(NamedTuple):
    """How much each block counts towards each estimate."""

    mean: Array
    predictor: Array
    sigma: Array


class Prediction(NamedTuple):
    predictor: Predictor
    noise_gain: Array
    residual: Residual
    """When predicting from the original samples. From decoded ones, their error adds to it."""


def fit_prediction(
    lanes: Array, live: Array, length: int, aims: Aims | None, window: int = NEVER
) -> Prediction:
    """`live` weighs each block, from 0 to 1. Without `aims`, the prediction is the mean alone."""
    result, pieces = fit_once(lanes, Weighting(live, live, live), length, aims, window, "bright")
    residual = result.residual
    disturbed = residual.excess > _HARMLESS_EXCESS
    if pieces > 1:
        variances = np.where(residual.starts < NEVER, residual.variances, residual.variances[0])
        disturbed |= variances.max(axis=0) > _HARMLESS_CONTRAST * variances.min(axis=0)
    for group in sorted({track // LANES for track in disturbed.nonzero()[0].tolist()}):
        one = slice(group, group + 1)
        pieces = max(pieces, _refit(result, group, lanes[one], live[one], length, aims, window))
    starts, variances, samples = (lines[:pieces] for lines in residual[:3])
    used = Residual(starts, variances, samples, *residual[3:])
    return Prediction(result.predictor, result.noise_gain, used)


def fit_once(
    lanes: Array, weights: Weighting, length: int, aims: Aims | None, window: int, purpose: str
) -> tuple[Prediction, int]:
    """Also returns the most pieces that a track's σ has."""
    groups, blocks, _ = weights.sigma.shape
    integers = np.zeros((MAX_ORDER + 2, groups * LANES), np.int32)
    predictor = Predictor(integers[0], integers[1], integers[2:])
    fit = Fit(predictor, np.zeros(groups * LANES, np.float32))
    residual = new_residual(groups, blocks, window, purpose)
    aims = aims if aims and length >= 2 * MAX_ORDER else _NO_AIMS
    memory = (new_covariance(length), new_filter(length), new_blocks(blocks))
    pieces = _fit_groups(lanes, weights, length, aims, window, *memory, fit, residual)
    return Prediction(*fit, residual), pieces


@kernel
def _fit_groups(
    lanes: Array,
    weights: Weighting,
    length: int,
    aims: Aims,
    window: int,
    covariance: Covariance,
    state: Filter,
    blocks: Blocks,
    fit: Fit,
    residual: Residual,
) -> int:
    """All the passes over one group follow each other, while it is in the cache."""
    pieces = 0
    for group in range(len(lanes)):
        x, live, first = lanes[group], weights.sigma[group], group * LANES
        put(fit.predictor.mean, first, fit_mean(x, weights.mean[group], length))
        if len(aims.error):
            fit_predictor(x, weights.predictor[group], aims, covariance, fit, first)
        measure_blocks(x, live, length, fit.predictor, first, state, blocks)
        pieces = max(pieces, measure_pieces(live, window, blocks, residual, group))
    return pieces


def _refit(
    result: Prediction,
    group: int,
    lanes: Array,
    live: Array,
    length: int,
    aims: Aims | None,
    window: int,
) -> int:
    """Fit one group without its bright blocks, and keep the better fit of each track."""
    old, tracks = result.residual, slice(group * LANES, (group + 1) * LANES)
    quiet = live * (1 - old.bright[group])
    # A loud piece knows the mean less well than a quiet piece needs it.
    pieces = Schedule.of(old.variances[:, tracks], old.starts[:, tracks])
    weights = Weighting(quiet / pieces.at(np.arange(live.shape[1])[:, None]), quiet, live)
    own_aims = aims.of(tracks) if aims else None
    (predictor, noise_gain, new), count = fit_once(
        lanes, weights, length, own_aims, window, "again"
    )
    better = new.cost < old.cost[tracks]
    kept = (*result.predictor, result.noise_gain, *old[:-1])
    for into, source in zip(kept, (*predictor, noise_gain, *new[:-1]), strict=True):
        np.copyto(into[..., tracks], source, where=better)
    np.copyto(old.bright[group], new.bright[0], where=better)
    return count


def lattice_sigma(prediction: Prediction, error: Array | float, spacing: Array | float) -> Schedule:
    """The σ that the entropy coder needs, for points with this error variance and spacing."""
    residual = prediction.residual
    variances = residual.variances + error * (1 + prediction.noise_gain)
    # The coder integrates its bell over each spacing, which widens it by spacing² / 12.
    narrowed = np.maximum(variances - spacing**2 / 12, 0.4 * variances)
    return Schedule.of(np.sqrt(narrowed), residual.starts)
