"""The encoder's one pipeline: white level, shared modes, prediction, σ, and then either coder."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ._body import Coded, seeds_of
from ._fit import Feedback
from ._fixed_rate import encode_fixed_rate
from ._header import FrameHeader
from ._lattice import encode_lattice
from ._layout import tracks_per_row
from ._model import Model
from ._modes import Bargain, choose_modes
from ._prediction import Prediction, fit_prediction, lattice_sigma
from ._prepare import Prepared
from ._samples import Array
from ._schedule import BLOCK, Schedule, to_code
from ._settings import Method, Settings
from ._shared import NO_MODES, Modes
from ._signal import Signal
from ._steps import choose_lattice
from ._white import White, measure_white
from ._window import SIGMA, WHITE, pool

# A fixed rate is chosen to be known in advance, so side information must more than pay.
_FIXED_RATE_PRICE = 1.3
# On a grid finer than this share of σ, the thresholds cannot tell that there is one.
_FINEST_GRID = 1 / 16
# The precision of float32, relative to a track's peak, after a predictor's sums.
_PRECISION = 2.0**-22
# Welch's median in a band is as precise as the variance of this many samples per unit of band.
_WELCH_EFFICIENCY = 1.3


class Attempt(NamedTuple):
    coded: Coded
    failed: Array
    """Tracks that could not be served. The frame must be coded again without them."""


@dataclass
class Analysis:
    """Codes one frame. `history` is updated."""

    tracks: Array
    prepared: Prepared
    header: FrameHeader
    settings: Settings
    history: Array

    def run(self) -> Attempt:
        prepared, (low, high) = self.prepared, self.settings.band
        white = measure_white(prepared.lanes, prepared.live, prepared.length, (low, high))
        self._pool(white.level[None], white.samples[None], _WELCH_EFFICIENCY * (high - low), WHITE)
        code = self._at_fixed_rate if self.header.method.is_fixed_rate else self._on_lattice
        signal, modes, squares, failed = code(white)
        spans = np.diff(white.starts * BLOCK, axis=0, append=prepared.length) / prepared.length
        variances = [white.level * (white.shape * spans).sum(axis=0), squares / prepared.length]
        receipts = to_code(np.sqrt(variances))
        coded = Coded(signal, prepared.units, receipts, modes, prepared.jumps)
        return Attempt(coded, (failed | ~np.isfinite(squares)) & (prepared.coded > 0))

    def _at_fixed_rate(self, white: White) -> tuple[Signal, Modes | None, Array, Array]:
        prepared, header = self.prepared, self.header
        feedback = self._feedback(0.0, header.gamma - 1, white)
        # Once the residual is down to the white level, the loss is the one that was asked for.
        modes, shared, prediction = self._predict(feedback, Bargain(_FIXED_RATE_PRICE, white.level))
        residual = prediction.residual
        self._pool(residual.variances, residual.samples, 1.0, SIGMA)
        dithered = prepared.grid > _FINEST_GRID * np.sqrt(residual.variances[0])
        variances = residual.variances + dithered * prepared.grid**2 / 12
        variances /= np.maximum(1 - feedback.relative * prediction.noise_gain, 0.1)
        sigma = Schedule.of(np.sqrt(variances), residual.starts)
        width = Schedule.of(np.where(dithered, prepared.grid, 1))
        model = self._model(prediction, sigma, width, dithered)
        bright = None if header.method is Method.PLAIN else residual.bright
        codes, escapes, squares = encode_fixed_rate(
            prepared.lanes, shared, bright, model, header.bits
        )
        error = sigma.rms(prepared.length) * np.sqrt(feedback.relative)
        return Signal(model, escapes, codes), modes, squares, ~(error > _PRECISION * prepared.peak)

    def _on_lattice(self, white: White) -> tuple[Signal, Modes | None, Array, Array]:
        prepared = self.prepared
        step, on_trellis, error, too_fine = choose_lattice(
            self.tracks, prepared, white, self.header
        )
        feedback = self._feedback(error, 0.0, white)
        modes, shared, prediction = self._predict(feedback, Bargain(1.0, 0 * white.level))
        spacing = step.at(prediction.residual.starts + 1) * (1 + on_trellis)
        usual = step.rms(prepared.length) * (1 + on_trellis)
        sigma = lattice_sigma(prediction, error * (spacing / usual) ** 2, spacing)
        model = self._model(prediction, sigma, step, on_trellis)
        codes, escapes, squares = encode_lattice(prepared.lanes, shared, model)
        return Signal(model, escapes, codes), modes, squares * on_trellis, too_fine

    def _feedback(self, error: Array | float, relative: float, white: White) -> Feedback:
        # Counting rounding as noise keeps the taps small enough for float32.
        fixed = error + (_PRECISION * np.maximum(self.prepared.peak, 1)) ** 2
        return Feedback(fixed.astype(np.float32), relative, white.floor)

    def _predict(
        self, feedback: Feedback, bargain: Bargain
    ) -> tuple[Modes | None, Array, Prediction]:
        lanes, length, live = self.prepared.lanes, self.prepared.length, self.prepared.live
        predictive = self.header.method is not Method.PLAIN
        modes, shared = None, NO_MODES
        if predictive:
            modes, shared = choose_modes(
                lanes, live, length, self.prepared.coded, feedback, bargain
            )
            self.prepared.bridge_around(shared)
        window = self.settings.window
        return (
            modes,
            shared,
            fit_prediction(lanes, shared, live, length, feedback, window, predictive),
        )

    def _pool(self, variances: Array, samples: Array, efficiency: float, which: int) -> None:
        counted = (samples * self.prepared.coded).astype(np.float32)
        exponents, per_row = self.prepared.units.exponents, tracks_per_row(self.header.samples)
        window = int(self.settings.window)
        pool(variances, counted, exponents, per_row, efficiency, window, self.history, which)

    def _model(
        self, prediction: Prediction, sigma: Schedule, step: Schedule, dithered: Array
    ) -> Model:
        length, coded = self.prepared.length, self.prepared.coded
        flags = (dithered * coded).astype(np.int32)
        return Model(length, coded, prediction.predictor, sigma, step, flags, seeds_of(self.header))
