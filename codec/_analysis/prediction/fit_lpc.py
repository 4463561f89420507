"""A predictor and σ for each track, fitted again where something loud misled the first fit."""

from typing import NamedTuple

import numpy as np

from ..._coders.tcq import DISTORTION
from ..._dtypes import Array
from ..._model.lpc import MAX_ORDER, FilterState, Predictor, TrackModel, new_filter
from ..._model.piecewise import NEVER, PiecewiseScale, scale_at
from ..._simd.jit import brief_kernel, kernel
from ..._simd.load_store import load, store
from ..._simd.vector import LANES, floats, maximum, sqrt
from ..._simd.workspace import Workspace
from .burg import LpcFit, NoiseTargets, fit_mean, fit_predictor
from .covariance import Covariance, new_covariance
from .sigma import (
    Residual,
    SubblockStats,
    measure_pieces,
    measure_subblocks,
    new_residual,
    new_subblock_stats,
    start_up_variance,
)

# In subblocks. A louder stretch gets its coarser step only this far after its σ has risen.
_STEP_LAG = 8

_FIRST_FIT, _SECOND_FIT = Workspace(), Workspace()
_NO_TRACKS = np.empty(0, np.float32)
_NO_TARGETS = NoiseTargets(_NO_TRACKS, _NO_TRACKS, _NO_TRACKS, 0.0)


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
    lanes: Array, live: Array, length: int, targets: NoiseTargets | None, window: int = NEVER
) -> Prediction:
    """`live` weighs each block, from 0 to 1. Without `targets`, only the mean is fitted."""
    result, pieces = fit_once(
        lanes, Weighting(live, live, live), length, targets, window, _FIRST_FIT
    )
    residual = result.residual
    for group in sorted({track // LANES for track in residual.disturbed.nonzero()[0].tolist()}):
        one = slice(group, group + 1)
        pieces = max(pieces, _refit(result, group, lanes[one], live[one], length, targets, window))
    starts, variances, samples, *others = residual
    used = Residual(starts[:pieces], variances[:pieces], samples[:pieces], *others)
    return Prediction(result.predictor, result.noise_gain, used)


def fit_once(
    lanes: Array,
    weights: Weighting,
    length: int,
    targets: NoiseTargets | None,
    window: int,
    space: Workspace,
) -> tuple[Prediction, int]:
    """Also returns the most pieces that a track's σ has."""
    groups, blocks, _ = weights.sigma.shape
    integers = np.zeros((MAX_ORDER + 2, groups * LANES), np.int32)
    predictor = Predictor(integers[0], integers[1], integers[2:])
    fit = LpcFit(predictor, np.zeros(groups * LANES, np.float32))
    residual = new_residual(groups, blocks, window, space)
    targets = targets if targets and length >= 2 * MAX_ORDER else _NO_TARGETS
    covariance, state, stats = (
        new_covariance(length),
        new_filter(length),
        new_subblock_stats(blocks),
    )
    pieces = _fit_groups(
        lanes, weights, length, targets, window, covariance, state, stats, fit, residual
    )
    return Prediction(predictor, fit.noise_gain, residual), pieces


@kernel
def _fit_groups(
    lanes: Array,
    weights: Weighting,
    length: int,
    targets: NoiseTargets,
    window: int,
    covariance: Covariance,
    state: FilterState,
    blocks: SubblockStats,
    fit: LpcFit,
    residual: Residual,
) -> int:
    """All the passes over one group follow each other, while it is in the cache."""
    pieces = 0
    for group in range(len(lanes)):
        x, live, first = lanes[group], weights.sigma[group], group * LANES
        store(fit.predictor.mean, first, fit_mean(x, weights.mean[group], length))
        if len(targets.error):
            fit_predictor(x, weights.predictor[group], targets, covariance, fit, first)
        measure_subblocks(x, live, length, fit.predictor, first, state, blocks)
        start_up = start_up_variance(x, fit.predictor, first)
        pieces = max(pieces, measure_pieces(live, window, start_up, blocks, residual, group))
    return pieces


def _refit(
    result: Prediction,
    group: int,
    lanes: Array,
    live: Array,
    length: int,
    targets: NoiseTargets | None,
    window: int,
) -> int:
    """Fit one group without its outlier blocks, and keep the better fit of each track."""
    old, tracks = result.residual, slice(group * LANES, (group + 1) * LANES)
    quiet = live * (1 - old.outlier_blocks[group])
    # The mean is weighted by inverse variance, so that a loud piece cannot offset a quiet one.
    pieces = PiecewiseScale.of(old.variances[:, tracks], old.starts[:, tracks])
    weights = Weighting(quiet / pieces.at(np.arange(live.shape[1])[:, None]), quiet, live)
    own_targets = targets.of(tracks) if targets else None
    (predictor, noise_gain, new), count = fit_once(
        lanes, weights, length, own_targets, window, _SECOND_FIT
    )
    better = new.cost < old.cost[tracks]
    for into, source in [
        *zip(result.predictor, predictor, strict=True),
        (result.noise_gain, noise_gain),
        (old.starts, new.starts),
        (old.variances, new.variances),
        (old.samples, new.samples),
        (old.cost, new.cost),
    ]:
        np.copyto(into[..., tracks], source, where=better)
    np.copyto(old.outlier_blocks[group], new.outlier_blocks[0], where=better)
    return count


def lattice_model(
    prediction: Prediction,
    step: PiecewiseScale,
    length: int,
    coded: Array,
    on_trellis: Array,
    seeds: Array,
) -> TrackModel:
    residual = prediction.residual
    sigma = np.empty_like(residual.variances)
    _lattice_sigma(
        residual.starts, residual.variances, prediction.noise_gain, step, on_trellis, sigma
    )
    scale = PiecewiseScale.of(sigma, residual.starts)
    return TrackModel(length, coded, prediction.predictor, scale, step, on_trellis, seeds)


@brief_kernel
def _lattice_sigma(
    starts: Array,
    variances: Array,
    noise_gain: Array,
    step: PiecewiseScale,
    on_trellis: Array,
    sigma: Array,
) -> None:
    """The σ that the entropy coder needs, whose past and present both have the lattice's error."""
    for first in range(0, len(on_trellis), LANES):
        trellis, gain = floats(load(on_trellis, first)), 1 + load(noise_gain, first)
        for piece in range(len(starts)):
            size = scale_at(step, first, load(starts, (piece, first)) + _STEP_LAG)
            variance = load(variances, (piece, first)) + DISTORTION * size * size * trellis * gain
            # The coder integrates its Gaussian over each spacing, which widens it by spacing² / 12.
            # That rule fails for a σ well under the spacing, so at most 60% is taken off.
            spacing = size * (1 + trellis)
            narrowed = maximum(variance - spacing * spacing * (1 / 12), 0.4 * variance)
            store(sigma, (piece, first), sqrt(narrowed))
