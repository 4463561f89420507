"""A frame on a lattice: the step first, then the model that makes its points cheap."""

from .._coders.ectcq import encode_lattice
from .._model.interleave import track_sums
from .._payload.common_modes import NO_MODES, shared_signal
from .._payload.signal import CodedSignal
from .measured import Encoded, MeasuredFrame
from .modes.select_modes import RateDistortionCost, choose_modes
from .prediction.fit_lpc import fit_prediction, lattice_model
from .step_size import choose_lattice


def code_on_lattice(frame: MeasuredFrame) -> Encoded:
    prepared = frame.prepared
    step, on_trellis, error, too_fine = choose_lattice(frame, (1 + frame.header.max_noise) ** 2 - 1)
    frame.give_up(too_fine)
    targets = frame.targets(error)
    modes, shared, own = None, NO_MODES, prepared.lanes
    if chosen := choose_modes(prepared, targets, RateDistortionCost()):
        modes, own = chosen.modes, chosen.taken_from(prepared.lanes)
        shared = shared_signal(chosen.templates, chosen.weights)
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
        squared_errors=track_sums(errors),
        harm=frame.floor.harm(errors),
    )
