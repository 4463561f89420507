"""A frame on a lattice: the step first, then the model that makes its points cheap."""

import numpy as np

from .._coders.ectcq import encode_lattice
from .._coders.tcq import DISTORTION
from .._dtypes import Array
from .._model.interleave import track_sums
from .._model.lpc import TrackModel
from .._model.piecewise import PiecewiseScale
from .._payload.common_modes import NO_MODES, shared_signal
from .._payload.signal import CodedSignal
from .measured import Encoded, MeasuredFrame
from .modes.select_modes import RateDistortionCost, choose_modes, without_modes
from .prediction.fit_lpc import Prediction, fit_prediction, lattice_sigma
from .step_size import choose_lattice

# In subblocks. A louder stretch gets its coarser step only this far after its σ has risen.
_STEP_LAG = 8


def code_on_lattice(frame: MeasuredFrame) -> Encoded:
    prepared = frame.prepared
    step, on_trellis, error, too_fine = choose_lattice(frame, (1 + frame.header.max_noise) ** 2 - 1)
    frame.give_up(too_fine)
    targets = frame.targets(error)
    modes, shared, own = None, NO_MODES, prepared.lanes
    if chosen := choose_modes(prepared, targets, RateDistortionCost()):
        modes, templates = chosen
        own = without_modes(prepared, modes, templates)
        shared = shared_signal(templates, modes.weights.values())
        prepared.bridge_again(own, shared)
    prediction = fit_prediction(own, prepared.live, prepared.length, targets, frame.window.samples)
    model = lattice_model(
        prediction, step, prepared.length, prepared.coded, on_trellis, frame.seeds
    )
    codes, escapes, errors = encode_lattice(prepared.lanes, shared, model)
    return Encoded(
        kinds=prepared.coded,
        signal=CodedSignal(model, escapes, codes),
        rescued=None,
        modes=modes,
        squared_errors=track_sums(errors) * on_trellis,
        harm=frame.floor.harm(errors) * on_trellis,
    )


def lattice_model(
    prediction: Prediction,
    step: PiecewiseScale,
    length: int,
    coded: Array,
    on_trellis: Array,
    seeds: Array,
) -> TrackModel:
    steps = step.at(np.minimum(prediction.residual.starts + _STEP_LAG, length))
    sigma = lattice_sigma(prediction, DISTORTION * steps**2 * on_trellis, steps * (1 + on_trellis))
    return TrackModel(length, coded, prediction.predictor, sigma, step, on_trellis, seeds)
