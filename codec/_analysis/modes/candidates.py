"""The principal components that are worth a trial, with their weights as a frame stores them."""

import math
from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._payload.common_modes import MAX_MODES, MAX_WEIGHT, MAX_WEIGHT_EXPONENT, ModeWeights
from ..._simd.jit import brief_kernel, inline
from .pca import Components

# Below this multiple of the strongest pattern in pure noise, a pattern cannot pay for itself.
_WORTH_TRYING = 1.5
# A direction's squares sum to 1, so one above this is mostly a single track's own trouble.
_MOST_LEVERAGE = 0.7
# In units of the noise. Its rounding error then about replaces the noise that a template takes out.
_TEMPLATE_STEP = 2.9
# A weight's step, in units of the track's noise over the template's rms. Its rounding then adds
# 0.06² / 12, or 0.03%, to the residual's variance.
_WEIGHT_STEP = 0.06


class Candidates(NamedTuple):
    directions: Array
    """(tracks, 16): the tracks along one are its template, in steps."""
    weights: ModeWeights
    weight_bits: Array
    """About what each mode's weights would add to the frame."""


def promising(
    components: Components, noise: Array, tracks: Array, samples: int
) -> Candidates | None:
    """`noise` is each track's rms. The components rest on `samples` of each of `tracks`."""
    counts = np.zeros((MAX_MODES, len(noise)), np.int64)
    by_mode, by_track = np.zeros(MAX_MODES, np.int32), np.zeros(len(noise), np.int32)
    directions, bits = np.zeros((len(noise), MAX_MODES), np.float32), np.empty(MAX_MODES)
    found = Candidates(directions, ModeWeights(counts, by_mode, by_track), bits)
    if not (count := _keep_promising(components, noise, tracks, samples, found)):
        return None
    return Candidates(directions, found.weights.first(count), bits[:count])


@inline
def _nearest_exponent(step: float) -> int:
    exponent = math.frexp(step * math.sqrt(0.5))[1]
    return min(max(exponent, -MAX_WEIGHT_EXPONENT), MAX_WEIGHT_EXPONENT)


@brief_kernel
def _keep_promising(
    components: Components, noise: Array, tracks: Array, samples: int, found: Candidates
) -> int:
    """Returns their number, which is 0 if a weight is too large to store."""
    counts, by_mode, by_track = found.weights
    noise_edge = (1 + math.sqrt(len(tracks) / samples)) ** 2
    for track in tracks:
        by_track[track] = _nearest_exponent(noise[track])
    mode = 0
    for column in range(MAX_MODES):
        variance, leverage = components.variances[column], 0.0
        for track in tracks:
            leverage = max(leverage, components.directions[track, column] ** 2)
        stands_out = variance > _WORTH_TRYING * noise_edge and leverage < _MOST_LEVERAGE
        if not (stands_out and mode + 1 < len(tracks)):
            continue
        by_mode[mode] = _nearest_exponent(_WEIGHT_STEP * _TEMPLATE_STEP / math.sqrt(variance))
        total = squares = 0.0
        for track in tracks:
            step = noise[track] * _TEMPLATE_STEP
            found.directions[track, mode] = components.directions[track, column] / step
            weight = components.loadings[track, column] * step
            count = np.rint(math.ldexp(weight, -by_mode[mode] - by_track[track]))
            if not abs(count) <= MAX_WEIGHT:
                return 0
            counts[mode, track], total, squares = count, total + count, squares + count * count
        spread = math.sqrt(max(squares / len(tracks) - (total / len(tracks)) ** 2, 0.0))
        # A Gaussian integer takes log2(4.1σ) bits, and a little more in a Golomb code.
        found.weight_bits[mode] = len(tracks) * math.log2(1 + 5 * spread)
        mode += 1
    return mode
