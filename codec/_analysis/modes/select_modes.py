"""Chooses the shared modes of a frame, and keeps only those that save more than they cost."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._coders.ectcq import encode_lattice
from ..._coders.tcq import MAX_POINT
from ..._dtypes import Array
from ..._model.interleave import copy_tracks, full_blocks, lane_array
from ..._model.piecewise import SUBBLOCK, PiecewiseScale
from ..._payload.common_modes import NO_MODES, Modes, add_modes, first_lanes
from ..._payload.signal import CodedSignal
from ..._simd.jit import brief_kernel
from ..._simd.load_store import broadcast, load, store
from ..._simd.vector import LANES
from ..._simd.workspace import Workspace
from ..prediction.burg import BITS_PER_TAP, NoiseTargets
from ..prediction.fit_lpc import Weighting, fit_once, fit_prediction, lattice_model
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
# Each further fold of a template costs that and a predictor again, about 200 bits. So there is one
# for every so many samples in the frame, and none is shorter than this.
_SAMPLES_A_FOLD, _SHORTEST_FOLD = 1 << 15, 500
# A Gaussian block's mean log2 variance, as `Residual.cost` reads it, is low by this much.
_COST_BIAS = 0.15

# A product with this is the mean over the probes, in a fraction of the time.
_MEAN = np.full(LANES, 1 / LANES)
_EACH_LANE = np.arange(LANES)
_ZEROS = np.zeros(LANES, np.float32)
_TEMPLATE_TARGETS = NoiseTargets(_ZEROS + np.float32(1e-6), _ZEROS, _ZEROS, 0.0)
_NO_DITHER = np.zeros(LANES, np.int32)
_UNIT_STEP = PiecewiseScale.of(_ZEROS + 1)

_TRIAL_LANES = Workspace()
_TRIAL_FIT = Workspace()
_OWN = Workspace()
_FOLDED = Workspace()


class ChosenModes(NamedTuple):
    modes: Modes
    templates: Array
    weights: Array
    """Both as the decoder will have them."""

    def taken_from(self, lanes: Array) -> Array:
        """What is each track's own, in a workspace."""
        add_modes(lanes, self.templates, -self.weights, own := _OWN.array(lanes.shape))
        return own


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
) -> ChosenModes | None:
    length, coded = prepared.length, prepared.coded.nonzero()[0]
    tracks = len(coded)
    if tracks < _FEWEST_TRACKS or length < _FEWEST_SAMPLES:
        return None
    noise = np.sqrt(cost.noise(targets.least_residual + targets.error))
    inverse_noise = np.zeros(len(noise), np.float32)
    inverse_noise[coded] = 1 / noise[coded]
    thinning = max(1, tracks * length // cost.search_samples)
    components = principal_components(
        prepared.lanes, length, inverse_noise, _trusted(prepared), thinning
    )
    if not (candidates := promising(components, noise, coded, length // thinning)):
        return None
    most = len(candidates.weight_bits)
    templates, largest = project(prepared.lanes, candidates.directions, most)
    if not largest < MAX_POINT / 2:
        return None
    folds = max(1, min(LANES // most, tracks * length // _SAMPLES_A_FOLD, length // _SHORTEST_FOLD))
    fold_length = -(-length // folds)
    _fold(templates, length, fold_length, folded := lane_array(_FOLDED, LANES, fold_length))
    prediction = fit_prediction(folded, full_blocks(1, fold_length), fold_length, _TEMPLATE_TARGETS)

    counts, weights = _trial_counts(most), candidates.weights.values()
    side_bits, taps, costs = (
        np.zeros(len(counts)),
        prediction.predictor.order,
        prediction.residual.cost,
    )
    _side_bits(costs, taps, folds, fold_length, candidates.weight_bits, counts, side_bits)
    probes = coded[np.arange(0, LANES * tracks, tracks) // LANES]
    variances, tap_bits = _try_counts(prepared, probes, templates, weights, counts, targets)
    if not (
        count := int(
            counts[cost.choose(variances, probes, tap_bits, side_bits / (tracks * length))]
        )
    ):
        return None
    used = first_lanes(count * folds)
    model = lattice_model(prediction, _UNIT_STEP, fold_length, used, _NO_DITHER, _NO_DITHER)
    codes, escapes, _ = encode_lattice(folded, NO_MODES, model)
    modes = Modes(CodedSignal(model, escapes, codes), candidates.weights.first(count))
    return ChosenModes(modes, templates[:count], weights[:count])


def _trusted(prepared: Prepared) -> Array:
    """A bridged hole lacks what the others share, and would put that lack into all of them."""
    trusted: Array = prepared.coded > 0
    if len(prepared.holed):
        exposure = prepared.live.sum(axis=1).ravel()
        trusted &= exposure > 0.99 * np.median(exposure[trusted])
    return trusted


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


@cache
def _trial_counts(most: int) -> Array:
    return np.array([0, *(count for count in _TRIAL_COUNTS if count < most), most])


@brief_kernel
def _side_bits(
    costs: Array,
    orders: Array,
    folds: int,
    fold_length: int,
    weight_bits: Array,
    counts: Array,
    bits: Array,
) -> None:
    """About what each count of modes would add to the frame, given the fits of their folds."""
    for trial in range(len(counts)):
        for lane in range(counts[trial] * folds):
            entropy = (costs[lane] + _COST_BIAS + math.log2(2 * math.pi * math.e)) / 2
            # The formula for entropy fails, and goes negative, for a σ well under the step.
            bits[trial] += fold_length * max(entropy, 0.3) + BITS_PER_TAP * orders[lane]
            bits[trial] += _TEMPLATE_OVERHEAD_BITS + weight_bits[lane // folds] / folds


def _try_counts(
    prepared: Prepared,
    probes: Array,
    templates: Array,
    weights: Array,
    counts: Array,
    targets: NoiseTargets,
) -> tuple[Array, Array]:
    """For each count of modes: the residual variances of sixteen tracks, and their taps' bits."""
    span = min(_TRIAL_SAMPLES, prepared.length // SUBBLOCK * SUBBLOCK)
    start = (prepared.length - span) // (2 * SUBBLOCK) * SUBBLOCK
    samples, live = _TRIAL_LANES.array((len(counts), span, LANES)), full_blocks(len(counts), span)
    copy_tracks(prepared.lanes, probes, start, samples, _EACH_LANE)
    if len(prepared.holed):
        live = np.empty_like(live)
        copy_tracks(prepared.live, probes, start // SUBBLOCK, live, _EACH_LANE)
        live[1:] = live[0]
    _subtract_modes(templates, start, weights.take(probes, 1), counts, samples)

    targets = targets.of(np.concatenate([probes] * len(counts)))
    trials, _ = fit_once(samples, Weighting(live, live, live), span, targets, span, _TRIAL_FIT)
    variances, tap_bits = np.empty((len(counts), LANES)), np.zeros(len(counts))
    _trial_results(
        trials.residual.cost,
        trials.noise_gain,
        trials.predictor.order,
        targets,
        variances,
        tap_bits,
    )
    return variances, tap_bits / prepared.length


@brief_kernel
def _subtract_modes(
    templates: Array, start: int, weights: Array, counts: Array, trials: Array
) -> None:
    """Each trial becomes the first, less its count of modes."""
    for t in range(trials.shape[1]):
        rest = load(trials, (0, t))
        for trial in range(1, len(counts)):
            for mode in range(counts[trial - 1], counts[trial]):
                rest -= load(weights, mode) * broadcast(templates, (mode, start + t))
            store(trials, (trial, t), rest)


@brief_kernel
def _trial_results(
    costs: Array,
    noise_gain: Array,
    orders: Array,
    targets: NoiseTargets,
    variances: Array,
    tap_bits: Array,
) -> None:
    for track in range(len(costs)):
        trial, gain = track // LANES, noise_gain[track]
        variance = 2 ** (costs[track] + _COST_BIAS) + targets.error[track] * (1 + gain)
        variances[trial, track % LANES] = variance / max(1 - targets.relative_error * gain, 0.1)
        tap_bits[trial] += orders[track] * (BITS_PER_TAP / LANES)
