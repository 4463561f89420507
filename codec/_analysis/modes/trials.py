"""What each number of modes would leave to be predicted, from a trial on a few tracks."""

from functools import cache

import numpy as np

from ..._dtypes import Array
from ..._model.interleave import copy_tracks, full_blocks
from ..._model.piecewise import SUBBLOCK
from ..._simd.jit import brief_kernel
from ..._simd.load_store import broadcast, load, store
from ..._simd.vector import LANES
from ..._simd.workspace import Workspace
from ..prediction.burg import BITS_PER_TAP, NoiseTargets
from ..prediction.fit_lpc import Weighting, fit_once
from ..prediction.sigma import COST_BIAS
from ..prepare import Prepared

# The numbers of modes that are tried, on sixteen tracks and this many samples, to save time.
_TRIAL_COUNTS = (1, 2, 3, 4, 6, 9, 12)
_TRIAL_SAMPLES = 2048
_EACH_LANE = np.arange(LANES)

_TRIAL_LANES = Workspace()
_TRIAL_FIT = Workspace()


@cache
def trial_counts(most: int) -> Array:
    return np.array([0, *(count for count in _TRIAL_COUNTS if count < most), most])


def try_counts(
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
        variance = 2 ** (costs[track] + COST_BIAS) + targets.error[track] * (1 + gain)
        variances[trial, track % LANES] = variance / max(1 - targets.relative_error * gain, 0.1)
        tap_bits[trial] += orders[track] * (BITS_PER_TAP / LANES)
