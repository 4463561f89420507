"""The encoder's one pipeline: white level, shared modes, prediction, σ, and then either coder."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._coders.dpcm import encode_fixed_rate
from .._coders.ectcq import encode_lattice
from .._container.header import FrameHeader
from .._container.partition import tracks_per_row
from .._dtypes import Array
from .._model.lpc import TrackModel
from .._model.piecewise import PiecewiseScale, to_code
from .._payload.body import CodedTracks, ReceiptCodes, track_seeds
from .._payload.common_modes import NO_MODES, Modes, add_modes, shared_signal
from .._payload.signal import CodedSignal
from .._settings import Method, Settings
from .._simd.workspace import Workspace
from .noise.running_window import History, pool
from .noise.white_level import WhiteLevel, measure_white, median_over_mean
from .prediction.burg import NoiseTargets
from .prediction.fit_lpc import Prediction, fit_prediction, lattice_sigma
from .prepare import Prepared
from .select_modes import FixedRateCost, RateDistortionCost, choose_modes
from .step_size import choose_lattice

# Large arrays are where speed counts, and where modes are cheap enough to carry the drift. There a
# short predictor will do, if it comes close to the limit that each track's spectrum sets, and
# leaves most tracks near their white level. The margins trade noise for speed, and were set by
# trial: on the simulated array they raise the noise increase from 1.83% to 1.89%.
_LARGE_FRAME, _CLOSE_ENOUGH, _NEAR_WHITE = 256, 1.2, 1.1
# Data on a grid, such as counts, biases the quantiser unless the grid is under this share of σ.
_FINEST_GRID = 1 / 16
# The precision of float32, relative to a track's peak, after a predictor's sums.
_PRECISION = 2.0**-22

_WITHOUT_MODES = Workspace()


class UnservedTracksError(Exception):
    """The frame must be coded again without these tracks, since they affect the shared modes."""

    def __init__(self, tracks: Array) -> None:
        self.tracks = tracks


class _Encoded(NamedTuple):
    signal: CodedSignal
    modes: Modes | None
    squared_errors: Array


@dataclass
class FrameAnalysis:
    """Codes one frame. `history` is updated, and the prepared lanes are used up."""

    tracks: Array
    prepared: Prepared
    header: FrameHeader
    settings: Settings
    history: History
    seed: int

    def run(self) -> CodedTracks:
        prepared, fixed_rate = self.prepared, self.header.method.is_fixed_rate
        # Welch segments overlap by half, or in a large fixed-rate frame skip half to save time.
        spacing = 2 if fixed_rate and self._is_large else 0.5
        white = measure_white(prepared, self.settings.band, spacing)
        self._pool(white.level[None], white.samples[None], white.efficiency, self.history.white)
        result = self._at_fixed_rate(white) if fixed_rate else self._on_lattice(white)
        level = white.level * white.mean_shape
        receipts = ReceiptCodes(
            *to_code(np.sqrt([level, level, result.squared_errors / prepared.length]))
        )
        self._give_up(~np.isfinite(result.squared_errors))
        return CodedTracks(
            prepared.coded,
            self.seed,
            result.signal,
            None,
            prepared.units,
            receipts,
            result.modes,
            prepared.jumps,
        )

    def _at_fixed_rate(self, white: WhiteLevel) -> _Encoded:
        prepared, header = self.prepared, self.header
        lanes, length, relative_error = prepared.lanes, prepared.length, header.gamma - 1
        targets, modes = None, None
        if header.method is Method.DEFAULT:
            close_enough = _CLOSE_ENOUGH if self._is_large else 0.0
            targets = self._targets(0.0, relative_error, white, close_enough * white.unpredictable)
            if chosen := choose_modes(prepared, targets, FixedRateCost(white.level)):
                modes, templates = chosen
                add_modes(lanes, templates, -modes.weights.values(), lanes)
                prepared.bridge_again(lanes)
        prediction = fit_prediction(lanes, prepared.live, length, targets, self.settings.window)
        if targets and self._is_large and self._leaves_too_much(prediction, white):
            targets = targets._replace(good_enough=0 * targets.good_enough)
            prediction = fit_prediction(lanes, prepared.live, length, targets, self.settings.window)
        residual = prediction.residual
        self._pool(residual.variances, residual.samples, efficiency=1.0, past=self.history.sigma)

        dithered = prepared.grid > _FINEST_GRID * np.sqrt(residual.variances[0])
        width = np.where(dithered, prepared.grid, 1)
        # Triangular dither adds width² / 6, and the taps feed the coding error back.
        variances = residual.variances + dithered * width**2 / 6
        variances /= np.maximum(1 - relative_error * prediction.noise_gain, 0.1)
        precise = variances.max(axis=0) * relative_error > (_PRECISION * prepared.peak) ** 2
        self._give_up(~precise)
        sigma = PiecewiseScale.of(np.sqrt(variances), residual.starts)
        model = self._model(prediction, sigma, PiecewiseScale.of(width), dithered)
        outlier_blocks = residual.outlier_blocks if targets else None
        fixed = encode_fixed_rate(lanes, outlier_blocks, model, header.bits)
        escapes, codes = fixed.signal_parts(model, header.bits)
        squares = fixed.squared_errors.sum(axis=1).ravel()
        return _Encoded(CodedSignal(model, escapes, codes), modes, squares)

    def _on_lattice(self, white: WhiteLevel) -> _Encoded:
        prepared = self.prepared
        # A level that rests on few samples is uncertain, so the budget backs off.
        samples = np.resize(self.history.white["samples"].repeat(self._per_row), len(white.level))
        cautious = white._replace(level=white.level * median_over_mean(samples))
        step, on_trellis, error, too_fine = choose_lattice(
            self.tracks, prepared, cautious, self.header
        )
        self._give_up(too_fine)
        targets = self._targets(error, 0.0, white, np.zeros_like(white.level))
        modes, shared, own = None, NO_MODES, prepared.lanes
        if chosen := choose_modes(prepared, targets, RateDistortionCost()):
            modes, templates = chosen
            weights, own = modes.weights.values(), _WITHOUT_MODES.array(prepared.lanes.shape)
            add_modes(prepared.lanes, templates, -weights, own)
            shared = shared_signal(templates, weights)
            prepared.bridge_again(own, shared)
        prediction = fit_prediction(
            own, prepared.live, prepared.length, targets, self.settings.window
        )

        steps = step.at(prediction.residual.starts + 1)
        local_error = error * (steps / step.rms(prepared.length)) ** 2
        sigma = lattice_sigma(prediction, local_error, steps * (1 + on_trellis))
        model = self._model(prediction, sigma, step, on_trellis)
        codes, escapes, squares = encode_lattice(prepared.lanes, shared, model)
        return _Encoded(
            CodedSignal(model, escapes, codes), modes, squares.sum(axis=1).ravel() * on_trellis
        )

    def _give_up(self, tracks: Array) -> None:
        """Called as soon as a failure shows, so that little work is done twice."""
        if (unserved := tracks & (self.prepared.coded > 0)).any():
            raise UnservedTracksError(unserved)

    def _leaves_too_much(self, prediction: Prediction, white: WhiteLevel) -> bool:
        above = prediction.residual.variances[0] > _NEAR_WHITE * white.level
        return bool(2 * (above * self.prepared.coded).sum() > self.prepared.coded.sum())

    @property
    def _is_large(self) -> bool:
        return len(self.prepared.coded) > _LARGE_FRAME

    @property
    def _per_row(self) -> int:
        return tracks_per_row(self.header.samples)

    def _targets(
        self, error: Array | float, relative: float, white: WhiteLevel, enough: Array
    ) -> NoiseTargets:
        # Counting rounding as noise keeps the taps small enough for float32.
        error = error + (_PRECISION * np.maximum(self.prepared.peak, 1)) ** 2
        return NoiseTargets(np.asarray(error, np.float32), white.harmonic_mean, enough, relative)

    def _pool(self, variances: Array, samples: Array, efficiency: float, past: Array) -> None:
        counted = (samples * self.prepared.coded).astype(np.float32)
        exponents, window = self.prepared.units.exponents, int(self.settings.window)
        pool(variances, counted, exponents, self._per_row, efficiency, window, past)

    def _model(
        self, prediction: Prediction, sigma: PiecewiseScale, step: PiecewiseScale, dithered: Array
    ) -> TrackModel:
        length, coded = self.prepared.length, self.prepared.coded
        flags = (dithered * coded).astype(np.int32)
        return TrackModel(
            length,
            coded,
            prediction.predictor,
            sigma,
            step,
            flags,
            track_seeds(self.header, self.seed),
        )
