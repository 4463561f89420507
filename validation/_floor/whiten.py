"""Each detector's samples as the residuals of a linear predictor, whose spectrum is nearly flat."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ...codec.internal import Array

# The floor has one value for each block of this many samples.
BLOCK = 16
# Enough for a steep drift and a few strong lines. A glitch spoils this many residuals.
_ORDER = 16
# The predictor's errors are divided out of the spectra again, so a rough fit will do.
_FITTED_SAMPLES = 1024
# Relative to the typical difference. Sums of squares of this still fit in float32.
_LARGEST = 1e12
# A block whose curvature has under this share of the usual power is a rail, or a filled gap.
_STUCK = 1e-8


@dataclass(frozen=True)
class Whitened:
    """The residuals, in `unit`, are the samples convolved with `taps`, and 0 where not `valid`.

    A `coarse` detector's noise is under one count, so most of its samples repeat.
    """

    residuals: Array
    valid: Array
    taps: Array
    unit: Array
    coarse: Array


def in_blocks(rows: Array) -> Array:
    """The last axis as (blocks, BLOCK), padded with zeros."""
    if short := -rows.shape[-1] % BLOCK:
        rows = np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, short)])
    return rows.reshape(*rows.shape[:-1], rows.shape[-1] // BLOCK, BLOCK)


def differences(tod: Array, present: Array) -> tuple[Array, Array, Array]:
    """Unwrapped first differences in a unit of their typical size; which are known; the unit."""
    samples = tod.astype(np.float64)
    samples[~(np.isfinite(samples) & present)] = np.nan
    steps = np.diff(samples, axis=1, prepend=np.nan)
    known = np.isfinite(steps)
    steps[~known] = 0
    _unwrap(steps, np.fmax.reduce(samples, axis=1) - np.fmin.reduce(samples, axis=1))
    unit = _median_of_positive(np.abs(steps[:, :: 1 + steps.shape[1] // _FITTED_SAMPLES]))
    unit = np.where(unit > 0, unit, np.abs(steps).max(axis=1))
    steps /= np.where(unit > 0, unit, 1)[:, None]
    return steps.clip(-_LARGEST, _LARGEST, out=steps), known & (unit > 0)[:, None], unit


def whiten(tod: Array, present: Array) -> Whitened:
    """`present` is False for columns that stand for a gap."""
    steps, known, unit = differences(tod, present)
    length = steps.shape[1]
    curvature = np.square(in_blocks(np.diff(steps, axis=1, prepend=0))).mean(axis=2)
    usual = _median_of_positive(curvature)[:, None]
    stuck = curvature <= _STUCK * usual
    moving = np.count_nonzero(steps, axis=1)
    coarse = 2 * moving < BLOCK * np.count_nonzero(~stuck, axis=1)
    # A stuck run starts and ends somewhere within the neighbouring blocks.
    stuck = ndimage.maximum_filter1d(stuck, 3) & ~coarse[:, None]
    known &= ~stuck.repeat(BLOCK, axis=1)[:, :length]
    order = min(_ORDER, length // 32)
    valid = ndimage.minimum_filter1d(known, order + 1, origin=order // 2, mode="constant")
    # Glitches must not steer the fit, neither as its targets nor from among the past samples.
    loudness = ndimage.maximum_filter1d(np.maximum(curvature, usual), 3)
    weights = np.divide(usual, loudness, out=np.zeros_like(loudness), where=loudness > 0)
    predictors = _fit(steps, valid * weights.repeat(BLOCK, axis=1)[:, :length], order)
    residuals = np.empty(steps.shape, np.float32)
    for row, predictor in enumerate(predictors):
        residuals[row] = np.convolve(steps[row], predictor)[:length]
    residuals *= valid
    taps = np.diff(predictors, axis=1, prepend=0, append=0)
    return Whitened(residuals, valid, taps, unit, coarse)


def _unwrap(steps: Array, spans: Array) -> None:
    """Undo wraps: steps across nearly the whole range, in a row that has no middling steps."""
    sizes = np.abs(steps) / spans[:, None]
    wraps = sizes > 0.75
    for row in np.flatnonzero(wraps.any(axis=1)):
        across, others = wraps[row], sizes[row, ~wraps[row]]
        # Two levels and nothing else are a flag, or noise under one count.
        if not others.any() or np.count_nonzero(others > 0.25) > 0.01 * across.sum():
            continue
        span = spans[row]
        turns = (2 ** np.ceil(np.log2(span)), 2 * np.pi, 360.0)
        period = next((turn for turn in turns if 0.99 * turn < span <= 1.000001 * turn), span)
        steps[row, across] -= period * np.sign(steps[row, across])


def _median_of_positive(rows: Array) -> Array:
    """0 for a row that has no positive value."""
    middle = rows.shape[1] - 1 - np.count_nonzero(rows > 0, axis=1) // 2
    return np.asarray(np.sort(rows, axis=1)[np.arange(len(rows)), middle])


def _fit(steps: Array, weights: Array, order: int) -> Array:
    """Prediction-error filters, by weighted least squares."""
    # An odd stride cannot lock on to a disturbance whose period is a power of two.
    stride = steps.shape[1] // _FITTED_SAMPLES | 1
    lagged = sliding_window_view(steps, order + 1, axis=1)[:, ::stride, ::-1]
    lagged = lagged * np.sqrt(weights[:, order::stride, None])
    moments = lagged.transpose(0, 2, 1) @ lagged
    # The ridge keeps noiseless rows solvable.
    ridge = 1e-12 * np.trace(moments, axis1=1, axis2=2) + 1e-30
    past = moments[:, 1:, 1:] + ridge[:, None, None] * np.eye(order)
    taps = np.linalg.solve(past, moments[:, 1:, :1])[:, :, 0]
    return np.hstack([np.ones((len(steps), 1)), -taps])
