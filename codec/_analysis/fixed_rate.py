"""A frame at a fixed rate, and the rescue of the tracks that this does not serve.

Lloyd-Max codes err by a fixed share of what prediction leaves. That is the nominal noise only if
the residual is Gaussian noise at the floor. Where it is far from that, the track goes to the
lattice coder, with a step that gives the nominal noise, or exactly if that is no larger.
"""

import math

import numpy as np

from .._coders.dpcm import FixedRateCodes, encode_fixed_rate
from .._coders.ectcq import encode_lattice
from .._container.partition import TRACK_SAMPLES
from .._dtypes import Array
from .._model.interleave import copy_tracks, lane_array, padded, track_sums
from .._model.lpc import TrackModel
from .._model.piecewise import SUBBLOCK, PiecewiseScale
from .._payload.body import RESCUED, closed_up
from .._payload.common_modes import NO_MODES, shared_signal
from .._payload.receipt import promised_noise
from .._payload.signal import CodedSignal
from .._settings import Method
from .._simd.jit import brief_kernel
from .._simd.workspace import Workspace
from .measured import PRECISION, Encoded, MeasuredFrame
from .modes.select_modes import ChosenModes, FixedRateCost, choose_modes
from .noise.running_window import SIGMA, pool_sigma
from .prediction.burg import NoiseTargets
from .prediction.fit_lpc import Prediction, fit_prediction, lattice_model
from .step_size import choose_lattice

# Large arrays are where speed counts, and where modes are cheap enough to carry the drift. There a
# short predictor will do, if it comes close to the limit that each track's spectrum sets, and
# leaves most tracks near their white level. The margins trade noise for speed, and were set by
# trial: on the simulated array they raise the noise increase from 1.83% to 1.89%.
LARGE_FRAME, _CLOSE_ENOUGH, _NEAR_WHITE = 256, 1.2, 1.1
# Data on a grid, such as counts, biases the quantiser unless the grid is under this share of σ.
_FINEST_GRID = 1 / 16
# The floor is itself uncertain by about 10%, so rescue starts at this share of the promise.
_RESCUE_FROM = 0.9
# In standard errors. Gaussian residuals stay within it in all but one track of a million.
_NOT_GAUSSIAN = 5.0
# In units of the rms error. At 3 bits that is 0.3%: fresh noise gives up to 0.2%, and a second pass
# 1% or more. Fewer tracks give no standard error.
_HARMLESS_GAIN, _FEWEST_SLOPES = 0.016, 8

_RESCUED, _RESCUED_OWN = Workspace(), Workspace()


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
    if targets and len(tracks := _ill_served(frame, fixed, harm).nonzero()[0]):
        rescued, squares[tracks], harm[tracks] = _rescue(frame, tracks, own, chosen)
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


def _ill_served(frame: MeasuredFrame, fixed: FixedRateCodes, harm: Array) -> Array:
    """Tracks with too much noise, or whose gain would be wrong.

    γ is right only for Gaussian residuals. Samples that were quantised before fall on the levels
    again, with almost no error, and γ would scale them up a second time.
    """
    prepared, length = frame.prepared, frame.prepared.length
    if len(prepared.holed):
        harm = frame.floor.harm(fixed.squared_errors * prepared.live)
        harm *= length / SUBBLOCK / track_sums(prepared.live)
    most = length * ((1 + _RESCUE_FROM * promised_noise(frame.header)) ** 2 - 1)
    ill_served = harm > most
    _find_misfits(
        fixed.distortion, fixed.slope, prepared.coded, length, frame.header.gamma - 1, ill_served
    )
    return ill_served


@brief_kernel
def _find_misfits(
    distortion: Array, slope: Array, coded: Array, length: int, nominal: float, ill_served: Array
) -> None:
    """Add the tracks whose residuals are not Gaussian."""
    # Large residuals err most, so both scatter about twice as much as for Gaussian errors.
    scatter = _NOT_GAUSSIAN * 2 / math.sqrt(length)
    least, steepest = nominal * math.exp(-1.4 * scatter), math.sqrt(nominal) * scatter
    count, total, squares = 0, 0.0, 0.0
    for track in range(len(coded)):
        misfit = distortion[track] < least or abs(slope[track]) > steepest
        ill_served[track] = coded[track] > 0 and (ill_served[track] or misfit)
        if coded[track] and not ill_served[track]:
            count, total, squares = count + 1, total + slope[track], squares + slope[track] ** 2
    # A second pass blurs the levels, and what is left of them shows only in the whole frame.
    if count >= _FEWEST_SLOPES:
        mean, harmless = (
            total / count,
            _HARMLESS_GAIN * math.sqrt(nominal) * max(TRACK_SAMPLES / length, 1),
        )
        error = math.sqrt(max(squares / count - mean**2, 0.0) / count)
        for track in range(len(coded) if mean > max(harmless, _NOT_GAUSSIAN * error) else 0):
            ill_served[track] = coded[track] > 0


def _rescue(
    frame: MeasuredFrame, tracks: Array, own: Array, chosen: ChosenModes | None
) -> tuple[CodedSignal, Array, Array]:
    """The tracks on a lattice, closed up, with their squared errors and their harm."""
    prepared, length, count = frame.prepared, frame.prepared.length, len(tracks)
    step, on_trellis, error, too_fine = choose_lattice(frame, frame.header.gamma - 1)
    frame.give_up(too_fine & np.isin(np.arange(len(too_fine)), tracks))
    shared = NO_MODES
    if chosen:
        if len(prepared.holed):
            prepared.bridge_again(own, shared_signal(chosen.templates, chosen.weights))
        shared = shared_signal(chosen.templates, closed_up(chosen.weights, tracks))

    # The lanes beyond the last track repeat the first tracks.
    filled = np.resize(tracks, padded(count))
    lanes = _gather(prepared.lanes, filled, lane_array(_RESCUED, count, length))
    own = _gather(own, filled, lane_array(_RESCUED_OWN, count, length)) if chosen else lanes
    live = _gather(prepared.live, filled, np.empty_like(prepared.live[: len(lanes)]))
    targets = frame.targets(error).of(filled)
    prediction = fit_prediction(own, live, length, targets, frame.window.samples)
    step = PiecewiseScale(*(np.ascontiguousarray(lines[:, filled]) for lines in step))
    coded, on_trellis = closed_up(prepared.coded, tracks), closed_up(on_trellis, tracks)
    model = lattice_model(prediction, step, length, coded, on_trellis, frame.seeds[filled])
    codes, escapes, errors = encode_lattice(lanes, shared, model)
    squares, harm = track_sums(errors), frame.floor.of(filled).harm(errors)
    return CodedSignal(model, escapes, codes), squares[:count], harm[:count]


def _gather(lanes: Array, tracks: Array, out: Array) -> Array:
    copy_tracks(lanes, tracks, 0, out, np.arange(len(tracks)))
    return out
