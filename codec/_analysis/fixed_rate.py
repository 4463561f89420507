"""A frame at a fixed rate: modes, predictor, σ and codes, and then the rescue of some tracks."""

import math

import numpy as np

from .._coders.dpcm import encode_fixed_rate
from .._dtypes import Array
from .._model.interleave import track_sums
from .._model.lpc import TrackModel
from .._model.piecewise import PiecewiseScale
from .._payload.body import RESCUED
from .._payload.signal import CodedSignal
from .._settings import Method
from .._simd.jit import brief_kernel
from .measured import PRECISION, Encoded, MeasuredFrame
from .modes.select_modes import FixedRateCost, choose_modes
from .noise.running_window import SIGMA, pool_sigma
from .prediction.burg import NoiseTargets
from .prediction.fit_lpc import Prediction, fit_prediction
from .rescue import ill_served, rescue

# Large arrays are where speed counts, and where modes are cheap enough to carry the drift. There a
# short predictor will do, if it comes close to the limit that each track's spectrum sets, and
# leaves most tracks near their white level. The margins trade noise for speed, and were set by
# trial: on the simulated array they raise the noise increase from 1.83% to 1.89%.
LARGE_FRAME, _CLOSE_ENOUGH, _NEAR_WHITE = 256, 1.2, 1.1
# Data on a grid, such as counts, biases the quantiser unless the grid is under this share of σ.
_FINEST_GRID = 1 / 16


def code_at_fixed_rate(frame: MeasuredFrame) -> Encoded:
    prepared, header = frame.prepared, frame.header
    targets, chosen, own = None, None, prepared.lanes
    if header.method is Method.DEFAULT:
        targets = frame.targets(0.0, header.gamma - 1)
        if len(prepared.coded) > LARGE_FRAME:
            targets = targets._replace(good_enough=_CLOSE_ENOUGH * frame.white.unpredictable)
        if chosen := choose_modes(prepared, targets, FixedRateCost(frame.floor.level)):
            own = chosen.taken_from(prepared.lanes)
            prepared.bridge_again(own)
    prediction = _fit(frame, own, targets)
    model = _lloyd_max_model(frame, prediction)
    outlier_blocks = prediction.residual.outlier_blocks if targets else None
    fixed = encode_fixed_rate(own, outlier_blocks, model, header.bits)
    squares, harm = track_sums(fixed.squared_errors), frame.floor.harm(fixed.squared_errors)

    kinds, rescued, modes = prepared.coded, None, chosen.modes if chosen else None
    if targets and len(tracks := ill_served(frame, fixed, harm).nonzero()[0]):
        rescued, squares[tracks], harm[tracks] = rescue(frame, tracks, own, chosen)
        kinds = kinds.copy()
        kinds[tracks] = RESCUED
        kept = (kinds != RESCUED).astype(np.int32)
        model = model._replace(coded=model.coded * kept, dithered=model.dithered * kept)
    escapes, codes = fixed.signal_parts(model, header.bits)
    return Encoded(kinds, CodedSignal(model, escapes, codes), rescued, modes, squares, harm)


def _fit(frame: MeasuredFrame, lanes: Array, targets: NoiseTargets | None) -> Prediction:
    live, length = frame.prepared.live, frame.prepared.length
    prediction = fit_prediction(lanes, live, length, targets, frame.window.samples)
    if targets and np.count_nonzero(targets.good_enough):
        coded = frame.prepared.coded
        above = prediction.residual.variances[0] > _NEAR_WHITE * frame.white.level
        if 2 * (above * coded).sum() > coded.sum():
            targets = targets._replace(good_enough=0 * targets.good_enough)
            prediction = fit_prediction(lanes, live, length, targets, frame.window.samples)
    return prediction


def _lloyd_max_model(frame: MeasuredFrame, prediction: Prediction) -> TrackModel:
    prepared, residual, window = frame.prepared, prediction.residual, frame.window
    sigma, width = np.empty_like(residual.variances), np.ones_like(prepared.grid)
    dithered, too_fine = np.zeros_like(prepared.coded), np.zeros(len(width), bool)
    gain, relative_error = prediction.noise_gain, frame.header.gamma - 1
    with frame.turns.take(SIGMA) as past:
        pool_sigma(window, past, residual.variances, residual.samples)
    _plan_quantiser(
        prepared.coded,
        residual.variances,
        gain,
        prepared.grid,
        prepared.peak,
        relative_error,
        sigma,
        width,
        dithered,
        too_fine,
    )
    frame.give_up(too_fine)
    return TrackModel(
        length=prepared.length,
        coded=prepared.coded,
        predictor=prediction.predictor,
        sigma=PiecewiseScale.of(sigma, residual.starts),
        step=PiecewiseScale.of(width),
        dithered=dithered,
        seeds=frame.seeds,
    )


@brief_kernel
def _plan_quantiser(
    coded: Array,
    variances: Array,
    noise_gain: Array,
    grid: Array,
    peak: Array,
    relative_error: float,
    sigma: Array,
    width: Array,
    dithered: Array,
    too_fine: Array,
) -> None:
    """Each track's σ and width of dither, and whether float32 is too coarse for its error."""
    for track in range(len(grid)):
        if coded[track] and grid[track] > _FINEST_GRID * math.sqrt(variances[0, track]):
            dithered[track], width[track] = 1, grid[track]
        loudest = 0.0
        for piece in range(len(sigma)):
            # Triangular dither adds width² / 6, and the taps feed the coding error back.
            variance = variances[piece, track] + dithered[track] * width[track] ** 2 / 6
            variance /= max(1 - relative_error * noise_gain[track], 0.1)
            sigma[piece, track], loudest = math.sqrt(variance), np.maximum(variance, loudest)
        too_fine[track] = not loudest * relative_error > (PRECISION * peak[track]) ** 2
