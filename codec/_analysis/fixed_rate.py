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
from .._payload.common_modes import NO_MODES, Modes, shared_signal
from .._payload.receipt import promised_noise
from .._payload.signal import CodedSignal
from .._settings import Method
from .._simd.workspace import Workspace
from .lattice import lattice_model
from .measured import PRECISION, Encoded, MeasuredFrame
from .modes.select_modes import FixedRateCost, choose_modes, without_modes
from .prediction.burg import NoiseTargets
from .prediction.fit_lpc import Prediction, fit_prediction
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
    targets, modes, templates, own = None, None, NO_MODES, prepared.lanes
    if header.method is Method.DEFAULT:
        targets = frame.targets(0.0, header.gamma - 1)
        if len(prepared.coded) > LARGE_FRAME:
            targets = targets._replace(good_enough=_CLOSE_ENOUGH * frame.white.unpredictable)
        if chosen := choose_modes(prepared, targets, FixedRateCost(frame.floor.level)):
            modes, templates = chosen
            own = without_modes(prepared, modes, templates)
            prepared.bridge_again(own)
    prediction = _fit(frame, own, targets)
    model = _lloyd_max_model(frame, prediction)
    outlier_blocks = prediction.residual.outlier_blocks if targets else None
    fixed = encode_fixed_rate(own, outlier_blocks, model, header.bits)
    squares, harm = track_sums(fixed.squared_errors), frame.floor.harm(fixed.squared_errors)

    kinds, rescued = prepared.coded.copy(), None
    if targets and len(tracks := np.flatnonzero(_ill_served(frame, fixed, harm))):
        rescued, squares[tracks], harm[tracks] = _rescue(frame, tracks, own, modes, templates)
        kinds[tracks] = RESCUED
        kept = (kinds != RESCUED).astype(np.int32)
        model = model._replace(coded=model.coded * kept, dithered=model.dithered * kept)
    escapes, codes = fixed.signal_parts(model, header.bits)
    return Encoded(kinds, CodedSignal(model, escapes, codes), rescued, modes, squares, harm)


def _fit(frame: MeasuredFrame, lanes: Array, targets: NoiseTargets | None) -> Prediction:
    live, length = frame.prepared.live, frame.prepared.length
    prediction = fit_prediction(lanes, live, length, targets, frame.window.samples)
    if targets and targets.good_enough.any():
        coded = frame.prepared.coded
        above = prediction.residual.variances[0] > _NEAR_WHITE * frame.white.level
        if 2 * (above * coded).sum() > coded.sum():
            targets = targets._replace(good_enough=0 * targets.good_enough)
            prediction = fit_prediction(lanes, live, length, targets, frame.window.samples)
    return prediction


def _lloyd_max_model(frame: MeasuredFrame, prediction: Prediction) -> TrackModel:
    prepared, residual, window = frame.prepared, prediction.residual, frame.window
    window.pool_sigma(residual.variances, residual.samples)
    dithered = prepared.grid > _FINEST_GRID * np.sqrt(residual.variances[0])
    width, relative_error = np.where(dithered, prepared.grid, 1), frame.header.gamma - 1
    # Triangular dither adds width² / 6, and the taps feed the coding error back.
    variances = residual.variances + dithered * width**2 / 6
    variances /= np.maximum(1 - relative_error * prediction.noise_gain, 0.1)
    frame.give_up(~(variances.max(axis=0) * relative_error > (PRECISION * prepared.peak) ** 2))
    return TrackModel(
        length=prepared.length,
        coded=prepared.coded,
        predictor=prediction.predictor,
        sigma=PiecewiseScale.of(np.sqrt(variances), residual.starts),
        step=PiecewiseScale.of(width),
        dithered=(dithered * prepared.coded).astype(np.int32),
        seeds=frame.seeds,
    )


def _ill_served(frame: MeasuredFrame, fixed: FixedRateCodes, harm: Array) -> Array:
    """Tracks with too much noise, or whose gain would be wrong.

    γ is right only for Gaussian residuals. Samples that were quantised before fall on the levels
    again, with almost no error, and γ would scale them up a second time.
    """
    prepared, nominal = frame.prepared, frame.header.gamma - 1
    samples: Array | int = prepared.length
    if len(prepared.holed):
        harm = frame.floor.harm(fixed.squared_errors * prepared.live)
        samples = track_sums(prepared.live) * SUBBLOCK
    too_noisy = np.sqrt(1 + harm / samples) - 1 > _RESCUE_FROM * promised_noise(frame.header)
    # Large residuals err most, so both scatter about twice as much as for Gaussian errors.
    scatter = _NOT_GAUSSIAN * 2 / math.sqrt(prepared.length)
    too_exact = fixed.distortion < nominal * math.exp(-1.4 * scatter)
    scaled = np.abs(fixed.slope) > math.sqrt(nominal) * scatter
    # A second pass blurs the levels, and what is left of them shows only in the whole frame.
    slopes = fixed.slope[(prepared.coded > 0) & ~(too_noisy | too_exact | scaled)]
    if len(slopes) >= _FEWEST_SLOPES:
        mean = float(slopes.sum()) / len(slopes)
        harmless = _HARMLESS_GAIN * math.sqrt(nominal) * max(TRACK_SAMPLES / prepared.length, 1)
        if mean > harmless and mean > _NOT_GAUSSIAN * slopes.std() / math.sqrt(len(slopes)):
            scaled[:] = True
    ill_served: Array = (too_noisy | too_exact | scaled) & (prepared.coded > 0)
    return ill_served


def _rescue(
    frame: MeasuredFrame, tracks: Array, own: Array, modes: Modes | None, templates: Array
) -> tuple[CodedSignal, Array, Array]:
    """The tracks on a lattice, closed up, with their squared errors and their harm."""
    prepared, length, count = frame.prepared, frame.prepared.length, len(tracks)
    step, on_trellis, error, too_fine = choose_lattice(frame, frame.header.gamma - 1)
    frame.give_up(too_fine & np.isin(np.arange(len(too_fine)), tracks))
    shared = NO_MODES
    if modes:
        weights = modes.weights.values()
        if len(prepared.holed):
            prepared.bridge_again(own, shared_signal(templates, weights))
        shared = shared_signal(templates, closed_up(weights, tracks))

    # The lanes beyond the last track repeat the first tracks.
    filled = np.resize(tracks, padded(count))
    lanes = _gather(prepared.lanes, filled, lane_array(_RESCUED, count, length))
    own = _gather(own, filled, lane_array(_RESCUED_OWN, count, length)) if modes else lanes
    live = _gather(prepared.live, filled, np.empty_like(prepared.live[: len(lanes)]))
    targets = frame.targets(error).of(filled)
    prediction = fit_prediction(own, live, length, targets, frame.window.samples)
    step = PiecewiseScale(*(np.ascontiguousarray(lines[:, filled]) for lines in step))
    coded, on_trellis = closed_up(prepared.coded, tracks), closed_up(on_trellis, tracks)
    model = lattice_model(prediction, step, length, coded, on_trellis, frame.seeds[filled])
    codes, escapes, errors = encode_lattice(lanes, shared, model)
    squares, harm = track_sums(errors), frame.floor.of(filled).harm(errors)
    return (
        CodedSignal(model, escapes, codes),
        (squares * on_trellis)[:count],
        (harm * on_trellis)[:count],
    )


def _gather(lanes: Array, tracks: Array, out: Array) -> Array:
    copy_tracks(lanes, tracks, 0, out, np.arange(len(tracks)))
    return out
