"""Which part of a measured deviation is real, for the array as a whole or for one track.

The least of several noisy levels is too low, and would waste bits on white noise.
"""

import math

import numpy as np

from ..._dtypes import Array
from ..._simd.jit import brief_kernel, inline

# A deviation under this many standard errors is taken for chance, in the array or in one track. On
# white noise, the lowest of the bands then costs under 0.01 bits a sample, and rescues hardly ever.
_ARRAY_SIGMAS, _TRACK_SIGMAS = 2.7, 3.1


def keep_significant(deviations: Array, variances: Array, coded: Array, overlap: float) -> None:
    """Leave what is real in (lines, tracks) deviations of logarithms, and 0 where one is not known.

    About `overlap` tracks at a time rest on the same samples.
    """
    _keep_real(deviations, variances, coded, float(overlap), np.empty((3, len(coded))))


@inline
def _median(values: Array) -> float:
    """By Hoare's selection, which reorders them."""
    middle, low, high = len(values) // 2, 0, len(values) - 1
    while low < high:
        pivot, left, right = values[middle], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        low, high = left if right < middle else low, right if middle < left else high
    lower = values[0]
    for value in values[: (len(values) + 1) // 2]:
        lower = max(lower, value)
    return float(lower + values[middle]) / 2


@inline
def _belief(deviation: float, variance: float, sigmas: float) -> float:
    """The share of a deviation to keep: none within `sigmas`, and all from 1.4 times that on."""
    # The logarithm of a χ² has a long low tail. Its cube root is nearly Gaussian.
    gaussian = 3 * math.expm1(deviation / 3) if deviation < 0 else deviation
    return min(max(gaussian * gaussian / (sigmas * sigmas * variance) - 1, 0.0), 1.0)


@brief_kernel
def _keep_real(
    deviations: Array, variances: Array, coded: Array, overlap: float, scratch: Array
) -> None:
    for line in range(len(deviations)):
        values, scatter, count = deviations[line], variances[line], 0
        for track in range(len(values)):
            if coded[track] and math.isfinite(values[track] + scatter[track]):
                scratch[0, count], scratch[1, count] = values[track], scatter[track]
                count += 1
            else:
                values[track] = np.nan
        centre = spread = 0.0
        if count:
            centre, typical = _median(scratch[0, :count]), _median(scratch[1, :count])
            for index in range(count):
                scratch[2, index] = abs(scratch[0, index] - centre)
            # Beyond what chance gives, by a margin for the scatter of that comparison itself.
            spread = (1.48 * _median(scratch[2, :count])) ** 2
            spread = max(spread - typical * (1 + 4 / math.sqrt(count)), 0.0)
            # A median is 2/π as efficient as a mean.
            centre *= _belief(centre, typical * math.pi / 2 / count * overlap, _ARRAY_SIGMAS)
        for track in range(len(values)):
            own, variance = values[track] - centre, scatter[track]
            share = max(_belief(own, variance, _TRACK_SIGMAS), spread / (spread + variance))
            values[track] = 0 if math.isnan(own) else centre + own * share
