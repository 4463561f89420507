"""The rescue of the tracks that a fixed rate does not serve.

Lloyd-Max codes err by a fixed share of what prediction leaves. That is the nominal noise only if
the residual is Gaussian noise at the floor. Where it is far from that, the track goes to the
lattice coder, with a step that gives the nominal noise, or exactly if that is no larger.
"""

import math

import numpy as np

from .._coders.dpcm import FixedRateCodes
from .._coders.ectcq import encode_lattice
from .._container.partition import TRACK_SAMPLES
from .._dtypes import Array
from .._model.interleave import copy_tracks, lane_array, padded, track_sums
from .._model.piecewise import SUBBLOCK, PiecewiseScale
from .._payload.body import closed_up
from .._payload.common_modes import NO_MODES, shared_signal
from .._payload.receipt import promised_noise
from .._payload.signal import CodedSignal
from .._simd.jit import brief_kernel
from .._simd.workspace import Workspace
from .measured import MeasuredFrame
from .modes.select_modes import ChosenModes
from .prediction.fit_lpc import fit_prediction, lattice_model
from .step_size import choose_lattice

# The floor is itself uncertain by about 10%, so rescue starts at this share of the promise.
_RESCUE_FROM = 0.9
# In standard errors. Gaussian residuals stay within it in all but one track of a million.
_NOT_GAUSSIAN = 5.0
# In units of the rms error. At 3 bits that is 0.3%: fresh noise gives up to 0.2%, and a second pass
# 1% or more. Fewer tracks give no standard error.
_HARMLESS_GAIN, _FEWEST_SLOPES = 0.016, 8

_RESCUED, _RESCUED_OWN = Workspace(), Workspace()


def ill_served(frame: MeasuredFrame, fixed: FixedRateCodes, harm: Array) -> Array:
    """Tracks with too much noise, or whose gain would be wrong.

    γ is right only for Gaussian residuals. Samples that were quantised before fall on the levels
    again, with almost no error, and γ would scale them up a second time.
    """
    prepared, length = frame.prepared, frame.prepared.length
    if len(prepared.holed):
        harm = frame.floor.harm(fixed.squared_errors * prepared.live)
        harm *= length / SUBBLOCK / track_sums(prepared.live)
    most = length * ((1 + _RESCUE_FROM * promised_noise(frame.header)) ** 2 - 1)
    chosen = harm > most
    _find_misfits(
        fixed.distortion, fixed.slope, prepared.coded, length, frame.header.gamma - 1, chosen
    )
    return chosen


@brief_kernel
def _find_misfits(
    distortion: Array, slope: Array, coded: Array, length: int, nominal: float, chosen: Array
) -> None:
    """Add the tracks whose residuals are not Gaussian."""
    # Large residuals err most, so both scatter about twice as much as for Gaussian errors.
    scatter = _NOT_GAUSSIAN * 2 / math.sqrt(length)
    least, steepest = nominal * math.exp(-1.4 * scatter), math.sqrt(nominal) * scatter
    count, total, squares = 0, 0.0, 0.0
    for track in range(len(coded)):
        misfit = distortion[track] < least or abs(slope[track]) > steepest
        chosen[track] = coded[track] > 0 and (chosen[track] or misfit)
        if coded[track] and not chosen[track]:
            count, total, squares = count + 1, total + slope[track], squares + slope[track] ** 2
    # A second pass blurs the levels, and what is left of them shows only in the whole frame.
    if count >= _FEWEST_SLOPES:
        mean = total / count
        harmless = _HARMLESS_GAIN * math.sqrt(nominal) * max(TRACK_SAMPLES / length, 1)
        error = math.sqrt(max(squares / count - mean**2, 0.0) / count)
        for track in range(len(coded) if mean > max(harmless, _NOT_GAUSSIAN * error) else 0):
            chosen[track] = coded[track] > 0


def rescue(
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
