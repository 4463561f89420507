"""The candidates' templates, folded into one group of tracks: what they cost, and their codes."""

import math
from typing import NamedTuple

import numpy as np

from ..._coders.ectcq import encode_lattice
from ..._dtypes import Array
from ..._model.interleave import full_blocks, lane_array
from ..._model.piecewise import UNIT_CODE, PiecewiseScale
from ..._payload.common_modes import NO_MODES, first_lanes
from ..._payload.signal import CodedSignal
from ..._simd.jit import brief_kernel
from ..._simd.load_store import store
from ..._simd.vector import LANES
from ..._simd.workspace import Workspace
from ..prediction.burg import BITS_PER_TAP, NoiseTargets
from ..prediction.fit_lpc import Prediction, fit_prediction, lattice_model
from ..prediction.sigma import COST_BIAS

# About what a fold's σ, mean, order and rANS state take.
_OVERHEAD_BITS = 100
# With its predictor that is about 200 bits, so a template gets one fold for every so many samples
# in the frame, and none that is shorter than this.
_SAMPLES_A_FOLD, _SHORTEST_FOLD = 1 << 15, 500

_ZEROS = np.zeros(LANES, np.float32)
_TARGETS = NoiseTargets(_ZEROS + np.float32(1e-6), _ZEROS, _ZEROS, 0.0)
_NO_DITHER = np.zeros(LANES, np.int32)
_UNIT_STEP = PiecewiseScale(_NO_DITHER[None], _NO_DITHER[None] + UNIT_CODE)

_FOLDED = Workspace()


class FoldedTemplates(NamedTuple):
    lanes: Array
    folds: int
    length: int
    """Of a fold."""
    prediction: Prediction
    bits: Array
    """About what each template would add to the frame."""

    def coded(self, count: int) -> CodedSignal:
        """The first so many."""
        used = first_lanes(count * self.folds)
        model = lattice_model(
            self.prediction, _UNIT_STEP, self.length, used, _NO_DITHER, _NO_DITHER
        )
        codes, escapes, _ = encode_lattice(self.lanes, NO_MODES, model)
        return CodedSignal(model, escapes, codes)


def fold_and_fit(templates: Array, length: int, frame_samples: int) -> FoldedTemplates:
    most = min(LANES // len(templates), frame_samples // _SAMPLES_A_FOLD, length // _SHORTEST_FOLD)
    folds = max(1, most)
    fold_length, bits = -(-length // folds), np.zeros(len(templates))
    _fold(templates, length, fold_length, lanes := lane_array(_FOLDED, LANES, fold_length))
    prediction = fit_prediction(lanes, full_blocks(1, fold_length), fold_length, _TARGETS)
    _add_bits(prediction.residual.cost, prediction.predictor.order, folds, fold_length, bits)
    return FoldedTemplates(lanes, folds, fold_length, prediction, bits)


@brief_kernel
def _fold(templates: Array, length: int, fold_length: int, folded: Array) -> None:
    for t in range(folded.shape[1]):
        store(folded, (0, t), 0)
    lane = 0
    for template in templates:
        for start in range(0, length, fold_length):
            for t in range(fold_length):
                folded[0, t, lane] = template[min(start + t, length - 1)]
            lane += 1


@brief_kernel
def _add_bits(costs: Array, orders: Array, folds: int, fold_length: int, bits: Array) -> None:
    for lane in range(len(bits) * folds):
        entropy = (costs[lane] + COST_BIAS + math.log2(2 * math.pi * math.e)) / 2
        # The formula for entropy fails, and goes negative, for a σ well under the step.
        codes = fold_length * max(entropy, 0.3)
        bits[lane // folds] += codes + BITS_PER_TAP * orders[lane] + _OVERHEAD_BITS
