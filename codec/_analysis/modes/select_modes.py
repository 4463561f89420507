"""Chooses the shared modes of a frame, and keeps only those that save more than they cost."""

from typing import NamedTuple

import numpy as np

from ..._coders.tcq import MAX_POINT
from ..._dtypes import Array
from ..._payload.common_modes import Modes, add_modes
from ..._simd.vector import LANES
from ..._simd.workspace import Workspace
from ..prediction.burg import NoiseTargets
from ..prepare import Prepared
from .candidates import promising
from .pca import principal_components, project
from .templates import fold_and_fit
from .trials import trial_counts, try_counts

# With fewer, a template costs more than it can save.
_FEWEST_TRACKS, _FEWEST_SAMPLES = 3, 128
# A product with this is the mean over the probes, in a fraction of the time.
_MEAN = np.full(LANES, 1 / LANES)

_OWN = Workspace()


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
    folded = fold_and_fit(templates, length, tracks * length)

    counts, weights = trial_counts(most), candidates.weights.values()
    mode_bits = (folded.bits + candidates.weight_bits).tolist()
    side_bits = np.array([sum(mode_bits[:count]) / (tracks * length) for count in counts.tolist()])
    probes = coded[np.arange(0, LANES * tracks, tracks) // LANES]
    variances, tap_bits = try_counts(prepared, probes, templates, weights, counts, targets)
    if not (count := int(counts[cost.choose(variances, probes, tap_bits, side_bits)])):
        return None
    modes = Modes(folded.coded(count), candidates.weights.first(count))
    return ChosenModes(modes, templates[:count], weights[:count])


def _trusted(prepared: Prepared) -> Array:
    """A bridged hole lacks what the others share, and would put that lack into all of them."""
    trusted: Array = prepared.coded > 0
    if len(prepared.holed):
        exposure = prepared.live.sum(axis=1).ravel()
        trusted &= exposure > 0.99 * np.median(exposure[trusted])
    return trusted
