"""The encoder's one pipeline: white level, shared modes, prediction, σ, and then either coder."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._coders.dpcm import encode_fixed_rate
from .._coders.ectcq import encode_lattice
from .._container.header import FrameHeader
from .._container.partition import tracks_per_row
from .._dtypes import Array
from .._model.lpc import Model
from .._model.piecewise import Schedule, to_code
from .._payload.body import Coded, seeds_of
from .._payload.common_modes import NO_MODES, Modes, add_modes, shared_signal
from .._payload.signal import Signal
from .._settings import Method, Settings
from .._simd.load_store import workspace
from .noise.running_window import SIGMA, WHITE, pool
from .noise.white_level import White, measure_white, median_over_mean
from .prediction.burg import Aims
from .prediction.fit_lpc import Prediction, fit_prediction, lattice_sigma
from .prepare import Prepared
from .select_modes import Bargain, FixedRateBargain, choose_modes
from .step_size import choose_lattice

# Large arrays are where speed counts, and where modes are cheap enough to carry the drift. There a
# short predictor will do, if it comes close to the limit that each track's spectrum sets, and
# leaves most tracks near their white level.
_LARGE_FRAME, _CLOSE_ENOUGH, _NEAR_WHITE = 256, 1.2, 1.1
# On a grid finer than this share of σ, the thresholds cannot tell that there is one.
_FINEST_GRID = 1 / 16
# The precision of float32, relative to a track's peak, after a predictor's sums.
_PRECISION = 2.0**-22


class Attempt(NamedTuple):
    coded: Coded
    failed: Array
    """Tracks that could not be served. The frame must be coded again without them."""


class _Result(NamedTuple):
    signal: Signal
    modes: Modes | None
    squared_errors: Array
    failed: Array


@dataclass
class Analysis:
    """Codes one frame. `history` is updated, and the prepared lanes are used up."""

    tracks: Array
    prepared: Prepared
    header: FrameHeader
    settings: Settings
    history: Array

    def run(self) -> Attempt:
        prepared, fixed_rate = self.prepared, self.header.method.is_fixed_rate
        # Only a budget's step hangs on the white level, and so needs all the precision there is.
        spacing = 2 if fixed_rate and self._is_large else 0.5
        white = measure_white(prepared, self.settings.band, spacing)
        self._pool(white.level[None], white.samples[None], white.efficiency, WHITE)
        result = self._at_fixed_rate(white) if fixed_rate else self._on_lattice(white)
        variances = [white.level * white.mean_shape, result.squared_errors / prepared.length]
        receipts = to_code(np.sqrt(variances))
        coded = Coded(result.signal, prepared.units, receipts, result.modes, prepared.jumps)
        failed = result.failed | ~np.isfinite(result.squared_errors)
        return Attempt(coded, failed & (prepared.coded > 0))

    def _at_fixed_rate(self, white: White) -> _Result:
        prepared, header = self.prepared, self.header
        lanes, length, relative_error = prepared.lanes, prepared.length, header.gamma - 1
        aims, modes = None, None
        if header.method is Method.DEFAULT:
            close_enough = _CLOSE_ENOUGH if self._is_large else 0.0
            aims = self._aims(0.0, relative_error, white, close_enough * white.unpredictable)
            if chosen := choose_modes(prepared, aims, FixedRateBargain(white.level)):
                modes, templates = chosen
                add_modes(lanes, templates, -modes.weights.values(), lanes)
                prepared.bridge_again(lanes)
        prediction = fit_prediction(lanes, prepared.live, length, aims, self.settings.window)
        if aims and self._is_large and self._leaves_too_much(prediction, white):
            aims = aims._replace(good_enough=0 * aims.good_enough)
            prediction = fit_prediction(lanes, prepared.live, length, aims, self.settings.window)
        residual = prediction.residual
        self._pool(residual.variances, residual.samples, 1.0, SIGMA)

        dithered = prepared.grid > _FINEST_GRID * np.sqrt(residual.variances[0])
        width = np.where(dithered, prepared.grid, 1)
        variances = residual.variances + dithered * width**2 / 6
        variances /= np.maximum(1 - relative_error * prediction.noise_gain, 0.1)
        sigma = Schedule.of(np.sqrt(variances), residual.starts)
        model = self._model(prediction, sigma, Schedule.of(width), dithered)
        bright = residual.bright if aims else None
        codes, escapes, squares = encode_fixed_rate(lanes, bright, model, header.bits)
        precise = variances.max(axis=0) * relative_error > (_PRECISION * prepared.peak) ** 2
        return _Result(Signal(model, escapes, codes), modes, squares, ~precise)

    def _on_lattice(self, white: White) -> _Result:
        prepared = self.prepared
        # A level that rests on few samples is uncertain, so the budget backs off.
        samples = np.resize(self.history[:, WHITE, 1].repeat(self._per_row), len(white.level))
        cautious = white._replace(level=white.level * median_over_mean(samples))
        step, on_trellis, error, too_fine = choose_lattice(
            self.tracks, prepared, cautious, self.header
        )
        aims = self._aims(error, 0.0, white, np.zeros_like(white.level))
        modes, shared, own = None, NO_MODES, prepared.lanes
        if chosen := choose_modes(prepared, aims, Bargain()):
            modes, templates = chosen
            weights, own = modes.weights.values(), workspace("filtered", prepared.lanes.shape)
            add_modes(prepared.lanes, templates, -weights, own)
            shared = shared_signal(templates, weights)
            prepared.bridge_again(own, shared)
        prediction = fit_prediction(own, prepared.live, prepared.length, aims, self.settings.window)

        steps = step.at(prediction.residual.starts + 1)
        local_error = error * (steps / step.rms(prepared.length)) ** 2
        sigma = lattice_sigma(prediction, local_error, steps * (1 + on_trellis))
        model = self._model(prediction, sigma, step, on_trellis)
        codes, escapes, squares = encode_lattice(prepared.lanes, shared, model)
        return _Result(Signal(model, escapes, codes), modes, squares * on_trellis, too_fine)

    def _leaves_too_much(self, prediction: Prediction, white: White) -> bool:
        above = prediction.residual.variances[0] > _NEAR_WHITE * white.level
        return bool(2 * (above * self.prepared.coded).sum() > self.prepared.coded.sum())

    @property
    def _is_large(self) -> bool:
        return len(self.prepared.coded) > _LARGE_FRAME

    @property
    def _per_row(self) -> int:
        return tracks_per_row(self.header.samples)

    def _aims(self, error: Array | float, relative: float, white: White, enough: Array) -> Aims:
        # Counting rounding as noise keeps the taps small enough for float32.
        error = error + (_PRECISION * np.maximum(self.prepared.peak, 1)) ** 2
        return Aims(np.asarray(error, np.float32), white.floor, enough, relative)

    def _pool(self, variances: Array, samples: Array, efficiency: float, which: int) -> None:
        counted = (samples * self.prepared.coded).astype(np.float32)
        exponents, window = self.prepared.units.exponents, int(self.settings.window)
        pool(variances, counted, exponents, self._per_row, efficiency, window, self.history, which)

    def _model(
        self, prediction: Prediction, sigma: Schedule, step: Schedule, dithered: Array
    ) -> Model:
        length, coded = self.prepared.length, self.prepared.coded
        flags = (dithered * coded).astype(np.int32)
        return Model(length, coded, prediction.predictor, sigma, step, flags, seeds_of(self.header))
