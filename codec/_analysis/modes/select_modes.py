"""Chooses the shared modes of a frame, and keeps only those that save more than they cost."""

import math

import numpy as np

from ..._coders.ectcq import encode_lattice
from ..._coders.tcq import MAX_POINT
from ..._dtypes import Array
from ..._model.interleave import copy_tracks
from ..._model.lpc import TrackModel
from ..._model.piecewise import SUBBLOCK, PiecewiseScale
from ..._payload.common_modes import NO_MODES, Modes, ModeWeights, add_modes, first_lanes
from ..._payload.signal import CodedSignal
from ..._simd.jit import brief_kernel
from ..._simd.load_store import broadcast, load, store
from ..._simd.vector import LANES
from ..._simd.workspace import Workspace
from ..prediction.burg import BITS_PER_TAP, NoiseTargets
from ..prediction.fit_lpc import Prediction, Weighting, fit_once, fit_prediction, lattice_sigma
from ..prepare import Prepared
from .candidates import promising
from .pca import principal_components, project

# With fewer, a template costs more than it can save.
_FEWEST_TRACKS, _FEWEST_SAMPLES = 3, 128
# The numbers of modes that are tried, on sixteen tracks and this many samples, to save time.
_TRIAL_COUNTS = (1, 2, 3, 4, 6, 9, 12)
_TRIAL_SAMPLES = 2048
# About what a template's σ, mean, order and rANS state take.
_TEMPLATE_OVERHEAD_BITS = 100
# A Gaussian block's mean log2 variance, as `Residual.cost` reads it, is low by this much.
_COST_BIAS = 0.15

# A product with this is the mean over the probes, in a fraction of the time.
_MEAN = np.full(LANES, 1 / LANES)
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
        return int((np.log2(variances) @ _MEAN / 2 + tap_bits + side_bits).argmin())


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
        loss = np.log2(np.maximum(excess, 0.9) * np.maximum(excess, 1.15)) @ _MEAN / 2
        # A policy, not a measurement: a bit above the nominal rate must buy 1.3 bits' worth of
        # noise, and past 0.21 bits a sample, 7% of the default rate, it must buy over six.
        price = 1.3 * side_bits + 5 * np.maximum(side_bits - 0.21, 0)
        best = int((loss + tap_bits + price).argmin())
        # If most tracks would be rescued, the rate is not fixed anyway, and a bit is a bit. At
        # equal noise, the lattice needs half a bit less than Lloyd-Max.
        rescued = excess > 2
        if 2 * np.count_nonzero(rescued[best]) > LANES:
            extra = np.where(rescued, np.log2(excess) / 2 - 0.5, 0) @ _MEAN
            best = int((extra + tap_bits + side_bits).argmin())
        return best


def choose_modes(
    prepared: Prepared, targets: NoiseTargets, cost: RateDistortionCost
) -> tuple[Modes, Array] | None:
    """The modes and their decoded templates, as (time, 16)."""
    length, coded = prepared.length, prepared.coded > 0
    tracks = int(np.count_nonzero(coded))
    if tracks < _FEWEST_TRACKS or length < _FEWEST_SAMPLES:
        return None
    noise = np.sqrt(cost.noise(targets.least_residual + targets.error))
    inverse_noise = np.where(coded, 1 / noise, np.float32(0))
    thinning = max(1, tracks * length // cost.search_samples)
    components = principal_components(
        prepared.lanes, length, inverse_noise, _trusted(prepared), thinning
    )
    if not (candidates := promising(components, noise, prepared.coded, length // thinning)):
        return None
    weights, most = candidates.weights, len(candidates.weight_bits)
    templates = project(prepared.lanes, candidates.directions)
    np.rint(templates, out=templates)
    if not max(templates.max(), -templates.min()) < MAX_POINT / 2:
        return None
    whole = np.ones((1, *prepared.live.shape[1:]), np.float32)
    prediction = fit_prediction(templates[None], whole, length, _TEMPLATE_TARGETS)

    counts = [0, *(count for count in _TRIAL_COUNTS if count < most), most]
    mode_bits = (_template_bits(prediction, length)[:most] + candidates.weight_bits).tolist()
    side_bits = np.array([sum(mode_bits[:count]) / (tracks * length) for count in counts])
    probes = coded.nonzero()[0][np.arange(0, LANES * tracks, tracks) // LANES]
    variances, tap_bits = _try_counts(prepared, probes, templates, weights, counts, targets)
    if not (count := counts[cost.choose(variances, probes, tap_bits, side_bits)]):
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
    return Modes(CodedSignal(model, escapes, codes), weights.first(count)), templates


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


def _template_bits(prediction: Prediction, length: int) -> Array:
    entropy = (prediction.residual.cost + (_COST_BIAS + math.log2(2 * math.pi * math.e))) / 2
    # The formula for entropy fails, and goes negative, for a σ well under the step.
    bits: Array = length * np.maximum(entropy, 0.3)
    return bits + BITS_PER_TAP * prediction.predictor.order + _TEMPLATE_OVERHEAD_BITS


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
    live[1:] = live[0]
    _subtract_modes(templates[start:], weights.values().take(probes, 1), np.array(counts), samples)

    targets = targets.of(np.concatenate([probes] * len(counts)))
    weighting = Weighting(live, live, live)
    (predictor, noise_gain, residual), _ = fit_once(
        samples, weighting, span, targets, span, _TRIAL_FIT
    )
    variances = np.exp2(residual.cost + _COST_BIAS) + targets.error * (1 + noise_gain)
    variances /= np.maximum(1 - targets.relative_error * noise_gain, 0.1)
    tap_bits = predictor.order.reshape(-1, LANES) @ _MEAN * (BITS_PER_TAP / prepared.length)
    return variances.reshape(-1, LANES), tap_bits


@brief_kernel
def _subtract_modes(templates: Array, weights: Array, counts: Array, trials: Array) -> None:
    """Each trial becomes the first, less its count of modes."""
    for t in range(trials.shape[1]):
        rest = load(trials, (0, t))
        for trial in range(1, len(counts)):
            for mode in range(counts[trial - 1], counts[trial]):
                rest -= load(weights, mode) * broadcast(templates, (t, mode))
            store(trials, (trial, t), rest)
