"""Chooses the shared modes of a frame, and keeps only those that save more than they cost."""

import math
from typing import NamedTuple

import numpy as np

from ._fit import BITS_PER_TAP, Feedback, fit
from ._lanes import LANES
from ._lattice import encode_lattice
from ._memory import workspace
from ._model import Model
from ._prediction import Prediction, fit_prediction, lattice_sigma
from ._samples import Array
from ._schedule import BLOCK, Schedule
from ._shared import (
    MAX_WEIGHT,
    MAX_WEIGHT_EXPONENT,
    NO_MODES,
    Modes,
    Weights,
    first_lanes,
    shared_signal,
)
from ._sigma import measure_residual
from ._signal import Signal
from ._subspace import Patterns, find_patterns, project
from ._trellis import MAX_POINT

_FEWEST_TRACKS, _FEWEST_SAMPLES = 3, 128
# Below this multiple of the strongest pattern in pure noise, a pattern cannot pay for itself.
_WORTH_TRYING = 1.5
# In units of the noise. Its rounding error then about replaces the noise that a template takes out.
_TEMPLATE_STEP = 2.9
# A weight's step, in units of the track's noise over the template's rms.
_WEIGHT_STEP = 0.06
_TRIAL_COUNTS = (1, 2, 3, 4, 6, 9, 12)
_TRIAL_SAMPLES = 2048
_TEMPLATE_OVERHEAD_BITS = 100


class Bargain(NamedTuple):
    """What the codec is willing to pay for a smaller residual."""

    price: float
    """The cost of a bit of side information, in bits saved."""
    enough: Array
    """For each track, the residual's variance below which nothing more is gained."""


def choose_modes(
    lanes: Array, live: Array, length: int, coded: Array, feedback: Feedback, bargain: Bargain
) -> tuple[Modes | None, Array]:
    """The modes, and their sum for each track."""
    tracks = int(coded.sum())
    if tracks < _FEWEST_TRACKS or length < _FEWEST_SAMPLES:
        return None, NO_MODES
    noise = np.sqrt(feedback.guess + feedback.fixed)
    inverse_noise = np.where(coded, 1 / noise, 0).astype(np.float32)
    # A bridged hole lacks what the others share, and would put that lack into all of them.
    exposure = live.sum(axis=1).ravel()
    trusted = (coded > 0) & (exposure > 0.99 * np.median(exposure[coded > 0]))
    patterns = _promising(find_patterns(lanes, length, inverse_noise, trusted), tracks, length)
    if not len(patterns.variances):
        return None, NO_MODES

    directions = np.zeros((len(coded), LANES))
    directions[:, : len(patterns.variances)] = patterns.directions * inverse_noise[:, None]
    templates = project(lanes, directions / _TEMPLATE_STEP)
    np.rint(templates, out=templates)
    weights = _round_weights(patterns, noise)
    if not np.abs(templates).max() < MAX_POINT / 2 or np.abs(weights.counts).max() > MAX_WEIGHT:
        return None, NO_MODES
    whole = np.ones((1, *live.shape[1:]), np.float32)
    no_feedback = Feedback(np.full(LANES, 1e-6, np.float32), 0.0, np.zeros(LANES, np.float32))
    prediction = fit_prediction(templates[None], NO_MODES, whole, length, no_feedback)

    counts = [0, *(n for n in _TRIAL_COUNTS if n < len(weights.counts)), len(weights.counts)]
    side_bits = np.cumsum([0, *_mode_bits(prediction, weights, coded, length)])[counts]
    bits = _trial_bits(lanes, live, length, coded, templates, weights, counts, feedback, bargain)
    if not (count := counts[np.argmin(bits + bargain.price * side_bits / (tracks * length))]):
        return None, NO_MODES
    weights = Weights(
        weights.counts[:count], weights.mode_exponents[:count], weights.track_exponents
    )
    unused, step = np.zeros(LANES, np.int32), Schedule.of(np.ones(LANES))
    sigma = lattice_sigma(prediction, 0.0, 1.0)
    model = Model(length, first_lanes(count), prediction.predictor, sigma, step, unused, unused)
    codes, escapes, _ = encode_lattice(templates[None], NO_MODES, model)
    return Modes(Signal(model, escapes, codes), weights), shared_signal(templates, weights.values())


def _promising(patterns: Patterns, tracks: int, length: int) -> Patterns:
    """Those that stand above the noise, and are not just one track's own trouble."""
    noise_edge = (1 + math.sqrt(tracks / length)) ** 2
    spread = (patterns.directions**2).max(axis=0) < 0.7
    kept = np.flatnonzero((patterns.variances > _WORTH_TRYING * noise_edge) & spread)[: tracks - 1]
    return Patterns(*(array[..., kept] for array in patterns))


def _round_weights(patterns: Patterns, noise: Array) -> Weights:
    steps = (_WEIGHT_STEP * _TEMPLATE_STEP / np.sqrt(patterns.variances), noise)
    limits = (-MAX_WEIGHT_EXPONENT, MAX_WEIGHT_EXPONENT)
    by_mode, by_track = (np.clip(np.rint(np.log2(s)), *limits).astype(np.int32) for s in steps)
    exact = patterns.loadings.T * noise * _TEMPLATE_STEP
    counts = np.rint(np.ldexp(exact, -by_mode[:, None] - by_track)).astype(np.int64)
    return Weights(counts, by_mode, by_track)


def _mode_bits(prediction: Prediction, weights: Weights, coded: Array, length: int) -> Array:
    """About what each mode would add to the frame."""
    count = len(weights.counts)
    # A Gaussian's entropy is ½ log2(2πe σ²); the cost is low by 0.15 on Gaussian noise.
    template = length * np.maximum(prediction.residual.cost / 2 + 2.15, 0.3)
    template += BITS_PER_TAP * prediction.predictor.order + _TEMPLATE_OVERHEAD_BITS
    spreads = weights.counts[:, coded > 0].std(axis=1)
    result: Array = template[:count] + coded.sum() * np.log2(1 + 5 * spreads)
    return result


def _trial_bits(
    lanes: Array,
    live: Array,
    length: int,
    coded: Array,
    templates: Array,
    weights: Weights,
    counts: list[int],
    feedback: Feedback,
    bargain: Bargain,
) -> Array:
    """The bits a sample, less a constant, that a few tracks need with each count of modes."""
    candidates = np.flatnonzero(coded)
    probes = candidates[np.arange(LANES) * len(candidates) // LANES]
    span = min(_TRIAL_SAMPLES, length // BLOCK * BLOCK)
    first_block = (length - span) // (2 * BLOCK)
    times = slice(first_block * BLOCK, first_block * BLOCK + span)
    groups, places = np.divmod(probes, LANES)

    samples = workspace("trial samples", (len(counts), span, LANES))
    samples[:] = lanes[groups, times, places].T
    alive = np.empty((len(counts), span // BLOCK, LANES), np.float32)
    alive[:] = live[groups, first_block : first_block + span // BLOCK, places].T
    used = np.arange(counts[-1])[:, None] < np.repeat(counts, LANES)
    every = np.tile(probes, len(counts))
    shared = shared_signal(
        templates[times], np.ascontiguousarray(weights.values()[:, every] * used)
    )
    own = Feedback(feedback.fixed[every], feedback.relative, feedback.guess[every])
    predictor, noise_gain = fit(samples, shared, alive, span, own, predictive=True)
    cost = measure_residual(samples, shared, alive, span, predictor, span).cost

    variances = np.exp2(cost + 0.15) + own.fixed * (1 + noise_gain)
    variances /= np.maximum(1 - feedback.relative * noise_gain, 0.1)
    bits = np.log2(np.maximum(variances, bargain.enough[every])) / 2
    result: Array = (bits + BITS_PER_TAP * predictor.order / length).reshape(-1, LANES).mean(axis=1)
    return result
