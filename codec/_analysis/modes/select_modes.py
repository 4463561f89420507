"""Chooses the shared modes of a frame, and keeps only those that save more than they cost."""

import math

import numpy as np

from ..._coders.ectcq import encode_lattice
from ..._coders.tcq import MAX_POINT
from ..._dtypes import Array, power_of_two
from ..._model.interleave import copy_tracks
from ..._model.lpc import TrackModel
from ..._model.piecewise import SUBBLOCK, PiecewiseScale
from ..._payload.common_modes import (
    MAX_WEIGHT,
    MAX_WEIGHT_EXPONENT,
    NO_MODES,
    Modes,
    ModeWeights,
    add_modes,
    first_lanes,
)
from ..._payload.signal import CodedSignal
from ..._simd.vector import LANES
from ..._simd.workspace import Workspace
from ..prediction.burg import BITS_PER_TAP, NoiseTargets
from ..prediction.fit_lpc import Prediction, Weighting, fit_once, fit_prediction, lattice_sigma
from ..prepare import Prepared
from .pca import Components, principal_components, project

# With fewer, a template costs more than it can save.
_FEWEST_TRACKS, _FEWEST_SAMPLES = 3, 128
# Below this multiple of the strongest pattern in pure noise, a pattern cannot pay for itself.
_WORTH_TRYING = 1.5
# In units of the noise. Its rounding error then about replaces the noise that a template takes out.
_TEMPLATE_STEP = 2.9
# A weight's step, in units of the track's noise over the template's rms. Its rounding then adds
# 0.06² / 12, or 0.03%, to the residual's variance.
_WEIGHT_STEP = 0.06
# The numbers of modes that are tried, on sixteen tracks and this many samples, to save time.
_TRIAL_COUNTS = (1, 2, 3, 4, 6, 9, 12)
_TRIAL_SAMPLES = 2048
# About what a template's σ, mean, order and rANS state take.
_TEMPLATE_OVERHEAD_BITS = 100
# A Gaussian block's mean log2 variance, as `Residual.cost` reads it, is low by this much.
_COST_BIAS = 0.15

_ZEROS = np.zeros(LANES, np.float32)
_TEMPLATE_TARGETS = NoiseTargets(_ZEROS + np.float32(1e-6), _ZEROS, _ZEROS, 0.0)
_UNIT_STEP = PiecewiseScale.of(_ZEROS + 1)

_TRIAL_LANES = Workspace()
_TRIAL_FIT = Workspace()
_OWN = Workspace()


class RateDistortionCost:
    """What a codec gains from a smaller residual, and what it will pay for that in shared modes.

    At a variable rate a bit is a bit, wherever it is spent or saved.
    """

    search_samples = 1 << 19
    """About how many of a frame's samples to search for patterns."""

    def noise(self, floor: Array) -> Array:
        """The variance, in each track, below which templates need not resolve anything."""
        return floor

    def choose(self, variances: Array, probes: Array, tap_bits: Array, side_bits: Array) -> int:
        """The best trial, from its probes' residual variances and its costs in bits a sample."""
        return int((np.log2(variances).mean(axis=1) / 2 + tap_bits + side_bits).argmin())


class FixedRateCost(RateDistortionCost):
    """A fixed rate is chosen for its known size and its known loss: stay near both."""

    # Only strong modes pay here, and few samples are enough to find those.
    search_samples = 1 << 18

    def __init__(self, floors: Array) -> None:
        self._floors = floors

    def noise(self, floor: Array) -> Array:
        noise: Array = np.maximum(floor, self._floors)
        return noise

    def choose(self, variances: Array, probes: Array, tap_bits: Array, side_bits: Array) -> int:
        # The nominal loss is that of a residual at the floor. By choice, doing over 10% better
        # than that earns nothing, and doing over 15% worse counts double.
        excess = variances / self._floors[probes]
        loss = np.log2(np.maximum(excess, 0.9) * np.maximum(excess, 1.15)).mean(axis=1) / 2
        # A policy, not a measurement: a bit above the nominal rate must buy 1.3 bits' worth of
        # noise, and past 0.21 bits a sample, 7% of the default rate, it must buy over six.
        price = 1.3 * side_bits + 5 * np.maximum(side_bits - 0.21, 0)
        best = int((loss + tap_bits + price).argmin())
        # If most tracks would be rescued, the rate is not fixed anyway, and a bit is a bit. At
        # equal noise, the lattice needs half a bit less than Lloyd-Max.
        rescued = excess > 2
        if 2 * np.count_nonzero(rescued[best]) > LANES:
            extra = np.where(rescued, np.log2(excess) / 2 - 0.5, 0).mean(axis=1)
            best = int((extra + tap_bits + side_bits).argmin())
        return best


def choose_modes(
    prepared: Prepared, targets: NoiseTargets, cost: RateDistortionCost
) -> tuple[Modes, Array] | None:
    """The modes and their decoded templates, as (time, 16)."""
    length, coded = prepared.length, prepared.coded > 0
    tracks = int(coded.sum())
    if tracks < _FEWEST_TRACKS or length < _FEWEST_SAMPLES:
        return None
    noise = np.sqrt(cost.noise(targets.least_residual + targets.error))
    inverse_noise = np.where(coded, 1 / noise, np.float32(0))
    thinning = max(1, tracks * length // cost.search_samples)
    components = principal_components(
        prepared.lanes, length, inverse_noise, _trusted(prepared), thinning
    )
    components = _promising(components, tracks, length // thinning)
    if not (most := len(components.variances)):
        return None

    directions = np.zeros((len(coded), LANES), np.float32)
    directions[:, :most] = components.directions * (inverse_noise / _TEMPLATE_STEP)[:, None]
    templates = project(prepared.lanes, directions)
    np.rint(templates, out=templates)
    weights = _round_weights(components, noise)
    peak = max(templates.max(), -templates.min())
    if not peak < MAX_POINT / 2 or np.abs(weights.counts).max() > MAX_WEIGHT:
        return None
    whole = np.ones((1, *prepared.live.shape[1:]), np.float32)
    prediction = fit_prediction(templates[None], whole, length, _TEMPLATE_TARGETS)

    counts = [0, *(count for count in _TRIAL_COUNTS if count < most), most]
    side_bits = np.append(0, _mode_bits(prediction, weights, coded, length)).cumsum()[counts]
    probes = np.flatnonzero(coded)[np.arange(LANES) * tracks // LANES]
    variances, tap_bits = _try_counts(prepared, probes, templates, weights, counts, targets)
    if not (
        count := counts[cost.choose(variances, probes, tap_bits, side_bits / (tracks * length))]
    ):
        return None
    unused, sigma = np.zeros(LANES, np.int32), lattice_sigma(prediction, 0.0, 1.0)
    model = TrackModel(
        length=length,
        coded=first_lanes(count),
        predictor=prediction.predictor,
        sigma=sigma,
        step=_UNIT_STEP,
        dithered=unused,
        seeds=unused,
    )
    codes, escapes, _ = encode_lattice(templates[None], NO_MODES, model)
    kept = ModeWeights(
        weights.counts[:count], weights.mode_exponents[:count], weights.track_exponents
    )
    return Modes(CodedSignal(model, escapes, codes), kept), templates


def without_modes(prepared: Prepared, modes: Modes, templates: Array) -> Array:
    """What is each track's own, in a workspace."""
    own = _OWN.array(prepared.lanes.shape)
    add_modes(prepared.lanes, templates, -modes.weights.values(), own)
    return own


def _trusted(prepared: Prepared) -> Array:
    """A bridged hole lacks what the others share, and would put that lack into all of them."""
    trusted: Array = prepared.coded > 0
    if len(prepared.holed):
        exposure = prepared.live.sum(axis=1).ravel()
        trusted &= exposure > 0.99 * np.median(exposure[trusted])
    return trusted


def _promising(components: Components, tracks: int, samples: int) -> Components:
    """Those that stand above the noise, and are not just one track's own trouble."""
    noise_edge = (1 + math.sqrt(tracks / samples)) ** 2
    # A direction's squares sum to 1, so one above 0.7 is mostly a single track.
    spread = (components.directions**2).max(axis=0) < 0.7
    kept = np.flatnonzero((components.variances > _WORTH_TRYING * noise_edge) & spread)[
        : tracks - 1
    ]
    return Components(*(array[..., kept] for array in components))


def _round_weights(components: Components, noise: Array) -> ModeWeights:
    def nearest_exponent(steps: Array) -> Array:
        exponents: Array = np.frexp(steps * math.sqrt(0.5))[1]
        return np.minimum(np.maximum(exponents, -MAX_WEIGHT_EXPONENT), MAX_WEIGHT_EXPONENT)

    by_mode = nearest_exponent(_WEIGHT_STEP * _TEMPLATE_STEP / np.sqrt(components.variances))
    by_track = nearest_exponent(noise)
    exact = components.loadings.T * (noise * _TEMPLATE_STEP / power_of_two(by_track))
    counts = np.rint(exact / power_of_two(by_mode)[:, None]).astype(np.int64, order="C")
    return ModeWeights(counts, by_mode, by_track)


def _mode_bits(prediction: Prediction, weights: ModeWeights, coded: Array, length: int) -> Array:
    """About what each mode would add to the frame."""
    entropy = (prediction.residual.cost + _COST_BIAS + math.log2(2 * math.pi * math.e)) / 2
    # The formula for entropy fails, and goes negative, for a σ well under the step.
    template = length * np.maximum(entropy, 0.3)
    template += BITS_PER_TAP * prediction.predictor.order + _TEMPLATE_OVERHEAD_BITS
    # A Gaussian integer takes log2(4.1σ) bits, and a little more in a Golomb code.
    counts = weights.counts[:, coded]
    result: Array = template[: len(counts)] + counts.shape[1] * np.log2(1 + 5 * counts.std(axis=1))
    return result


def _try_counts(
    prepared: Prepared,
    probes: Array,
    templates: Array,
    weights: ModeWeights,
    counts: list[int],
    targets: NoiseTargets,
) -> tuple[Array, Array]:
    """For each count of modes: the residual variances of sixteen tracks, and their taps' bits."""
    span = min(_TRIAL_SAMPLES, prepared.length // SUBBLOCK * SUBBLOCK)
    start = (prepared.length - span) // (2 * SUBBLOCK) * SUBBLOCK
    samples = _TRIAL_LANES.array((len(counts), span, LANES))
    live = np.empty((len(counts), span // SUBBLOCK, LANES), np.float32)
    copy_tracks(prepared.lanes, probes, start, samples, np.arange(LANES))
    copy_tracks(prepared.live, probes, start // SUBBLOCK, live, np.arange(LANES))
    samples[1:], live[1:] = samples[0], live[0]
    every = np.concatenate([probes] * len(counts))
    used = np.arange(counts[-1])[:, None] < np.array(counts).repeat(LANES)
    add_modes(samples, templates[start : start + span], -weights.values()[:, every] * used, samples)

    targets = targets.of(every)
    weighting = Weighting(live, live, live)
    (predictor, noise_gain, residual), _ = fit_once(
        samples, weighting, span, targets, span, _TRIAL_FIT
    )
    variances = np.exp2(residual.cost + _COST_BIAS) + targets.error * (1 + noise_gain)
    variances /= np.maximum(1 - targets.relative_error * noise_gain, 0.1)
    tap_bits = BITS_PER_TAP * predictor.order.reshape(-1, LANES).mean(axis=1) / prepared.length
    return variances.reshape(-1, LANES), tap_bits
